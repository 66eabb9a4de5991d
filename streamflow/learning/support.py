"""What the training data was like, so that a model can tell when its inputs are not."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array, Mapper
from streamflow.kernels import BoundsIndex
from streamflow.kernels.learned.regression import affine
from streamflow.kernels.learned.trust import CLIP, running_means
from streamflow.learning.baseline import Baseline
from streamflow.learning.dataset import Dataset
from streamflow.learning.regression import Regression
from streamflow.learning.selection import SHARES, BaselineSearch
from streamflow.signals.axes import eigen_directions

QUICK, SLOW = 64.0, 512.0
WIDENING = 2.0
RANGE_MARGIN = 0.05
# A limit is this quantile of the held-out values, times this margin.
QUANTILE, MARGIN = 0.998, 1.25
# A running mean of clipped errors must be able to pass its limit well before it reaches the clip.
HIGHEST_LIMIT = 0.75 * CLIP
# A long steady stretch holds one error still, so a mean of about one usual error is not yet a fault.
LOWEST_LIMIT = 1.3
# An input whose usual error is over this share of its standard deviation is not determined by the others,
# and is not watched.
UNPREDICTABLE = 0.5
AXES = 4
# An input is predicted from at most this many others, so that the cost grows with the inputs and not their square.
COMPANIONS = 3


@dataclass(frozen=True)
class Support:
    """Three tests that a trusted window passes.

    Range: every entry lies between `low` and `high`.
    Distance: along `axes`, a training window in `points` lies within `radius`.
    Dynamics: the newest sample of each watched input (its column in `watched`) can still be predicted from the
    other inputs and its own oldest sample. A plant that has changed, say in its load, fails this while every signal
    stays in range. Errors are divided by `usual`. The rows of `limits` bound each one's error, and the running
    means of that error and of its size. The quick and slow means span `memory` and `slow_memory` samples (0 for none).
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
    slow_memory: float
    widening: float
    """At a strain of 1, where trust ends, the bounds are wider by this many times their width."""


def nearest(points: Array, threads: int | None = None) -> BoundsIndex:
    """An index whose upper bound is the distance to the nearest point."""
    return BoundsIndex(points, np.zeros(len(points)), gamma=1.0, epsilon=0.0, threads=threads, backend="cpu")


def _companions(whole: Regression, first: int, lags: int) -> Array:
    """The regressor's columns for the input that begins at `first`, and for those that go with it most closely."""
    closeness = np.abs(whole.covariance[first]).reshape(-1, lags).max(axis=1)
    closeness[first // lags] = np.inf
    inputs = np.sort(np.argsort(-closeness, kind="stable")[: COMPANIONS + 1])
    return (lags * inputs[:, None] + np.arange(lags)).ravel()


def error_limits(errors: Array, least: float) -> tuple[float, Array]:
    """The usual size of held-out `errors`, at `least`, and the limits of their jump, shift and size in that unit.

    Where whole stretches are poorly predicted, the unit grows until the limits are within the clip's reach.
    """
    usual = max(float(np.quantile(np.abs(errors), 0.68)), least)
    while True:
        statistics = np.vstack([np.abs(errors) / usual, running_means(errors / usual, QUICK)])
        limits = np.maximum(MARGIN * np.quantile(statistics, QUANTILE, axis=1), LOWEST_LIMIT)
        if limits[1:].max() <= HIGHEST_LIMIT:
            return usual, limits
        usual *= 1.1


def learn_support(data: Dataset, seed: int, widens: bool, mapper: Mapper) -> Support:
    """From a data set with windows alone. `widens` says whether the bounds are to grow with the strain."""
    windows, lags = data.windows, data.lags
    low, high = windows.min(axis=(0, 2)), windows.max(axis=(0, 2))
    margin = RANGE_MARGIN * (high - low) + 1e-3 * np.maximum(np.abs(low), np.abs(high))

    whole = Regression(data, data.targets[:, 0], slice(None))
    axes = eigen_directions(whole.covariance * np.outer(whole.trust, whole.trust))[1][:AXES] * whole.scale * whole.trust
    points = affine(data.regressors, whole.centre, axes)
    distances = np.concatenate([nearest(points[fold.train]).bounds(points[fold.held])[1] for fold in data.folds])
    radius = 2 * float(np.quantile(distances, QUANTILE)) + 1e-9

    watched, predictors, usual, limits = [], [], [], []
    for c in np.flatnonzero((data.spreads > 0) & (data.persistence > 0.3)).tolist() if lags > 1 else ():
        newest, columns = data.regressors[:, c * lags], _companions(whole, c * lags, lags)
        few = replace(data, regressors=data.regressors.take(columns, axis=1))
        own = int(np.searchsorted(columns, c * lags))
        search = BaselineSearch(few, newest, seed, mapper, hidden=np.arange(own, own + lags - 1), effort=0.4)
        best = search.best(SHARES, depth=0)
        errors = newest - best.held_out
        if np.quantile(np.abs(errors), 0.68) < UNPREDICTABLE * data.spreads[c]:
            # The floor keeps rounding in noise-free data from looking like a change.
            unit, limit = error_limits(errors, least=1e-4 * (high - low)[c])
            watched.append(c * lags)
            predictors.append(search.refit(best.share, depth=0, members=1).widened(columns, whole.centre))
            usual.append(unit)
            limits.append(limit)
    return Support(
        np.repeat(low - margin, lags),
        np.repeat(high + margin, lags),
        whole.centre,
        axes,
        points,
        radius,
        np.array(watched, np.int64),
        predictors,
        np.array(usual),
        np.ascontiguousarray(np.reshape(limits, (-1, 3)).T),
        QUICK,
        SLOW,
        WIDENING if widens else 0.0,
    )
