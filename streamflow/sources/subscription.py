"""The messages under an MQTT prefix, carried from a broker to a `Ledger`."""

import asyncio
import logging
import math
import threading
import time
from collections import Counter, deque

from paho.mqtt.client import MQTTMessage

from streamflow.engine import StreamflowError
from streamflow.sources.ledger import Delivery, Ledger, Message
from streamflow.wire.mqtt import Endpoint, Link, client_name
from streamflow.wire.mqtt_client import Client, run_of

log = logging.getLogger("streamflow")
MOST_BYTES, MESSAGE_OVERHEAD = 128 << 20, 256
# Seconds between two requests for the retained meta and status, while the ledger lacks them.
ASK_AGAIN = 0.5


class Subscription:
    """Subscribed from when it is made, and again after every reconnection, until `close`."""

    def __init__(self, endpoint: Endpoint, qos: int, client_id: str | None, counts: Counter[str]) -> None:
        self._endpoint, self._qos, self._counts, self._ledger = endpoint, qos, counts, Ledger(counts)
        self._news = {endpoint.topic(leaf): leaf for leaf in ("meta", "status")}
        self._messages = deque[Message | None]()  # None marks a reconnection
        self._size, self._dropped, self._lock, self._arrived = 0, 0, threading.Lock(), threading.Event()
        self._epoch = time.time() - time.perf_counter()  # so that setting the clock moves no row
        self._subscribed = self._lacks_news = self.closed = False
        self.tally = self._ledger.tally
        self._link = Link(
            endpoint,
            self._listen,
            counts,
            identifier=client_id or client_name(),
            persistent=client_id is not None,
            receive=self._receive,
        )
        self._link.open()
        log.info("subscribed to %s at %s", endpoint.topic("estimates"), endpoint)

    @property
    def finished(self) -> bool:
        """A publisher that was seen running has ended its run, and `take` has given all that came of it."""
        return self._ledger.finished

    @property
    def holding(self) -> bool:
        """Rows have come that `take` will give within seconds."""
        return self._ledger.holding

    def _now(self) -> float:
        return self._epoch + time.perf_counter()

    async def _listen(self, client: Client) -> None:
        if self._subscribed:
            with self._lock:
                self._messages.append(None)
        news, rows = [(topic, self._qos) for topic in self._news], self._endpoint.topic("estimates")
        await client.subscribe(news)
        answers = await client.subscribe([(rows, self._qos), (self._endpoint.prefix, self._qos)])
        if all(getattr(answer, "is_failure", False) for answer in answers):
            raise StreamflowError(
                f"the MQTT broker at {self._endpoint} refused a subscription to {rows}: check its access list"
            )
        self._subscribed = True
        self._link.ready()
        lost = asyncio.ensure_future(client.lost())
        try:
            while not (await asyncio.wait([lost], timeout=ASK_AGAIN))[0]:
                if self._lacks_news:
                    self._lacks_news = False
                    await client.subscribe(news)
            lost.result()
        finally:
            lost.cancel()
            await asyncio.gather(lost, return_exceptions=True)

    def _receive(self, message: MQTTMessage) -> None:
        leaf = self._news.get(message.topic, "estimates")
        if leaf == "estimates" and message.topic not in (self._endpoint.topic(leaf), self._endpoint.prefix):
            self._counts["messages of a prefix that this client id had before"] += 1
            return
        payload = bytes(message.payload)
        with self._lock:
            if leaf == "estimates" and self._size > MOST_BYTES:
                self._dropped += 1
            else:
                self._messages.append(Message(leaf, payload, self._now(), message.retain, run_of(message)))
                self._size += len(payload) + MESSAGE_OVERHEAD
        self._arrived.set()

    def take(self, timeout: float) -> list[Delivery]:
        """The new rows, after waiting up to `timeout` seconds for a message. After `close`, all that are left."""
        self._arrived.wait(timeout)
        self._arrived.clear()
        self._link.check()
        with self._lock:
            messages, dropped, now = self._messages, self._dropped, math.inf if self.closed else self._now()
            self._messages, self._size, self._dropped = deque(), 0, 0
        for message in messages:
            if message is None:
                self._ledger.reconnected()
            else:
                self._ledger.receive(message)
        self.tally.warn("messages dropped because the graph was too slow", dropped, "make it faster, or publish less")
        deliveries = self._ledger.take(now)
        self._lacks_news = self._ledger.lacks_news(now)
        self.log_warnings()
        return deliveries

    def log_warnings(self) -> None:
        while self.tally.warnings:
            log.warning("%s: %s", self._endpoint.prefix, self.tally.warnings.pop(0))

    def close(self) -> None:
        self._link.close()
        self.closed = True
