"""The web server behind the live page: who may open its websocket, and how it stops."""

import asyncio
import contextlib
import ipaddress
import socket
from collections.abc import Callable, Collection
from typing import Any
from urllib.parse import urlsplit
from weakref import WeakSet

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.ws import WSHandler
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import HTTPError
from tornado.websocket import WebSocketClosedError

# Nobody can register a name under these on the internet.
LOCAL_DOMAINS = (".localhost", ".local", ".lan", ".home", ".home.arpa", ".internal", ".localdomain")
# Seconds that a stop gives the updates under way.
STOP_WAIT = 1.0


def is_own_page(origin: str, host: str, names: Collection[str]) -> bool:
    """Whether a request with these Origin and Host headers comes from a page that this server gave out.

    The two agree through any tunnel. A foreign site can make them agree too, by pointing a name of its own at this
    machine, so the name must be one that no such site can have: an address, a local name, or one of `names`.
    """
    try:
        page = urlsplit(origin.lower())
    except ValueError:
        return False
    if page.netloc != host.lower() or not (name := page.hostname):
        return False
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name in names or "." not in name or name.endswith(LOCAL_DOMAINS)
    return True


class _Socket(WSHandler):
    application: "_Application"

    def prepare(self) -> Any:
        # Newer tornados do not call check_origin when the two headers agree.
        if (origin := self.request.headers.get("Origin")) and not self.check_origin(origin):
            raise HTTPError(403)
        return super().prepare()

    def check_origin(self, origin: str) -> bool:
        # bokeh's own check is what honours BOKEH_ALLOW_WS_ORIGIN.
        return is_own_page(origin, self.request.host, self.application.names) or super().check_origin(origin)

    def open(self) -> None:
        self.application.tabs.add(self)
        super().open()

    async def send_message(self, message: Any) -> None:
        with contextlib.suppress(WebSocketClosedError):  # a closed tab is no news, but bokeh warns of it
            await message.send(self)


class _Application(BokehTornado):
    def __init__(self, page: Application, names: Collection[str], port: int) -> None:
        super().__init__({"/": page}, extra_websocket_origins=[f"localhost:{port}", f"127.0.0.1:{port}"])
        self.names, self.tabs = names, WeakSet[Any]()

    def get_handler_delegate(self, request: Any, target_class: Any, *args: Any, **kwargs: Any) -> Any:
        handler = _Socket if target_class is WSHandler else target_class
        return super().get_handler_delegate(request, handler, *args, **kwargs)


class PageServer:
    """Serves the document that `build` fills, on the running loop, from when it is made until `stop`."""

    def __init__(self, host: str, port: int, build: Callable[[Any], None]) -> None:
        sockets = bind_sockets(port, host)
        self.port: int = sockets[0].getsockname()[1]
        names = {host, socket.gethostname()}
        if not ipaddress.ip_address(sockets[0].getsockname()[0]).is_loopback:
            names.add(socket.getfqdn())
        self._app = _Application(Application(FunctionHandler(build)), {name.lower() for name in names}, self.port)
        self._http = HTTPServer(self._app)
        self._http.add_sockets(sockets)
        self._server = BaseServer(IOLoop.current(), self._app, self._http)
        self._server.start()

    async def stop(self) -> None:
        """Cut every connection, and let the updates under way end: tornado logs one that is cancelled."""
        self._http.stop()
        for session in self._server.get_sessions():
            for callback in list(session.document.session_callbacks):
                session.document.remove_periodic_callback(callback)  # type: ignore[arg-type]
        for tab in list(self._app.tabs):
            if tab.ws_connection is not None:
                tab.ws_connection.stream.close()  # a frozen tab would never answer a polite close
        await self._http.close_all_connections()
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(others, timeout=STOP_WAIT)
        self._server.stop()
