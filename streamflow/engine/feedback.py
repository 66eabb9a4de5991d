"""Feedback edges, and the stage that runs a closed loop a sample at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from streamflow.engine.block import Block
from streamflow.engine.checks import integer
from streamflow.engine.compiled import CompiledOperator, is_compiled
from streamflow.engine.errors import StreamflowError, blaming
from streamflow.engine.operator import Operator, SampleOperator
from streamflow.engine.report import NOTE, NodeReport
from streamflow.engine.schema import Channel, Schema
from streamflow.engine.stages import Collector, OperatorStage, Stage
from streamflow.engine.timebase import GapFinder

if TYPE_CHECKING:
    from streamflow.engine.loop import CompiledLoop


class Feedback(CompiledOperator):
    """Adds a channel: the value that a later point of the stream had some samples ago.

    Put it where the loop begins, and close the loop with `stream.feed(feedback, "its_channel")`.

    Args:
        channel: The name of the channel that it adds.
        delay: In samples, at least 1.
        initial: The value at the start, and again after a gap, in `unit`.
        unit: The channel's. Default: none.
    """

    output_fields = ["value"]

    def __init__(self, channel: str, *, delay: int, initial: float, unit: str = "") -> None:
        self.name = f"Feedback({channel})"
        if delay == 0:
            raise StreamflowError(f"{self.name}: a cycle with no delay cannot be computed; give delay=1 or more")
        if not math.isfinite(initial):
            raise StreamflowError(f"{self.name}: initial must be a finite number, not {initial!r}")
        self.delay, self.initial = integer("delay", delay, maximum=1 << 24), float(initial)
        self.writes = [Channel(channel, unit)]
        self.initial_state = {"values": np.full(self.delay, self.initial), "oldest": 0}

    def _kernels(self) -> Sequence[Callable[..., Any]]:
        from streamflow.kernels.control.laws import delayed

        return [delayed]

    def _take(self, value: float | None) -> None:
        """Put a value on the line; with None, the last one again."""
        line = self._ready().steps[0].state
        line.values[line.oldest] = line.values[line.oldest - 1] if value is None else value
        line.oldest = (line.oldest + 1) % self.delay

    def process(self, block: Block) -> Block:
        if len(block) > 1:
            raise StreamflowError("feedback works only in a graph, closed with stream.feed(...)")
        return super().process(block)


@dataclass(frozen=True)
class Return:
    """The backward half of a feedback edge: `channel`, as it leaves the loop's operator number `position`."""

    feedback: Feedback
    position: int
    channel: str


def _has_own_process(operator: Operator) -> bool:
    """Then a loop must give it blocks, or that method would be passed over."""
    return not str(getattr(operator.process, "__module__", "")).startswith("streamflow.")


def _restarting(operators: Sequence[Operator]) -> list[bool]:
    """Which operators of a loop restart at a gap. A filter does if it reads what another that restarts has made, such
    as a `Plant`: that signal begins again, and no prediction would meet it."""
    found, begun_again = [], set[str]()
    for op in operators:
        found.append(not (op._bridging and isinstance(op, SampleOperator) and begun_again.isdisjoint(op.reads)))
        if found[-1] and isinstance(op, SampleOperator) and not isinstance(op, Feedback):
            begun_again |= {channel.name for channel in op.writes}
    return found


class LoopStage:
    """Runs a row of operators one sample at a time, and hands their outputs on in whole blocks."""

    def __init__(
        self, operators: Sequence[Operator], given: Schema, outputs: Sequence[Stage], returns: Sequence[Return]
    ) -> None:
        self._holes = GapFinder(given.with_rate(given.rate)) if given.loses_rows else None
        self._operators, self._given, self._outputs, self._returns = operators, given, outputs, returns
        for edge in returns:
            edge.feedback.flush()
        self._steppers = [op for op in operators if isinstance(op, SampleOperator) and not _has_own_process(op)]
        for operator, output in zip(operators, outputs, strict=True):
            if not (steps := operator in self._steppers) or not is_compiled(operator):
                way = "between two samples" if steps else "on a block for each sample"
                remark = f"{output.report.name} keeps its loop slow: Python runs it {way}; see CompiledOperator"
                operator.counts[NOTE + remark] = 0
        # The general path: private stages, whose output is gathered before it is handed on.
        schemas, restarts = [given, *(output.schema for output in outputs)], _restarting(operators)
        self._stages = [
            OperatorStage(NodeReport(outputs[k].report.name), operator, schemas[k], schemas[k + 1], restarts[k])
            for k, operator in enumerate(operators)
        ]
        self._filters = [stage for stage, restart in zip(self._stages, restarts, strict=True) if not restart]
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
                self._drain(marked=False)
            if stop > start:
                push(block[start:stop] if cuts else block)

    @cached_property
    def _compiled(self) -> CompiledLoop:
        from streamflow.engine.loop import CompiledLoop

        returns = [(self._operators.index(edge.feedback), edge.position, edge.channel) for edge in self._returns]
        return CompiledLoop(self._steppers, self._outputs, returns)

    def warm(self) -> None:
        if len(self._steppers) == len(self._operators):
            self._compiled.push(Block.empty(self._given))

    def _push_rows(self, block: Block) -> None:
        for stage in self._filters:
            with blaming(stage.report.name):
                stage.lost_rows.lead_up_to(block)
        self._compiled.push(block)

    def _push_blocks(self, block: Block) -> None:
        """Any operators, also ones that look ahead or change the rate: the latest value to come out is fed back."""
        pieces: list[list[Block]] = [[] for _ in self._outputs]
        for k in range(len(block)):
            self._stages[0].push(block[k : k + 1])
            fresh = [collector.take() for collector in self._gathered]
            for edge in self._returns:
                ready = fresh[edge.position]
                edge.feedback._take(float(ready[-1][edge.channel][-1]) if ready else None)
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

    def _drain(self, marked: bool | None = None) -> None:
        for stage in self._stages:
            stage.drain(marked)
        self._hand_on([collector.take() for collector in self._gathered])

    def gap(self, marked: bool) -> None:
        self._drain(marked)
        for output in self._outputs:
            output.gap(marked)

    def end(self) -> None:
        self._drain()
        for output in self._outputs:
            output.end()
