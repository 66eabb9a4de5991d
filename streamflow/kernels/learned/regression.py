"""Regressors, and the maps that a model applies to them. Rows are computed one by one, so batching changes nothing."""

import numpy as np

from streamflow.arrays import Array, Floats
from streamflow.kernels.jit import REORDER, kernel, push, routine
from streamflow.kernels.stepping.fields import Fields


@kernel
def lagged(history: Floats, samples: Floats) -> Array:
    """out[k, c*lags + j] = channel c, j samples before k. `history` (channels, lags), newest first, is updated."""
    channels, lags = history.shape
    out = np.empty((len(samples), channels * lags))
    for k in range(len(samples)):
        for c in range(channels):
            push(history[c], samples[k, c] if np.isfinite(samples[k, c]) else np.nan)
            for j in range(lags):
                out[k, c * lags + j] = history[c, j]
    return out


@routine(fastmath=REORDER)
def _multiply(weights: Floats, row: Floats, out: Floats) -> None:
    whole = len(weights) - len(weights) % 4
    for i in range(0, whole, 4):
        a = b = c = d = 0.0
        for j in range(len(row)):
            a += weights[i, j] * row[j]
            b += weights[i + 1, j] * row[j]
            c += weights[i + 2, j] * row[j]
            d += weights[i + 3, j] * row[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
    for i in range(whole, len(weights)):
        a = 0.0
        for j in range(len(row)):
            a += weights[i, j] * row[j]
        out[i] = a


@kernel
def affine(x: Floats, centre: Floats, weights: Floats) -> Array:
    """out[k, i] = weights[i] . (x[k] - centre)"""
    out, row = np.empty((len(x), len(weights))), np.empty(len(centre))
    for k in range(len(x)):
        for j in range(len(row)):
            row[j] = x[k, j] - centre[j]
        _multiply(weights, row, out[k])
    return out


@routine
def project(linear: Fields, workspace: Fields, u: Fields, y: Fields) -> None:
    """The step y.place = weights . (u.regressor[columns] - centre). With no `columns`, it takes the first entries."""
    if len(linear.columns):
        for j in range(len(workspace.row)):
            workspace.row[j] = u.regressor[linear.columns[j]] - linear.centre[j]
    else:
        for j in range(len(workspace.row)):
            workspace.row[j] = u.regressor[j] - linear.centre[j]
    _multiply(linear.weights, workspace.row, y.place)
