"""The plain calls that carry blocks, gaps and the end of the stream from node to node."""

from __future__ import annotations

from time import perf_counter
from typing import TYPE_CHECKING, Protocol

from streamflow.engine.block import Block, check_block
from streamflow.engine.errors import blame, blaming
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Schema
from streamflow.engine.timebase import GapFinder

if TYPE_CHECKING:
    from streamflow.engine.operator import Operator


class Port(Protocol):
    def push(self, block: Block) -> None: ...
    def gap(self) -> None: ...
    def end(self) -> None: ...


class Stage:
    """A node's output, fanned out to the ports that follow it."""

    def __init__(self, report: NodeReport, schema: Schema) -> None:
        self.report, self.schema = report, schema
        self.ports: list[Port] = []

    def connect(self, port: Port) -> None:
        self.ports.append(port)

    def push(self, block: Block) -> None:
        self.emit(block)

    def emit(self, block: Block | None) -> None:
        if block:
            self.check(block)
            self.report.samples_out += block._size
            for port in self.ports:
                port.push(block)

    def check(self, block: Block) -> None:
        if not self.report.samples_out:
            with blaming(self.report.name):
                check_block(block, self.schema)

    def gap(self) -> None:
        self.report.gaps += 1
        for port in self.ports:
            port.gap()

    def end(self) -> None:
        for port in self.ports:
            port.end()


class Inlet(Stage):
    """Where a source's blocks enter: time is checked, and blocks are cut at gaps."""

    def __init__(self, report: NodeReport, schema: Schema) -> None:
        super().__init__(report, schema)
        self.clock = GapFinder(schema)

    def push(self, block: Block) -> None:
        if not block._size:
            return
        try:
            cuts = self.clock.find(block._time)
        except Exception as error:
            raise blame(self.report.name, error) from error
        if not cuts:
            return self.emit(block)
        start = 0
        for cut in cuts:
            self.emit(block[start:cut])
            self.gap()
            start = cut
        self.emit(block[start:])


class OperatorStage(Stage):
    def __init__(self, report: NodeReport, operator: Operator, schema: Schema) -> None:
        super().__init__(report, schema)
        self._process, self._flush = operator.process, operator.flush

    def push(self, block: Block) -> None:
        report = self.report
        began = perf_counter()
        try:
            ready = self._process(block)
        except Exception as error:
            raise blame(report.name, error) from error
        report.seconds += perf_counter() - began
        report.samples_in += block._size
        if ready is None or not report.samples_out:
            self.emit(ready)
        elif ready._size:  # emit(), written out: with one-sample blocks the call is a third of the cost
            report.samples_out += ready._size
            for port in self.ports:
                port.push(ready)

    def drain(self) -> None:
        with blaming(self.report.name):
            rest = self._flush()
        self.emit(rest)

    def gap(self) -> None:
        self.drain()
        super().gap()

    def end(self) -> None:
        self.drain()
        super().end()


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
