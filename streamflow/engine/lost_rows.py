"""Running an operator on an even stream in which `max_gap` lets rows be absent, so that it never takes the rows on
either side for neighbours."""

from collections import Counter
from itertools import pairwise
from typing import Literal, Protocol

import numpy as np

from streamflow.arrays import Array, frozen
from streamflow.engine.block import Block, assemble, block_rows
from streamflow.engine.interpolation import interpolate
from streamflow.engine.schema import GAP_STEPS, Schema

Treatment = Literal["restart", "nan", "line"]


class Processor(Protocol):
    """What a stage needs of an operator."""

    lost_rows: Treatment

    @property
    def counts(self) -> Counter[str]: ...
    def process(self, block: Block) -> Block | None: ...
    def flush(self) -> Block | None: ...


class LostRows:
    """Restarts the operator at each hole, or gives it stand-ins for the lost rows and keeps those out of its output."""

    def __init__(self, operator: Processor, given: Schema, made: Schema) -> None:
        self._operator, self._rate = operator, given.require_rate()
        self._same_rows, self._most = made.loses_rows, block_rows(given.row_size)
        self._last: Block | None = None
        self._stand_ins = np.empty(0)  # their stamps, until they have come out

    def process(self, block: Block) -> Block | None:
        if not block:
            return None
        steps = np.diff(block.time, prepend=self._last.time if self._last else block.time[0]) * self._rate
        parts: list[Block | None] = []
        for number, (start, stop) in enumerate(pairwise([0, *np.flatnonzero(steps > GAP_STEPS), len(block)])):
            if number:
                parts.append(self._cross(round(steps[start]) - 1, block[start : start + 1]))
            if stop > start:
                parts.append(self._real(self._operator.process(block[start:stop])))
                self._last = block[stop - 1 : stop]
        ready = [part for part in parts if part]
        return Block.concat(ready) if ready else None

    def _cross(self, lost: int, after: Block) -> Block | None:
        assert self._last is not None
        if self._operator.lost_rows == "restart" or lost > self._most:
            return self.flush()
        ends, share = Block.concat([self._last, after]), np.arange(1, lost + 1) / (lost + 1)
        first = np.zeros(lost, int)

        def stand_in(values: Array) -> Array:
            line = interpolate(values, first, first + 1, share)
            return line if self._operator.lost_rows == "line" else np.full_like(line, line.dtype != bool and np.nan)

        time = frozen(interpolate(ends.time, first, first + 1, share))
        if self._same_rows:
            self._stand_ins = np.append(self._stand_ins, time)
        self._operator.counts["lost rows bridged"] += lost
        filler = assemble(time, {name: frozen(stand_in(values)) for name, values in ends.columns.items()})
        return self._real(self._operator.process(filler))

    def _real(self, block: Block | None) -> Block | None:
        if not block or not len(self._stand_ins):
            return block
        real = np.flatnonzero(~np.isin(block.time, self._stand_ins))
        self._stand_ins = self._stand_ins[self._stand_ins > block.time[-1]]
        return block[real]

    def flush(self) -> Block | None:
        self._last = None
        return self._real(self._operator.flush())
