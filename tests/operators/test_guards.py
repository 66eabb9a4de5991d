"""Limits and flags that the manual promises, each on its own."""

from dataclasses import replace

import numpy as np
import pytest

from rigs.support import block
from streamflow.circuits import BoostPfc, StateSpace
from streamflow.operators import Estimator, Lqi, PfcController
from streamflow.workflows import train


def pair(a, b):
    return block(a=a, b=b, x=np.add(a, b))


@pytest.fixture(scope="module")
def model():
    """Trained where the two inputs are nearly equal. With one lag there is no test of the dynamics."""
    a, apart = np.random.default_rng(0).uniform([-1, -0.01], [1, 0.01], (3000, 2)).T
    return train(pair(a, a + apart), ["a", "b"], "x", lags=1, method="linear")


def test_inputs_in_range_but_far_from_any_seen_together_are_not_trusted(model):
    assert Estimator(model)(pair([0.5, 0.5, -0.5], [0.5, -0.5, -0.5]))["x_trusted"].tolist() == [True, False, True]


def test_an_input_out_of_range_is_not_trusted_however_near(model):
    lenient = replace(model, _basis=replace(model._basis, radius=1e9))
    assert Estimator(lenient)(pair([1.05, 1.15, -1.15], [1, 1, -1]))["x_trusted"].tolist() == [True, False, False]


def test_crossed_bounds_are_not_trusted(model):
    (head,) = model._heads
    cones = replace(head.cones, points=np.zeros((2, 1)), values=np.array([-1.0, 1.0]))
    estimator = Estimator(replace(model, _heads=[replace(head, cones=cones)]))
    run = estimator(pair([0.5, 0.2], [0.5, 0.2]))
    assert (run["x_lower"] > run["x_upper"]).all()
    assert (run["x_trusted"].any(), estimator.counts["untrusted"]) == (False, 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_lqi_leaves_its_limit_as_soon_as_the_error_turns(sign):
    lag = StateSpace([[0.9]], [[0.1]], [[1]], states=["v"], inputs=["u"], measured=["z"])
    error = sign * np.r_[np.ones(2000), -np.ones(20)]
    command = Lqi(lag, limits=(-5, 5))(block(v_ref=error, z=0 * error, v_est=0 * error))["command"]
    assert command[1999] == 5 * sign
    assert abs(command[2002]) < 5


@pytest.mark.parametrize("peak", [170, 85])
def test_the_pfc_asks_for_no_more_than_its_current_limit_also_in_a_sag(peak):
    """The bus stays low whatever is done. At the line's peak, the duty shows the current by the drop across RL."""
    circuit, k = BoostPfc(line_frequency=50.0), np.arange(75_000)
    steady = {"line_peak": peak, "line_angle": np.pi / 2 - 1.5 * 100 * np.pi / 25e3, "bus_level": 180}
    steady |= {"bus_ripple": 0, "bus_phase": 0}
    data = block(25e3, line_crossing=k % 250 == 0, **{name: np.full(len(k), x) for name, x in steady.items()})
    for limit in (3, 6):
        duty = PfcController(circuit, most_current=limit)(data)["command"][-1]
        assert (peak - (1 - duty) * 180) / circuit.RL == pytest.approx(limit, rel=0.01)
