"""Feedback edges, and the stage that runs a closed loop a sample at a time."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from time import perf_counter

import numpy as np

from streamflow.engine.block import Array, Block, assemble, stack, unstack
from streamflow.engine.errors import NODE_FAILURES, StreamflowError, blame, whole
from streamflow.engine.operator import Operator, SampleOperator
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Channel, Schema
from streamflow.engine.stages import Collector, OperatorStage, Stage
from streamflow.engine.timebase import GapFinder


class Feedback(SampleOperator):
    """Adds `channel`: the value that a later point of the stream had `delay` samples ago, and `initial` before that.

    Put it where the loop begins, and close the loop with `stream.feed(feedback, "its_channel")`.
    A gap returns it to `initial`.
    """

    def __init__(self, channel: str, *, delay: int, initial: float, unit: str = "") -> None:
        self.name = f"Feedback({channel})"
        if delay == 0:
            raise StreamflowError(f"{self.name}: a cycle with no delay cannot be computed; give delay=1 or more")
        if not math.isfinite(initial):
            raise StreamflowError(f"{self.name}: initial must be a finite number, not {initial!r}")
        self.delay, self.initial = whole("delay", delay, most=1 << 24), float(initial)
        self.writes = [Channel(channel, unit)]
        self._line: deque[float] = deque(maxlen=self.delay)
        self.flush()

    def step(self, u: Array, y: Array) -> None:
        y.fill(self._line[0])

    def process(self, block: Block) -> Block:
        if len(block) > 1:
            raise StreamflowError("feedback works only in a graph, closed with stream.feed(...)")
        return super().process(block)

    def flush(self) -> None:
        self._line.extend([self.initial] * self.delay)


@dataclass(frozen=True)
class Return:
    """The backward half of a feedback edge: `channel`, as it leaves the loop's operator number `position`."""

    feedback: Feedback
    position: int
    channel: str


class LoopStage:
    """Runs a row of operators one sample at a time, and hands their outputs on in whole blocks."""

    def __init__(
        self, operators: Sequence[Operator], given: Schema, outputs: Sequence[Stage], returns: Sequence[Return]
    ) -> None:
        self._holes = GapFinder(given.with_rate(given.rate)) if given.loses_rows else None
        self._operators, self._outputs, self._returns = operators, outputs, returns
        for edge in returns:
            edge.feedback.flush()
        self._steppers = [op for op in operators if isinstance(op, SampleOperator)]
        # The general path: private stages, whose output is gathered before it is handed on.
        self._stages = [
            OperatorStage(NodeReport(output.report.name), operator, before, output.schema)
            for operator, before, output in zip(operators, [given, *(o.schema for o in outputs)], outputs, strict=False)
        ]
        self._gathered = [Collector() for _ in operators]
        for position, stage in enumerate(self._stages):
            stage.connect(self._gathered[position])
            if position:
                self._stages[position - 1].connect(stage)

    def push(self, block: Block) -> None:
        push = self._push_rows if len(self._steppers) == len(self._operators) else self._push_blocks
        # A delay counts samples, so a loop restarts even at a hole that `max_gap` allows.
        cuts = self._holes.find(block.time) if self._holes else []
        for number, (start, stop) in enumerate(pairwise([0, *cuts, len(block)])):
            if number:
                self._drain()
            if stop > start:
                push(block[start:stop] if cuts else block)

    def _push_rows(self, block: Block) -> None:
        """Every operator reads from and writes to one shared row of numbers."""
        operators = self._steppers
        written = [channel for op in operators for channel in op.writes]
        reads = [[out.schema[name].name for name in op.reads] for op, out in zip(operators, self._outputs, strict=True)]
        fed = [self._outputs[edge.position].schema[edge.channel].name for edge in self._returns]
        wanted = [name for names in (*reads, fed) for name in names]
        given = [name for name in dict.fromkeys(wanted) if name in block]
        column = {name: i for i, name in enumerate([*given, *(channel.name for channel in written)])}
        table = np.empty((len(block), len(column)))
        table[:, : len(given)] = stack(block, given)
        row = np.empty(len(column))
        plan, offset = [], len(given)
        for op, names, output in zip(operators, reads, self._outputs, strict=True):
            u = np.empty((1, len(op.reads)))
            picks = np.array([column[name] for name in names], np.intp)
            y = row[offset : offset + len(op.writes)].reshape(1, -1)
            plan.append((op.step, picks if len(picks) else None, u[0], u, y, output.report))
            offset += len(op.writes)
        returns = [(edge.feedback._line.append, column[name]) for edge, name in zip(self._returns, fed, strict=True)]

        take, item, then = row.take, row.item, perf_counter()
        try:
            for record in table:
                row[:] = record
                for step, picks_, flat, u, y, report in plan:
                    if picks_ is not None:
                        take(picks_, None, flat, "clip")
                    step(u, y)
                    now = perf_counter()
                    report.seconds += now - then
                    then = now
                for append, position in returns:
                    append(item(position))
                record[:] = row
        except NODE_FAILURES as error:
            raise blame(report.name, error) from error

        columns = {**block.columns, **unstack(table[:, len(given) :], written)}
        for output in self._outputs:
            output.report.samples_in += len(block)
            output.emit(assemble(block.time, {name: columns[name] for name in output.schema.names}))

    def _push_blocks(self, block: Block) -> None:
        """Any operators, also ones that look ahead or change the rate: the latest value to come out is fed back."""
        pieces: list[list[Block]] = [[] for _ in self._outputs]
        for k in range(len(block)):
            self._stages[0].push(block[k : k + 1])
            fresh = [collector.take() for collector in self._gathered]
            for edge in self._returns:
                line, ready = edge.feedback._line, fresh[edge.position]
                line.append(float(ready[-1][edge.channel][-1]) if ready else line[-1])
            for kept, ready in zip(pieces, fresh, strict=True):
                kept += ready
        self._hand_on(pieces)

    def _hand_on(self, pieces: Sequence[list[Block]]) -> None:
        for stage, output, blocks in zip(self._stages, self._outputs, pieces, strict=True):
            output.report.samples_in += stage.report.samples_in
            output.report.seconds += stage.report.seconds
            stage.report.samples_in, stage.report.seconds = 0, 0.0
            if output.ports and blocks:
                output.emit(Block.concat(blocks))
            else:
                output.report.samples_out += sum(map(len, blocks))

    def _drain(self) -> None:
        for stage, operator in zip(self._stages, self._operators, strict=True):
            if isinstance(operator, Feedback):
                operator.flush()
            else:
                stage.drain()
        self._hand_on([collector.take() for collector in self._gathered])

    def gap(self) -> None:
        self._drain()
        for output in self._outputs:
            output.gap()

    def end(self) -> None:
        self._drain()
        for output in self._outputs:
            output.end()
