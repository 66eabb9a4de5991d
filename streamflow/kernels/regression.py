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


@kernel
def surprise(errors: Array, memory: float, state: Array) -> Array:
    """For each column e of `errors`: |e|, and running means over about `memory` samples of clip(e) and of |clip(e)|.

    Errors come in units of their usual size and are clipped at 3, so that a lasting change counts and a spike does
    not. Returns (samples, 3, columns). `state` (2, columns) holds the means; a NaN row leaves them as they are.
    """
    out = np.empty((len(errors), 3, errors.shape[1]))
    for k in range(len(errors)):
        for c in range(errors.shape[1]):
            if np.isfinite(errors[k, c]):
                clipped = min(max(errors[k, c], -3.0), 3.0)
                state[0, c] += (clipped - state[0, c]) / memory
                state[1, c] += (abs(clipped) - state[1, c]) / memory
            out[k, 0, c], out[k, 1, c], out[k, 2, c] = abs(errors[k, c]), abs(state[0, c]), state[1, c]
    return out


@kernel
def within(x: Array, low: Array, high: Array) -> Array:
    """Whether each whole row lies between `low` and `high`. NaN does not."""
    out = np.empty(len(x), np.bool_)
    for k in range(len(x)):
        inside = 0
        for j in range(len(low)):
            inside += (low[j] <= x[k, j]) & (x[k, j] <= high[j])
        out[k] = inside == len(low)
    return out
