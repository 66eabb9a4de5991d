"""A connection to a broker that keeps itself up, on a thread of its own.

aiomqtt needs a selector loop, which Windows does not use by default, so it gets one of its own.
"""

import asyncio
import contextlib
import logging
import os
import re
import socket
import ssl
import threading
from collections import Counter
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import aiomqtt

from streamflow.engine import StreamflowError

log = logging.getLogger("streamflow")
# The library's own warnings repeat what the link reports in words.
_quiet = logging.Logger("streamflow.mqtt", logging.CRITICAL)

TIMEOUT, KEEPALIVE = 5.0, 15
FIRST_RETRY, LAST_RETRY = 0.1, 5.0


class Endpoint:
    """mqtt[s]://[USER[:PASSWORD]@]HOST[:PORT]/PREFIX. Neither its text nor its errors show the password."""

    def __init__(
        self, url: str, username: str | None = None, password: str | None = None, ca_file: str | Path | None = None
    ) -> None:
        shown = re.sub(r"(?s)(^\w+://)?.*@", r"\1", url)
        try:
            parts = urlsplit(url)
            port = parts.port
        except ValueError:
            raise StreamflowError(f"{shown} has a bad port, or a password that is not percent-encoded") from None
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or "@" in url.partition(parts.netloc)[2]:
            raise StreamflowError(
                f"{shown} is not of the form mqtt://HOST:PORT/PREFIX (mqtts:// for TLS; percent-encode @ and /)"
            )
        self.host, self.port = parts.hostname, port or (8883 if parts.scheme == "mqtts" else 1883)
        self.prefix = unquote(parts.path).strip("/") or "streamflow"
        if set(url.partition(parts.netloc)[2]) & set("#?") or set(self.prefix) & set("+#\0") or self.prefix[0] == "$":
            raise StreamflowError(f"{shown}: a topic prefix cannot hold +, # or ?, or begin with $")
        self.username = username or unquote(parts.username or "") or os.environ.get("STREAMFLOW_MQTT_USER")
        self._password = password or unquote(parts.password or "") or os.environ.get("STREAMFLOW_MQTT_PASSWORD")
        self._tls = None
        if parts.scheme == "mqtts":
            ca_file = ca_file or os.environ.get("STREAMFLOW_MQTT_CA_FILE")
            try:
                self._tls = ssl.create_default_context(cafile=ca_file)
            except OSError as error:
                raise StreamflowError(f"cannot load the CA file {ca_file}: {error.strerror}") from error
        elif ca_file:
            raise StreamflowError("a CA file is for TLS: begin the URL with mqtts://")

    def __repr__(self) -> str:
        return f"{self.host}:{self.port}"

    def topic(self, leaf: str) -> str:
        return f"{self.prefix}/{leaf}"

    def client(self, **options: Any) -> aiomqtt.Client:
        return aiomqtt.Client(
            self.host,
            self.port,
            username=self.username,
            password=self._password,
            tls_context=self._tls,
            timeout=TIMEOUT,
            keepalive=KEEPALIVE,
            logger=_quiet,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
            **options,
        )

    def refusal(self, error: BaseException) -> StreamflowError:
        cause = str(error).lower()
        if "authori" in cause or "password" in cause:
            way_out = "check the user and password (STREAMFLOW_MQTT_USER, STREAMFLOW_MQTT_PASSWORD)"
        elif "certificate" in cause:
            way_out = (
                "give the broker's CA certificate (STREAMFLOW_MQTT_CA_FILE) and the host name that it was issued for"
            )
        else:
            way_out = "check that a broker runs there, and whether it wants mqtt:// or mqtts://"
        return StreamflowError(f"cannot connect to the MQTT broker at {self}: {error}; {way_out}")


class Link:
    """Runs `session` on a fresh connection, again and again with back-off, until it returns or `close` is called.

    The session calls `ready` once it is set up. Only a failure before the first `ready` is an error.
    """

    def __init__(
        self,
        endpoint: Endpoint,
        session: Callable[[aiomqtt.Client], Awaitable[None]],
        counts: Counter[str],
        **options: Any,
    ) -> None:
        self._endpoint, self._session, self._counts, self._options = endpoint, session, counts, options
        self._loop = asyncio.SelectorEventLoop()
        self._settled = threading.Event()
        self._thread = threading.Thread(target=self._run, name="streamflow mqtt", daemon=True)
        self.connected = False
        self.error: BaseException | None = None

    def open(self) -> None:
        self._task = self._loop.create_task(self._keep_up())
        self._thread.start()
        self._settled.wait()
        self.check()

    def check(self) -> None:
        if self.error is not None:
            raise self.error

    def ready(self) -> None:
        if self._settled.is_set():
            self._counts["reconnections"] += 1
            log.warning("reconnected to the MQTT broker at %s", self._endpoint)
        self.connected = True
        self._settled.set()

    def call(self, function: Callable[[], object]) -> None:
        """Run `function` on the link's loop, if that still runs."""
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(function)

    def close(self, patience: float = 0.0) -> None:
        """Give the session `patience` seconds to return, then cancel it."""
        self._thread.join(patience)
        self.call(self._task.cancel)
        self._thread.join(2 * TIMEOUT)

    def _run(self) -> None:
        try:
            self._loop.run_until_complete(self._task)
        except asyncio.CancelledError:
            pass
        except Exception as error:
            self.error = error
        finally:
            self._loop.run_until_complete(self._tidy())
            self._loop.close()
            self.connected = False
            self._settled.set()

    @staticmethod
    async def _tidy() -> None:
        await asyncio.sleep(0)
        others = asyncio.all_tasks() - {asyncio.current_task()}
        for task in others:
            task.cancel()
        await asyncio.gather(*others, return_exceptions=True)

    async def _keep_up(self) -> None:
        pause = FIRST_RETRY
        while True:
            try:
                async with self._endpoint.client(**self._options) as client:
                    return await self._session(client)
            except (aiomqtt.MqttError, OSError, UnicodeError) as error:
                if not self._settled.is_set():
                    raise self._endpoint.refusal(error) from None
            if self.connected:
                log.warning("lost the MQTT broker at %s; trying again", self._endpoint)
                self.connected, pause = False, FIRST_RETRY
            await asyncio.sleep(pause)
            pause = min(2 * pause, LAST_RETRY)
