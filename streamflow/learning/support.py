"""Telling whether a regressor resembles the training data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamflow.engine.block import Array
from streamflow.kernels import BoundsIndex
from streamflow.kernels.regression import affine, surprise, within
from streamflow.learning.baseline import Baseline
from streamflow.learning.dataset import Dataset
from streamflow.learning.pca import eigen_directions
from streamflow.learning.problem import Problem
from streamflow.learning.search import SHARES, Mapper, Search

MEMORY = 64.0
RANGE_MARGIN = 0.05
# A limit is this quantile of the held-out values, times this margin.
QUANTILE, MARGIN = 0.998, 1.25
AXES = 4
# An input is predicted from at most this many others, so that the cost grows with the inputs and not their square.
COMPANIONS = 3


@dataclass(frozen=True)
class Support:
    """Three tests that a trusted regressor passes.

    Range: every entry lies between `low` and `high`.
    Distance: along `axes`, a training regressor in `points` lies within `radius`.
    Dynamics: the newest sample of each watched input (its column in `watched`) can still be predicted from the
    other inputs and its own oldest sample. A plant that has changed, say in its load, fails this while every signal
    stays in range. Errors are divided by `usual`; `limits` bounds the three statistics of `kernels.surprise`.
    """

    low: Array
    high: Array
    centre: Array
    axes: Array
    points: Array
    radius: float
    watched: Array
    predictors: Sequence[Baseline]
    usual: Array
    limits: Array
    memory: float


def nearest(points: Array, threads: int | None = None) -> BoundsIndex:
    """An index whose upper bound is the distance to the nearest point."""
    return BoundsIndex(points, np.zeros(len(points)), gamma=1.0, epsilon=0.0, threads=threads, backend="cpu")


class Monitor:
    """Applies a Support to consecutive regressors."""

    def __init__(self, support: Support, threads: int | None = None) -> None:
        self._support, self._index = support, nearest(support.points, threads)
        self._limits, self._floor = support.limits.ravel(), np.zeros(support.limits.size)
        self._state = np.zeros((2, len(support.predictors)))
        self._predictors = [predictor.narrowed() for predictor in support.predictors]

    def forget(self) -> None:
        self._state[:] = 0.0

    def __call__(self, regressors: Array) -> Array:
        support = self._support
        errors = np.empty((len(regressors), len(support.predictors)))
        for c, (columns, predictor) in enumerate(self._predictors):
            seen = regressors if columns is None else regressors.take(columns, axis=1)
            errors[:, c] = (regressors[:, support.watched[c]] - predictor(seen)) / support.usual[c]
        statistics = surprise(errors, support.memory, self._state).reshape(len(regressors), self._limits.size)
        distance = self._index.bounds(affine(regressors, support.centre, support.axes))[1]
        in_range = within(regressors, support.low, support.high)
        return in_range & (distance <= support.radius) & within(statistics, self._floor, self._limits)


def _companions(whole: Problem, first: int, lags: int) -> Array:
    """The regressor's columns for the input that begins at `first`, and for those that go with it most closely."""
    closeness = np.abs(whole.covariance[first]).reshape(-1, lags).max(axis=1)
    closeness[first // lags] = np.inf
    inputs = np.sort(np.argsort(-closeness, kind="stable")[: COMPANIONS + 1])
    return (lags * inputs[:, None] + np.arange(lags)).ravel()


def learn_support(data: Dataset, seed: int, spread: Mapper) -> Support:
    windows, lags = data.windows, data.lags
    low, high = windows.min(axis=(0, 2)), windows.max(axis=(0, 2))
    margin = RANGE_MARGIN * (high - low) + 1e-3 * np.maximum(np.abs(low), np.abs(high))

    whole = Problem(data, data.targets[:, 0], slice(None))
    axes = eigen_directions(whole.covariance * np.outer(whole.trust, whole.trust))[1][:AXES] * whole.scale * whole.trust
    points = affine(data.regressors, whole.centre, axes)
    distances = np.concatenate([nearest(points[fold.train]).bounds(points[fold.held])[1] for fold in data.folds])
    radius = 2 * float(np.quantile(distances, QUANTILE)) + 1e-9

    watched, predictors, errors = [], [], []
    varied = (data.spreads > 0) & (data.persistence > 0.3)
    for first in lags * np.flatnonzero(varied) if lags > 1 else ():
        newest = data.regressors[:, first]
        columns = _companions(whole, int(first), lags)
        few, own = replace(data, regressors=data.regressors.take(columns, axis=1)), int(np.searchsorted(columns, first))
        search = Search(few, newest, seed, spread, hidden=np.arange(own, own + lags - 1), effort=0.4)
        best = search.best(SHARES, depth=0)
        watched.append(first)
        predictors.append(search.refit(best.share, depth=0, members=1).widened(columns, whole.centre))
        errors.append(newest - best.held_out)
    held_out = np.reshape(errors, (len(watched), len(windows))).T
    # The floor keeps rounding in noise-free data from looking like a change.
    usual = np.maximum(np.quantile(np.abs(held_out), 0.68, axis=0), 1e-4 * (high - low)[np.array(watched, int) // lags])
    statistics = surprise(np.ascontiguousarray(held_out / usual), MEMORY, np.zeros((2, len(watched))))
    # A long steady stretch holds one error still, so a mean of one usual error is never yet a surprise.
    limits = np.maximum(MARGIN * np.quantile(statistics, QUANTILE, axis=0), 1.0)
    return Support(
        np.repeat(low - margin, lags),
        np.repeat(high + margin, lags),
        whole.centre,
        axes,
        points,
        radius,
        np.array(watched, np.int64),
        predictors,
        usual,
        limits,
        MEMORY,
    )
