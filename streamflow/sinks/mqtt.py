"""Publishing to MQTT."""

import asyncio
import contextlib
import logging
import threading
import time
import uuid
from collections import deque
from dataclasses import dataclass
from pathlib import Path

import aiomqtt

from streamflow.engine import Block, RunContext, Schema, Sink, StreamflowError
from streamflow.engine.block import flat_schema, flatten
from streamflow.engine.checks import integer, one_of, positive
from streamflow.wire.mqtt import TIMEOUT, Endpoint, Link, client_name
from streamflow.wire.mqtt_client import Client, Refused
from streamflow.wire.payload import RESERVED, encode_meta, encode_rows, encode_status, longest_row

log = logging.getLogger("streamflow")

IN_FLIGHT = 8
# A broker that dies can lose what it has just acknowledged, so that many seconds are sent again.
RESEND = 2.0
# Hosted brokers commonly stop at 128 KiB, and under MQTT 3.1.1 they cannot say so.
MESSAGE_BYTES = 120_000
BACKLOG_BYTES = 256 << 20
# What a packet holds besides its topic and payload: lengths, an id and the run.
PACKET_OVERHEAD = 64
# A message that was under way at this many lost connections is taken for their cause.
MOST_ATTEMPTS = 4
# Seconds between repeats of "online", which the late will of an earlier run may have replaced.
HEARTBEAT = 5.0


@dataclass
class _Message:
    payload: bytearray
    rows: int
    acknowledged: float = 0.0
    attempts: int = 0

    def extend(self, other: "_Message") -> None:
        self.payload[-1:] = b"," + other.payload[1:]
        self.rows += other.rows


async def _cancel(*futures: asyncio.Future[None]) -> None:
    for future in futures:
        future.cancel()
    await asyncio.gather(*futures, return_exceptions=True)


