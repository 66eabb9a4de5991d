"""The bootstrap particle filter, with systematic resampling."""

import math

import numpy as np

from streamflow.kernels import dynamics as dyn
from streamflow.kernels.dynamics import MISSING_MEASUREMENTS, PRIMED, STRIKES
from streamflow.kernels.jit import Array, inline, kernel


@inline
def _resample(particles: Array, weights: Array, offset: float) -> None:
    old, source, reached = particles.copy(), 0, weights[0]
    for p in range(len(weights)):
        while reached < (p + offset) / len(weights) and source < len(weights) - 1:
            source += 1
            reached += weights[source]
        for i in range(particles.shape[1]):
            particles[p, i] = old[source, i]
    weights[:] = 1 / len(weights)


@inline
def _moments(values: Array, weights: Array, i: int) -> tuple[float, float]:
    mean = variance = 0.0
    for p in range(len(weights)):
        mean += weights[p] * values[p, i]
    for p in range(len(weights)):
        variance += weights[p] * (values[p, i] - mean) ** 2
    return mean, variance


@kernel
def particle_filter(
    table: Array,
    code: Array,
    root_q: Array,
    R: Array,
    particles: Array,
    weights: Array,
    noise: Array,
    memory: Array,
    delay: float,
    limit: float,
    rows: Array,
    y: Array,
) -> tuple[int, int]:
    """As `kalman`. A row of `noise` has a unit normal for each state of each particle, and one for resampling."""
    (count, n), m = particles.shape, len(R)
    u, x, ahead, expected, error = np.empty(rows.shape[1] - m), np.empty(n), np.empty(n), np.empty(m), np.empty(m)
    outputs, misfit, inverse, matrix = np.empty((count, m)), np.empty(count), np.empty((m, m)), table[0].copy()
    for k in range(len(rows)):
        dyn.take_inputs(rows, k, delay, memory, u)
        if not memory[PRIMED]:
            y[k] = np.nan
            continue
        if len(table) > 1 and not dyn.tabulate(table, u[0], matrix):
            return k, dyn.BAD_DUTY
        for p in range(count):
            for i in range(n):
                x[i] = particles[p, i]
            if not code[0]:
                dyn.apply(matrix, 0, n, n, x, u, ahead)
            elif dyn.call(code[dyn.F], x, u, ahead):
                return k, dyn.MODEL_FAILED
            for i in range(n):
                for j in range(n):
                    ahead[i] += root_q[i, j] * noise[k, p * n + j]
                particles[p, i] = ahead[i]
            if not code[0]:
                dyn.apply(matrix, n, m, n, ahead, u, expected)
            elif dyn.call(code[dyn.H], ahead, u, expected):
                return k, dyn.MODEL_FAILED
            for a in range(m):
                outputs[p, a] = expected[a]

        check = surprise = 0.0
        for a in range(m):
            z, (mean, variance) = rows[k, len(u) + a], _moments(outputs, weights, a)
            error[a] = y[k, 2 * n + a] = z - mean if np.isfinite(z) else np.nan
            surprise += error[a] ** 2 / (variance + R[a, a]) if np.isfinite(z) else 0.0
            check += mean
        inverse[:] = R
        present = dyn.mask(inverse, error)
        memory[MISSING_MEASUREMENTS] += present < m
        if present:
            dyn.invert(inverse)
            for p in range(count):
                for a in range(m):
                    z = rows[k, len(u) + a]
                    error[a] = z - outputs[p, a] if np.isfinite(z) else 0.0
                misfit[p] = dyn.weighed(inverse, error) / 2 - np.log(weights[p])
            best = misfit.min()
            for p in range(count):
                weights[p] = np.exp(best - misfit[p])
            weights /= weights.sum()
            memory[STRIKES] = memory[STRIKES] + 1 if surprise > limit * limit * present else 0.0

        for i in range(n):
            y[k, i], variance = _moments(particles, weights, i)
            y[k, n + i] = np.sqrt(variance)
            check += y[k, n + i]
        if not np.isfinite(check):
            return k, dyn.NOT_FINITE
        if memory[STRIKES] >= dyn.MOST_STRIKES:
            return k, dyn.INCONSISTENT
        if (weights * weights).sum() > 2 / count:  # under half of the particles still count
            _resample(particles, weights, math.erfc(noise[k, count * n] / math.sqrt(2)) / 2)
    return len(rows), dyn.DONE
