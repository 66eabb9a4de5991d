"""The work at the edges of a run. Each source and sink has a thread; what is async runs on the runner's loop."""

import asyncio
import inspect
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from concurrent.futures import Future, wait
from dataclasses import replace
from time import perf_counter, time
from typing import Any

from streamflow.engine.block import Block, block_rows, check_block, labelled
from streamflow.engine.errors import StreamflowError, blame, blaming, cause_of
from streamflow.engine.mailbox import Bell, Mailbox
from streamflow.engine.nodes import RunContext, Sink, Source
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Schema
from streamflow.engine.timebase import EPOCH

SOURCE_CAPACITY = 1 << 18
# However wide the stream, a queue holds no more than this many full blocks.
QUEUED_BLOCKS = 4


def on_daemon_thread(name: str, function: Callable[..., Any], *args: Any) -> Future[Any]:
    """Run on a thread that cannot keep the process alive, however it is stuck."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error if isinstance(error, Exception) else blame(name, error))

    threading.Thread(target=work, name=f"streamflow {name}", daemon=True).start()
    return future


def in_thread(name: str, function: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:
    return asyncio.wrap_future(on_daemon_thread(name, function, *args))


def _submit(awaitable: Awaitable[Any], loop: asyncio.AbstractEventLoop) -> Future[Any]:
    async def result() -> Any:
        try:
            return await awaitable
        except SystemExit as error:  # asyncio would let it end the loop, and the whole run with it
            raise StreamflowError(cause_of(error)) from error

    return asyncio.run_coroutine_threadsafe(result(), loop)


def _capacity(samples: int, schema: Schema) -> int:
    return min(samples, QUEUED_BLOCKS * block_rows(schema.row_size))


class SourceWorker:
    def __init__(self, source: Source, report: NodeReport, arrived: Bell) -> None:
        self.source, self.report = source, report
        self.mailbox = Mailbox(_capacity(SOURCE_CAPACITY, source.schema), arrived=arrived)
        self.origin: float | None = None
        """The Unix time of time 0, as the source or its stamps state it. Known from the first block on."""
        self.arrival_origin: float | None = None
        """The same for a live source, as judged from when that block came."""
        self._began = self._ended = 0.0

    @property
    def seconds(self) -> float:
        """How long the source has run, without its waits for a slow graph."""
        until = self._ended or self.mailbox.waiting_since or perf_counter()
        return max(until - self._began - self.mailbox.waited, 0.0) if self._began else 0.0

    def _put_all(self, blocks: Iterable[Block], stopped: Callable[[], bool]) -> None:
        put, begun = self.mailbox.put, bool(self.mailbox.samples)
        for block in blocks:
            if not isinstance(block, Block):
                check_block(block, self.source.schema)
            if block._size:
                if not begun:
                    begun, stated = True, self.source.schema.origin
                    self.origin = 0.0 if stated is None and block.time[0] > EPOCH else stated
                    self.arrival_origin = time() - block.time.item(-1) if self.source.live else None
                put(block)
            if stopped():
                return

    def run(self, loop: asyncio.AbstractEventLoop) -> None:
        self._began = perf_counter()
        try:
            with blaming(self.report.name):
                made = self.source.blocks()
                blocks = self._awaited(made, loop) if isinstance(made, AsyncIterator) else made
                try:
                    self._put_all(blocks, self.source.stopping.is_set)
                finally:
                    if inspect.isgenerator(blocks):
                        blocks.close()
                self._put_all(self.source.flush(), lambda: False)
        finally:
            self._ended = perf_counter()

    def _awaited(self, blocks: AsyncIterator[Block], loop: asyncio.AbstractEventLoop) -> Iterator[Block]:
        while True:
            pending = _submit(anext(blocks, None), loop)
            while not wait([pending], timeout=0.05).done:
                if self.source.stopping.is_set() and pending.cancel():
                    return
            if (block := pending.result()) is None:
                return
            yield block


class SinkWorker:
    """The port that feeds a sink's queue, and the thread that empties it."""

    def __init__(self, sink: Sink, report: NodeReport, live: bool, origin: Callable[[], float | None]) -> None:
        self.sink, self.report, self._origin = sink, report, origin
        drops = sink.overflow == "drop_oldest" or (sink.overflow == "auto" and live)
        self.mailbox = Mailbox(_capacity(sink.capacity, sink.schema), drops)
        self.push = self.mailbox.put
        self.complete = False
        self.unwritten = 0

    def gap(self, marked: bool) -> None:
        self.report.gaps += 1

    def end(self) -> None:
        self.complete = True

    def open(self, context: RunContext, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._call(self.sink.open, context)

    def run(self, failed: Callable[[Exception], None]) -> None:
        """Write until the mailbox closes, then close the sink. A failure here leaves the other sinks running."""
        mailbox, sink = self.mailbox, self.sink
        try:
            while (blocks := mailbox.take()) is not None:
                if not blocks:
                    mailbox.arrived.wait()
                    continue
                self.unwritten = sum([block._size for block in blocks])
                if not self.report.samples_out:
                    sink.schema = replace(sink.schema, origin=self._origin())
                self._call(sink.write, labelled(Block.concat(blocks), sink.schema))
                self.report.samples_out += self.unwritten
                self.unwritten = 0
                if sink.linger:
                    mailbox.linger(sink.linger)
        except BaseException as error:
            mailbox.close()
            self.unwritten += sum(map(len, mailbox.take() or ()))
            failed(error if isinstance(error, Exception) else blame(self.report.name, error))
            self._call(sink.abort)
        else:
            self._call(sink.close if self.complete else sink.abort)

    def _call(self, method: Callable[..., Any], *args: Any) -> None:
        began = perf_counter()
        with blaming(self.report.name):
            if inspect.isawaitable(result := method(*args)):
                _submit(result, self._loop).result()
        self.report.seconds += perf_counter() - began
