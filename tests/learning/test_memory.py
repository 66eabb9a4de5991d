import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import streamflow as sf
from rigs.support import block
from streamflow.learning import Model, score
from streamflow.learning.dataset import build_dataset
from streamflow.learning.memory import COARSE, Memory, Recall, impulse_responses
from streamflow.operators import Estimator
from streamflow.workflows import train

POLES = COARSE.poles


def slow(seed, size=6000, pole=0.99):
    """A lag of a hundred samples, of which a window of 20 sees a third of the variance."""
    u = np.random.default_rng(seed).normal(size=size + 1000)
    return block(u=u[1000:], x=lfilter([1 - pole], [1, -pole], u)[1000:])


@pytest.fixture(scope="module")
def model():
    return train(slow(0), "u", "x", method="linear")


def test_the_sections_are_all_pass_delays_with_orthogonal_responses():
    u = np.r_[np.zeros(5), np.random.default_rng(0).normal(size=300)]
    found, passed = Recall(1, 5, Memory(POLES[:19], *np.zeros((3, 1))))(u[:, None])[4:], u[:-4]
    for section, a in enumerate(POLES[:19]):
        np.testing.assert_allclose(found[:, 5 + section], lfilter([1 - a], [1, -a], passed), atol=1e-12)
        passed = lfilter([-a, 1], [1, -a], passed)
    responses = impulse_responses(5, POLES[:19])[5:]
    responses /= np.linalg.norm(responses, axis=1, keepdims=True)
    np.testing.assert_allclose(responses @ responses.T, np.eye(19), atol=1e-3)


def test_a_stream_that_begins_at_rest_was_at_rest_and_any_other_was_as_usual():
    memory = Memory(POLES[:25], np.array([5.0, 5.0]), np.zeros(2), np.full(2, 0.1))
    oldest = Recall(2, 4, memory)(np.array([[1.0, 0], [1, 2], [1, 0], [1, 2]]))[-1, -2:]
    assert oldest == pytest.approx([1, 5], abs=0.01)


def test_the_memory_is_as_long_as_the_plant_needs(model):
    short = train(slow(0), "u", "x", method="linear", lags=20)
    errors = [score(run["x"], run["x_est"]).rrse for run in (Estimator(m)(slow(1))[500:] for m in (model, short))]
    assert errors[0] < 5 < 70 < errors[1]
    assert (model.lags, short.memory) == (20, 20)
    assert model.memory > 300
    assert f"memory: {model.memory:,} samples" in str(model.report)
    assert train(slow(0, pole=0.3), "u", "x", method="linear").memory == 20


def test_a_wrong_guess_of_the_past_spoils_neither_the_report_nor_the_bounds(model):
    scores = model.report.targets[0].scores
    assert scores.rrse < 5
    assert scores.half_width < 0.2 * slow(0)["x"].std()


@pytest.mark.parametrize(
    "plant", [([0] * 100 + [1], [1]), ([1], [1, -1.98 * np.cos(0.3), 0.99**2])], ids=["late", "rings"]
)
def test_a_dead_time_or_a_long_ringing_gets_single_samples(plant):
    def capture(seed):
        u = np.random.default_rng(seed).normal(size=5000)
        return block(u=u[1000:], x=lfilter(*plant, u)[1000:])

    run = Estimator(train(capture(0), "u", "x", method="linear"))(capture(1))[500:]
    assert score(run["x"], run["x_est"]).rrse < 5


def test_a_memory_is_no_longer_than_the_stretches_between_missing_samples():
    capture = slow(0)
    assert (
        train(capture.add(u=np.where(np.arange(6000) % 300, capture["u"], np.nan)), "u", "x", method="linear").memory
        < 100
    )


def test_a_short_capture_gets_no_memory_that_would_learn_its_clock():
    assert train(slow(0, 500), "u", "x", method="linear").memory <= 100


def test_estimates_begin_after_the_window_and_trust_after_the_memory(model):
    test, estimator = slow(1), Estimator(model)
    run = estimator(test.add(u=np.where(np.arange(6000) == 3000, np.nan, test["u"])))
    assert np.flatnonzero(np.isnan(run["x_est"])).tolist() == [*range(19), *range(3000, 3020)]
    for first in (0, 3001):
        assert not run["x_trusted"][first : first + model.memory - 1].any()
        assert run["x_trusted"][first + model.memory - 1 : first + 2900].mean() > 0.95
    assert estimator.counts["untrusted as the memory is filling"] > 1.9 * (model.memory - 20)
    assert score(run["x"][3020:3200], run["x_est"][3020:3200]).rrse < 30  # the memory was kept


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.lists(st.integers(0, 1500), max_size=6))
def test_training_sees_the_regressors_that_a_stream_in_any_blocks_does(cuts):
    capture = slow(2, 1500)
    data = build_dataset([capture], ["u"], ["x"], 20, 10**6, depth=15)
    recall = Recall(1, 20, data.memory)
    pieces = [recall(piece[:, None].copy()) for piece in np.split(capture["u"], sorted(cuts))]
    np.testing.assert_array_equal(np.vstack(pieces)[19:], data.regressors)


def test_the_memory_does_not_reach_into_another_capture():
    alone, second = (build_dataset(c, ["u"], ["x"], 20, 10**6, depth=8) for c in ([slow(3)], [slow(4), slow(3)]))
    np.testing.assert_allclose(second.regressors[-len(alone.regressors) :], alone.regressors, atol=0.1)


def test_the_memory_is_stored_and_an_unstable_one_is_refused(model):
    model.save("m.model")
    np.testing.assert_array_equal(Estimator.load("m.model")(slow(1))["x_est"], Estimator(model)(slow(1))["x_est"])
    arrays = dict(np.load("m.model"))
    assert json.loads(arrays["header"].tobytes())["version"] == 4
    np.savez("bad.npz", **arrays | {"memory.poles": arrays["memory.poles"] + 0.5})
    with pytest.raises(sf.StreamflowError, match="memory.poles is malformed"):
        Model.load("bad.npz")
