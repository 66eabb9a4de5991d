"""The bootstrap particle filter, with systematic resampling."""

import math

import numpy as np

from streamflow.arrays import Floats
from streamflow.kernels.filters import dynamics as dyn
from streamflow.kernels.filters.factored import factor
from streamflow.kernels.filters.linearising import discretise
from streamflow.kernels.jit import copy, fill, inline, kernel, routine
from streamflow.kernels.stepping.fields import Fields

# A cloud has collapsed when fewer particles than this count, or when this share of the weight is on copies of one.
FEWEST, NEARLY_ALL = 2.0, 0.9


def new_workspace(count: int, n: int, m: int) -> Fields:
    """Scratch arrays for so many particles, n states and m measurements."""
    vectors = dict(x=n, ahead=n, variances=n, expected=m, error=m, cost=count)
    matrices = dict(Q=(n, n), R=(m, m), errors=(count, m), old=(count, n))
    return Fields(**{name: np.zeros(shape) for name, shape in (vectors | matrices).items()})


@inline
def _resample(particles: Floats, weights: Floats, old: Floats, offset: float) -> None:
    for p in range(len(weights)):
        copy(particles[p], old[p])
    source, reached = 0, weights[0]
    for p in range(len(weights)):
        while reached < (p + offset) / len(weights) and source < len(weights) - 1:
            source += 1
            reached += weights[source]
        for i in range(particles.shape[1]):
            particles[p, i] = old[source, i]
    fill(weights, 1 / len(weights))


@inline
def _moments(values: Floats, weights: Floats, i: int) -> tuple[float, float]:
    mean = variance = 0.0
    for p in range(len(weights)):
        mean += weights[p] * values[p, i]
    for p in range(len(weights)):
        variance += weights[p] * (values[p, i] - mean) ** 2
    return mean, variance


@kernel
def _is_a_point(particles: Floats, weights: Floats, deviations: Floats) -> bool:
    """Copies that no noise has parted lie within a hundredth of the standard deviation, in some state."""
    heaviest = weights.argmax()
    for i in range(particles.shape[1]):
        share = 0.0
        for p in range(len(weights)):
            share += weights[p] * (abs(particles[p, i] - particles[heaviest, i]) < 0.01 * deviations[i])
        if share > NEARLY_ALL:
            return True
    return False


@kernel
def square_root(covariance: Floats, root: Floats, variances: Floats) -> None:
    """Fill `root` so that root root' = covariance, which may be singular. `variances` is workspace."""
    factor(covariance, root, variances)
    for i in range(len(root)):
        for j in range(len(root)):
            root[i, j] *= np.sqrt(variances[j])


@inline
def _move(model: Fields, state: Fields, u: Fields, noise: Floats) -> int:
    """Each particle becomes f(itself) + noise, and gets its error in each measurement. Returns a code, or 0."""
    workspace, (count, n), m, check = state.workspace, state.particles.shape, len(u.measured), 0.0
    for p in range(count):
        copy(state.particles[p], workspace.x)
        if not model.code[dyn.F]:
            dyn.apply(state.matrix, 0, n, n, workspace.x, state.u, workspace.ahead)
        elif dyn.call(model.code[dyn.F], workspace.x, state.u, workspace.ahead):
            return dyn.MODEL_FAILED
        for i in range(n):
            for j in range(n):
                workspace.ahead[i] += state.root[i, j] * noise[p * n + j]
            state.particles[p, i] = workspace.ahead[i]
        if not model.code[dyn.H]:
            dyn.apply(state.matrix, n, m, n, workspace.ahead, state.u, workspace.expected)
        elif dyn.call(model.code[dyn.H], workspace.ahead, state.u, workspace.expected):
            return dyn.MODEL_FAILED
        for a in range(m):
            workspace.errors[p, a] = dyn.innovation(
                u.measured[a], workspace.expected[a], workspace.R[a, a], model.is_angle[a]
            )
            check += workspace.expected[a]
    return 0 if np.isfinite(check) else dyn.NOT_FINITE


@inline
def _judge(model: Fields, state: Fields, y: Fields) -> int:
    """Write and judge the cloud's mean errors. Returns how many measurements there are, and cuts the others from R."""
    workspace, square, first = state.workspace, 0.0, 0.0
    for a in range(len(y.innovation)):
        y.innovation[a], variance = _moments(workspace.errors, state.weights, a)
        size = 0.0 if np.isnan(y.innovation[a]) else y.innovation[a] / np.sqrt(variance + workspace.R[a, a])
        square, first = square + size * size, first if a else size
    present = dyn.mask(workspace.R, y.innovation)
    dyn.judge(model, state.watch, len(y.innovation), present, square, first)
    return int(present)


@inline
def _reweigh(workspace: Fields, weights: Floats) -> None:
    """weight *= exp(-error' R^-1 error/2), and the weights sum to 1."""
    dyn.invert(workspace.R)
    best, total = np.inf, 0.0
    for p in range(len(weights)):
        for a in range(len(workspace.error)):
            workspace.error[a] = 0.0 if np.isnan(workspace.errors[p, a]) else workspace.errors[p, a]
        workspace.cost[p] = dyn.weighed(workspace.R, workspace.error) / 2 - np.log(weights[p])
        best = min(best, workspace.cost[p])
    for p in range(len(weights)):
        weights[p] = np.exp(best - workspace.cost[p])
        total += weights[p]
    for p in range(len(weights)):
        weights[p] /= total


@inline
def _renew(state: Fields, deviations: Floats, draw: float) -> None:
    """Resample once under half of the particles count. `draw` is a unit normal."""
    squares = 0.0
    for weight in state.weights:
        squares += weight * weight
    state.watch.collapses += 1 / squares < FEWEST or _is_a_point(state.particles, state.weights, deviations)
    if 1 / squares < len(state.weights) / 2:
        _resample(state.particles, state.weights, state.workspace.old, math.erfc(draw / math.sqrt(2)) / 2)


@routine(allocates=True)
def particle_filter(model: Fields, state: Fields, u: Fields, y: Fields) -> int:
    """As `kalman`. A row of the noise has a unit normal for each state of each particle, and one for resampling."""
    if state.noise_used == len(state.noise):
        return dyn.NO_NOISE
    noise, seconds = state.noise[state.noise_used], dyn.seconds_since_last(model, state, u)
    state.noise_used, state.watch.rows = state.noise_used + 1, state.watch.rows + 1
    if not dyn.take_variances(model, u, state.workspace.R):
        return dyn.BAD_VARIANCE
    if not dyn.take_inputs(model, state, u.inputs):
        dyn.write_nothing(y)
        return 0
    rates = state.rates if model.continuous else state.matrix
    if len(model.table) > 1 and not dyn.tabulate(model.table, state.u[0], rates):
        return dyn.BAD_DUTY
    if model.continuous:
        discretise(state.rates, model.Q, model.density, seconds, state.matrix, state.workspace.Q)
        square_root(state.workspace.Q, state.root, state.workspace.variances)

    code = _move(model, state, u, noise)
    if code:
        return code
    if _judge(model, state, y):
        _reweigh(state.workspace, state.weights)
    for i in range(len(y.estimate)):
        y.estimate[i], variance = _moments(state.particles, state.weights, i)
        y.std[i] = np.sqrt(variance)
        if not np.isfinite(variance):
            return dyn.NOT_FINITE
    if state.watch.strikes >= dyn.MOST_STRIKES:
        return dyn.INCONSISTENT
    _renew(state, y.std, noise[-1])
    return 0
