import numpy as np
import pytest
from scipy.signal import lfilter

from rigs.support import block
from streamflow.learning import score
from streamflow.operators import Estimator
from streamflow.workflows import train


def start_up(seed, rise):
    """One transient and then nothing: the target is the input's slope, which needs a light penalty."""
    random = np.random.default_rng(seed)
    level = lfilter([1 / rise**2], np.poly([1 - 1 / rise] * 2), np.arange(2000) >= 200)
    slope = 100 * np.diff(level, prepend=0)
    return block(u=level + 1e-3 * random.normal(size=2000), x=slope + 0.02 * random.normal(size=2000))


def test_a_single_start_up_is_enough_for_the_linear_map():
    run = Estimator(train(start_up(0, 30), "u", "x"))(start_up(1, 40))
    assert score(run["x"], run["x_est"]).rrse < 35


def curved(seed, low, high):
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(low, high, 500), 6)
    return block(u=u, x=u + np.cos(4 * u) + 0.01 * random.normal(size=len(u)))


@pytest.fixture(scope="module")
def network():
    return train(curved(0, -1, 1), "u", "x", lags=2, method="network")


def test_far_from_its_data_the_network_leaves_the_least_squares_line(network):
    near, far = (Estimator(network)(curved(1, *span))[1:] for span in ((-1, 1), (5, 9)))
    line = np.polyfit(*(curved(0, -1, 1)[name] for name in "ux"), 1)
    assert score(near["x"], near["x_est"]).rrse < 5
    assert np.median(np.abs(far["x_est"] - np.polyval(line, far["u"]))) < 0.5


def test_captures_at_separate_operating_points_still_get_a_network():
    captures = [curved(seed, low, low + 1) for seed, low in enumerate((-2, -1, 0, 1))]
    run = Estimator(train(captures, "u", "x", lags=2))(curved(9, -2, 2))
    steady = np.diff(run["u"], prepend=np.inf) == 0
    assert score(run["x"][steady], run["x_est"][steady]).rrse < 5
