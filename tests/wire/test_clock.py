"""The real decoders and clock against a board on a fake clock. A frame's value is when it was taken."""

import struct
from collections import Counter

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from rigs.frames import cobs, sealed
from streamflow.sources.watch import Watch
from streamflow.wire.decoders import CobsDecoder, FixedDecoder
from streamflow.wire.frames import FrameBody, cobs_body
from streamflow.wire.lines import LinesDecoder
from streamflow.wire.receiver import Chunk, Receiver

# For each kind of board: its decoder, and its frame for a count and a sample's true number.
KINDS = {
    "cobs": (
        lambda counts: CobsDecoder(counts, cobs_body(["uint32"])),
        lambda count, k: cobs(sealed(struct.pack("<BHI", 1, count % 65536, k))),
    ),
    "uint8": (
        lambda counts: FixedDecoder(counts, FrameBody(["uint32"], "uint8", "crc16"), b"\xaa", b""),
        lambda count, k: b"\xaa" + sealed(struct.pack("<BI", count % 256, k)),
    ),
    "confirmed by the next": (
        lambda counts: FixedDecoder(counts, FrameBody(["uint32"], "uint8"), b"\xaa\xbb", b""),
        lambda count, k: b"\xaa\xbb" + struct.pack("<BI", count % 256, k),
    ),
    "counted lines": (
        lambda counts: LinesDecoder(counts, ["k"], 65536),
        lambda count, k: b"%d,%d\n" % (count % 65536, k),
    ),
    "lines": (lambda counts: LinesDecoder(counts, ["k"], 0), lambda count, k: b"%d\n" % k),
}


class Bench:
    """A board, a line and a reader. `true_rate` is what the board sends, and `every` the seconds between reads."""

    def __init__(self, kind="cobs", rate=1000, true_rate=None, count=0, every=0.016, jitter=0.002):
        decoder, self.frame = KINDS[kind]
        self.counts, self.rate, self.count, self.every = Counter(), true_rate or rate, count, every
        self.receiver = Receiver(self.counts, decoder(self.counts), rate)
        self.watch = Watch("board", self.counts, rate, self.receiver, 0.0)
        self.jitter, self.random = jitter, np.random.default_rng(0)
        self.taken, self.looked, self.boundary = 0, -0.003, True
        self.waiting, self.unread, self.sent, self.numbers, self.values = b"", [], [], [], []

    def take(self, frames, lost=False):
        """The board takes samples, and nothing is read yet."""
        if not lost:
            self.sent += range(self.taken, self.taken + frames)
            self.waiting += b"".join(self.frame(self.count + k, self.taken + k) for k in range(frames))
        self.taken, self.count = self.taken + frames, self.count + frames

    def read(self, watched=True, most=None, decode=True):
        """`watched`: the reader has been finding the port empty until just now."""
        now = max(self.looked, (self.taken - 1) / self.rate + self.random.uniform(0, self.jitter))
        since = max(self.looked, now - 0.003) if watched else self.looked
        data, self.waiting = self.waiting[:most], self.waiting[most:] if most else b""
        if data:
            self.unread.append(Chunk(since, now, data, self.boundary))
            self.boundary = None
        self.looked = now
        if decode:
            self.deliver(now)

    def deliver(self, now):
        numbers, values = self.receiver.receive(self.unread, now)
        if now < np.inf:
            self.watch.see(self.unread, now)
        self.unread = []
        self.numbers += numbers.tolist()
        self.values += values[:, 0].tolist()

    def send(self, seconds, **how):
        frames = max(1, round(self.every * self.rate))
        for _ in range(max(1, round(seconds * self.rate / frames))):
            self.take(frames)
            self.read(**how)

    def lose(self, frames):
        self.take(frames, lost=True)
        self.read()

    def reset(self, frames, count=0, message=b""):
        self.lose(frames)
        self.count, self.waiting = count, self.waiting + message

    def finish(self):
        """How far the worst frame is from its true place, in frames."""
        self.deliver(np.inf)
        self.watch.close()
        assert self.values == self.sent
        assert len(self.numbers) + self.counts["lost frames"] == self.numbers[-1] + 1
        return np.abs(np.subtract(self.numbers, self.values)).max()

    @property
    def notes(self):
        return " ".join(name for name in self.counts if name.startswith("note: "))


