"""Orders past half of the rate, a dead voltage, long gaps between uneven stamps, and the smoother's memory."""

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block
from streamflow.circuits import StateSpace
from streamflow.operators import KalmanFilter, PowerQuality, Smoother
from streamflow.operators.estimators import smoother

CONSTANT = StateSpace([[1]], None, [[1]], states=["c"], measured=["z"])
STILL = StateSpace([[0]], None, [[1]], states=["c"], measured=["z"], continuous=True)


def test_orders_past_half_of_the_rate_are_nan_and_spoil_no_others():
    """At 75 samples a cycle, order 38 is the alias of order 37."""
    angle = 2 * np.pi * 60 * np.arange(2000) / 4500
    current = np.sqrt(2) * (np.sin(angle) + 0.1 * np.sin(37 * angle))
    harmonics = PowerQuality()(block(4500, v_line=170 * np.sin(angle), i_line=current))["harmonics"]
    np.testing.assert_allclose(harmonics[:, 36], [0.1, 0.1], rtol=1e-3)
    assert np.isnan(harmonics[:, 37:]).all()


@pytest.mark.parametrize("level", [0.0, 48.0, np.nan])
def test_a_flat_or_missing_voltage_is_a_window_with_no_line(level):
    volts = 325 * np.sin(2 * np.pi * 50 * np.arange(3000) / 5e3)
    volts[1000:2000] = level
    meter = PowerQuality(frequency=50)
    np.testing.assert_allclose(meter(block(5e3, v_line=volts))["frequency"], [50, np.nan, 50])
    assert meter.counts["windows with no line"] == 1


@pytest.mark.parametrize(("longest_gap", "restarts", "estimate"), [(1.0, 1, 3.0), (10.0, 0, 2.0), (None, 0, 2.0)])
def test_a_long_gap_between_uneven_stamps_is_a_counted_restart(longest_gap, restarts, estimate):
    time = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.02, 50))
    kalman = KalmanFilter(STILL, Q_density=0, R=1, P0=1e12, longest_gap=longest_gap)
    run = kalman({"time": np.r_[time, time + 5], "z": np.repeat([1.0, 3.0], 50)})
    assert run["c_est"][-1] == pytest.approx(estimate)
    assert kalman.counts["restarts after a long gap"] == restarts


def test_the_smoother_refuses_to_hold_too_much(monkeypatch):
    monkeypatch.setattr(smoother, "MOST_BYTES", 1000)
    with pytest.raises(sf.StreamflowError, match="give a shorter lag"):
        Smoother(KalmanFilter(CONSTANT, Q=1, R=1))(block(z=np.zeros(500)))
