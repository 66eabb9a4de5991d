"""Running an operator across lost rows, so that it never takes the rows on either side for neighbours."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Protocol

import numpy as np

from streamflow.arrays import Array, frozen
from streamflow.engine.block import Block, assemble, block_rows
from streamflow.engine.interpolation import interpolate
from streamflow.engine.schema import GAP_STEPS, Schema

Treatment = Literal["restart", "nan", "line"]
# By default a filter predicts across this many lost rows, and never across more than the second number.
USUAL_GAP, LONGEST_GAP = 1000, 10_000_000
# A filter's events with these words describe rows of its output, so a stand-in is not counted among them.
ROW_EVENTS = ("missing", "untrusted", "no estimate")
# A resampled stamp within this share of a step from a row's is that row's.
ROUNDING = 1e-3


@dataclass(frozen=True)
class Bridging:
    """How a filter predicts across gaps. It is not flushed there, but given rows of NaN in place of the lost ones."""

    longest: float | None = None
    """In seconds. A longer gap is a counted restart. None is USUAL_GAP rows, or any length with uneven stamps."""
    needs_length: bool = False
    """Whether it also restarts at a gap that a source has marked, and in which the stamps show no row to be lost."""


class Processor(Protocol):
    """What a stage needs of an operator."""

    lookahead: float
    lost_rows: Treatment
    _bridging: Bridging | None

    @property
    def counts(self) -> Counter[str]: ...
    def process(self, block: Block) -> Block | None: ...
    def flush(self) -> Block | None: ...
    def _release_all(self) -> Block | None: ...


class LostRows:
    """Restarts the operator at each hole, or gives it stand-ins for the lost rows and keeps those out of its output.

    A hole is a gap, or a step that `max_gap` allows in an even stream. Only with `bridging` is a gap crossed.
    """

    def __init__(self, operator: Processor, given: Schema, made: Schema, bridging: Bridging | None) -> None:
        self._operator, self._given, self._bridging = operator, given, bridging
        self._finds_holes, self._same_rows, self._most = given.loses_rows, made.loses_rows, block_rows(given.row_size)
        self._last: Block | None = None
        self._after_gap = self._marked = False
        self._holes: list[float] = []  # the start and end of each, until its stand-ins have come out

    @property
    def latest(self) -> float:
        """A time just after the last row, and before the next."""
        return self._last.time.item(-1) + ROUNDING / self._given.require_rate() if self._last else -np.inf

    def process(self, block: Block) -> Block | None:
        if not block._size:
            return None
        if not (self._finds_holes or self._after_gap or self._holes):
            self._last = block
            return self._operator.process(block)
        cuts: list[int] = []
        if self._finds_holes:
            cuts = (np.flatnonzero(np.diff(block.time) * self._given.require_rate() > GAP_STEPS) + 1).tolist()
        parts: list[Block | None] = []
        for start, stop in pairwise([0, *cuts, len(block)]):
            parts += self.lead_up_to(rows := block[start:stop])
            parts.append(self._real(self._operator.process(rows)))
        ready = [part for part in parts if part]
        return Block.concat(ready) if ready else None

    def lead_up_to(self, rows: Block) -> list[Block | None]:
        """Cross any hole before these rows, which the operator gets next. Returns what it gives meanwhile."""
        parts = self._cross(self._last, rows) if self._last and (self._after_gap or self._finds_holes) else []
        self._last, self._after_gap, self._marked = rows, False, False
        return parts

    def _cross(self, before: Block, after: Block) -> list[Block | None]:
        start, end, rate = before.time.item(-1), after.time.item(0), self._given.rate
        lost = max(round((end - start) * rate) - 1, 1) if rate and (end - start) * rate > GAP_STEPS else 0
        allowed = self._finds_holes and end - start <= self._given.longest_step and lost <= self._most
        if self._bridging is None:
            if lost and (self._operator.lost_rows == "restart" or not allowed):
                return [self.flush()]
        elif self._marked and not lost and self._bridging.needs_length:
            return [self._restart("restarts after a gap of unknown length")]
        elif not allowed and self._is_too_long(self._bridging.longest, end - start, lost):
            return [self._restart("restarts after a long gap")]
        if not (rate and lost):
            return []
        if self._same_rows or not allowed:
            self._holes += [start + ROUNDING / rate, end - ROUNDING / rate]
        counts, known = self._operator.counts, self._operator.counts.copy()
        line = allowed and self._operator.lost_rows == "line"
        parts = [self._real(self._operator.process(rows)) for rows in self._stand_ins(before, after, lost, line)]
        for event in counts - known if self._bridging else ():
            if any(word in event for word in ROW_EVENTS):
                counts[event] = known[event]
                if event not in known:
                    del counts[event]
        counts["lost rows bridged"] += lost
        return parts

    def _is_too_long(self, longest: float | None, seconds: float, lost: int) -> bool:
        if (rate := self._given.rate) is None:
            return longest is not None and seconds > longest
        return lost > (USUAL_GAP if longest is None else min(longest * rate + 1e-6, LONGEST_GAP))

    def _restart(self, event: str) -> Block | None:
        self._operator.counts[event] += 1
        return self.flush()

    def _stand_ins(self, before: Block, after: Block, lost: int, line: bool) -> Iterator[Block]:
        def between(first: Array, last: Array, share: Array) -> Array:
            rows = np.zeros(len(share), int)
            return interpolate(np.concatenate([first[-1:], last[:1]]), rows, rows + 1, share)

        for done in range(0, lost, self._most):
            share, columns = np.arange(done + 1, min(done + self._most, lost) + 1) / (lost + 1), {}
            for name, kind, width in self._given.layout:
                shape = (len(share), width) if width else len(share)
                blank = np.full(shape, kind == "f" and np.nan)
                columns[name] = frozen(between(before[name], after[name], share) if line else blank)
            yield assemble(frozen(between(before.time, after.time, share)), columns)

    def _real(self, block: Block | None) -> Block | None:
        if not block or not self._holes:
            return block
        edges_passed = np.searchsorted(self._holes, block.time)
        del self._holes[: edges_passed[-1] // 2 * 2]
        return block[np.flatnonzero(edges_passed % 2 == 0)]

    def gap(self, marked: bool) -> Block | None:
        """Only the next row tells how long the gap is."""
        if self._bridging is None:
            return self.flush()
        self._after_gap, self._marked = True, self._marked or marked
        return None if self._given.rate else self._operator._release_all()

    def flush(self) -> Block | None:
        rest = self._real(self._operator.flush())
        self._last, self._holes = None, []
        return rest
