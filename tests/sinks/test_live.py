import logging
import socket
import tracemalloc
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import numpy as np
import pytest
from bokeh.util.token import generate_jwt_token, generate_session_id

import streamflow as sf
from rigs.support import block, wait_for
from streamflow.sinks import Live, live


@contextmanager
def serving(channels=("x",)):
    sink = Live(port=0, window=1e6)
    sink.schema = sf.Schema(channels, 1000)
    sink.start(sink.schema)
    sink.open(sf.RunContext(True, 0.0, lambda: sf.Report([], 0, 0, 0)))
    with closing(sink):
        yield sink


@contextmanager
def tab(sink, host, origin):
    """Ask for the websocket over loopback with these headers, yield the HTTP status, and read no more."""
    headers = {
        "Host": host,
        "Origin": origin,
        "Upgrade": "websocket",
        "Connection": "Upgrade",
        "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
        "Sec-WebSocket-Version": "13",
        "Sec-WebSocket-Protocol": f"bokeh, {generate_jwt_token(generate_session_id())}",
    }
    with socket.socket() as connection:
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        connection.connect(("127.0.0.1", urlsplit(sink.url).port))
        connection.sendall("\r\n".join(["GET /ws HTTP/1.1", *map(": ".join, headers.items()), "", ""]).encode())
        yield int(connection.recv(12).split()[1])


def test_the_websocket_opens_for_the_page_by_any_local_name_and_for_no_other_site():
    ours = ["localhost:8000", "192.168.1.20:5006", "[::1]:9", "jetson:5006", "Jetson.local:5006", "bench.lan"]
    foreign = [
        ("127.0.0.1:5006", "https://example.com"),
        ("127.0.0.1:5006", "http://203.0.113.5:5006"),
        ("localhost:8000", "http://localhost:1"),
        ("example.com:5006", "http://example.com:5006"),  # its name was pointed at this machine
        ("localhost.example.com", "http://localhost.example.com"),
        ("localhost:8000", "null"),
    ]
    with serving() as sink:
        for host, origin in [*((host, f"http://{host}") for host in ours), *foreign]:
            with tab(sink, host, origin) as status:
                assert status == (101 if host in ours and (host, origin) not in foreign else 403), (host, origin)


def test_a_stop_with_a_frozen_tab_is_quiet_and_complete(caplog, monkeypatch):
    from bokeh.server.views.ws import WSHandler

    from streamflow.sinks import live_page

    monkeypatch.setattr(live_page, "REFRESH_MS", 5)
    sockets, original = [], WSHandler.open

    def open_with_little_room(self):
        self.ws_connection.stream.socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1024)
        sockets.append(self.ws_connection.stream)
        original(self)

    monkeypatch.setattr(WSHandler, "open", open_with_little_room)
    with serving() as sink, tab(sink, "localhost", "http://localhost"):
        sink.write(block(x=np.random.default_rng(0).normal(size=5000)))
        wait_for(lambda: sockets and sockets[0].writing())
        sink.close()
        assert not sink._thread.is_alive()
        assert sockets[0].closed()
    assert [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING] == []


@pytest.mark.parametrize(("rows", "blocks"), [(1, 500), (200, 50), (20_000, 1)])
def test_the_buffer_is_bounded_in_bytes(monkeypatch, rows, blocks):
    monkeypatch.setattr(live, "MOST_BYTES", 500_000)
    names = [f"c{i}" for i in range(50)]
    with serving(names) as sink:
        tracemalloc.start()
        for k in range(blocks):
            sink.write(block(start=k * rows, **dict.fromkeys(names, np.zeros(rows))))
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert sink._end(0).time[-1] == pytest.approx((rows * blocks - 1) / 1000, rel=0.01)
    assert held < 1_000_000
