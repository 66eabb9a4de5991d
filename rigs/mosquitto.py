"""A real mosquitto on a free loopback port, and a client that is not the product's."""

import contextlib
import getpass
import json
import socket
import subprocess
import threading
from pathlib import Path

import paho.mqtt.client as paho

from rigs.support import tool, wait_for
from streamflow.wire.broker import free_port


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.port, self._config = free_port(), Path(folder) / "mosquitto.conf"
        self.url = f"mqtt://127.0.0.1:{self.port}"
        common = f"user {getpass.getuser()}\nmax_queued_messages 0\nset_tcp_nodelay true\n"
        self._config.write_text(f"{common}listener {self.port} 127.0.0.1\n{settings}\n")

    def _listening(self):
        assert self.process.poll() is None, "mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def start(self):
        self.process = subprocess.Popen([tool("mosquitto"), "-c", self._config], stderr=subprocess.DEVNULL)
        wait_for(self._listening)
        return self

    def kill(self, *_):
        self.process.kill()
        self.process.wait()

    __enter__, __exit__ = start, kill


class Forwarder:
    """A way to `port` whose `cut` ends only the client's half, as when a laptop changes network.

    While `open` is clear, nothing passes.
    """

    def __init__(self, port):
        self._server, self._port, self.pairs = socket.create_server(("127.0.0.1", 0)), port, []
        self.url = f"mqtt://127.0.0.1:{self._server.getsockname()[1]}"
        self.open = threading.Event()

    def __enter__(self):
        self.open.set()
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for end in (self._server, *(end for pair in self.pairs for end in pair)):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._server.accept()[0]:
                self.open.wait()
                self.pairs.append(pair := (near, socket.create_connection(("127.0.0.1", self._port))))
                for ends in (pair, pair[::-1]):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                self.open.wait()
                target.sendall(data)

    def cut(self):
        self.pairs[-1][0].shutdown(socket.SHUT_RDWR)


class Listener:
    """Subscribed to everything under `prefix` by the time it is entered."""

    def __init__(self, url, prefix="lab", persistent=False):
        self.messages, self._prefix, self._ready = [], prefix, threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, "keeper" if persistent else "", not persistent)
        self.client.on_connect = lambda client, _, flags, *__: (
            flags.session_present or client.subscribe(f"{prefix}/#", 1)
        )
        self.client.on_subscribe = lambda *_: self._ready.set()
        self.client.on_message = lambda _, __, message: self.messages.append(message)
        self.client.connect("127.0.0.1", int(url.rpartition(":")[2]))

    def __enter__(self):
        self.client.loop_start()
        assert self._ready.wait(30)
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def on(self, leaf):
        return [
            json.loads(m.payload, parse_constant=int) for m in self.messages[:] if m.topic == f"{self._prefix}/{leaf}"
        ]

    def rows(self):
        return [row for batch in self.on("estimates") for row in batch]

    def ended(self, reason="finished"):
        return wait_for(lambda: [status for status in self.on("status") if status.get("reason") == reason])[-1]
