"""The bootstrap particle filter, with systematic resampling."""

import math

import numpy as np

from streamflow.kernels import dynamics as dyn
from streamflow.kernels.factored import factor
from streamflow.kernels.jit import Array, inline, kernel
from streamflow.kernels.linearising import hold

# A cloud has collapsed when fewer particles than this count, or when this share of the weight is on copies of one.
FEWEST, NEARLY_ALL = 2.0, 0.9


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
def _is_a_point(particles: Array, weights: Array, deviations: Array) -> bool:
    """Copies that no noise has parted lie within a hundredth of the standard deviation, in some state."""
    heaviest = weights.argmax()
    for i in range(particles.shape[1]):
        share = 0.0
        for p in range(len(weights)):
            share += weights[p] * (abs(particles[p, i] - particles[heaviest, i]) < 0.01 * deviations[i])
        if share > NEARLY_ALL:
            return True
    return False


@inline
def _take_root(Q: Array, root: Array) -> None:
    """root root' = Q"""
    variances = np.empty(len(Q))
    factor(Q, root, variances)
    for i in range(len(Q)):
        for j in range(len(Q)):
            root[i, j] *= np.sqrt(variances[j])


@kernel
def particle_filter(
    table: Array,
    code: Array,
    noises: Array,
    R: Array,
    sensors: Array,
    all_settings: Array,
    all_watch: Array,
    last: Array,
    root_q: Array,
    particles: Array,
    weights: Array,
    noise: Array,
    steps: Array,
    rows: Array,
    y: Array,
) -> tuple[int, int]:
    """As `kalman`. A row of `noise` has a unit normal for each state of each particle, and one for resampling."""
    settings, watch, (count, n), m = all_settings[0], all_watch[0], particles.shape, len(R)
    u, x, ahead, expected, error = np.empty(len(last)), np.empty(n), np.empty(n), np.empty(m), np.empty(m)
    errors, misfit, inverse, matrix = np.empty((count, m)), np.empty(count), np.empty((m, m)), table[0].copy()
    rates, Q = table[0].copy() if len(steps) else matrix, np.empty((n, n))
    for k in range(len(rows)):
        if not dyn.take_inputs(rows, k, settings, watch, last, u):
            y[k] = np.nan
            continue
        if len(table) > 1 and not dyn.tabulate(table, u[0], rates):
            return k, dyn.BAD_DUTY
        if len(steps):
            hold(rates, noises[0], noises[1], steps[k], matrix, Q)
            _take_root(Q, root_q)
        dyn.take_variances(rows, k, sensors, R, inverse)
        check = 0.0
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
                errors[p, a] = dyn.innovation(rows[k, len(u) + a], expected[a], inverse[a, a], sensors[dyn.IS_ANGLE, a])
                check += expected[a]

        square = first = 0.0
        for a in range(m):
            error[a], variance = _moments(errors, weights, a)
            y[k, 2 * n + a], size = (
                error[a],
                0.0 if np.isnan(error[a]) else error[a] / np.sqrt(variance + inverse[a, a]),
            )
            square, first = square + size * size, first if a else size
        present = dyn.mask(inverse, error)
        dyn.judge(settings, watch, m, present, square, first)
        if present:
            dyn.invert(inverse)
            for p in range(count):
                for a in range(m):
                    error[a] = 0.0 if np.isnan(errors[p, a]) else errors[p, a]
                misfit[p] = dyn.weighed(inverse, error) / 2 - np.log(weights[p])
            best = misfit.min()
            for p in range(count):
                weights[p] = np.exp(best - misfit[p])
            weights /= weights.sum()

        for i in range(n):
            y[k, i], variance = _moments(particles, weights, i)
            y[k, n + i] = np.sqrt(variance)
            check += y[k, n + i]
        if not np.isfinite(check):
            return k, dyn.NOT_FINITE
        if watch.strikes >= dyn.MOST_STRIKES:
            return k, dyn.INCONSISTENT
        counting = 1 / (weights * weights).sum()
        watch.collapses += counting < FEWEST or _is_a_point(particles, weights, y[k, n:])
        if counting < count / 2:
            _resample(particles, weights, math.erfc(noise[k, count * n] / math.sqrt(2)) / 2)
    return len(rows), dyn.DONE