@pytest.mark.parametrize(
    ("kind", "rate", "lost"),
    [
        *[("cobs", 18_000, lost) for lost in (1, 36_000, 65_535, 65_536, 65_537, 10 * 65_536 + 5)],
        *[(kind, 1000, lost) for kind in ("uint8", "confirmed by the next") for lost in (200, 255, 256, 700, 25_600)],
        ("uint8", 5000, 260),
        ("counted lines", 1, 3),
    ],
)
@pytest.mark.parametrize("decode", [True, False], ids=["prompt", "behind a slow graph"])
def test_a_break_is_counted_exactly_however_often_the_counter_wraps(kind, rate, lost, decode):
    bench = Bench(kind, rate, count=65_000, every=0.004)
    bench.send(0.3 + 3 / rate, decode=decode)
    bench.take(lost, lost=True)
    bench.send(0.4 + 3 / rate, decode=decode)
    assert (bench.finish(), bench.counts["lost frames"], bench.counts["counter restarts"]) == (0, lost, 0)
    assert not bench.counts["pauses"]


@pytest.mark.parametrize("before", [0, 30_000, 39_000, 64_500])
@pytest.mark.parametrize(("away", "after"), [(0, 0), (200, 0), (2000, 0), (2000, 1), (500, 45_000), (30_000, 0)])
def test_a_reset_leaves_a_gap_of_its_true_length(before, away, after):
    bench = Bench(count=before)
    bench.send(0.3)
    bench.reset(away, after)
    bench.send(0.5)
    assert (bench.finish() <= 3, bench.counts["counter restarts"]) == (True, 1)


@pytest.mark.parametrize("kind", ["cobs", "counted lines"])
def test_a_counter_that_restarts_with_no_time_lost_still_leaves_a_gap(kind):
    """The board has begun afresh, so no filter may take the frames on both sides for neighbours."""
    bench = Bench(kind, count=30_000, jitter=0.0)
    bench.send(0.32)
    bench.count = 0
    bench.send(0.48)
    bench.finish()
    assert (bench.numbers, bench.counts["counter restarts"]) == ([*range(320), *range(321, 801)], 1)


@pytest.mark.parametrize(("away", "message"), [(150, b"booting\n"), (2000, b"booting\n"), (600, b"")])
def test_so_does_a_reboot_with_no_counter(away, message):
    bench = Bench("lines")
    bench.send(0.3)
    bench.reset(away, message=message)
    bench.send(0.5)
    assert (bench.finish() <= 3, bench.counts["pauses"]) == (True, 1)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("watched", [False, True], ids=["the reader stopped", "the network stalled"])
@pytest.mark.parametrize("most", [None, 170], ids=["at once", "slowly"])
def test_a_backlog_is_no_gap(kind, watched, most):
    bench = Bench(kind, every=0.01)
    bench.send(0.5)
    bench.take(4096)
    bench.read(watched, most)
    bench.send(9 if most else 0.5, most=most)
    assert (bench.finish(), bench.waiting, bench.notes) == (0, b"", "")


@pytest.mark.parametrize("kind", ["cobs", "uint8"])
@pytest.mark.parametrize("lost", [1000, 1030, 70_000])
def test_a_buffer_that_overflowed_while_nobody_read(kind, lost):
    bench = Bench(kind)
    bench.send(0.5)
    for kept, missed in (100, 1), (300, lost), (2, 0):
        bench.take(kept)
        bench.take(missed, lost=True)
    bench.read(watched=False)
    bench.send(0.5)
    assert bench.finish() == 0


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("every", [0.1, 0.256, 1, 5])
def test_a_board_that_sends_in_bursts(kind, every):
    bench = Bench(kind, every=every)
    bench.send(6 * every)
    assert bench.finish() == 0
    assert bench.receiver.clock.origin == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("kind", ["cobs", "counted lines"])
def test_a_replay_faster_than_real_time_keeps_the_counter_s_time(kind):
    bench = Bench(kind, true_rate=50_000, count=60_000)
    for lost in 30, 1000, 9000, 0:
        bench.send(0.05)
        bench.lose(lost)
    assert (bench.finish(), bench.counts["lost frames"]) == (0, 10_030)


def test_bursts_that_each_begin_with_a_message():
    bench = Bench("lines", every=0.5)
    for _ in range(4):
        bench.waiting += b"next capture\n"
        bench.send(0.5)
    assert bench.finish() == 0


@pytest.mark.parametrize("kind", ["cobs", "uint8", "lines"])
def test_batches_that_keep_no_pace_keep_their_own_time(kind):
    bench = Bench(kind)
    for _ in range(3):
        bench.take(100)
        bench.read()
        bench.reset(900, bench.count)
    bench.finish()
    assert bench.numbers == list(range(300))


