"""Another graph's output, or a device's JSON, over MQTT."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Block, Channel, Source, StreamflowError
from streamflow.engine.checks import one_of, positive
from streamflow.engine.schema import same_rate
from streamflow.engine.timebase import GapFinder
from streamflow.sources.ledger import Delivery
from streamflow.sources.subscription import Subscription
from streamflow.wire.mqtt import Endpoint


class Subscribe(Source):
    """Read what an `Mqtt` sink publishes, or a device's JSON objects.

    Making one waits for the first rows, which fix the channels. Every row is delivered once or counted, and a loss is
    also a warning.

    Args:
        url: mqtt://HOST:PORT/PREFIX, or mqtts:// for TLS. For a device, it may end in the very topic.
        qos: 1 (the default), or 0 for rows that are not acknowledged.
        wait: The seconds to wait for the first rows, or None for ever. Default: 30.
        until_finished: End the stream when the publisher's run ends. Default: its next run follows, after a gap.
        client_id: Under this name, the broker keeps messages while we are away. Default: it keeps none.
        username: Default: the URL's, or STREAMFLOW_MQTT_USER in the environment.
        password: Default: the URL's, or STREAMFLOW_MQTT_PASSWORD.
        ca_file: The certificate of a private authority. Default: STREAMFLOW_MQTT_CA_FILE, or else the system's.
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
        self._events = Counter[str]()  # not `counts`, which a run clears as it starts
        self._subscription = Subscription(endpoint, one_of("qos", qos, (0, 1)), client_id, self._events)
        try:
            while not (first := self._subscription.take(0.1)):
                if time.monotonic() > deadline and not self._subscription.holding:
                    seen = ", ".join(f"{event}: {number:,}" for event, number in self._events.items())
                    raise StreamflowError(
                        f"no rows came on {endpoint.topic('estimates')} or {endpoint.prefix} within {wait:g} s"
                        + (f" ({seen})" if seen else ": start the publisher")
                    )
        except BaseException:
            self._subscription.close()
            raise
        self._first, self._tally, self.schema = first, self._subscription.tally, first[0].schema
        self._run, self._shift, self._clock = first[0].run, 0.0, GapFinder(self.schema)
        self._last_seq = math.inf

    def blocks(self) -> Iterator[Block]:
        if self._subscription.closed:
            raise StreamflowError("this subscription has ended: make a new Subscribe")
        deliveries, self._first = self._first, []
        while True:
            yield from self._convert(deliveries)
            if self.stopping.is_set() or (self._until_finished and self._subscription.finished):
                return
            deliveries = self._subscription.take(0.05)

    def flush(self) -> Iterator[Block]:
        if not self._subscription.closed:
            self._subscription.close()
            yield from self._convert([*self._first, *self._subscription.take(0)])

    def _convert(self, deliveries: Iterable[Delivery]) -> Iterator[Block]:
        blocks = [block for delivery in deliveries if (block := self._block(delivery)) is not None]
        self._subscription.log_warnings()
        for event, number in self._events.copy().items():
            self.counts[event] = number
        if blocks:
            yield Block.concat(blocks)

    def _block(self, delivery: Delivery) -> Block | None:
        ours, theirs, rows, last = self.schema, delivery.schema, len(delivery.time), self._clock.last
        shared = {channel.name for channel in ours.channels if self._holds(delivery, channel)}
        if not shared or (ours.rate and theirs.rate and not same_rate(ours.rate, theirs.rate)):
            why = "they are left out, as they have another rate or none of this stream's channels: subscribe afresh"
            self._tally.warn("rows of a run with other channels", rows, why)
            return None
        if lacking := [name for name in ours.names if name not in shared]:
            self._tally.warn("rows that lack a channel", rows, f"{lacking}, gone or changed, is now NaN or false")
        if added := [name for name in theirs.names if name not in shared]:
            self._tally.warn("rows with a new channel", rows, f"{added} is left out: subscribe afresh to get it")
        if delivery.run != self._run:
            self._run, self._shift, self._last_seq = delivery.run, self._shift_for(delivery), -math.inf
        time = delivery.time + self._shift
        try:
            self._clock.find(time)
        except StreamflowError as error:
            self._clock.last = last
            self._tally.count("malformed payloads")
            self._tally.warn("rows with a bad time", rows, f"they are left out, because {error}")
            return None
        if ours.rate is None:
            self._mark_holes(time, delivery.seq)
        return Block(
            time,
            {c.name: _values(c, delivery.columns[c.name] if c.name in shared else None, rows) for c in ours.channels},
        )

    def _mark_holes(self, time: Array, seq: Array | None) -> None:
        """Make a gap where `seq` skips. `_last_seq` is minus infinity before a new run, which follows a gap too."""
        numbers = np.zeros(len(time)) if seq is None else seq
        self._after_holes.extend(time[np.diff(numbers, prepend=self._last_seq) > 1].tolist())
        self._last_seq = numbers.item(-1)

    @staticmethod
    def _holds(delivery: Delivery, channel: Channel) -> bool:
        """Whether these rows have that channel, and not in another unit or as a number where it was a flag."""
        if channel.name not in delivery.columns or channel.name not in delivery.schema:
            return False
        theirs = delivery.schema[channel.name]
        if channel.dtype is bool and theirs.dtype is not bool:
            return False
        return theirs.unit == channel.unit or not (theirs.unit and channel.unit)

    def _shift_for(self, delivery: Delivery) -> float:
        """Seconds to add to a new run's times: the difference of the origins, or more if that leaves no gap."""
        shift = (delivery.schema.origin or 0.0) - (self.schema.origin or 0.0)
        last, first, longest = self._clock.last, float(delivery.time[0]), self.schema.longest_step
        if last is None or first + shift - last > (longest if math.isfinite(longest) else 0.0):
            return shift
        later = last + 2 * (longest if math.isfinite(longest) else 1.0) - first
        self._tally.warn("runs moved in time", 1, f"it would overlap the one before, so it is {later - shift:g} s late")
        return later


def _values(channel: Channel, column: Array | None, rows: int) -> Array:
    if column is None:
        column = np.full(rows, np.nan)
    return column > 0 if channel.dtype is bool else column.astype(float, copy=False)
