"""The limits on what training may choose, each on data where nothing else would hold it back."""

from dataclasses import replace

import numpy as np
import pytest

from rigs.support import block
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import calibrate
from streamflow.learning.dataset import build_dataset
from streamflow.learning.memory import COARSE
from streamflow.learning.regression import Regression
from streamflow.learning.selection import BaselineSearch


def in_turn(work, items):
    return [work(item) for item in items]


def noise(size, depth, lags=20):
    u, x = np.random.default_rng(0).normal(size=(2, size))
    return build_dataset([block(u=u, x=x)], ["u"], ["x"], lags, 10**6, depth)


@pytest.mark.parametrize(("size", "depth"), [(100, 0), (500, 15), (2000, 22)])
def test_no_memory_is_offered_that_spans_over_a_fifth_of_the_capture(size, depth):
    assert noise(size, max(COARSE.depths)).depth == depth


def test_a_memory_that_helps_on_held_out_rows_alone_is_luck(monkeypatch):
    data = noise(500, depth=8)
    target = data.targets[:, 0]
    search = BaselineSearch(data, target, 0, in_turn)
    honest = search.candidates

    def lucky(shares, depth):
        return [replace(c, held_out=(c.held_out + target) / 2) if depth else c for c in honest(shares, depth)]

    monkeypatch.setattr(search, "candidates", lucky)
    assert search.depth([0.0])[0] == 0


def test_a_network_does_not_learn_from_rows_whose_memory_is_filling():
    data = noise(500, depth=15)
    flat = Baseline.linear(data.regressors.mean(axis=0), np.zeros(data.regressors.shape[1]), 0.0)
    target = np.where(data.age < 73, 1.0, 0.0)
    network = Regression(data, target, slice(None)).network(flat, 15, 500, [0])
    assert np.abs(network(data.regressors)).max() < 0.01


def test_epsilon_is_not_below_the_held_out_error():
    """The folds' fits are off by 1 where they were not trained, and far enough from there for the cones to cover it."""
    u = np.concatenate([np.linspace(low, low + 0.1, 200) for low in (0, 10)])
    data = build_dataset([block(u=part, x=part) for part in np.split(u, 2)], ["u"], ["x"], 1, 10**6)
    by_fold = [Baseline.linear(u[fold.train][:1], np.array([1.1]), u[fold.train][0]) for fold in data.folds]
    exact = Baseline.linear(np.zeros(1), np.ones(1), 0.0)
    cones, _ = calibrate(data, u, by_fold, exact, np.eye(1), 0.99, in_turn)
    assert cones.epsilon == pytest.approx(1, rel=0.02)
