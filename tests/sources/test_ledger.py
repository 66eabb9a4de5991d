import json
import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from streamflow.sources.ledger import Ledger, Message

EPOCH = 1.7e9


class Bench:
    """A ledger on a fake clock, fed with payloads that are written here from the format's description."""

    def __init__(self, version5=True):
        self.counts, self.now, self.version5, self.deliveries = Counter(), EPOCH, version5, []
        self.ledger = Ledger(self.counts)

    def send(self, leaf, content, retained=False, run=None):
        payload = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.ledger.receive(Message(leaf, payload, self.now, retained, run if self.version5 else None))
        self.wait(0.001)

    def wait(self, seconds):
        self.now += seconds
        self.deliveries += self.ledger.take(self.now)

    def begin(self, run, origin=EPOCH, retained=False):
        meta = {"version": 1, "run": run, "channels": ["x"], "units": {"x": "A"}, "rate": 100, "origin": origin}
        self.send("meta", meta, retained)
        self.send("status", {"state": "online", "run": run}, retained)

    def rows(self, run, seqs, origin=EPOCH, x=1):
        rows = [{"time": k / 100, "x": x, "seq": k, "timestamp": origin + k / 100} for k in seqs]
        self.send("estimates", rows, run=run)

    def end(self, run, rows=None, reason="finished", retained=False):
        self.send("status", {"state": "offline", "reason": reason, "run": run, "rows": rows}, retained)

    def device(self, *rows):
        for row in rows:
            self.send("estimates", row)

    def field(self, name):
        return [row[name] for delivery in self.deliveries for row in delivery.rows]

    def unix_times(self):
        return [delivery.schema.origin + time for delivery in self.deliveries for time in delivery.time]

    def warned(self, text):
        return any(text in warning for warning in self.ledger.tally.warnings)


@pytest.fixture(params=[True, False], ids=["mqtt5", "mqtt311"])
def bench(request):
    return Bench(request.param)


def test_rows_missed_at_the_start_in_the_middle_and_at_the_end_are_counted(bench):
    bench.begin("a")
    bench.rows("a", [3, 4, 7, 4])
    bench.end("a", 12)
    assert not bench.ledger.finished
    bench.wait(1)
    assert (bench.field("seq"), bench.counts) == ([3, 4, 7], {"missing rows": 9, "duplicate rows": 1})
    assert bench.ledger.finished
    assert bench.warned("missing rows")


def test_joining_late_is_no_loss(bench):
    bench.begin("a", retained=True)
    bench.rows("a", range(50, 60))
    bench.end("a", 60)
    assert (bench.counts, bench.ledger.tally.warnings) == ({"rows from before the subscription": 50}, [])
    assert bench.ledger.finished


def test_a_run_that_ended_earlier_is_no_news_unless_we_were_away_for_it(bench):
    bench.end("old", 5, retained=True)
    bench.wait(5)
    assert (bench.ledger.finished, bench.counts) == (False, {})
    bench.ledger.reconnected()
    bench.end("new", 7, retained=True)
    bench.wait(5)
    assert (bench.ledger.finished, bench.counts) == (True, {"missing rows": 7})


def test_a_run_that_a_full_queue_lost_altogether_is_counted(bench):
    bench.begin("a")
    bench.rows("a", range(3))
    bench.wait(2)
    assert bench.ledger.lacks_news(bench.now)
    bench.end("b", 7, retained=True)
    bench.wait(30)
    assert (bench.ledger.finished, bench.counts) == (True, {"missing rows": 7})


def test_rows_wait_for_a_meta_and_a_final_count_waits_for_rows(bench):
    bench.rows("a", range(3))
    bench.wait(0.5)
    bench.begin("a", retained=True)
    bench.end("a", 5)
    bench.wait(0.5)
    bench.rows("a", range(3, 5))
    assert [(d.schema.rate, d.schema["x"].unit) for d in bench.deliveries] == [(100, "A")] * 2
    assert (bench.ledger.finished, bench.counts) == (True, {})


def test_rows_whose_meta_never_comes_keep_their_time(bench):
    bench.rows("a", range(3), origin=EPOCH - 77)
    bench.wait(3)
    np.testing.assert_allclose(bench.unix_times(), EPOCH - 77 + np.arange(3) / 100, rtol=0, atol=1e-6)


def test_of_two_publishers_one_is_followed_and_the_other_counted(bench):
    bench.begin("a")
    bench.begin("b", EPOCH + 0.001)
    for k in range(10):
        bench.rows("a", [k])
        bench.rows("b", [k], EPOCH + 0.001, x=2)
        bench.wait(0.5 if k == 0 else 5)
    bench.end("b", 10)
    assert (bench.field("x"), bench.counts) == ([1] * 10, {"rows of another publisher": 10})
    assert bench.warned("two publishers")
    assert not bench.ledger.finished


def test_two_publishers_with_one_origin_are_told_apart_or_warned_of(bench):
    bench.begin("a")
    bench.begin("b")
    for k in range(5):
        bench.rows("a", [k])
        bench.rows("b", [k], x=2)
    assert bench.warned("another publisher")
    assert not bench.version5 or bench.field("x") == [1] * 5


