"""The plain calls that carry blocks, gaps and the end of the stream from node to node."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Iterator
from itertools import pairwise
from time import perf_counter
from typing import Any, Protocol

import numpy as np

from streamflow.arrays import Array
from streamflow.engine.block import Block, assemble, block_rows, check_block, conforms
from streamflow.engine.errors import NODE_FAILURES, StreamflowError, blame, blaming
from streamflow.engine.lost_rows import LostRows, Processor
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Schema
from streamflow.engine.timebase import GapFinder

# After a single sample that took under so many seconds, so many more are taken to last as long.
QUICK, UNTIMED = 5e-6, 15


class Consumer(Protocol):
    def push(self, block: Block) -> None: ...
    def gap(self) -> None: ...
    def end(self) -> None: ...


class Stage:
    """A node's output: every block is checked, cut at its gaps, and fanned out to the ports that follow."""

    def __init__(self, report: NodeReport, schema: Schema) -> None:
        self.report, self.schema = report, schema
        self.ports: list[Consumer] = []
        self.clock = GapFinder(schema)
        self._unbroken = False  # samples have gone out since the last gap

    def connect(self, port: Consumer) -> None:
        self.ports.append(port)

    def push(self, block: Block) -> None:
        self.emit(block)

    def emit(self, block: Block | None) -> None:
        if block is None:
            return
        schema = self.schema
        try:
            if block.__class__ is not Block or not conforms(block, schema):
                if isinstance(block, Block) and not block._size:
                    return
                check_block(block, schema)
            if not block._size:
                return
            cuts = self.clock.find(block._time)
        except StreamflowError as error:
            raise blame(self.report.name, error) from error
        if block._schema is not schema:
            block = assemble(block._time, block._columns, schema)
        if cuts:
            return self._send_cut(block, cuts)
        self._unbroken = True
        self.report.samples_out += block._size
        for port in self.ports:
            port.push(block)

    def _send_cut(self, block: Block, cuts: list[int]) -> None:
        for number, (start, stop) in enumerate(pairwise([0, *cuts, block._size])):
            if number:
                self._mark_gap()
            if stop > start:
                self._unbroken = True
                self.report.samples_out += stop - start
                for port in self.ports:
                    port.push(block[start:stop])

    def _mark_gap(self) -> None:
        """A gap that came down the stream is found again in the stamps after it, and counts once."""
        if self._unbroken:
            self._unbroken = False
            self.report.gaps += 1
            for port in self.ports:
                port.gap()

    def gap(self) -> None:
        self._mark_gap()

    def end(self) -> None:
        for port in self.ports:
            port.end()


class Inlet(Stage):
    """Where a source's blocks enter. A block that states units must state the stream's.

    `after_holes` holds the rising times of samples that follow a gap, whatever their stamps show.
    """

    def __init__(self, report: NodeReport, schema: Schema, after_holes: deque[float] | None = None) -> None:
        super().__init__(report, schema)
        self._after_holes = after_holes

    def push(self, block: Block) -> None:
        if block._schema is not self.schema and block._schema is not None:
            for channel in block._schema.channels:
                unit = self.schema[channel.name].unit if channel.name in self.schema else ""
                if unit and channel.unit and unit != channel.unit:
                    raise StreamflowError(f"{self.report.name}: {channel.name} changes from {unit} to {channel.unit}")
        while self._after_holes and self._after_holes[0] <= block.time[-1]:
            cut = int(np.searchsorted(block.time, self._after_holes.popleft()))
            self.emit(block[:cut])
            self._mark_gap()
            block = block[cut:]
        self.emit(block)


