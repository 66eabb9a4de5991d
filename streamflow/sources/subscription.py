"""The messages under an MQTT prefix, as rows with no duplicates."""

import logging
import threading
from collections import Counter, deque
from dataclasses import dataclass

import aiomqtt
import orjson

from streamflow.engine import Schema
from streamflow.wire.mqtt import Endpoint, Link
from streamflow.wire.payload import Row, decode_meta, decode_rows, row_values, schema_of_row

log = logging.getLogger("streamflow")
MOST_BYTES = 128 << 20


@dataclass(frozen=True)
class Delivery:
    """Rows from the publisher's run number `run`, counted from 0 as they are seen."""

    rows: list[Row]
    schema: Schema | None
    run: int


class Subscription:
    """Subscribed from when it is made, and again after every reconnection, until `close`."""

    def __init__(self, endpoint: Endpoint, qos: int, client_id: str | None, counts: Counter[str]) -> None:
        self._endpoint, self._qos, self._counts = endpoint, qos, counts
        self._messages: deque[tuple[str, bytes]] = deque()
        self._size, self._lock, self._arrived = 0, threading.Lock(), threading.Event()
        self._run_id: str | None = None
        self._run, self._seq, self._stamp, self._seen_alive = 0, -1, float("-inf"), False
        self.schema: Schema | None = None
        self._shape: Schema | None = None
        self.closed = self.finished = False
        """A publisher that was seen running has said that its run is over."""
        self._link = Link(endpoint, self._listen, counts, identifier=client_id, clean_session=client_id is None)
        self._link.open()
        log.info("subscribed to %s at %s", endpoint.topic("estimates"), endpoint)

    async def _listen(self, client: aiomqtt.Client) -> None:
        for leaf in ("meta", "status", "estimates"):
            await client.subscribe(self._endpoint.topic(leaf), self._qos)
        self._link.ready()
        async for message in client.messages:
            leaf, payload = message.topic.value.rpartition("/")[2], bytes(message.payload)
            with self._lock:
                if leaf == "estimates" and self._size > MOST_BYTES:
                    self._counts["messages dropped because the graph was too slow"] += 1
                else:
                    self._messages.append((leaf, payload))
                    self._size += len(payload) + 128
            self._arrived.set()

    def take(self, timeout: float) -> list[Delivery]:
        self._arrived.wait(timeout)
        self._arrived.clear()
        self._link.check()
        with self._lock:
            messages, self._messages, self._size = self._messages, deque(), 0
        deliveries = []
        for leaf, payload in messages:
            try:
                if leaf == "estimates":
                    if rows := self._fresh(self._checked(decode_rows(payload))):
                        deliveries.append(Delivery(rows, self.schema, self._run))
                elif payload:
                    (self._meta if leaf == "meta" else self._status)(payload)
            except ValueError:
                self._counts["malformed payloads"] += 1
        return deliveries

    def _meta(self, payload: bytes) -> None:
        self.schema, run_id = decode_meta(payload)
        if self._run_id not in (None, run_id):
            self._new_run()
        self._run_id = run_id

    def _new_run(self) -> None:
        self._run, self._seq = self._run + 1, -1

    def _status(self, payload: bytes) -> None:
        status = orjson.loads(payload)
        if not isinstance(status, dict):
            raise ValueError("not an object")
        self._seen_alive |= status.get("state") == "online"
        self.finished |= self._seen_alive and status.get("reason") in ("finished", "failed")

    def _checked(self, rows: list[Row]) -> list[Row]:
        """Before their `seq` counts: a stray payload must not make the rows after it look like duplicates."""
        if rows:
            shape = self.schema or self._shape or schema_of_row(rows[0])
            if not shape.channels:
                raise ValueError("no channel")
            for channel in shape.channels:
                row_values(rows, channel)
            self._shape = shape
        return rows

    def _fresh(self, rows: list[Row]) -> list[Row]:
        fresh = []
        for row in rows:
            stamp = row["timestamp"] if type(row.get("timestamp")) in (int, float) else row["time"]
            if row["seq"] <= self._seq:
                if stamp <= self._stamp:
                    self._counts["duplicate rows"] += 1
                    continue
                self._new_run()  # the count has gone back but the clock has not
            if self._seq >= 0:
                self._counts["missing rows"] += row["seq"] - self._seq - 1
            self._seq, self._stamp, self._seen_alive = row["seq"], stamp, True
            fresh.append(row)
        return fresh

    def close(self) -> None:
        self.closed = True
        self._link.close()