def test_slow_publishers_do_not_take_turns_for_ever(bench):
    bench.begin("a")
    bench.begin("b", EPOCH + 1)
    for k in range(4):
        for run, origin, x in (("a", EPOCH, 1), ("b", EPOCH + 1, 2)):
            bench.rows(run, [k], origin, x)
            bench.wait(4)
    assert bench.field("x") == [1, 2, 1, 1, 1]
    assert bench.warned("two publishers")


def test_a_run_after_a_killed_one_is_delivered_whole_and_a_late_will_changes_nothing(bench):
    bench.begin("a")
    bench.rows("a", range(3))
    bench.begin("b", EPOCH + 1)
    bench.rows("b", range(2), EPOCH + 1)
    bench.wait(2)
    bench.end("a", reason="connection lost")
    bench.rows("b", [2], EPOCH + 1)
    assert (bench.field("seq"), [d.run for d in bench.deliveries]) == ([0, 1, 2] * 2, [0, 1, 1])
    assert bench.warned("last rows cannot be counted")
    assert not bench.ledger.finished


def test_a_meta_serves_rows_with_no_timestamp(bench):
    bench.begin("a")
    bench.device({"time": 0, "seq": 0, "x": 1})
    bench.end("a", 1)
    assert (bench.deliveries[0].schema.rate, bench.ledger.finished) == (100, True)


def test_what_an_old_run_left_retained_does_not_touch_a_device(bench):
    bench.begin("old", retained=True)
    bench.end("old", 0, retained=True)
    bench.send("estimates", {"time": 99, "seq": 990, "x": 9}, retained=True)
    bench.device(*({"time": k / 10, "seq": k, "x": k} for k in range(3)))
    bench.wait(1)
    assert (bench.field("x"), bench.counts) == ([0, 1, 2], {"retained rows left out": 1})
    assert bench.deliveries[0].schema.rate is None


@pytest.mark.parametrize("keys", [("time", "seq"), ("time",), ("seq",)])
@pytest.mark.parametrize("value_after", [1, 2])
def test_a_restarted_device_goes_on_at_the_right_time(keys, value_after):
    bench, sent = Bench(), []
    for x in (1, value_after):
        for k in range(4):
            sent.append(bench.now)
            bench.device({key: {"time": k / 1000, "seq": k}[key] for key in keys} | {"x": x})
        bench.wait(10)
    np.testing.assert_allclose(bench.unix_times(), sent, rtol=0, atol=1e-5)
    assert bench.counts == {"publisher restarts": 1}


def test_a_counter_that_wraps_moves_no_time():
    bench = Bench()
    bench.device(*({"time": k, "seq": k % 4, "x": 0} for k in range(9)))
    bench.wait(1)
    assert np.diff(bench.unix_times()).tolist() == [1] * 8


def test_rows_with_neither_seq_nor_time_take_their_arrival():
    bench = Bench()
    bench.device({"x": 1, "name": "esp", "time": "12:00"})
    bench.wait(2)
    bench.device({"x": 1}, [{"x": 2}, {"x": 3}])
    np.testing.assert_allclose(np.subtract(bench.unix_times(), EPOCH), [0, 2.001, 2.002, 2.002], atol=1e-5)
    assert (np.diff(np.concatenate([d.time for d in bench.deliveries])) > 0).all()
    assert bench.counts == {}


def test_a_devices_unix_time_is_kept_and_a_clock_that_stands_still_is_counted():
    bench = Bench()
    bench.device(*({"time": 1.6e9 + time, "x": x} for time, x in [(0, 0), (1, 1), (1, 1), (1, 2), (2, 3)]))
    assert bench.unix_times() == [1.6e9, 1.6e9 + 1, 1.6e9 + 2]
    assert bench.counts == {"duplicate rows": 1, "rows whose time stands still": 1}


@pytest.mark.parametrize(
    "stray",
    [
        b"\xff",
        7,
        {"hello": "there"},
        {"x": 5},
        {"time": 9, "seq": 99, "x": "text", "y": 1},
        {"time": 9, "seq": 99, "y": 1},
        {"time": 9, "seq": 1 << 63, "x": 1},
        [{"time": 9, "seq": 99, "x": 1}, {"x": 1}],
    ],
)
def test_a_stray_payload_is_counted_and_upsets_nothing(stray):
    bench = Bench()
    bench.device({"time": 0, "seq": 0, "x": 0}, stray, {"time": 1, "seq": 1, "x": 1})
    bench.wait(1)
    assert (bench.field("x"), bench.counts) == ([0, 1], {"malformed payloads": 1})


