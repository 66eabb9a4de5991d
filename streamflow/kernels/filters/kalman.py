"""The Kalman filter, linear, extended or unscented, with its covariance in factors.

predict:  x = f(x, u)                 P = F P F' + Q
correct:  K = P H' (H P H' + R)^-1    x = x + K (z - h(x, u))    P = (I - K H) P,  a measurement at a time
"""

import numpy as np

from streamflow.arrays import Floats
from streamflow.kernels.filters import dynamics as dyn
from streamflow.kernels.filters.factored import absorb, expand, factor, orthogonalise, propagate, variance_of
from streamflow.kernels.filters.linearising import differentiate, discretise, unscented
from streamflow.kernels.filters.smoothing import FILTERED, record_step
from streamflow.kernels.jit import copy, inline, routine
from streamflow.kernels.stepping.fields import Fields


def new_workspace(n: int, m: int) -> Fields:
    """Scratch arrays for n states and m measurements."""
    vectors = dict(ahead=n, cross=n, weights=2 * n, expected=m, errors=m)
    matrices = dict(F=(n, n), Q=(n, n), H=(m, n), R=(m, m), W=(n, 2 * n))
    return Fields(**{name: np.zeros(shape) for name, shape in (vectors | matrices).items()})


@inline
def _copy(source: Floats, target: Floats) -> None:
    for i in range(target.shape[0]):
        copy(source[i], target[i])


@routine(allocates=True)
def _discretise(model: Fields, state: Fields, seconds: float) -> None:
    """A continuous model's matrix and noise for a step of so many seconds."""
    discretise(state.rates, model.Q, model.density, seconds, state.matrix, state.workspace.Q)
    factor(state.workspace.Q, state.noise_U, state.noise_D)
    state.held_for = seconds


@routine(allocates=True)
def _linearise_f(model: Fields, state: Fields) -> bool:
    """Fill `ahead` and F from the model's code. False if that raised."""
    workspace, x, u, U, D, no_angles = state.workspace, state.x, state.u, state.U, state.D, model.is_angle[:0]
    if not model.reach:
        return bool(differentiate(model.code, dyn.F, x, u, U, D, no_angles, workspace.ahead, workspace.F))
    _copy(model.Q, workspace.Q)
    works = unscented(
        model.code[dyn.F], x, u, U, D, model.reach, model.tails, no_angles, workspace.ahead, workspace.F, workspace.Q
    )
    factor(workspace.Q, state.noise_U, state.noise_D)
    return bool(works)


@routine(allocates=True)
def _linearise_h(model: Fields, state: Fields) -> bool:
    """The same for `expected` and H."""
    workspace, u, U, D, angles = state.workspace, state.u, state.U, state.D, model.is_angle
    if not model.reach:
        return bool(differentiate(model.code, dyn.H, workspace.ahead, u, U, D, angles, workspace.expected, workspace.H))
    code, reach = model.code[dyn.H], model.reach
    return bool(
        unscented(
            code, workspace.ahead, u, U, D, reach, model.tails, angles, workspace.expected, workspace.H, workspace.R
        )
    )


@routine(allocates=True)
def _record(state: Fields, record: Floats, corrected: bool) -> None:
    """For a smoother: first the step, and then the covariance after the correction."""
    if corrected:
        _copy(expand(state.U, state.D), record[FILTERED])
    else:
        record_step(state.x, state.workspace.ahead, state.U, state.workspace.W, state.workspace.weights, record)


@inline
def _predict(n: int, model: Fields, state: Fields) -> bool:
    """ahead = f(x, u), and P = F P F' + Q as W and its weights. False if the model's code raised."""
    workspace = state.workspace
    if not model.code[dyn.F]:
        dyn.apply(state.matrix, 0, n, n, state.x, state.u, workspace.ahead)
    elif not _linearise_f(model, state):
        return False
    F = workspace.F if model.code[dyn.F] else state.matrix
    propagate(n, F, state.U, state.D, state.noise_U, state.noise_D, workspace.W, workspace.weights)
    return True


