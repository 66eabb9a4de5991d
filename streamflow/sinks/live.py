"""A live page in the browser."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from itertools import takewhile
from typing import Any

import numpy as np

from streamflow.engine import Block, RunContext, Schema, Sink, StreamflowError
from streamflow.engine.checks import integer, positive
from streamflow.engine.errors import import_extra
from streamflow.sinks.page import layout
from streamflow.sinks.panels import arrange
from streamflow.sinks.scope import Scope

log = logging.getLogger("streamflow")
MOST_BYTES = 32 << 20
# What an array takes besides its values, which is most of a block of one sample.
ARRAY_OVERHEAD = 160
# The rate that is shown is that of the last so many seconds.
RATE_SECONDS = 3.0


def _bytes(block: Block) -> int:
    return sum(array.nbytes + ARRAY_OVERHEAD for array in (block.time, *block.columns.values()))


def _newest(block: Block) -> Block:
    """A copy of as much of its end as the buffer takes. A slice would keep the whole of its source alive."""
    tail = block[-max(1, len(block) * MOST_BYTES // _bytes(block) - 1) :] if _bytes(block) > MOST_BYTES else block
    return Block(tail.time.copy(), {name: values.copy() for name, values in tail.columns.items()})


class Live(Sink):
    """Serve a scope's screen at `url` while the run lasts, with pause, zoom, cursors, a trigger and readouts.

    The page draws from a buffer of the last 32 MiB at its own pace, so a slow or closed browser holds nothing up.

    Args:
        channels: The panels, as for `Plot`. Default: one for each channel, up to twelve.
        port: The page's port; 0 takes a free one. Default: 5006.
        host: The address to serve on. The page has no password, so any but the default, 127.0.0.1, shows it to that
            network.
        window: The seconds that the page shows when it opens. Default: 2.
    """

    overflow = "drop_oldest"
    linger = 0.05

    def __init__(
        self,
        channels: Sequence[str | Sequence[str]] | None = None,
        *,
        port: int = 5006,
        host: str = "127.0.0.1",
        window: float = 2.0,
    ) -> None:
        import_extra("bokeh", "live")
        self._channels, self._host, self._port = channels, host, integer("port", port, 0)
        self._window = positive("window", window)

    @property
    def url(self) -> str:
        """The page's address."""
        return f"http://{'127.0.0.1' if self._host == '0.0.0.0' else self._host}:{self._port}/"

    def start(self, schema: Schema) -> None:
        self._panels = arrange(schema, self._channels)

    def open(self, context: RunContext) -> None:
        self._context, self._lock = context, threading.Lock()
        self._recent: deque[tuple[float, Block]] = deque()  # with the time of arrival
        self._held, self._least_lag = 0, np.inf
        self._done, ready = threading.Event(), Future[None]()
        self._thread = threading.Thread(
            target=asyncio.run, args=(self._serve(ready),), name="streamflow live", daemon=True
        )
        self._thread.start()
        ready.result()
        log.info("the live page is at %s", self.url)

    async def _serve(self, ready: Future[None]) -> None:
        try:
            from streamflow.sinks.live_server import PageServer

            server = PageServer(self._host, self._port, self._build)
            self._port = server.port
        except OSError as error:
            message = f"cannot serve on {self._host}:{self._port} ({error.strerror}): choose another port"
            return ready.set_exception(StreamflowError(message))
        except Exception as error:
            return ready.set_exception(error)
        ready.set_result(None)
        while not self._done.is_set():
            await asyncio.sleep(0.05)
        await server.stop()

    def write(self, block: Block) -> None:
        now, block = time.monotonic(), _newest(block)
        self._least_lag = min(self._least_lag, now - block.time[-1])
        with self._lock:
            self._recent.append((now, block))
            self._held += _bytes(block)
            while len(self._recent) > 1 and self._held > MOST_BYTES:
                self._held -= _bytes(self._recent.popleft()[1])

    def _end(self, seconds: float) -> Block | None:
        """The blocks that reach back so many seconds from the newest sample, as one."""
        blocks: list[Block] = []
        with self._lock:
            for _, block in reversed(self._recent):
                blocks.append(block)
                if block.time[0] < blocks[0].time[-1] - seconds:
                    break
        return Block.concat(blocks[::-1]) if blocks else None

    def _figures(self) -> dict[str, str]:
        now, report = time.monotonic(), self._context.report()
        with self._lock:
            newest = self._recent[-1][1] if self._recent else None
            lately = list(takewhile(lambda entry: entry[0] > now - RATE_SECONDS, reversed(self._recent)))
        figures = {"rate": "waiting for data", "latency": "-"}
        if newest:
            rate = (
                sum(len(block) for _, block in lately[:-1]) / max(lately[0][0] - lately[-1][0], 1e-3) if lately else 0
            )
            lag = now - newest.time[-1] - self._least_lag
            figures["rate"] = f"{rate:,.0f} Sa/s"
            if self._context.live:  # a replay keeps no pace with the clock
                figures["latency"] = f"{1e3 * max(lag, 0):,.0f} ms"
        return figures | {"drops": f"{report.dropped:,}", "gaps": f"{report.gaps:,}"}

    def _build(self, document: Any) -> None:
        from streamflow.sinks.live_page import build_page

        scope = Scope(self._panels, self.schema.longest_step, self._end, self._window)
        build_page(
            document, layout(self._panels, self.schema) | {"live": True, "span": self._window}, scope, self._figures
        )

    def close(self) -> None:
        self._done.set()
        self._thread.join(5)