class OperatorStage(Stage):
    """Runs an operator that turns a stream of `given` into one of `schema`."""

    def __init__(self, report: NodeReport, operator: Processor, given: Schema, schema: Schema) -> None:
        super().__init__(report, schema)
        runs: Processor | LostRows = LostRows(operator, given, schema) if given.loses_rows else operator
        self._process, self._flush = runs.process, runs.flush
        self._same_clock = (given.rate, given.max_gap) == (schema.rate, schema.max_gap)
        self._uneven = self._same_clock and schema.rate is None
        self._passed: Array | None = None  # the last stamps, if they went through untouched and unread
        self._owed: float | None = None  # the first uneven stamp that went in and has not come out
        self._untimed = 0
        self._most_rows, self._most_seconds = _portion(given, schema)

    def _portions(self, block: Block) -> Iterator[Block]:
        start = 0
        while start < len(block):
            stop = start + int(self._most_rows)
            if self._most_seconds:
                stop = int(np.searchsorted(block.time, block.time[start] + self._most_seconds, "right"))
            yield block[start:stop]
            start = stop

    def push(self, block: Block, portioned: bool = False) -> None:
        size, report = block._size, self.report
        if size > self._most_rows and not portioned:
            for piece in self._portions(block):
                self.push(piece, True)
            return
        try:
            if size == 1 and self._untimed:  # reading the clock would cost more than a quick operator does
                self._untimed -= 1
                ready: Any = self._process(block)
            else:
                began = perf_counter()
                ready = self._process(block)
                seconds = perf_counter() - began
                self._untimed = UNTIMED if size == 1 and seconds < QUICK else 0
                report.seconds += seconds * (1 + self._untimed)
        except NODE_FAILURES as error:
            raise blame(report.name, error) from error
        report.samples_in += size
        time = block._time
        untouched = self._same_clock and (ready is block or (ready.__class__ is Block and ready._time is time))
        if untouched and self._passed is not None and (ready is block or conforms(ready, self.schema)):
            # These stamps and the last ones were checked upstream. With one-sample blocks, this halves the cost.
            if ready._schema is not self.schema:
                ready = assemble(time, ready._columns, self.schema)
            self._passed = time
            self._unbroken = True
            report.samples_out += size
            for port in self.ports:
                port.push(ready)
            return
        self._catch_up()
        if self._uneven and isinstance(ready, Block | None):
            self._emit_uneven(block.time, ready)
        else:
            self.emit(ready)
        self._passed = block._time if untouched else None

    def _catch_up(self) -> None:
        if self._passed is not None:
            self.clock.last, self._passed = self._passed.item(-1), None

    def _emit_uneven(self, given: Array, ready: Block | None) -> None:
        """Uneven stamps cannot show a short hole, so it is found by which of the given ones are left out."""
        if not ready:
            self._owed = given.item(0) if self._owed is None else self._owed
            return
        places = np.minimum(np.searchsorted(given, ready.time), len(given) - 1)
        held = ready.time < given[0]
        if not (held | (given[places] == ready.time)).all():  # it makes stamps of its own
            self._owed = None
            return self.emit(ready)
        owed = given[0] if self._owed is None else self._owed
        follows = np.diff(np.where(held, -1, places)) <= 1
        for start, stop in pairwise([0, *(np.flatnonzero(~follows) + 1).tolist(), len(ready)]):
            if start or ready.time[0] > owed:
                self._mark_gap()
            self.emit(ready[start:stop])
        after = int(np.searchsorted(given, ready.time[-1], "right"))
        self._owed = given.item(after) if after < len(given) else None

    def drain(self) -> None:
        with blaming(self.report.name):
            rest = self._flush()
        self._catch_up()
        self._owed = None
        self.emit(rest)

    def gap(self) -> None:
        self.drain()
        super().gap()

    def end(self) -> None:
        self.drain()
        super().end()


def _portion(given: Schema, made: Schema) -> tuple[float, float]:
    """The most rows, or else seconds, to give at once to an operator whose output is far larger than its input."""
    if made.rate and not given.rate:
        return 1, block_rows(made.row_size) / made.rate
    ratio = made.rate / given.rate if made.rate and given.rate else 1.0
    if ratio * made.row_size <= 4 * given.row_size:
        return sys.maxsize, 0.0
    return max(1, int(block_rows(made.row_size) / ratio)), 0.0


class Collector:
    """A port that keeps what it is given."""

    def __init__(self) -> None:
        self._blocks: list[Block] = []

    def push(self, block: Block) -> None:
        self._blocks.append(block)

    def take(self) -> list[Block]:
        blocks, self._blocks = self._blocks, []
        return blocks

    def gap(self) -> None: ...

    def end(self) -> None: ...
