"""Principal components."""

import numbers

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import StreamflowError


def eigen_directions(moments: Array) -> tuple[Array, Array]:
    """The eigenvalues of a symmetric matrix, falling, and its eigenvectors as rows, with a fixed sign."""
    values, vectors = np.linalg.eigh(moments)
    rows = vectors.T[::-1]
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).argmax(axis=1)])
    return np.maximum(values[::-1], 0.0), rows * signs[:, None]


def check_keep(keep: float, dimension: int) -> None:
    if not (1 <= keep <= dimension if isinstance(keep, numbers.Integral) else 0 < keep < 1):
        raise StreamflowError(
            f"pca takes a count of components from 1 to {dimension}, or a share of the variance below 1, not {keep!r}"
        )


def principal_axes(rows: Array, keep: float) -> Array:
    """Orthonormal axes, one a row: `keep` of them, or below 1 the fewest that hold that share of the variance."""
    check_keep(keep, rows.shape[1])
    centred = rows - rows.mean(axis=0)
    variances, axes = eigen_directions(centred.T @ centred)
    held = np.cumsum(variances)
    return axes[: int(keep) if keep >= 1 else int(np.searchsorted(held, keep * held[-1])) + 1].copy()
