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
import time
import uuid
from collections import Counter
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlsplit

import aiomqtt

from streamflow.engine import StreamflowError
from streamflow.wire.mqtt_client import Client

log = logging.getLogger("streamflow")
# The library's own warnings repeat what the link reports in words.
_quiet = logging.Logger("streamflow.mqtt", logging.CRITICAL)

TIMEOUT, KEEPALIVE = 5.0, 15
FIRST_RETRY, LAST_RETRY = 0.1, 5.0
# What a topic or a URL would read as more than text, and a ~ that would pass for an escape.
_SPECIAL = re.compile(r"[#+@?/]|%(?=[0-9A-Fa-f]{2})|~(?=[0-9A-F]{2}|\Z)|\A[$ ]| \Z|[^ -~]")


def topic_level(text: str) -> str:
    """Any text as one level of a topic, which reads the same at the end of a URL. No two texts give the same level.

    A character that cannot stand for itself becomes ~ and its UTF-8 in hex: `run#2` gives `run~232`.
    """

    def escape(match: re.Match[str]) -> str:
        if not match[0].isascii() and match[0].isprintable():
            return match[0]
        return "".join(f"~{byte:02X}" for byte in match[0].encode(errors="surrogatepass"))

    return _SPECIAL.sub(escape, text) or "~"


def client_name() -> str:
    """A fresh client id, of the 23 letters and digits that every broker must take."""
    return f"streamflow{uuid.uuid4().hex[:13]}"


def _without_secrets(url: str) -> str:
    """Less whatever may be a password in a malformed URL: all before an @, a query, and a port that is no number."""
    url = re.sub(r"(?s)(^\w+://)?.*@", r"\1", url)
    url = re.sub(r"(?s)([?#]).+", r"\1...", url)
    return repr(re.sub(r"(?s):(?!//|\d{1,5}(/|$)).*", ":...", url))[1:-1]


class Endpoint:
    """mqtt[s]://[USER[:PASSWORD]@]HOST[:PORT]/PREFIX. Neither its text nor its errors show the password."""

    def __init__(
        self, url: str, username: str | None = None, password: str | None = None, ca_file: str | Path | None = None
    ) -> None:
        shown = _without_secrets(url)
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
        if re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", self.prefix):
            raise StreamflowError(f"{shown}: a topic prefix cannot hold a control character")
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

    def client(self, **options: Any) -> Client:
        return Client(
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

    async def speaks_version5(self) -> bool:
        """Ask on a connection with no will and no session, which a broker of 3.1.1 would misread and wait on."""
        client = self.client(version5=True, identifier=client_name())
        try:
            async with client:
                return True
        except aiomqtt.MqttError as error:
            client.sever()
            return isinstance(error, aiomqtt.MqttCodeError) and "protocol version" not in str(error)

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
        session: Callable[[Client], Awaitable[None]],
        counts: Counter[str],
        **options: Any,
    ) -> None:
        self._endpoint, self._session, self._counts, self._options = endpoint, session, counts, options
        self._loop = asyncio.SelectorEventLoop()
        # aiomqtt leaves the error of a lost connection in futures that nobody reads, which asyncio would print.
        self._loop.set_exception_handler(lambda _, context: log.debug("MQTT: %s", context))
        self._settled = threading.Event()
        self._thread = threading.Thread(target=self._run, name="streamflow mqtt", daemon=True)
        self.connected = False
        self.error: BaseException | None = None

    def open(self) -> None:
        self._task = self._loop.create_task(self._keep_up())
        self._thread.start()
        try:
            while not self._settled.wait(0.1):  # on Windows, Ctrl-C does not end a wait that has no timeout
                pass
        except BaseException:
            self.call(self._task.cancel)
            raise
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
        pause, version5 = FIRST_RETRY, None
        while True:
            began = time.monotonic()
            try:
                if version5 is None:
                    version5 = await self._endpoint.speaks_version5()
                async with self._endpoint.client(version5=version5, **self._options) as client:
                    return await self._session(client)
            except (aiomqtt.MqttError, OSError, UnicodeError) as error:
                if not self._settled.is_set():
                    raise self._endpoint.refusal(error) from None
                if self.connected:
                    cause = "" if "Unspecified" in str(error) else f" ({error})"
                    log.warning("lost the MQTT broker at %s%s; trying again", self._endpoint, cause)
            # A broker that takes us only to throw us out is no reason to come back at once.
            if self.connected and time.monotonic() - began > LAST_RETRY:
                pause = FIRST_RETRY
            self.connected = False
            await asyncio.sleep(pause)
            pause = min(2 * pause, LAST_RETRY)
