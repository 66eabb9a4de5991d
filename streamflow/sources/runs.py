"""One run of one publisher as a subscriber sees it: which of its rows are new, and how many it has missed."""

from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import orjson

from streamflow.engine import Schema
from streamflow.wire.payload import Batch

# Stamps from 2001 to 2286, read as seconds, are taken for Unix time.
UNIX_TIMES = (1e9, 1e10)
# How many of a device's rows are remembered, to tell a duplicate from a restart.
REMEMBERED = 100_000
# A device's very first row, when it comes again after this many seconds, is a restart and no duplicate.
REDELIVERY = 5.0
# Rows that are stamped on arrival and come together are set this many seconds apart.
LEAST_STEP = 1e-6
# A device's time is in another unit if, over stretches of these seconds, it runs this many times too fast.
PACE_STRETCH, TOO_FAST = 1.0, 200

Change = Literal["restart", "clock set"] | None


class Tally:
    """Counts events. The first loss of each kind also leaves a line in `warnings`."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts, self._told = counts, set[str]()
        self.warnings: list[str] = []

    def count(self, event: str, number: int = 1) -> None:
        if number:
            self._counts[event] += number

    def warn(self, event: str, number: int, why: str) -> None:
        self.count(event, number)
        if number and event not in self._told:
            self._told.add(event)
            self.warnings.append(f"{event}: {number:,}; {why}")

    def warn_afresh(self) -> None:
        self._told.clear()


@dataclass(eq=False)
class Run:
    """Times are Unix seconds."""

    tally: Tally
    heard: float
    """When its latest message came."""
    schema: Schema | None = None
    origin: float | None = None
    next_seq: int | None = None
    """None before the first row of a run that began before the subscription."""
    alive: bool = False
    """It was seen running, so its end is news."""
    reason: str | None = None
    """Why it is offline."""
    final_rows: int | None = None
    settled: bool = False
    """It has ended, and every row of it is accounted for."""
    followed: bool = False
    """Rows of it have been delivered."""
    rival: bool = False
    """It was seen publishing alongside the run that is being delivered."""
    device: "Device | None" = None

    @property
    def ended(self) -> bool:
        return self.reason in ("finished", "failed")

    def fresh(self, batch: Batch) -> Batch:
        """The rows whose `seq` is beyond all before them. The others, and the holes, are counted."""
        if batch.seq is None:
            return batch
        if self.next_seq is None:
            self.next_seq = int(batch.seq[0])
            self.tally.count("rows from before the subscription", max(self.next_seq, 0))
        highest = np.maximum.accumulate(np.append(self.next_seq - 1, batch.seq))
        kept = np.flatnonzero(batch.seq > highest[:-1])
        self.tally.count("duplicate rows", len(batch.seq) - len(kept))
        self._miss(int(highest[-1]) + 1 - self.next_seq - len(kept), f"they came before seq {highest[-1]}")
        self.next_seq = int(highest[-1]) + 1
        return batch.only(kept)

    @property
    def outstanding(self) -> int:
        """Rows of the final count that have not come."""
        return 0 if self.final_rows is None else max(self.final_rows - (self.next_seq or 0), 0)

    def settle(self) -> None:
        if self.next_seq is None:
            self.tally.count("rows from before the subscription", self.outstanding)
        else:
            self._miss(self.outstanding, f"they were the last of the publisher's {self.final_rows}")
        self.next_seq, self.settled = (self.next_seq or 0) + self.outstanding, True

    def _miss(self, rows: int, which: str) -> None:
        self.tally.warn("missing rows", rows, f"{which}. A connection was down, or a queue was full")


@dataclass
class Device:
    """A publisher whose rows do not name their run, so that a restart must be read from the rows themselves."""

    timed: bool
    channels: set[str]
    last_time: float = -np.inf
    last_seq: int | None = None
    began: float = 0.0
    """The Unix time at which its first row since a restart came."""
    first_row: int | None = None
    recent: deque[int] = field(default_factory=deque)
    known: set[int] = field(default_factory=set)
    """The hashes in `recent`."""
    mark: tuple[float, float] | None = None
    """The arrival and the time of the row from which its pace is being measured."""
    outran: int = 0
    """For how many stretches in a row its time has outrun the arrivals."""

    def check(self, batch: Batch) -> None:
        """Raise ValueError for a stray message, which must not upset the count of the rows after it."""
        if self.timed != (batch.time is not None):
            raise ValueError("some rows have a time and some have none")
        if batch.seq is not None and self.last_seq is not None and batch.seq[0] > self.last_seq + 1:  # noqa: SIM102
            if self.channels.isdisjoint(batch.columns):
                raise ValueError("it has none of the channels")

    def stretches(self, batch: Batch, arrived: float, tally: Tally) -> Iterator[tuple[Batch, Change]]:
        """The new rows, cut at each restart or setting of the clock, and what comes before each part."""
        kept: list[int] = []
        change: Change = None
        for position, row in enumerate(batch.rows):
            time, seq = row["time"] if self.timed else None, None if batch.seq is None else row["seq"]
            digest = hash(orjson.dumps(row))
            counted_back = seq is not None and self.last_seq is not None and seq <= self.last_seq
            went_back = counted_back or (time is not None and time < self.last_time)
            if (went_back or time == self.last_time) and self._repeats(digest, arrived):
                tally.count("duplicate rows")
                continue
            if time == self.last_time and not went_back:
                tally.warn("rows whose time stands still", 1, "they are left out: send a finer time, or none")
                self.last_seq = seq
                continue
            clock_set = time is not None and is_unix(time) and -np.inf < self.last_time < UNIX_TIMES[0] / 2
            if went_back or clock_set:
                if kept:
                    yield batch.only(np.array(kept)), change
                kept, change = [], "restart" if went_back else "clock set"
                self.first_row, self.recent, self.known = None, deque(), set()
            self._remember(digest, arrived)
            self.last_seq, self.last_time = seq, self.last_time if time is None else time
            kept.append(position)
        if kept:
            yield batch.only(np.array(kept)), change

    def watch_pace(self, arrived: float, tally: Tally) -> None:
        """Warn of a time that outruns the arrivals in two stretches in a row, which a backlog seldom does."""
        if self.mark is None:
            self.mark = arrived, self.last_time
        since, time = self.mark
        if arrived - since >= PACE_STRETCH:
            self.outran = self.outran + 1 if self.last_time - time > TOO_FAST * (arrived - since) else 0
            self.mark = arrived, self.last_time
            if self.outran == 2:
                why = f"it gains {(self.last_time - time) / (arrived - since):,.0f} a second: send `time` in seconds"
                tally.warn("times that seem not to be seconds", 1, why)

    def _repeats(self, digest: int, arrived: float) -> bool:
        if digest == self.recent[-1]:
            return True
        # With no time, a counter that wraps over a steady value repeats old rows too.
        return (
            self.timed and digest in self.known and not (digest == self.first_row and arrived - self.began > REDELIVERY)
        )

    def _remember(self, digest: int, arrived: float) -> None:
        if self.first_row is None:
            self.first_row, self.began = digest, arrived
        self.recent.append(digest)
        self.known.add(digest)
        if len(self.recent) > REMEMBERED:
            self.known.discard(self.recent.popleft())

    def stamped(self, batch: Batch, elapsed: float) -> Batch:
        """Give rows with no time that of their arrival, `elapsed` seconds after the origin."""
        if self.timed:
            return batch
        time = max(elapsed, self.last_time + LEAST_STEP) + LEAST_STEP * np.arange(len(batch.rows))
        self.last_time = float(time[-1])
        return replace(batch, time=time)


def is_unix(time: float) -> bool:
    earliest, latest = UNIX_TIMES
    return earliest < time < latest


def origin_of(batch: Batch, arrived: float) -> float:
    """The Unix time of time 0 for rows with no meta: by their own stamps if those are Unix time, else by arrival."""
    if batch.time is None:
        return arrived
    if batch.origin is not None and is_unix(batch.origin + batch.time[0]):
        return batch.origin
    return 0.0 if is_unix(batch.time[0]) else arrived - float(batch.time[-1])
