"""Publishing to MQTT."""

import asyncio
import threading
import time
import uuid
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import aiomqtt

from streamflow.engine import Block, RunContext, Schema, Sink, StreamflowError
from streamflow.engine.errors import one_of, positive, whole
from streamflow.wire.flat import flat_schema, flatten
from streamflow.wire.mqtt import TIMEOUT, Endpoint, Link
from streamflow.wire.payload import RESERVED, encode_meta, encode_rows, encode_status

IN_FLIGHT = 8
# A broker that dies can lose what it has just acknowledged, so that many seconds are sent again.
RESEND = 2.0


@dataclass
class _Message:
    payload: bytes
    rows: int
    acknowledged: float = 0.0


class Mqtt(Sink):
    """Publish rows as JSON on PREFIX/estimates, with PREFIX/meta and PREFIX/status retained.

    A message holds up to `batch` rows, gathered for up to `linger` seconds (0 for the least delay). While the broker
    is away, up to `backlog` rows wait. Beyond that a live source's oldest rows are dropped and counted; any other
    source waits, and after `patience` seconds without progress that is an error.
    """

    overflow = "auto"

    def __init__(
        self,
        url: str,
        *,
        qos: int = 1,
        batch: int = 500,
        linger: float = 0.05,
        backlog: int = 200_000,
        patience: float = 30.0,
        username: str | None = None,
        password: str | None = None,
        ca_file: str | Path | None = None,
    ) -> None:
        self._endpoint, self._qos = Endpoint(url, username, password, ca_file), one_of("qos", qos, (0, 1))
        self._batch, self._most = whole("batch", batch), whole("backlog", backlog)
        self.linger, self._patience = positive("linger", linger, zero=True), positive("patience", patience)

    def start(self, schema: Schema) -> None:
        self._flat = flat_schema(schema)
        for name in set(RESERVED) & set(self._flat.names):
            raise StreamflowError(f"every row has a {name!r} of its own: rename that channel")

    def open(self, context: RunContext) -> None:
        self._drops = self.overflow == "drop_oldest" or (self.overflow == "auto" and context.live)
        self._origin = context.started if self._flat.origin is None else self._flat.origin
        self._run, self._seq, self._reason = uuid.uuid4().hex, 0, ""
        self._waiting, self._sending, self._recent = deque[_Message](), deque[_Message](), deque[_Message]()
        self._rows = 0  # not yet acknowledged
        self._progress, self._wake = threading.Condition(), asyncio.Event()
        will = aiomqtt.Will(self._endpoint.topic("status"), encode_status(self._run, "connection lost"), 1, True)
        self._link = Link(self._endpoint, self._session, self.counts, will=will)
        self._link.open()

    def write(self, block: Block) -> None:
        block, size = flatten(block, self._flat), min(self._batch, self._most)
        for start in range(0, len(block), size):
            piece = block[start : start + size]
            message = _Message(encode_rows(piece, self._seq, self._origin), len(piece))
            self._seq += len(piece)
            if not self._drops and not self._drain_to(self._most - len(piece)):
                if not self.stopping.is_set():
                    self.counts["dropped"] -= start  # the runner counts this whole block as lost
                    raise self._stalled()
                self._drops = True
            with self._progress:
                self._rows += message.rows
                last = self._waiting[-1] if self._waiting else None
                if last and not last.acknowledged and last.rows + message.rows <= size:  # catch up in fewer messages
                    last.payload, last.rows = (
                        b"%b,%b" % (last.payload[:-1], message.payload[1:]),
                        last.rows + message.rows,
                    )
                else:
                    self._waiting.append(message)
                while self._rows > self._most and len(self._waiting) > 1:
                    self._drop(self._waiting.popleft())
            self._link.call(self._wake.set)

    def _drop(self, message: _Message) -> None:
        if not message.acknowledged:
            self._rows -= message.rows
            self.counts["dropped"] += message.rows

    def _drain_to(self, rows: int) -> bool:
        """Wait until at most that many rows are unacknowledged. False if the broker stops taking them."""
        moved = time.monotonic()
        with self._progress:
            while self._rows > rows:
                self._link.check()
                if self._progress.wait(0.1):
                    moved = time.monotonic()
                elif time.monotonic() - moved > (
                    min(self._patience, 3.0) if self.stopping.is_set() else self._patience
                ):
                    return False
        return True

    def _stalled(self) -> StreamflowError:
        return StreamflowError(f"the MQTT broker at {self._endpoint} took nothing for {self._patience:g} s")

    def close(self) -> None:
        if not self._end("finished", self._drain_to(0)) and not self._drops and not self.stopping.is_set():
            raise self._stalled()

    def abort(self) -> None:
        self._end("failed", self._link.connected and self._drain_to(0))

    def _end(self, reason: str, drained: bool) -> bool:
        self._reason = reason
        self._link.call(self._wake.set)
        self._link.close(TIMEOUT if drained and self._link.connected else 0.0)
        self.counts["dropped"] += self._rows
        self._rows = 0
        return drained

    async def _session(self, client: aiomqtt.Client) -> None:
        topic = self._endpoint.topic
        await client.publish(topic("meta"), encode_meta(self._flat, self._origin, self._run), 1, True)
        await client.publish(topic("status"), encode_status(self._run), 1, True)
        self._link.ready()
        # Nothing is subscribed, but waiting for a message is how aiomqtt tells of a lost connection.
        lost: asyncio.Future[Any] = asyncio.ensure_future(anext(client.messages))
        flying: deque[asyncio.Future[None]] = deque()
        for_ever = float("inf")
        try:
            lost.add_done_callback(lambda _: self._wake.set())
            while flying or self._waiting or not self._reason:
                while len(flying) < IN_FLIGHT and (message := self._next()):
                    sending = client.publish(topic("estimates"), message.payload, self._qos, timeout=for_ever)
                    flying.append(asyncio.ensure_future(sending))
                    flying[-1].add_done_callback(lambda _: self._wake.set())
                await self._wake.wait()
                self._wake.clear()
                while flying and flying[0].done():
                    flying.popleft().result()
                    self._acknowledge()
                if lost.done():
                    lost.result()
                    raise aiomqtt.MqttError("the broker sent a message that was not asked for")
        finally:
            for task in (lost, *flying):
                task.cancel()
            await asyncio.gather(lost, *flying, return_exceptions=True)
            self._take_back()
        status = encode_status(self._run, self._reason, rows=self._seq, dropped=self.counts["dropped"])
        await client.publish(topic("status"), status, 1, True)

    def _next(self) -> _Message | None:
        with self._progress:
            if not self._waiting:
                return None
            self._sending.append(self._waiting.popleft())
            return self._sending[-1]

    def _acknowledge(self) -> None:
        with self._progress:
            message, now = self._sending.popleft(), time.monotonic()
            self._rows -= 0 if message.acknowledged else message.rows
            self._progress.notify_all()
        message.acknowledged = now
        if self._qos:
            self._recent.append(message)
            while now - self._recent[0].acknowledged > RESEND or (len(self._recent) - 1) * message.rows > self._most:
                self._recent.popleft()

    def _take_back(self) -> None:
        """After a lost connection: at QoS 1 what may not have arrived goes first again; at QoS 0 it is dropped."""
        with self._progress:
            while self._sending:
                (self._waiting.appendleft if self._qos else self._drop)(self._sending.pop())
            while self._recent:
                self._waiting.appendleft(self._recent.pop())
