"""The Rauch-Tung-Striebel smoother. Given the next state x', the last one is

    x = gain x' + level + a noise of covariance `left`

and a filter records those three for each row. Going back then only adds variances, and never subtracts them.
"""

import numpy as np

from streamflow.arrays import Array, Floats
from streamflow.kernels.filters.factored import divide_by, expand, orthogonalise
from streamflow.kernels.jit import inline, kernel

# A row's record holds these square matrices. The first row of LEVEL is the level, and FILTERED is P after the row.
GAIN, LEFT, LEVEL, FILTERED = range(4)


@kernel
def record_step(x: Floats, ahead: Floats, U: Floats, W: Floats, weights: Floats, record: Floats) -> None:
    """For a step from x with the factor U, to `ahead` with the covariance W diag(weights) W'."""
    n = len(x)
    both, joint, variances = np.zeros((2 * n, 2 * n)), np.eye(2 * n), np.empty(2 * n)
    for i in range(n):
        for j in range(2 * n):
            both[i, j], both[n + i, j] = U[i, j] if j < n else 0.0, W[i, j]
    orthogonalise((), both, weights, joint, variances)
    gain, left = joint[:n, n:].copy(), expand(joint[:n, :n].copy(), variances[:n].copy())
    divide_by(joint[n:, n:], gain)
    for i in range(n):
        record[LEVEL, 0, i] = x[i]
        for j in range(n):
            record[GAIN, i, j], record[LEFT, i, j] = gain[i, j], left[i, j]
            record[LEVEL, 0, i] -= gain[i, j] * ahead[j]


@inline
def _step_back(record: Floats, x: Floats, P: Floats, work: Floats) -> None:
    n = len(x)
    for i in range(n):
        work[n, i] = record[LEVEL, 0, i]
        for j in range(n):
            work[n, i] += record[GAIN, i, j] * x[j]
            work[i, j] = 0.0
            for k in range(n):
                work[i, j] += record[GAIN, i, k] * P[k, j]
    for i in range(n):
        x[i] = work[n, i]
        for j in range(n):
            P[i, j] = record[LEFT, i, j]
            for k in range(n):
                P[i, j] += work[i, k] * record[GAIN, j, k]


@kernel
def smooth(records: Floats, y: Floats, lag: int, count: int) -> Array:
    """The first `count` rows of a filter's `y`, with the states and their std given `lag` more rows, or all that there
    are. Nothing is carried back across a row with no estimate."""
    n, out = records.shape[2], y[:count].copy()
    x, P, work = np.empty(n), np.empty((n, n)), np.empty((n + 1, n))
    at, begun = -1, -1
    for k in range(count - 1, -1, -1):
        newest = min(k + lag, len(y) - 1)
        if newest != begun:  # rows that all see up to the end share one pass
            at, begun = newest + 1, newest
        while at > k:
            at -= 1
            if at == begun or np.isnan(y[at + 1, 0]):
                for i in range(n):
                    x[i] = y[at, i]
                    for j in range(n):
                        P[i, j] = records[at, FILTERED, i, j]
            else:
                _step_back(records[at + 1], x, P, work)
        for i in range(0 if np.isnan(y[k, 0]) else n):
            out[k, i], out[k, n + i] = x[i], np.sqrt(P[i, i])
    return out
