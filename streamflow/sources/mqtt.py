"""Another graph's output, over MQTT."""

import math
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from streamflow.engine import Block, Source, StreamflowError
from streamflow.engine.errors import one_of, positive
from streamflow.engine.timebase import GapFinder
from streamflow.sources.subscription import Delivery, Subscription
from streamflow.wire.mqtt import Endpoint
from streamflow.wire.payload import row_values, schema_of_row


class Subscribe(Source):
    """Read what an `Mqtt` sink publishes. Making one waits up to `wait` seconds (None: for ever) for the first rows.

    Duplicates are dropped and malformed payloads counted. A new run of the publisher follows after a gap, unless
    `until_finished` ends the stream with the first. With a `client_id` the broker keeps messages while we are away.
    """

    live = True

    def __init__(
        self,
        url: str,
        *,
        qos: int = 1,
        wait: float | None = 30.0,
        until_finished: bool = False,
        client_id: str | None = None,
        username: str | None = None,
        password: str | None = None,
        ca_file: str | Path | None = None,
    ) -> None:
        endpoint = Endpoint(url, username, password, ca_file)
        deadline = math.inf if wait is None else time.monotonic() + positive("wait", wait)
        self._until_finished = until_finished
        subscription = Subscription(endpoint, one_of("qos", qos, (0, 1)), client_id, self.counts)
        try:
            while not (first := subscription.take(0.1)):
                if time.monotonic() > deadline:
                    raise StreamflowError(
                        f"no rows came on {endpoint.topic('estimates')} within {wait:g} s: start the publisher"
                    )
        except BaseException:
            subscription.close()
            raise
        self._subscription: Subscription | None = subscription
        self._first, self._early_counts = first, self.counts.copy()
        self.schema = first[0].schema or schema_of_row(first[0].rows[0])
        self._run, self._shift, self._clock = first[0].run, 0.0, GapFinder(self.schema)

    def blocks(self) -> Iterator[Block]:
        if self._subscription is None:
            raise StreamflowError("this subscription has ended: make a new Subscribe")
        if not self.counts:  # a run starts with cleared counts
            self.counts.update(self._early_counts)
        deliveries, self._first = self._first, []
        while True:
            if blocks := list(self._convert(deliveries)):
                yield Block.concat(blocks)
            if self.stopping.is_set() or (self._until_finished and self._subscription.finished):
                return
            deliveries = self._subscription.take(0.05)

    def flush(self) -> Iterator[Block]:
        subscription, self._subscription = self._subscription, None
        if subscription is not None:
            subscription.close()
            yield from self._convert(subscription.take(0))

    def _convert(self, deliveries: Iterable[Delivery]) -> Iterator[Block]:
        for delivery in deliveries:
            stamps, last = np.array([row["time"] for row in delivery.rows], float), self._clock.last
            if delivery.run != self._run and last is not None:
                theirs = delivery.schema or self.schema
                if (theirs.channels, theirs.rate) != (self.schema.channels, self.schema.rate):
                    self.counts["rows of a run with other channels"] += len(stamps)
                    continue
                pause = 2 * min(self.schema.longest_step, 1.0)
                self._shift = max((theirs.origin or 0.0) - (self.schema.origin or 0.0), last + pause - stamps[0])
                self._run = delivery.run
                self.counts["publisher restarts"] += 1
            try:
                block = Block(
                    stamps + self._shift, {c.name: row_values(delivery.rows, c) for c in self.schema.channels}
                )
                self._clock.find(block.time)
            except (ValueError, StreamflowError):
                self._clock.last = last
                self.counts["malformed payloads"] += 1
            else:
                yield block
