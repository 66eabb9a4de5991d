"""A board's own stamps through the real decoder and clock, sent in real time on a fake clock or all at once."""

from collections import Counter

import numpy as np
import pytest

from streamflow.wire.lines import LinesDecoder
from streamflow.wire.receiver import Chunk, Receiver
from streamflow.wire.stamps import Stamps

KEPT = np.delete(np.arange(1000), [100, *range(400, 450)])
PACES = pytest.mark.parametrize("live", [True, False])


def timed(stamps, arrivals, rate, unit):
    counts = Counter()
    receiver = Receiver(counts, LinesDecoder(counts, ["t"], 0), rate, Stamps(0, unit, 2**32, rate))
    pieces = [Chunk(when - 0.003, when, b"%r\n" % float(stamp)) for stamp, when in zip(stamps, arrivals, strict=True)]
    numbers = [receiver.receive([Chunk(-1, -1, b"", True), *pieces[:300]], arrivals[299])[0]]
    numbers.append(receiver.receive(pieces[300:], np.inf)[0])
    return np.concatenate(numbers), counts, receiver.stamps.wrong_rate


@PACES
@pytest.mark.parametrize(
    ("unit", "rate", "stamp"),
    [
        ("ms", 1000, lambda t: np.rint(t * 1e3)),
        ("ms", 100, lambda t: np.rint(t * 1e3 - 2000) % 2**32),
        ("ms", 300, lambda t: np.floor(t * 1e3)),
        ("ms", 100, lambda t: np.rint(t * 1e3) + 1.7e12),
        ("us", 1000, lambda t: np.rint(t * 1e6 + np.random.default_rng(0).uniform(-240, 240, len(t)))),
        ("us", 1000, lambda t: ((t * 1e6 - 300_000) % 2**32).astype(np.float32)),
        ("s", 100, lambda t: (t + 20_000).astype(np.float32)),
    ],
)
def test_wrap_jitter_and_rounding_leave_the_grid_and_its_holes_exact(unit, rate, stamp, live):
    numbers, counts, wrong_rate = timed(stamp(KEPT / rate), KEPT / rate * live, rate, unit)
    assert (numbers.tolist(), counts["lost frames"], wrong_rate) == (KEPT.tolist(), 51, None)


def test_stamps_coarser_than_a_period_make_no_gaps():
    k = np.arange(1000)
    assert timed(k // 5, k / 5000, 5000, "ms")[0].tolist() == k.tolist()


@PACES
@pytest.mark.parametrize("period", [9.5, 10.4])
def test_time_follows_the_stamps_where_the_rate_is_off(period, live):
    stamps = np.rint(np.arange(1000) * period)
    numbers, counts, wrong_rate = timed(stamps, stamps / 1e3 * live, 100, "ms")
    np.testing.assert_allclose(numbers * 10, stamps, atol=5.01)
    assert (counts["lost frames"], wrong_rate) == (0, pytest.approx(1e3 / period, rel=1e-3))


@pytest.mark.parametrize("before", [0, 3e9])
def test_a_reset_leaves_its_true_gap(before):
    k = np.r_[0:500, 700:1000]
    numbers, counts, _ = timed(np.where(k < 500, before + k * 1e4, (k - 650) * 1e4), k / 100, 100, "us")
    assert (numbers.tolist(), counts["counter restarts"]) == (k.tolist(), 1)


def test_a_row_with_no_stamp_is_a_hole():
    k = np.arange(400)
    numbers, counts, _ = timed(np.where(k == 7, np.nan, k * 10), k / 100, 100, "ms")
    assert (numbers.tolist(), counts["damaged frames"]) == (np.delete(k, 7).tolist(), 1)


@pytest.mark.parametrize(("rate", "decimals"), [(1000, 2), (80, 2), (5000, 3)])
def test_seconds_printed_with_few_decimals_make_no_gaps(rate, decimals):
    k = np.arange(1000)
    numbers, counts, wrong_rate = timed(np.round(k / rate + 3, decimals), k / rate, rate, "s")
    assert (numbers.tolist(), counts["lost frames"], wrong_rate) == (k.tolist(), 0, None)


def test_seconds_printed_with_enough_decimals_show_each_hole():
    assert timed(np.round(KEPT / 1000, 3), KEPT / 1000, 1000, "s")[0].tolist() == KEPT.tolist()
