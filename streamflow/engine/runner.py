"""One run of a graph: the asyncio loop opens, supervises and closes; the operators share one thread."""

import asyncio
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import cast

from streamflow.engine.block import Block, conforms
from streamflow.engine.errors import blame
from streamflow.engine.join import JoinStage
from streamflow.engine.mailbox import Bell
from streamflow.engine.nodes import Edge, RunContext, Sink, Source
from streamflow.engine.report import NOTE, NodeReport, Report, RunError
from streamflow.engine.schema import Schema
from streamflow.engine.stages import Inlet, Stage
from streamflow.engine.wiring import Vertex, wire
from streamflow.engine.workers import SinkWorker, SourceWorker, in_thread

# How long a source that does not answer a stop is waited for, in seconds.
STOP_GRACE = 2.0
# A launcher may pass one Ctrl-C on as two, so even the second leaves this long to finish.
LAST_GRACE = 1.0


class Runner:
    def __init__(self, vertices: Sequence[Vertex]) -> None:
        self._vertices = list(vertices)
        self._reports = {vertex: NodeReport(vertex.name) for vertex in vertices}
        self._arrived = Bell()
        self._sources = {
            vertex: SourceWorker(vertex.node, self._reports[vertex], self._arrived)
            for vertex in vertices
            if isinstance(vertex.node, Source)
        }
        for vertex in vertices:
            vertex.node.counts.clear()
            if isinstance(vertex.node, Edge):
                vertex.node.stopping.clear()
            if isinstance(vertex.node, Sink):
                vertex.node.schema = vertex.schema
        self._sinks = {
            vertex: SinkWorker(vertex.node, self._reports[vertex], vertex.live, partial(self._wall_origin, vertex))
            for vertex in vertices
            if isinstance(vertex.node, Sink)
        }
        self._stages = wire(vertices, self._reports, self._sinks.__getitem__, self._origin)
        self._joins = {vertex: stage for vertex, stage in self._stages.items() if isinstance(stage, JoinStage)}
        self._errors: list[BaseException] = []
        self._upstream_failed = False
        self._stopped_at: float | None = None
        self._began = time.perf_counter()
        self.interrupted = self.cut_short = self.abandoned = False
        self.finished = threading.Event()

    def _origin(self, vertex: Vertex) -> float | None:
        """A stream's origin in this run: its source's, unless an operator on the way declares another."""
        if not vertex.parents:
            return self._sources[vertex].origin
        parent = vertex.parents[0]
        return self._origin(parent) if vertex.schema.origin == parent.schema.origin else vertex.schema.origin

    def _wall_origin(self, vertex: Vertex) -> float | None:
        origin = self._origin(vertex)
        return self._sources[vertex.root].arrival_origin if origin is None else origin

    def interrupt(self, on_purpose: bool = False) -> None:
        """`on_purpose` is for a program that ends its own run, whose outputs are then complete."""
        if not (on_purpose or self.interrupted):
            self.cut_short = any(not (w.source.live or w.mailbox.closed) for w in self._sources.values())
        self.interrupted = True
        for vertex in self._sinks:
            self._sinks[vertex].sink.stopping.set()
        self._stop_sources()

    def _stop_sources(self) -> None:
        self._stopped_at = self._stopped_at or time.monotonic()
        for worker in self._sources.values():
            worker.source.stopping.set()

    def report(self) -> Report:
        nodes = []
        for vertex, running in self._reports.items():
            counts = dict(vertex.node.counts).items()
            node = replace(running, counts={event: n for event, n in counts if n or event.startswith(NOTE)})
            if sink := self._sinks.get(vertex):
                # A sink may also lose samples after write() took them; it says so in counts["dropped"].
                lost = dict(node.counts).get("dropped", 0)
                node.counts = {event: n for event, n in node.counts.items() if event != "dropped"}
                node.dropped = sink.mailbox.dropped + lost + (sink.unwritten if sink.mailbox.closed else 0)
                node.samples_in, node.samples_out = sink.mailbox.samples, node.samples_out - lost
            elif vertex in self._joins and self._upstream_failed:
                node.dropped = node.samples_in - node.samples_out
            elif source := self._sources.get(vertex):
                # After a failure, some samples stay in the queue.
                lost = source.mailbox.samples - node.samples_out if self.finished.is_set() else source.mailbox.dropped
                node.dropped, node.seconds = lost, source.seconds
            nodes.append(node)
        inlets = [self._reports[vertex] for vertex in self._sources]
        shares = [worker.source.progress for worker in self._sources.values()]
        return Report(
            nodes,
            seconds=time.perf_counter() - self._began,
            samples=sum(inlet.samples_out for inlet in inlets),
            gaps=sum(inlet.gaps for inlet in inlets),
            progress=None if None in shares else min(share or 0.0 for share in shares),
            interrupted=self.interrupted,
            cut_short=self.cut_short,
        )

    async def run(self, progress: Callable[[Report], None] | None) -> Report:
        work = asyncio.ensure_future(self._run())
        try:
            while not (await asyncio.wait([work], timeout=0.1))[0]:
                self._abandon_stuck_sources()
                if progress is not None:
                    progress(self.report())
        except BaseException:
            self.interrupt()
            while not self.abandoned and not (await asyncio.wait([work], timeout=0.1))[0]:
                self._abandon_stuck_sources()
            raise
        finally:
            self.finished.set()
        work.result()
        if self._errors:
            raise RunError(self._errors, self.report()) from self._errors[0]
        return self.report()

    async def _run(self) -> None:
        loop, started = asyncio.get_running_loop(), time.time()
        opening = []
        for vertex, sink in self._sinks.items():
            opening.append(in_thread(vertex.name, sink.open, RunContext(vertex.live, started, self.report), loop))
        opened = await asyncio.gather(*opening, return_exceptions=True)
        self._errors += [error for error in opened if error is not None]
        writing = [
            in_thread(vertex.name, sink.run, self._sink_failed)
            for (vertex, sink), error in zip(self._sinks.items(), opened, strict=True)
            if error is None
        ]
        if not self._errors:
            reading = [in_thread(v.name, self._read, worker, loop) for v, worker in self._sources.items()]
            await in_thread("operators", self._compute)
            await asyncio.wait(reading, timeout=STOP_GRACE)
        for sink in self._sinks.values():
            sink.complete &= not self._upstream_failed
            sink.mailbox.close()
        closed = await asyncio.gather(*writing, return_exceptions=True)
        self._errors += [error for error in closed if error is not None]

    def _read(self, worker: SourceWorker, loop: asyncio.AbstractEventLoop) -> None:
        try:
            worker.run(loop)
        except BaseException as error:
            self._fail(error if isinstance(error, Exception) else blame(worker.report.name, error))
        finally:
            worker.mailbox.close()

    def _compute(self) -> None:
        active = [(cast(Inlet, self._stages[vertex]), worker) for vertex, worker in self._sources.items()]
        try:
            while active:
                # Serving the source that is furthest behind keeps a join's buffers short.
                active.sort(key=lambda pair: -math.inf if pair[0].clock.last is None else pair[0].clock.last)
                served, unleashed = False, self._past_silent_joins()
                for position, (inlet, worker) in enumerate(active[:]):
                    if position and not worker.source.live and inlet not in unleashed:
                        continue
                    blocks = worker.mailbox.take()
                    if blocks is None:
                        inlet.end()
                        active.remove((inlet, worker))
                    elif len(blocks) > 1 and worker.source.live:
                        blocks = _merged(blocks, inlet.schema)
                    if blocks:
                        inlet.push_all(blocks)
                    served |= blocks != []
                if not served:
                    self._arrived.wait(0.1 if self._joins else None)
        except BaseException as error:
            self._fail(error)
            for worker in self._sources.values():
                worker.mailbox.close()

    def _past_silent_joins(self) -> list[Stage]:
        """The inlets that no longer wait for a live source to catch up."""
        for join in self._joins.values():
            join.poll()
        return [self._stages[vertex.root] for vertex, join in self._joins.items() if join.silent]

    def _fail(self, error: BaseException) -> None:
        self._errors.append(error)
        self._upstream_failed = True
        self._stop_sources()

    def _sink_failed(self, error: Exception) -> None:
        self._errors.append(error)
        # An endless run would hide the failure until someone stops it, while the bench's data goes unrecorded.
        failed = [sink for sink in self._sinks.values() if sink.mailbox.closed]
        live = any(worker.source.live for worker in self._sources.values())
        if len(failed) == len(self._sinks) or (live and any(sink.sink.overflow == "block" for sink in failed)):
            self._stop_sources()

    def _abandon_stuck_sources(self) -> None:
        if self._stopped_at is not None and time.monotonic() - self._stopped_at > STOP_GRACE:
            for worker in self._sources.values():
                if worker.mailbox.waiting_since:  # it waits for a slow graph, and its samples must not be lost
                    self._stopped_at = time.monotonic()
                    return
            for worker in self._sources.values():
                worker.mailbox.close()


def _merged(blocks: list[Block], schema: Schema) -> list[Block]:
    """Larger blocks let a graph that fell behind catch up. A wrong one stays apart, for its inlet to refuse."""
    alike = all(conforms(b, schema) and (b._schema is None or b._schema is blocks[0]._schema) for b in blocks)
    return [Block.concat(blocks)] if alike else blocks


@contextmanager
def stop_on_signals(runner: Runner) -> Iterator[None]:
    """Turn Ctrl-C and SIGTERM into a clean stop, and a second one into KeyboardInterrupt, in the main thread."""
    received = 0

    def handle(*_: object) -> None:
        nonlocal received
        received += 1
        runner.interrupt()
        if received > 1 and not runner.finished.wait(LAST_GRACE if received == 2 else 0):
            runner.abandoned = True
            raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
