"""The plain calls that carry blocks, gaps and the end of the stream from node to node."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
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
QUICK, UNTIMED = 5e-6, 31


class Consumer(Protocol):
    def push(self, block: Block) -> None: ...
    def gap(self, marked: bool) -> None:
        """`marked` says that a source told of this gap, so that the stamps need not show how long it was."""

    def end(self) -> None: ...


class Stage:
    """A node's output: every block is checked, cut at its gaps, and fanned out to the ports that follow."""

    def __init__(self, report: NodeReport, schema: Schema) -> None:
        self.report, self.schema = report, schema
        self.ports: list[Consumer] = []
        self.clock = GapFinder(schema)
        self._send: Callable[[Block], None] = self._fan_out
        self._last_gap = 0  # after so many samples

    def connect(self, port: Consumer) -> None:
        self.ports.append(port)
        self._send = port.push if len(self.ports) == 1 else self._fan_out

    def _fan_out(self, block: Block) -> None:
        for port in self.ports:
            port.push(block)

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
        self.report.samples_out += block._size
        self._send(block)

    def _send_cut(self, block: Block, cuts: list[int]) -> None:
        for number, (start, stop) in enumerate(pairwise([0, *cuts, block._size])):
            if number:
                self._mark_gap()
            if stop > start:
                self.report.samples_out += stop - start
                self._send(block[start:stop])

    def _mark_gap(self, marked: bool = False) -> None:
        """A gap that came down the stream is found again in the stamps after it, and counts once."""
        if self.report.samples_out > self._last_gap:
            self._last_gap = self.report.samples_out
            self.report.gaps += 1
            for port in self.ports:
                port.gap(marked)

    def gap(self, marked: bool) -> None:
        self._mark_gap(marked)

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
            self._mark_gap(marked=True)
            block = block[cut:]
        self.emit(block)

    def push_all(self, blocks: Iterable[Block]) -> None:
        """As `push`, with a short way for a small block that plainly follows the last."""
        schema, holes, follows, send = self.schema, self._after_holes, self.clock.follows, self._send
        for block in blocks:
            stated, time = block._schema, block._time
            if (stated is None or stated is schema) and not holes and conforms(block, schema) and follows(time):
                self.report.samples_out += block._size
                send(block if stated else assemble(time, block._columns, schema))
            else:
                self.push(block)


class OperatorStage(Stage):
    """Runs an operator that turns a stream of `given` into one of `schema`. With `restarts`, even a filter is flushed
    at every gap."""

    def __init__(
        self, report: NodeReport, operator: Processor, given: Schema, schema: Schema, restarts: bool = False
    ) -> None:
        super().__init__(report, schema)
        bridging = None if restarts else operator._bridging
        self.lost_rows = LostRows(operator, given, schema, bridging)
        self._process = self.lost_rows.process if bridging or given.loses_rows else operator.process
        # Rows from before a gap may still be held back, and the gap must follow them.
        self._delays_gaps = bool(bridging and given.rate and operator.lookahead)
        self._gaps_due: deque[tuple[float, bool]] = deque()  # the stamp before each, and whether it is marked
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

    def push(self, block: Block) -> None:
        if not self._untimed or block._size != 1:
            for piece in self._portions(block) if block._size > self._most_rows else (block,):
                self._push_timed(piece)
            return
        self._untimed -= 1  # reading the clock would cost more than a quick operator does
        process, report = self._process, self.report
        try:
            ready = process(block)
        except NODE_FAILURES as error:
            raise blame(report.name, error) from error
        report.samples_in += 1
        if ready is not block or self._passed is None or block._schema is not self.schema:
            return self._hand_on(block, ready)
        self._passed, send = block._time, self._send
        report.samples_out += 1
        send(block)

    def _push_timed(self, block: Block) -> None:
        began = perf_counter()
        try:
            ready = self._process(block)
        except NODE_FAILURES as error:
            raise blame(self.report.name, error) from error
        seconds = perf_counter() - began
        self._untimed = UNTIMED if block._size == 1 and seconds < QUICK else 0
        self.report.seconds += seconds * (1 + self._untimed)
        self.report.samples_in += block._size
        self._hand_on(block, ready)

    def _hand_on(self, block: Block, ready: Any) -> None:
        time = block._time
        untouched = self._same_clock and ready.__class__ is Block and ready._time is time
        if untouched and self._passed is not None and conforms(ready, self.schema):
            self._passed = time  # these stamps and the last ones were checked upstream
            self.report.samples_out += block._size
            return self._send(ready if ready._schema is self.schema else assemble(time, ready._columns, self.schema))
        self._catch_up()
        if self._uneven and isinstance(ready, Block | None):
            self._emit_uneven(time, ready)
        else:
            self._emit_with_gaps(ready)
        self._passed = time if untouched and not self._gaps_due else None

    def _emit_with_gaps(self, ready: Block | None) -> None:
        while self._gaps_due and ready and self._gaps_due[0][0] < ready.time[-1]:
            before, marked = self._gaps_due.popleft()
            cut = int(np.searchsorted(ready.time, before, "right"))
            self.emit(ready[:cut])
            self._mark_gap(marked)
            ready = ready[cut:]
        self.emit(ready)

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

    def drain(self, marked: bool | None = None) -> None:
        """Hand on what the operator gives up at a gap, `marked` or not; or by default at the end."""
        with blaming(self.report.name):
            rest = self.lost_rows.flush() if marked is None else self.lost_rows.gap(marked)
        self._catch_up()
        self._owed = None
        self._emit_with_gaps(rest)

    def gap(self, marked: bool) -> None:
        self.drain(marked)
        if self._delays_gaps:
            self._gaps_due.append((self.lost_rows.latest, marked))
        else:
            super().gap(marked)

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

    def gap(self, marked: bool) -> None: ...

    def end(self) -> None: ...