class Mqtt(Sink):
    """Publish rows as JSON on PREFIX/estimates, with PREFIX/meta and PREFIX/status retained.

    Rows that the broker refuses are an error.

    Args:
        url: mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS.
        qos: 1 (the default), or 0 for rows that are not acknowledged.
        batch: The most rows in a message, which also stays under 120 kB. Default: 500.
        linger: The seconds for which rows gather before they are sent; 0 gives the least delay. Default: 50 ms.
        backlog: The most rows that wait while the broker is away, in at most 256 MiB. Beyond that, a live source's
            oldest rows are dropped and counted, and any other source waits. Default: 200,000.
        patience: The seconds that such a source waits for progress, before that is an error. Default: 30.
        username: Default: the URL's, or STREAMFLOW_MQTT_USER in the environment.
        password: Default: the URL's, or STREAMFLOW_MQTT_PASSWORD.
        ca_file: The certificate of a private authority. Default: STREAMFLOW_MQTT_CA_FILE, or else the system's.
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
        self._batch, self._backlog = integer("batch", batch), integer("backlog", backlog)
        self.linger, self._patience = positive("linger", linger, zero=True), positive("patience", patience)

    def start(self, schema: Schema) -> None:
        self._flat = flat_schema(schema)
        for name in set(RESERVED) & set(self._flat.names):
            raise StreamflowError(f"every row has a {name!r} of its own: rename that channel")
        self._row_bytes = longest_row(self._flat)
        self._most = min(self._backlog, max(1, BACKLOG_BYTES // self._row_bytes))

    def open(self, context: RunContext) -> None:
        self._drops = self.overflow == "drop_oldest" or (self.overflow == "auto" and context.live)
        self._started, self._origin, self._meta = context.started, 0.0, b""
        self._run, self._seq, self._reason = uuid.uuid4().hex, 0, ""
        self._waiting, self._sending, self._recent = deque[_Message](), deque[_Message](), deque[_Message]()
        self._rows = 0  # not yet acknowledged
        self._refused: set[str] = set()
        self._progress, self._wake = threading.Condition(), asyncio.Event()
        will = aiomqtt.Will(self._endpoint.topic("status"), encode_status(self._run, "connection lost"), 1, True)
        # Under one name, a new connection ends the old one at once, whose will could otherwise follow our "online".
        self._link = Link(self._endpoint, self._session, self.counts, will=will, identifier=client_name())
        self._link.open()

    def _describe(self) -> None:
        """Not before the first write: a live stream's origin is known only with its first sample."""
        if not self._meta:
            self._origin = self._started if self.schema.origin is None else self.schema.origin
            self._meta = encode_meta(self._flat, self._origin, self._run)

    def write(self, block: Block) -> None:
        self._link.check()
        self._describe()
        most_bytes = min(MESSAGE_BYTES, self._largest_payload)
        block, most_rows = flatten(block, self._flat), min(self._batch, self._most)
        size = max(1, min(most_rows, most_bytes // self._row_bytes))
        for start in range(0, len(block), size):
            piece = block[start : start + size] if len(block) > size else block
            message = _Message(bytearray(encode_rows(piece, self._seq, self._origin)), len(piece))
            self._seq += len(piece)
            try:
                self._make_room(message)
            except StreamflowError:
                self.counts["dropped"] -= start  # the runner counts this whole block as lost
                raise
            with self._progress:
                self._rows += message.rows
                last = self._waiting[-1] if self._waiting else None
                if (
                    last
                    and not last.acknowledged
                    and last.rows + message.rows <= most_rows
                    and len(last.payload) + len(message.payload) <= most_bytes
                ):
                    last.extend(message)  # catch up in fewer messages
                else:
                    self._waiting.append(message)
                while self._rows > self._most and len(self._waiting) > 1:
                    self._drop(self._waiting.popleft())
            self._link.call(self._wake.set)

    def _make_room(self, message: _Message) -> None:
        if len(message.payload) > self._largest_payload:
            raise StreamflowError(
                f"a row takes {len(message.payload):,} bytes, and the MQTT broker at {self._endpoint} takes at most "
                f"{self._largest_payload:,}: publish fewer channels, or raise its max_packet_size"
            )
        if not self._drops and not self._drain_to(self._most - message.rows):
            self._link.check()
            if not self.stopping.is_set():
                raise self._stalled()
            self._drops = True

    def _drop(self, message: _Message) -> None:
        if not message.acknowledged:
            self._rows -= message.rows
            self.counts["dropped"] += message.rows

    def _drain_to(self, rows: int) -> bool:
        """Wait until at most that many rows are unacknowledged. False if the broker stops taking them."""
        moved = time.monotonic()
        with self._progress:
            while self._rows > rows:
                if self._link.error:
                    return False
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
        drained = self._drain_to(0)
        self._end("finished", drained)
        self._link.check()
        if not drained and not self._drops and not self.stopping.is_set():
            raise self._stalled()

    def abort(self) -> None:
        self._end("failed", self._link.connected and self._drain_to(0))

    def _end(self, reason: str, drained: bool) -> None:
        self._describe()
        self._reason = reason
        self._link.call(self._wake.set)
        self._link.close(TIMEOUT if drained and self._link.connected else 0.0)
        self.counts["dropped"] += self._rows
        self._rows = 0

    async def _session(self, client: Client) -> None:
        self._largest_payload = (
            client.largest_packet - len(self._endpoint.topic("estimates").encode()) - PACKET_OVERHEAD
        )
        lost = asyncio.ensure_future(client.lost())
        lost.add_done_callback(lambda _: self._wake.set())
        heartbeat = asyncio.ensure_future(self._stay_online(client))
        try:
            await self._retain(client, lost, "status", encode_status(self._run))
            self._link.ready()
            try:
                await self._send_rows(client, lost)
            except Refused as refusal:
                heartbeat.cancel()
                with contextlib.suppress(aiomqtt.MqttError):
                    await self._retain(client, lost, "status", encode_status(self._run, "failed", rows=self._seq))
                raise StreamflowError(
                    f"the MQTT broker at {self._endpoint} refused the rows on {self._endpoint.topic('estimates')} "
                    f"({refusal}): check its access list and its limits"
                ) from None
            heartbeat.cancel()
            status = encode_status(self._run, self._reason, rows=self._seq, dropped=self.counts["dropped"])
            await self._retain(client, lost, "status", status)
        except asyncio.CancelledError:
            client.sever()  # a goodbye would leave "online" standing
            raise
        finally:
            await _cancel(lost, heartbeat)

    async def _stay_online(self, client: Client) -> None:
        await asyncio.sleep(HEARTBEAT)
        while "status" not in self._refused:
            # At QoS 0 it takes no room in the queue of a subscriber that is away.
            client.send(self._endpoint.topic("status"), encode_status(self._run), 0, retain=True)
            await asyncio.sleep(HEARTBEAT)

    async def _retain(self, client: Client, lost: asyncio.Future[None], leaf: str, payload: bytes) -> None:
        """Rows are of use without meta or status, so a refusal of these is only a warning."""
        if leaf in self._refused:  # mosquitto can follow each refusal by closing the connection
            return
        topic = self._endpoint.topic(leaf)
        try:
            if len(payload) > self._largest_payload:
                raise Refused("packet too large")
            answer = client.send(topic, payload, 1, retain=True)
            done, _ = await asyncio.wait([answer, lost], timeout=TIMEOUT, return_when=asyncio.FIRST_COMPLETED)
            if not done:
                raise aiomqtt.MqttError("it does not answer")
            (answer if answer.done() else lost).result()
        except Refused as refusal:
            self._refused.add(leaf)
            self.counts[f"{leaf} messages refused"] += 1
            log.warning("the MQTT broker at %s refused %s (%s)", self._endpoint, topic, refusal)

    async def _send_rows(self, client: Client, lost: asyncio.Future[None]) -> None:
        """Meta, then rows until the run has ended and the broker has them all."""
        topic, flying = self._endpoint.topic("estimates"), deque[asyncio.Future[None]]()
        # The first goes alone: if a broker refuses it and hangs up, writing more can lose us its answer.
        window = 1
        try:
            while not self._meta:
                await self._woken(lost)
            await self._retain(client, lost, "meta", self._meta)
            while flying or self._waiting or not self._reason:
                while len(flying) < window and (message := self._next()):
                    flying.append(client.send(topic, bytes(message.payload), self._qos, run=self._run))
                    flying[-1].add_done_callback(lambda _: self._wake.set())
                try:
                    await self._woken(lost)
                finally:
                    while flying and flying[0].done():
                        flying.popleft().result()
                        self._acknowledge()
                        window = min(IN_FLIGHT, client.most_in_flight)
        except aiomqtt.MqttError:
            self._suspect_a_size_limit()
            raise
        finally:
            await _cancel(*flying)
            self._take_back()

    async def _woken(self, lost: asyncio.Future[None]) -> None:
        if not lost.done():
            await self._wake.wait()
            self._wake.clear()
        if lost.done():
            lost.result()

    def _suspect_a_size_limit(self) -> None:
        """Some brokers refuse a message by closing the connection, and would do so for ever."""
        if oldest := next((message for message in self._sending if not message.acknowledged), None):
            oldest.attempts += 1
            if oldest.attempts >= MOST_ATTEMPTS:
                size = max(len(message.payload) for message in self._sending)
                raise StreamflowError(
                    f"the MQTT broker at {self._endpoint} closed the connection {MOST_ATTEMPTS} times at the same "
                    f"rows, in messages of up to {size:,} bytes: lower batch, or check its size limit and access list"
                )

    def _next(self) -> _Message | None:
        with self._progress:
            # A broker that closes on unread rows resets the connection, and its reason for a refusal is lost with it.
            suspect = self._sending and self._sending[-1].attempts
            if suspect or not self._waiting:
                return None
            self._sending.append(self._waiting.popleft())
            return self._sending[-1]

    def _acknowledge(self) -> None:
        with self._progress:
            message, now = self._sending.popleft(), time.monotonic()
            if not message.acknowledged:  # a repeat is no progress, or losing the broker over and over would never end
                self._rows -= message.rows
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
