"""A live page in the browser."""

import asyncio
import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future

import numpy as np

from streamflow.engine import Block, RunContext, Schema, Sink, StreamflowError
from streamflow.engine.errors import import_extra, positive, whole
from streamflow.sinks.panels import Envelope, arrange

log = logging.getLogger("streamflow")
MOST_BYTES = 32 << 20
# What an array takes besides its values, which is most of a block of one sample.
ARRAY_OVERHEAD = 160


def _bytes(block: Block) -> int:
    return sum(array.nbytes + ARRAY_OVERHEAD for array in (block.time, *block.columns.values()))


def _newest(block: Block) -> Block:
    """A copy of as much of its end as the buffer takes. A slice would keep the whole of its source alive."""
    tail = block[-max(1, len(block) * MOST_BYTES // _bytes(block) - 1) :] if _bytes(block) > MOST_BYTES else block
    return Block(tail.time.copy(), {name: values.copy() for name, values in tail.columns.items()})


class Live(Sink):
    """Serve a page with the last `window` seconds at `url`, while the run lasts. `channels` is as for `Plot`.

    The page draws from a buffer of up to 32 MiB at its own pace, so a slow or closed browser holds nothing up. It has
    no password: a `host` other than the default shows it to that network. `port` 0 takes a free one.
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
        self._channels, self._host, self._port = channels, host, whole("port", port, 0)
        self._window = positive("window", window)

    @property
    def url(self) -> str:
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
            from streamflow.sinks.live_page import build_page
            from streamflow.sinks.live_server import PageServer

            server = PageServer(self._host, self._port, lambda page: build_page(page, self._panels, self._snapshot))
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
            while len(self._recent) > 1 and (
                self._recent[0][1].time[-1] < block.time[-1] - self._window or self._held > MOST_BYTES
            ):
                self._held -= _bytes(self._recent.popleft()[1])

    def _snapshot(self) -> tuple[Envelope, dict[str, str]]:
        with self._lock:
            recent = list(self._recent)
        envelope, report = Envelope(self._panels, self.schema.longest_step, 600), self._context.report()
        figures = {
            "rate": "waiting for data",
            "latency": "-",
            "drops": f"{report.dropped:,}",
            "gaps": f"{report.gaps:,}",
        }
        if recent:
            block, now = Block.concat([block for _, block in recent]), time.monotonic()
            envelope.add(block[int(np.searchsorted(block.time, block.time[-1] - self._window)) :])
            rate = (len(block) - len(recent[0][1])) / max(now - recent[0][0], 1e-3)
            lag = now - block.time[-1] - self._least_lag
            figures |= {"rate": f"{rate:,.0f} Sa/s", "latency": f"{1e3 * max(lag, 0):,.0f} ms"}
        return envelope, figures

    def close(self) -> None:
        self._done.set()
        self._thread.join(5)
