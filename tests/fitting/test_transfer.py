"""`identify` against plants that scipy discretises."""

import numpy as np
import pytest
from scipy import signal

from rigs.support import block
from streamflow.workflows import identify

RATE, W, DAMPING, FINE = 20e3, 2 * np.pi * 600, 0.2, 4
# Each plant's zeros, in units of its resonance. With two, it has a direct term.
ZEROS = {"no zero": [], "buck with ESR": [-3], "boost": [3], "direct": [-4, -2], "boost with ESR": [-8, 2]}


def capture(zeros, delay, noise=0.005, seed=0, rows=2000, bit=20, rate=RATE, colour=0.0):
    """A row's duty is held over the step that leads up to it, `delay` rows later."""
    random = np.random.default_rng(seed)
    duty = np.repeat(random.choice([-0.02, 0.02], rows // bit), bit)
    numerator = np.atleast_1d(np.poly(W * np.array(zeros)))
    plant = signal.tf2ss(10 * W**2 * numerator / numerator[-1], [1, 2 * DAMPING * W, W**2])
    A, B, C, D, _ = signal.cont2discrete(plant, 1 / rate / FINE)
    held = np.r_[np.zeros(round(delay * FINE)), np.repeat(duty - duty[0], FINE), 0]
    b, a = signal.ss2tf(A, B, C, 0 * D)
    y = signal.lfilter(b[0], a, held)[FINE::FINE][:rows] + D.item() * held[FINE - 1 :: FINE][:rows]
    errors = signal.lfilter([np.sqrt(1 - colour**2)], [1, -colour], random.normal(0, noise, rows))
    return block(rate, duty=0.4 + duty, v_out=4 + y + errors)


def zeros_of(found):
    return sorted(np.roots(found.numerator) / W)


def deviations(found):
    return (found.resonance - 600) / found.resonance_std, (found.damping - DAMPING) / found.damping_std


@pytest.mark.parametrize("delay", [0, 0.5, 1, 2.25, 30])
@pytest.mark.parametrize("plant", ["no zero", "buck with ESR", "boost"])
def test_a_dead_time_and_a_zero_are_each_found_as_what_they_are(plant, delay):
    found = identify(capture(ZEROS[plant], delay), "duty", "v_out")
    assert zeros_of(found) == pytest.approx(ZEROS[plant], rel=0.05)
    assert found.delay * RATE == pytest.approx(delay, abs=0.08)
    assert np.abs(deviations(found)).max() < 3.5
    assert ("dead time" in str(found), found.remarks) == (delay > 0, [])


@pytest.mark.parametrize("delay", [0, 1, 2.25])
@pytest.mark.parametrize("plant", ["direct", "boost with ESR"])
def test_beside_a_direct_term_the_dead_time_is_known_to_a_row(plant, delay):
    found = identify(capture(ZEROS[plant], delay), "duty", "v_out")
    assert found.delay * RATE == pytest.approx(int(delay), abs=1e-6)
    assert abs(found.delay - delay / RATE) < found.delay_std
    assert zeros_of(found) == pytest.approx(ZEROS[plant], rel=0.5 if delay % 1 else 0.05)
    assert np.abs(deviations(found)).max() < 3.5


@pytest.mark.parametrize("numerator", [[10 * W**2], [0.5, 0.5 * W, 10 * W**2]], ids=["no zero", "direct"])
def test_a_duty_that_acts_after_its_row_is_one_row_of_dead_time(numerator):
    data = capture([], 0)
    y = signal.lsim((numerator, [1, 2 * DAMPING * W, W**2]), data["duty"] - 0.4, data.time, interp=False)[1]
    found = identify(block(RATE, u=data["duty"], y=y + np.random.default_rng(1).normal(0, 1e-3, len(y))), "u", "y")
    assert found.delay * RATE == pytest.approx(1, abs=0.02)
    assert found.numerator == pytest.approx(np.divide(numerator, W**2), rel=0.1)


@pytest.mark.parametrize("delay", [0, 40])
def test_the_means_that_stand_in_for_a_long_capture_add_no_dead_time(delay):
    found = identify(capture([], delay, 0.02, rows=50_000, bit=250, rate=500e3), "duty", "v_out")
    assert (found.delay * 500e3, zeros_of(found)) == (pytest.approx(delay, abs=0.3), [])


def test_without_noise_no_needless_term_is_kept():
    found = identify(capture([], 1.5, noise=0), "duty", "v_out")
    assert (found.delay * RATE, found.resonance, zeros_of(found)) == (pytest.approx(1.5), pytest.approx(600), [])


def test_it_says_when_noise_hides_the_difference():
    found = identify(capture([], 0.75, noise=0.02, bit=100), "duty", "v_out")
    assert "does not tell a dead time from a right-half-plane zero: a model with such" in str(found)
    assert zeros_of(found) == []


@pytest.mark.slow
@pytest.mark.parametrize(("plant", "delay", "colour"), [("no zero", 1, 0), ("boost", 0.5, 0), ("no zero", 1.25, 0.9)])
def test_the_standard_deviations_are_those_of_repeated_captures(plant, delay, colour):
    fits = [identify(capture(ZEROS[plant], delay, 0.01, seed, colour=colour), "duty", "v_out") for seed in range(20)]
    scores = [(*deviations(found), (found.delay - delay / RATE) / found.delay_std) for found in fits]
    poles, delays = np.split(np.sqrt(np.mean(np.square(scores), axis=0)), [2])
    assert poles == pytest.approx([1, 1], abs=0.5)
    assert delays < 1.5
