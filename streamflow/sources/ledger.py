"""A subscriber's accounts: messages go in, and every row comes out in a delivery or in a count. No I/O, no clock."""

from collections import Counter, deque
from dataclasses import dataclass

from streamflow.arrays import Array
from streamflow.engine import Channel, Schema
from streamflow.sources.runs import Change, Device, Run, Tally, is_unix, origin_of
from streamflow.wire.payload import Batch, Row, decode_batch, decode_meta, decode_status

# Seconds that rows wait for their meta: longer if they name a run, which is sure to have one.
META_WAIT, NAMED_META_WAIT = 1.0, 3.0
# Seconds that a final count waits for rows that it has overtaken.
LAST_ROWS_WAIT = 1.0
# Seconds that a new run's rows wait, to see whether the run before it goes on. One that was seen to is given longer.
HANDOVER, RIVAL_HANDOVER = 2.0, 30.0
# Seconds by which `timestamp` - `time` can miss the origin through rounding.
SAME_ORIGIN = 1e-6
MOST_RUNS = 256


@dataclass(frozen=True)
class Message:
    """`leaf` is estimates, meta or status. `arrived` is in Unix seconds. `run` is the MQTT 5 property of that name."""

    leaf: str
    payload: bytes
    arrived: float
    retained: bool = False
    run: str | None = None


@dataclass(frozen=True)
class Delivery:
    """New rows of run number `run`, counted from 0 as runs are delivered. `time` is in seconds from `origin`."""

    rows: list[Row]
    time: Array
    seq: Array | None
    columns: dict[str, Array]
    schema: Schema
    """The run's meta, or else the fields of these rows. It always has an origin."""
    run: int


@dataclass(frozen=True)
class _Stretch:
    """New rows of a run. With `change`, the first since its device started again or set its clock."""

    run: Run
    batch: Batch
    arrived: float
    origin: float
    change: Change = None