@inline
def _expect(n: int, model: Fields, state: Fields) -> bool:
    """expected = h(ahead, u), and H. False if the model's code raised."""
    workspace = state.workspace
    if model.code[dyn.H]:
        return bool(_linearise_h(model, state))
    dyn.apply(state.matrix, n, len(workspace.expected), n, workspace.ahead, state.u, workspace.expected)
    for a in range(len(workspace.expected)):
        for j in range(n):
            workspace.H[a, j] = state.matrix[n + a, j]
    return True


@inline
def _correct(n: int, model: Fields, state: Fields) -> None:
    """Take in the errors that are not NaN. Each is first cleared of what it shares with those before it."""
    H, R, errors, cross, x = (
        state.workspace.H,
        state.workspace.R,
        state.workspace.errors,
        state.workspace.cross,
        state.workspace.ahead,
    )
    present, square, first = 0, 0.0, 0.0
    for a in range(len(errors)):
        if np.isnan(errors[a]):
            continue
        variance = absorb(n, state.U, state.D, H, a, R[a, a], cross)
        weighed = errors[a] / variance
        for i in range(n):
            x[i] += cross[i] * weighed
        for b in range(a + 1, len(errors)):
            shared = R[b, a] / R[a, a]
            errors[b] -= shared * errors[a]
            for i in range(n):
                H[b, i] -= shared * H[a, i]
                errors[b] -= H[b, i] * cross[i] * weighed
            for c in range(a + 1, len(errors)):
                R[b, c] -= shared * R[a, c]
        present, square = present + 1, square + errors[a] * weighed
        first = errors[a] / np.sqrt(variance) if a == 0 else first
        if model.weighs:
            state.watch.log_variances += np.log(variance)
    dyn.judge(model, state.watch, len(errors), present, square, first)


@inline
def _write(n: int, state: Fields, y: Fields) -> bool:
    """Keep and write the corrected states. False if anything is no longer finite."""
    check = 0.0
    for a in range(len(state.workspace.expected)):
        check += state.workspace.expected[a]
    for i in range(n):
        variance = variance_of(n, state.U, state.D, i)
        state.x[i] = y.estimate[i] = state.workspace.ahead[i]
        y.std[i] = np.sqrt(variance)
        check += state.x[i] + variance
    return bool(np.isfinite(check))


@routine(fastmath={"contract"})
def kalman(model: Fields, state: Fields, u: Fields, y: Fields) -> int:
    """One row: predict it, then correct it. While `model.records` has space, a smoother's records are filled."""
    n = len(model.size) if len(model.size) else len(state.x)
    workspace, row = state.workspace, state.watch.rows - model.first_recorded
    state.watch.rows += 1
    seconds = dyn.seconds_since_last(model, state, u)
    if not dyn.take_variances(model, u, workspace.R):
        return dyn.BAD_VARIANCE
    if not dyn.take_inputs(model, state, u.inputs):
        dyn.write_nothing(y)
        return 0
    by_duty = len(model.table) > 1
    if by_duty and not dyn.tabulate(model.table, state.u[0], state.rates if model.continuous else state.matrix):
        return dyn.BAD_DUTY
    if model.continuous and (by_duty or seconds != state.held_for):
        _discretise(model, state, seconds)

    if not _predict(n, model, state):
        return dyn.MODEL_FAILED
    if row < len(model.records):
        _record(state, model.records[row], False)
    orthogonalise(model.size, workspace.W, workspace.weights, state.U, state.D)
    if not _expect(n, model, state):
        return dyn.MODEL_FAILED
    for a in range(len(workspace.errors)):
        workspace.errors[a] = y.innovation[a] = dyn.innovation(
            u.measured[a], workspace.expected[a], workspace.R[a, a], model.is_angle[a]
        )
    _correct(n, model, state)
    if row < len(model.records):
        _record(state, model.records[row], True)

    finite = _write(n, state, y)
    dyn.check_margins(model.margins, state.x, state.u, state.watch)
    return dyn.NOT_FINITE if not finite else dyn.INCONSISTENT if state.watch.strikes >= dyn.MOST_STRIKES else 0
