"""Regressors, and the maps that a model applies to them. Rows are computed one by one, so batching changes nothing."""

import numpy as np

from streamflow.kernels.jit import REORDER, Array, kernel


@kernel
def lagged(history: Array, samples: Array) -> Array:
    """out[k, c*lags + j] = channel c, j samples before k. `history` (channels, lags), newest first, is updated."""
    channels, lags = history.shape
    out = np.empty((len(samples), channels * lags))
    for k in range(len(samples)):
        for c in range(channels):
            for j in range(lags - 1, 0, -1):
                history[c, j] = history[c, j - 1]
            history[c, 0] = samples[k, c] if np.isfinite(samples[k, c]) else np.nan
            for j in range(lags):
                out[k, c * lags + j] = history[c, j]
    return out


@kernel(fastmath=REORDER)
def affine(x: Array, centre: Array, weights: Array) -> Array:
    """out[k, i] = weights[i] . (x[k] - centre)"""
    out, row = np.empty((len(x), len(weights))), np.empty(len(centre))
    for k in range(len(x)):
        for j in range(len(row)):
            row[j] = x[k, j] - centre[j]
        whole = len(weights) - len(weights) % 4
        for i in range(0, whole, 4):
            a = b = c = d = 0.0
            for j in range(len(row)):
                a += weights[i, j] * row[j]
                b += weights[i + 1, j] * row[j]
                c += weights[i + 2, j] * row[j]
                d += weights[i + 3, j] * row[j]
            out[k, i], out[k, i + 1], out[k, i + 2], out[k, i + 3] = a, b, c, d
        for i in range(whole, len(weights)):
            a = 0.0
            for j in range(len(row)):
                a += weights[i, j] * row[j]
            out[k, i] = a
    return out
