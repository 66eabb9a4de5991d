from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from rigs.support import block
from streamflow.learning import score
from streamflow.learning.support import error_limits
from streamflow.operators import Estimator
from streamflow.workflows import train

DRIFT = "untrusted as v has drifted from its prediction"


def plant(seed, load=1.0, size=6000):
    """A source behind a resistance, with a capacitor and a load. The target is the load's current."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(1, 2, size // 10), 10)
    v = lfilter([0.3], [1, -0.7], u * load / (1 + load), zi=[0.5])[0]
    noise = 0.002 * random.normal(size=(2, size))
    return block(u=u, v=v + noise[0], i=v / load + noise[1])


@pytest.fixture(scope="module")
def model():
    return train(plant(0), ["u", "v"], "i", lags=20)


def judged(model, capture):
    estimator = Estimator(model)
    run = estimator(capture)
    return run, score(*(run["i" + end] for end in ("", "_est", "_lower", "_upper", "_trusted"))), estimator.counts


def test_the_same_plant_is_trusted(model):
    scores = judged(model, plant(1))[1]
    assert min(scores.trusted, scores.trusted_coverage) > 98
    assert "will not be flagged" not in str(model.report)


@pytest.mark.parametrize("load", [1.004, 1.007, 1.01, 0.99, 1.03])
def test_what_is_trusted_at_another_load_is_inside_its_bounds(model, load):
    scores = judged(model, plant(1, load))[1]
    assert scores.trusted < 1 or scores.trusted_coverage >= 95  # a few dozen samples show nothing


def test_a_lasting_change_is_named_and_trust_returns_after_it(model):
    parts = plant(1, size=1000), plant(2, 1.03, 2000), plant(3, size=3000)
    run, _, counts = judged(model, block(**{name: np.concatenate([p[name] for p in parts]) for name in "uvi"}))
    assert not run["i_trusted"][1100:3200].any()  # the slow mean outlasts the change
    assert run["i_trusted"][4000:].mean() > 0.98
    assert counts[DRIFT] > 1500
    assert sum(n for event, n in counts.items() if event.startswith("untrusted as")) == counts["untrusted"]


def test_a_spike_and_a_range_are_named(model):
    test, at = plant(1), np.arange(6000)
    assert (
        judged(model, test.add(u=np.where(at == 900, 3, test["u"])))[2]["untrusted as u is out of its trained range"]
        == 20
    )
    spiked = judged(model, test.add(v=np.where(at % 500 == 250, 0.75, test["v"])))[2]
    assert (spiked - judged(model, test)[2])["untrusted as v jumped from its prediction"] >= 8


def test_inputs_in_range_but_in_a_new_combination_are_far():
    u = np.random.default_rng(0).uniform(-1, 1, 2000)
    estimator = Estimator(train(block(a=u, b=u, i=u), ["a", "b"], "i", lags=1))
    assert not estimator(block(a=np.full(50, 0.9), b=np.full(50, -0.9)))["i_trusted"].any()
    assert +Counter(estimator.counts) == {"untrusted": 50, "untrusted as no training sample is near": 50}


def test_an_estimate_whose_network_has_faded_is_not_trusted():
    """The distance test looks along four axes only; here two inputs part along a sixth."""
    u = np.random.default_rng(0).uniform(-1, 1, (6, 4000))
    inputs = {f"u{c}": u[c] for c in range(5)} | {"w": u[0] + 0.05 * u[5]}
    estimator = Estimator(train(block(**inputs, i=np.abs(u[5])), list(inputs), "i", lags=1, method="network"))
    parted = {name: 0.5 * x for name, x in inputs.items()} | {"w": 0.5 * u[0] + 0.3}
    assert estimator(block(**parted))["i_trusted"].mean() < 0.05
    assert estimator.counts["untrusted as the network is outside its data"] > 3000


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(0.01, 0.3), st.floats(1, 1e4))
def test_no_limit_is_beyond_the_reach_of_a_lasting_change(share, size):
    errors = np.random.default_rng(0).normal(size=5000)
    errors[: int(5000 * share)] += size
    assert error_limits(errors, least=0.0)[1][1:].max() < 2.5  # a lasting change takes the means to 3


def test_training_says_when_no_change_of_the_plant_could_be_seen():
    assert "will not be flagged" in str(train(plant(0, size=1000), "v", "i", lags=3).report)


def test_a_glitch_in_training_is_left_out_and_does_not_blind_the_flag():
    training = plant(0, size=3000)
    model = train(training.add(v=np.where(np.arange(3000) == 700, 1000, training["v"])), ["u", "v"], "i", lags=20)
    assert "1 single samples lay far outside" in str(model.report)
    assert judged(model, plant(1, 1.3))[1].trusted < 1


def test_a_gap_clears_the_drift_and_small_blocks_count_each_sample_once(model):
    changed, usual, estimator = plant(1, 1.2)[:600], plant(2)[:600], Estimator(model)
    estimator.start(changed.schema)
    doubted = sum((~estimator.process(changed[k : k + 50])["i_trusted"]).sum() for k in range(0, 600, 50))
    assert estimator.counts["untrusted"] + estimator.counts["no estimate"] == doubted > 400
    estimator.flush()
    np.testing.assert_array_equal(estimator.process(usual)["i_upper"], Estimator(model)(usual)["i_upper"])
