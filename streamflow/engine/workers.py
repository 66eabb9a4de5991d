"""The work at the edges of a run. Each source and sink has a thread; what is async runs on the runner's loop."""

import asyncio
import inspect
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from concurrent.futures import Future, wait
from time import perf_counter
from typing import Any

from streamflow.engine.block import Block, check_block, labelled
from streamflow.engine.errors import blaming
from streamflow.engine.mailbox import Mailbox
from streamflow.engine.nodes import RunContext, Sink, Source
from streamflow.engine.report import NodeReport

SOURCE_CAPACITY = 1 << 18


def in_thread(name: str, function: Callable[..., Any], *args: Any) -> asyncio.Future[Any]:
    """Run on a daemon thread, so that a source stuck in a read cannot keep the process alive."""
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()

    def work() -> None:
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error if isinstance(error, Exception) else RuntimeError(f"{name}: {error!r}"))

    threading.Thread(target=work, name=f"streamflow {name}", daemon=True).start()
    return asyncio.wrap_future(future)


def _submit(awaitable: Awaitable[Any], loop: asyncio.AbstractEventLoop) -> Future[Any]:
    async def result() -> Any:
        return await awaitable

    return asyncio.run_coroutine_threadsafe(result(), loop)


class SourceWorker:
    def __init__(self, source: Source, report: NodeReport, arrived: threading.Event) -> None:
        self.source, self.report = source, report
        self.mailbox = Mailbox(SOURCE_CAPACITY, arrived=arrived)
        self.putting = False

    def run(self, loop: asyncio.AbstractEventLoop) -> None:
        source, report, stopped, put = self.source, self.report, self.source.stopping.is_set, self.mailbox.put
        with blaming(report.name):
            made = source.blocks()
            blocks = self._awaited(made, loop) if isinstance(made, AsyncIterator) else made
            try:
                began = perf_counter()
                for block in blocks:
                    report.seconds += perf_counter() - began
                    if block.__class__ is not Block:
                        check_block(block, source.schema)
                    self.putting = True
                    if block._size:
                        put(block)
                    self.putting = False
                    if stopped():
                        break
                    began = perf_counter()
            finally:
                if inspect.isgenerator(blocks):
                    blocks.close()
            self.putting = True
            for block in source.flush():
                put(block)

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

    def __init__(self, sink: Sink, report: NodeReport, live: bool) -> None:
        self.sink, self.report = sink, report
        self.mailbox = Mailbox(sink.capacity, sink.overflow == "drop_oldest" or (sink.overflow == "auto" and live))
        self.complete = False
        self.unwritten = 0

    def push(self, block: Block) -> None:
        self.report.samples_in += block._size
        self.mailbox.put(block)

    def gap(self) -> None:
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
            while True:
                mailbox.arrived.clear()
                blocks = mailbox.take()
                if blocks is None:
                    break
                if not blocks:
                    mailbox.arrived.wait()
                    continue
                self.unwritten = sum(block._size for block in blocks)
                self._call(sink.write, labelled(Block.concat(blocks), sink.schema))
                self.report.samples_out += self.unwritten
                self.unwritten = 0
                if sink.linger:
                    mailbox.urgent.wait(sink.linger)
        except Exception as error:
            mailbox.close()
            self.unwritten += sum(map(len, mailbox.take() or ()))
            failed(error)
            self._call(sink.abort)
        else:
            self._call(sink.close if self.complete else sink.abort)

    def _call(self, method: Callable[..., Any], *args: Any) -> None:
        began = perf_counter()
        with blaming(self.report.name):
            if inspect.isawaitable(result := method(*args)):
                _submit(result, self._loop).result()
        self.report.seconds += perf_counter() - began
