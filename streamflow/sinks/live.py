"""A live page in the browser."""

import asyncio
import logging
import socket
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
MOST_SAMPLES = 1 << 20


class Live(Sink):
    """Serve a page with the last `window` seconds at `url`, while the run lasts. `channels` is as for `Plot`.

    The page draws from a buffer at its own pace, so a slow or closed browser holds nothing up. It has no password:
    a `host` other than the default shows it to that network. Port 0 takes a free one.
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
            from bokeh.application import Application
            from bokeh.application.handlers import FunctionHandler
            from bokeh.server.server import BaseServer
            from bokeh.server.tornado import BokehTornado
            from tornado.httpserver import HTTPServer
            from tornado.ioloop import IOLoop
            from tornado.netutil import bind_sockets

            from streamflow.sinks.live_page import build_page

            sockets = bind_sockets(self._port, self._host)
            self._port = sockets[0].getsockname()[1]
            # Only pages from these hosts may open the data's websocket.
            hosts = {"localhost", "127.0.0.1", self._host, socket.gethostname().lower()}
            page = Application(FunctionHandler(lambda document: build_page(document, self._panels, self._snapshot)))
            app = BokehTornado({"/": page}, extra_websocket_origins=[f"{host}:{self._port}" for host in hosts])
            http = HTTPServer(app)
            http.add_sockets(sockets)
            server = BaseServer(IOLoop.current(), app, http)
            server.start()
        except OSError as error:
            message = f"cannot serve on {self._host}:{self._port} ({error.strerror}): choose another port"
            return ready.set_exception(StreamflowError(message))
        except Exception as error:
            return ready.set_exception(error)
        ready.set_result(None)
        while not self._done.is_set():
            await asyncio.sleep(0.05)
        server.stop()

    def write(self, block: Block) -> None:
        now = time.monotonic()
        self._least_lag = min(self._least_lag, now - block.time[-1])
        with self._lock:
            self._recent.append((now, block))
            self._held += len(block)
            while len(self._recent) > 1 and (
                self._recent[0][1].time[-1] < block.time[-1] - self._window or self._held > MOST_SAMPLES
            ):
                self._held -= len(self._recent.popleft()[1])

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