class PublisherAndSubscriber(RuleBasedStateMachine):
    """A broker that retains, loses and repeats. Each row's `x` is its true Unix time."""

    @initialize(version5=st.booleans())
    def subscribe(self, version5):
        self.bench, self.away, self.runs, self.online = Bench(version5), False, 0, False
        self.published = self.arrived = self.unknowable = 0

    def announce(self, retained):
        self.bench.begin(self.run, self.origin, retained) if self.online else self.describe_ended(retained)

    def describe_ended(self, retained):
        meta = {"run": self.run, "channels": ["x"], "rate": 100, "origin": self.origin}
        self.bench.send("meta", meta, retained)
        self.bench.end(self.run, self.seq, retained=retained)
        self.told = self.seq

    def deliver(self, seqs):
        if not self.away:
            stamps = [(k, k / 100, self.origin + k / 100) for k in seqs]
            rows = [{"time": time, "x": unix, "seq": k, "timestamp": unix} for k, time, unix in stamps]
            self.bench.send("estimates", rows, run=self.run)
            self.arrived, self.told = self.arrived + len(rows), max(self.told, seqs[-1] + 1)

    @rule(will=st.booleans())
    def restart(self, will):
        if self.runs:
            # No message can tell of the last rows of a killed run, or of one whose final count was overwritten.
            self.unknowable += self.seq - self.told
            if self.online and will and not self.away:
                self.bench.end(self.run, reason="connection lost")
        self.runs += 1
        self.run, self.origin, self.seq, self.told = f"run{self.runs}", self.bench.now + self.runs, 0, 0
        self.online, self.last = True, None
        if not self.away:
            self.announce(retained=False)

    @precondition(lambda self: self.online)
    @rule(rows=st.integers(1, 5), lost=st.booleans())
    def publish(self, rows, lost):
        self.last = range(self.seq, self.seq + rows)
        self.seq, self.published = self.seq + rows, self.published + rows
        if not lost:
            self.deliver(self.last)

    @precondition(lambda self: self.online and self.last)
    @rule()
    def duplicate(self):
        self.deliver(self.last)

    @precondition(lambda self: self.online)
    @rule()
    def finish(self):
        self.online = False
        if not self.away:
            self.describe_ended(retained=False)

    @rule()
    def leave_or_return(self):
        self.away = not self.away
        if not self.away:
            self.bench.ledger.reconnected()
            if self.runs:
                self.announce(retained=True)

    @rule(seconds=st.sampled_from([0.1, 1.5, 40]))
    def pause(self, seconds):
        self.bench.wait(seconds)

    @invariant()
    def every_delivered_row_is_at_its_right_time_and_comes_once(self):
        assert self.bench.unix_times() == self.bench.field("x")
        order = [(d.run, row["seq"]) for d in self.bench.deliveries for row in d.rows]
        assert order == sorted(set(order))

    def teardown(self):
        if not hasattr(self, "bench"):
            return
        if self.away:
            self.leave_or_return()
        if self.online:
            self.finish()
        self.bench.wait(math.inf)
        self.every_delivered_row_is_at_its_right_time_and_comes_once()
        delivered, counts = len(self.bench.field("x")), self.bench.counts
        assert delivered + counts["missing rows"] == self.published - self.unknowable
        assert delivered + counts["duplicate rows"] == self.arrived
        assert self.bench.warned("missing rows") == bool(counts["missing rows"])
        assert self.bench.ledger.finished == bool(self.runs)


TestPublisherAndSubscriber = PublisherAndSubscriber.TestCase
TestPublisherAndSubscriber.settings = settings(max_examples=150, stateful_step_count=30)


@pytest.mark.parametrize("word", [b"NaN", b"nan", b"-nan", b"-Infinity", b"inf", b"ovf"])
def test_a_value_that_a_device_could_not_print_keeps_its_row(bench, word):
    bench.device(b'{"inf": %s, "y": 2, "note": "a \\" nan"}' % word)
    assert (bench.deliveries[0].rows, bench.counts) == ([{"inf": None, "y": 2, "note": 'a " nan'}], {})


def test_a_seq_that_is_written_as_a_float_counts_too(bench):
    bench.device(*({"seq": float(k), "x": k} for k in (0, 1, 5)))
    assert bench.counts == {"missing rows": 3}


@pytest.mark.parametrize(
    ("seqs", "counts"),
    [([0, 1, 2, 3], {"clocks set to Unix time": 1}), ([0, 1, 0, 1], {"publisher restarts": 1})],
)
def test_a_device_that_sets_its_clock_after_booting_keeps_its_place_in_time(bench, seqs, counts):
    sent = []
    for seq, base in zip(seqs, [EPOCH - 5, EPOCH - 5, 0, 0], strict=True):
        sent.append(bench.now)
        bench.device({"time": bench.now - base, "seq": seq, "x": 1})
        bench.wait(2)
    assert bench.unix_times() == pytest.approx(sent, abs=0.01)
    assert [delivery.run for delivery in bench.deliveries] == [0, 0, 1, 1]
    assert bench.counts == counts


@pytest.mark.parametrize(
    ("times", "warned"),
    [(range(0, 5000, 500), True), ([0, 3600, *np.arange(3601, 3605, 0.5)], False)],
    ids=["milliseconds", "backlog"],
)
def test_a_time_in_milliseconds_does_not_pass_for_seconds(bench, times, warned):
    for time in times:
        bench.device({"time": time, "x": 1})
        bench.wait(0.5)
    assert bench.warned("send `time` in seconds") == warned