@pytest.mark.parametrize("kind", ["uint8", "lines"])
def test_an_overflow_that_no_counter_shows_is_found_once_the_reader_is_back(kind):
    bench = Bench(kind)
    bench.send(0.5)
    bench.take(300)
    bench.take(1024, lost=True)
    bench.read(watched=False)
    bench.send(0.5)
    assert bench.finish() <= 3


def test_a_boot_message_tells_a_restart_from_a_wrap_of_nearly_that_length():
    bench = Bench("counted lines", count=65_536 - 304 - 580)
    bench.send(0.3)
    bench.reset(500, message=b"booting\n")
    bench.send(0.5)
    assert (bench.finish() <= 3, bench.counts["counter restarts"]) == (True, 1)


def test_frames_in_doubt_are_not_held_for_ever():
    bench = Bench()
    bench.send(0.3)
    bench.reset(1000)
    bench.send(0.05)
    assert len(bench.values) < len(bench.sent)
    bench.deliver(bench.looked + 0.3)
    assert bench.values == bench.sent


@pytest.mark.parametrize(("true_rate", "words"), [(99, "slow"), (99.9, "slow"), (101, "fast"), (50, "slow")])
def test_a_clock_that_is_off_is_reported_with_the_rate_to_give(true_rate, words, caplog):
    bench = Bench(rate=100, true_rate=true_rate, every=0.05)
    bench.send(30)
    assert "clock" in caplog.text
    assert (bench.finish(), words in bench.notes) == (0, True)
    assert float(bench.notes.split("about ")[1].split()[0]) == pytest.approx(true_rate, rel=1e-4)


def test_a_true_clock_is_not_reported_for_jitter_or_a_step_in_the_delay(caplog):
    bench = Bench(rate=100, every=0.05, jitter=0.03)
    bench.send(10)
    bench.lose(10)
    bench.count -= 10
    bench.send(10)
    bench.finish()
    assert (bench.notes, caplog.text) == ("", "")


def test_wraps_are_counted_by_the_board_s_own_pace():
    bench = Bench("uint8", true_rate=990, every=0.03)
    bench.send(8)
    bench.lose(30_000)
    bench.send(0.5)
    assert bench.finish() == 0


class Board(RuleBasedStateMachine):
    """Every sample is delivered at its right time, or counted. Only arrival tells how long a reset took."""

    @initialize(kind=st.sampled_from(["cobs", "uint8", "counted lines"]), count=st.integers(0, 65_535))
    def start(self, kind, count):
        self.bench, self.resets, self.modulus = Bench(kind, count=count), 0, 256 if kind == "uint8" else 65_536
        self.bench.send(0.2)

    @rule(seconds=st.floats(0.01, 0.5))
    def send(self, seconds):
        self.bench.send(seconds)

    @rule(frames=st.integers(1, 300) | st.integers(1, 200_000) | st.sampled_from([256, 65_536]))
    def lose(self, frames):
        self.bench.lose(frames)
        self.bench.send(0.05)

    @rule()
    def corrupt(self):
        self.bench.take(1)
        self.bench.sent.pop()
        self.bench.waiting = (
            self.bench.waiting[:-3] + bytes([self.bench.waiting[-3] ^ 0x80 or 1]) + self.bench.waiting[-2:]
        )
        self.bench.send(0.02)

    @rule(frames=st.integers(0, 5000), count=st.just(0) | st.integers(0, 65_535))
    def reset(self, frames, count):
        self.resets += 1
        self.bench.reset(frames, count)
        self.bench.send(0.3)

    @rule(frames=st.integers(1, 3000), watched=st.booleans())
    def pause(self, frames, watched):
        self.bench.take(frames)
        self.bench.read(watched)

    @invariant()
    def each_sample_is_in_its_place(self):
        bench = self.bench
        assert bench.values == bench.sent[: len(bench.values)]
        slips = np.diff(np.subtract(bench.numbers, bench.values))
        assert np.count_nonzero(slips) <= self.resets
        # A counter that restarts near to where it would have been anyway is believed. That skews the pace, by
        # which the next break is then measured.
        assert np.abs(slips).max(initial=0) <= (210 if self.modulus > 256 else 210 * min(self.resets, 2))

    def teardown(self):
        if hasattr(self, "bench"):
            assert self.bench.finish() <= 210 * self.resets


TestBoard = Board.TestCase
TestBoard.settings = settings(stateful_step_count=12)


def test_bytes_that_may_be_missing_leave_a_hole_even_if_the_next_frames_are_prompt():
    bench = Bench("lines", every=0.002, jitter=0)
    bench.send(0.1)
    bench.boundary = True
    bench.send(0.1)
    bench.finish()
    assert bench.counts["lost frames"] == 1
