"""The direct filter on what a baseline leaves, and the choice of its metric, gamma and epsilon on held-out data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array, HeldOut, Mapper
from streamflow.kernels import BoundsIndex
from streamflow.kernels.learned.estimates import corrected
from streamflow.kernels.learned.regression import affine
from streamflow.learning.baseline import Baseline
from streamflow.learning.dataset import Dataset
from streamflow.learning.selection import clearly_below, fold_errors
from streamflow.signals.axes import eigen_directions

DIMENSIONS = (2, 4, 8)
# Each costs time, above all in firmware, so it must narrow the bounds by this share.
DIMENSION_COST = 0.01
# gamma is tried at these multiples of (the residuals' size)/(the distance between neighbours).
SLOPES = (0.003, 0.01, 0.03, 0.1, 0.3)
MOST_ROWS = 10_000


@dataclass(frozen=True)
class LipschitzBounds:
    """Bounds on a residual: `BoundsIndex(points, values, gamma, epsilon)` at metric @ (p - centre).

    The estimate takes `blend` times their midpoint, kept between them.
    """

    centre: Array
    metric: Array
    points: Array
    values: Array
    gamma: float
    epsilon: float
    blend: float

    @classmethod
    def constant(cls, dimension: int, half_width: float) -> "LipschitzBounds":
        return cls(np.zeros(dimension), np.zeros((1, dimension)), np.zeros((1, 1)), np.zeros(1), 0.0, half_width, 0.0)


def combine(base: Array, lower: Array, upper: Array, blend: float) -> HeldOut:
    """A baseline's output and the bounds on its residual, as an estimate with bounds."""
    return HeldOut(*corrected(base, lower, upper, blend))


def held_out_bounds(data: Dataset, points: Array, values: Sequence[Array], gamma: float) -> tuple[Array, Array]:
    """Each row's bounds, with epsilon = 0, from the rows that its fold trains on. `values` has an array a fold."""
    lower, upper = np.empty(len(points)), np.empty(len(points))
    for fold, known in zip(data.folds, values, strict=True):
        index = BoundsIndex(points[fold.train], known[fold.train], gamma=gamma, epsilon=0, threads=1, backend="cpu")
        lower[fold.held], upper[fold.held] = index.bounds(points[fold.held])
    return lower, upper


def consistent_epsilon(points: Array, values: Array, gamma: float) -> float:
    """The least epsilon for which gamma >= gamma*, so that the bounds never cross."""
    upper = BoundsIndex(points, values, gamma=gamma, epsilon=0, threads=1, backend="cpu").bounds(points)[1]
    return max(0.0, float((values - upper).max()) / 2) * (1 + 1e-9)


def calibration_level(coverage: float) -> float:
    """Half of the allowed misses are held in reserve: neighbouring errors are correlated, so a quantile is unsure."""
    return 1 - (1 - coverage) / 2


def learn_metric(data: Dataset, baseline: Baseline, whitening: Array) -> Array:
    """Axes in falling order of use: those in which the baseline changes most, then those in which the data does."""
    sample = data.regressors[:: max(1, len(data.regressors) // MOST_ROWS)]
    gradients = baseline.gradients(sample) @ np.linalg.pinv(whitening)
    moments = gradients.T @ gradients / len(gradients)
    # A linear baseline has one gradient only; the data's own leading directions fill in the rest.
    filler = np.diag(1 / (1 + np.arange(len(moments))) ** 2)
    values, axes = eigen_directions(moments / (np.trace(moments) or 1.0) + 0.01 * filler)
    return np.sqrt(values)[:, None] * axes @ whitening


def calibrate(
    data: Dataset,
    target: Array,
    by_fold: Sequence[Baseline],
    final: Baseline,
    metric: Array,
    coverage: float,
    mapper: Mapper,
) -> tuple[LipschitzBounds, HeldOut]:
    """The dimension, gamma and epsilon with the narrowest bounds that hold `coverage` of the held-out rows."""
    level, centre = calibration_level(coverage), data.regressors.mean(axis=0)
    projected = affine(data.regressors, centre, np.ascontiguousarray(metric[: max(DIMENSIONS)]))

    def clipped(residual: Array, rows: Array | slice) -> Array:
        """One outlier would set gamma and epsilon for all, so the share that may be missed is clipped."""
        limit = np.quantile(np.abs(residual[rows]), level) if final.weights.any() else np.inf
        return np.clip(residual, -limit, limit)

    base, values = np.empty(len(target)), []
    for fold, baseline in zip(data.folds, by_fold, strict=True):
        fitted = baseline(data.regressors)
        base[fold.held] = fitted[fold.held]
        values.append(clipped(target - fitted, fold.train))
    residual, kept = target - base, clipped(target - final(data.regressors), slice(None))
    size = float(np.quantile(np.abs(residual), level))

    def attempt(setting: tuple[int, float]) -> tuple[float, LipschitzBounds, Array, Array]:
        dimension, slope = setting
        points = np.ascontiguousarray(projected[:, :dimension])
        spacing = float(np.linalg.norm(points.std(axis=0))) * len(points) ** (-1 / min(dimension, 4))
        gamma = slope * size / (spacing or 1.0)
        lower, upper = held_out_bounds(data, points, values, gamma)
        needed = float(np.quantile(np.maximum(lower - residual, residual - upper), level, method="higher"))
        # Where folds fail badly, a new capture can be further off close to the data than any held-out row was.
        least = min(float(np.sqrt(np.mean(residual**2))), size) if final.weights.any() else 0.0
        epsilon = max(needed, least, consistent_epsilon(points, kept, gamma)) + 1e-12 * float(np.abs(target).max())
        cones = LipschitzBounds(centre, np.ascontiguousarray(metric[:dimension]), points, kept, gamma, epsilon, 0.0)
        cost = (float(np.mean(upper - lower)) + 2 * epsilon) * (1 + DIMENSION_COST * dimension)
        return cost, cones, lower - epsilon, upper + epsilon

    dimensions = sorted({min(dimension, len(metric)) for dimension in DIMENSIONS})
    slopes = SLOPES if final.weights.any() else (*SLOPES, 1.0, 3.0)
    _, cones, lower, upper = min(mapper(attempt, [(d, s) for d in dimensions for s in slopes]), key=lambda a: a[0])

    # The midpoint corrects the baseline only as far as that clearly helps, on every fold.
    options = {blend: combine(base, lower, upper, blend) for blend in (0.0, 0.5, 1.0)}
    errors = {blend: fold_errors(data, target, option.estimate) for blend, option in options.items()}
    helpful = [0.0, *(b for b in options if (errors[b] < errors[0.0]).all() and clearly_below(errors[b], errors[0.0]))]
    blend = min(helpful, key=lambda b: errors[b].mean()) if final.weights.any() else 1.0
    return replace(cones, blend=blend), options[blend]