class Ledger:
    """Delivers the rows of one publisher at a time, each once and in order, and counts the rest in `counts`."""

    def __init__(self, counts: Counter[str]) -> None:
        self.tally = Tally(counts)
        self.finished = False
        """A run that was seen running is over, and all its rows are delivered or counted."""
        self._runs: dict[str, Run] = {}
        self._nameless: Run | None = None
        self._current: Run | None = None
        self._number = -1
        self._past_is_known = False  # what the broker had retained from before the subscription has come
        self._unplaced = deque[tuple[Batch, Message]]()  # the first waits for a meta
        self._held = deque[_Stretch]()  # they wait for the current run to end
        self._ready: list[Delivery] = []

    @property
    def holding(self) -> bool:
        """Rows have come that are not yet delivered."""
        return bool(self._unplaced or self._held)

    def lacks_news(self, now: float) -> bool:
        """A full queue may have lost a meta or a final status: the retained ones are worth asking for again."""
        silences = (now - run.heard for run in self._runs.values() if run.alive and run.reason is None)
        return bool(self._unplaced) or any(LAST_ROWS_WAIT < silence < RIVAL_HANDOVER for silence in silences)

    def reconnected(self) -> None:
        """From now on, a run that is new to us began while we were subscribed, even if its meta comes as retained."""
        self._past_is_known = True

    def receive(self, message: Message) -> None:
        if not message.payload:  # someone clears a retained message
            return
        try:
            {"estimates": self._rows, "meta": self._meta, "status": self._status}[message.leaf](message)
        except ValueError as error:
            self._malformed(error)
        self._advance(message.arrived)

    def take(self, now: float) -> list[Delivery]:
        """What can be delivered by `now`. Infinity ends every wait."""
        self._advance(now)
        ready, self._ready = self._ready, []
        return ready

    def _malformed(self, error: ValueError) -> None:
        self.tally.warn("malformed payloads", 1, f"left out, because {error}")

    def _rows(self, message: Message) -> None:
        if (batch := decode_batch(message.payload)) is None:
            return
        if message.retained:
            self.tally.count("retained rows left out", len(batch.rows))  # nothing tells how old they are
        else:
            self._unplaced.append((batch, message))

    def _meta(self, message: Message) -> None:
        schema, name = decode_meta(message.payload)
        run = self._named(name, message, beginning=True)
        run.schema, run.origin = schema, run.origin if schema.origin is None else schema.origin

    def _status(self, message: Message) -> None:
        status = decode_status(message.payload)
        name = status.run or next(reversed(self._runs), "")
        run = self._named(name, message, beginning=status.reason is None)
        if run.ended and status.run:  # a will can follow the last word
            return
        run.alive |= status.reason is None
        if status.reason == "connection lost" != run.reason and run.alive:
            self.tally.warn("publisher outages", 1, "unless it comes back, its last rows cannot be counted")
        run.reason, run.final_rows = status.reason, status.rows
        if run.ended:
            run.heard = message.arrived

    def _named(self, name: str, message: Message, beginning: bool = False) -> Run:
        if name not in self._runs:
            run = self._runs[name] = Run(self.tally, message.arrived)
            if message.leaf == "estimates":
                self._past_is_known = True
            elif self._past_is_known or (beginning and not message.retained):
                run.next_seq, run.alive = 0, True
            if len(self._runs) > MOST_RUNS:
                del self._runs[next(old for old in self._runs if self._runs[old] is not self._current)]
        return self._runs[name]

    def _advance(self, now: float) -> None:
        while self._unplaced and self._place(*self._unplaced[0], now):
            self._unplaced.popleft()
        for run in () if self._unplaced else self._runs.values():
            ending = run.alive and run.ended and not run.settled
            if ending and (not run.outstanding or now - run.heard >= LAST_ROWS_WAIT):
                run.settle()
        while self._held and (not self._under_way(now) or now - self._held[0].arrived >= HANDOVER):
            held, self._held = self._held, deque()
            self._follow(held[0].run)
            for stretch in held:
                self._offer(stretch)
        idle = not self._held and not self._under_way(now)
        self.finished = self.finished or any(run.settled and (run.followed or idle) for run in self._runs.values())

    def _place(self, batch: Batch, message: Message, now: float) -> bool:
        """Book the rows to their run. False if they must wait for a meta."""
        numbered, waited = batch.seq is not None and batch.time is not None, now - message.arrived
        run = None
        if numbered:
            run = self._named(message.run, message) if message.run else self._by_origin(batch, message.arrived)
        if run and not (run.schema or run.origin is not None) and waited < NAMED_META_WAIT:
            return False
        certain = run is not None
        self._past_is_known |= certain
        run = run or self._by_channels(batch) or self._nameless
        if run is None:
            if numbered and waited < META_WAIT:
                return False
            run = self._nameless = Run(self.tally, message.arrived)
        try:
            self._check(run, batch)
        except ValueError as error:
            self._malformed(error)
            return True
        run.alive, run.heard = True, max(run.heard, message.arrived)
        if run.origin is None:
            run.origin = origin_of(batch, message.arrived)
        if certain:
            self._offer(_Stretch(run, run.fresh(batch), message.arrived, run.origin))
        else:
            self._place_from_device(run, batch, message.arrived, run.origin)
        return True

    @staticmethod
    def _check(run: Run, batch: Batch) -> None:
        channels = run.schema.names if run.schema else run.device.channels if run.device else ()
        for name in batch.texts.intersection(channels):
            raise ValueError(f"{name!r} is not a number")
        if run.schema and batch.columns.keys().isdisjoint(channels):
            raise ValueError("it has none of the channels")
        if run.device:
            run.device.check(batch)

    def _by_origin(self, batch: Batch, arrived: float) -> Run | None:
        """Without MQTT 5, `timestamp` - `time` is what tells one run's rows from another's."""
        if (origin := batch.origin) is None or batch.seq is None:
            return None
        runs = [run for run in self._runs.values() if run.origin is not None and abs(run.origin - origin) < SAME_ORIGIN]
        going = [run for run in runs if not run.settled and (run.reason is None or run.ended)]
        if sum(run.reason is None and arrived - run.heard < RIVAL_HANDOVER for run in going) > 1:
            why = "two runs with the same origin are online under this prefix: give each a prefix of its own"
            self.tally.warn("rows that may be another publisher's", len(batch.rows), why)
        continued = [run for run in going if run.next_seq == batch.seq[0] and run.reason is None]
        return next(reversed(continued or going or runs), None)

    def _by_channels(self, batch: Batch) -> Run | None:
        """The newest run, if its meta fits rows that have no origin to go by and is not left over from the past."""
        run = next(reversed(self._runs.values()), None)
        if run is None or run.schema is None or run.settled or (run.reason and not run.alive):
            return None
        if batch.time is None or batch.seq is None or (batch.origin is not None and run.schema.origin is not None):
            return None
        return run if run.device or batch.columns.keys() >= set(run.schema.names) else None

    def _place_from_device(self, run: Run, batch: Batch, arrived: float, origin: float) -> None:
        device = run.device = run.device or Device(batch.time is not None, set(batch.columns))
        last_time = device.last_time
        for part, change in device.stretches(batch, arrived, self.tally):
            if change == "restart":
                # Counters begin at 0 or at 1.
                run.next_seq = None if part.seq is None else min(int(part.seq[0]), 1)
                device.channels = set(part.columns)
            # Where time simply goes on, only the counter went round.
            if change and part.time is not None and (part.time[0] <= last_time or is_unix(part.time[0])):
                run.origin = origin = origin_of(part, arrived)
            last_time = device.last_time if part.time is None else part.time[-1]
            self._offer(_Stretch(run, device.stamped(run.fresh(part), arrived - origin), arrived, origin, change))
        device.watch_pace(arrived, self.tally)

    def _under_way(self, now: float) -> bool:
        """Whether the current run may have more to say."""
        run = self._current
        if run is None or run.settled or (run.reason and not run.ended):
            return False
        return now - run.heard < RIVAL_HANDOVER

    def _offer(self, stretch: _Stretch) -> None:
        run = stretch.run
        if not stretch.batch.rows:
            return
        if run is not self._current and not self._held and not self._under_way(stretch.arrived):
            self._follow(run)
        if run is self._current:
            while self._held and not run.ended:
                self._set_aside(self._held.popleft())
            self._deliver(stretch)
        elif run.rival and self._under_way(stretch.arrived):
            self._set_aside(stretch)
        else:
            self._held.append(stretch)

    def _set_aside(self, stretch: _Stretch) -> None:
        stretch.run.rival = True
        why = "two publishers share this prefix, and only one is followed: give each a prefix of its own"
        self.tally.warn("rows of another publisher", len(stretch.batch.rows), why)

    def _follow(self, run: Run) -> None:
        if self._current is not None:
            if run.followed:
                self._current.rival = True
                self.tally.warn("changes of publisher", 1, "two publishers take turns under this prefix")
            elif self._current.reason is None:
                self.tally.warn("publisher restarts", 1, "a new run follows one that never said it had ended")
            else:
                self.tally.count("publisher restarts")
                self.tally.warn_afresh()
        self._current, self._number, run.followed, run.rival = run, self._number + 1, True, False

    def _deliver(self, stretch: _Stretch) -> None:
        run, batch = stretch.run, stretch.batch
        assert batch.time is not None
        self._number += stretch.change is not None
        if stretch.change == "clock set":
            self.tally.count("clocks set to Unix time")
        elif stretch.change == "restart":
            self.tally.warn("publisher restarts", 1, "seq or time went back: a restart, or two devices on one topic")
        if run.schema:
            schema = Schema(run.schema.channels, run.schema.rate, stretch.origin, run.schema.max_gap)
        else:
            kinds = {name: bool if values.dtype == bool else float for name, values in batch.columns.items()}
            schema = Schema([Channel(name, dtype=kind) for name, kind in kinds.items()], origin=stretch.origin)
        self._ready.append(Delivery(batch.rows, batch.time, batch.seq, batch.columns, schema, self._number))
