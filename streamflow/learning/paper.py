"""The direct filter as published: algorithms 1 and 3 of Becerra et al. (2023)."""

import numpy as np

from streamflow.arrays import Array, HeldOut
from streamflow.choices import Backend
from streamflow.engine import StreamflowError
from streamflow.kernels import gamma_star
from streamflow.kernels.learned.regression import affine
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import LipschitzBounds, combine, held_out_bounds
from streamflow.learning.dataset import Dataset
from streamflow.signals.axes import principal_axes

GAMMA_MARGIN = 1.02


def noise_bound(target: Array) -> float:
    """Four standard deviations of the target's white noise, from the size of its second differences."""
    return 4 * float(np.quantile(np.abs(np.diff(target, 2)), 0.68)) / np.sqrt(6)


def _conflict(points: Array, target: Array) -> float:
    """Half of the largest difference between the targets of equal regressors."""
    group = np.unique(points, axis=0, return_inverse=True)[1].ravel()
    high, low = np.full(group.max() + 1, -np.inf), np.full(group.max() + 1, np.inf)
    np.maximum.at(high, group, target)
    np.minimum.at(low, group, target)
    return float((high - low).max()) / 2


def design(
    data: Dataset, target: Array, network: Baseline, epsilon: float, pca: float | None, backend: Backend
) -> tuple[LipschitzBounds, HeldOut]:
    """Scale each column by the largest gradient that `network` has in it, project, and take gamma just over gamma*."""
    centre = data.regressors.mean(axis=0)
    scale = np.abs(network.gradients(data.regressors)).max(axis=0)
    metric = np.diag(scale) if pca is None else principal_axes(data.regressors * scale, pca) * scale
    points = affine(data.regressors, centre, metric)
    gamma = GAMMA_MARGIN * gamma_star(points, target, epsilon=epsilon, backend=backend)
    if not np.isfinite(gamma):
        raise StreamflowError(
            f"equal regressors have targets more than 2*epsilon apart, so no gamma fits epsilon = {epsilon:.4g}: "
            f"an epsilon of {_conflict(points, target) * 1.001:.4g} would do (--epsilon), or add inputs or lags"
        )
    lower, upper = held_out_bounds(data, points, [target] * len(data.folds), gamma)
    cones = LipschitzBounds(centre, metric, points, np.ascontiguousarray(target), gamma, epsilon, 1.0)
    return cones, combine(np.zeros(len(target)), lower - epsilon, upper + epsilon, 1.0)
