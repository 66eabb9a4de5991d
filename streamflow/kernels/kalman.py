"""The Kalman filter, linear, extended or unscented, with its covariance in factors.

predict:  x = f(x, u)                 P = F P F' + Q
correct:  K = P H' (H P H' + R)^-1    x = x + K (z - h(x, u))    P = (I - K H) P,  a measurement at a time
"""

import numpy as np

from streamflow.kernels import dynamics as dyn
from streamflow.kernels.factored import Size, absorb, expand, factor, orthogonalise
from streamflow.kernels.jit import Array, Record, inline, kernel
from streamflow.kernels.linearising import differentiate, hold, unscented
from streamflow.kernels.smoothing import FILTERED, record_step


@inline
def _spread(n: int, F: Array, U: Array, D: Array, noise_U: Array, noise_D: Array, W: Array, weights: Array) -> None:
    """W diag(weights) W' = F P F' + Q"""
    for j in range(n):
        weights[j], weights[n + j] = D[j], noise_D[j]
        for i in range(n):
            total = F[i, j]
            for k in range(j):
                total += F[i, k] * U[k, j]
            W[i, j], W[i, n + j] = total, noise_U[i, j]


@inline
def _correct(
    n: int,
    settings: Record,
    watch: Record,
    H: Array,
    R: Array,
    errors: Array,
    x: Array,
    U: Array,
    D: Array,
    cross: Array,
) -> None:
    """Take in the `errors` that are not NaN. Each is first cleared of what it shares with those before it."""
    present, square, first = 0, 0.0, 0.0
    for a in range(len(errors)):
        if np.isnan(errors[a]):
            continue
        variance = absorb(n, U, D, H, a, R[a, a], cross)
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
        if settings.weighs:
            watch.log_variances += np.log(variance)
    dyn.judge(settings, watch, len(errors), present, square, first)


@kernel(fastmath={"contract"})
def kalman(
    size: Size,
    table: Array,
    code: Array,
    margins: Array,
    noises: Array,
    R: Array,
    sensors: Array,
    all_settings: Array,
    all_watch: Array,
    last: Array,
    x: Array,
    U: Array,
    D: Array,
    steps: Array,
    records: Array,
    rows: Array,
    y: Array,
) -> tuple[int, int]:
    """For each of `rows` = (inputs, measurements, variances), y = (states, their standard deviations, innovations).

    `noises` is Q and its density. With `steps`, the seconds before each row, the table is of a continuous model.
    With `records`, a smoother's are filled. Returns the rows done and the reason for stopping.
    """
    settings, watch, n, m = all_settings[0], all_watch[0], len(size) if len(size) else len(x), len(R)
    u, ahead, expected, errors = np.empty(len(last)), np.empty(n), np.empty(m), np.empty(m)
    F, H, W, weights, cross = np.empty((n, n)), np.empty((m, n)), np.empty((n, 2 * n)), np.empty(2 * n), np.empty(n)
    Q, noise_U, noise_D, own_R = noises[0].copy(), np.empty((n, n)), np.empty(n), R.copy()
    matrix, angles, no_angles = table[0].copy(), sensors[dyn.IS_ANGLE], sensors[dyn.IS_ANGLE, :0]
    rates = table[0].copy() if len(steps) else matrix
    factor(Q, noise_U, noise_D)
    for k in range(len(rows)):
        if not dyn.take_inputs(rows, k, settings, watch, last, u):
            for i in range(2 * n + m):
                y[k, i] = np.nan
            continue
        if len(table) > 1 and not dyn.tabulate(table, u[0], rates):
            return k, dyn.BAD_DUTY
        if len(steps) and (len(table) > 1 or k == 0 or steps[k] != steps[k - 1] or np.isnan(y[k - 1, 0])):
            hold(rates, noises[0], noises[1], steps[k], matrix, Q)
            factor(Q, noise_U, noise_D)

        if not code[0]:
            dyn.apply(matrix, 0, n, n, x, u, ahead)
            _spread(n, matrix, U, D, noise_U, noise_D, W, weights)
        else:
            if settings.reach:
                Q = noises[0].copy()
                works = unscented(code[dyn.F], x, u, U, D, settings.reach, settings.tails, no_angles, ahead, F, Q)
                factor(Q, noise_U, noise_D)
            else:
                works = differentiate(code, dyn.F, x, u, U, D, no_angles, ahead, F)
            if not works:
                return k, dyn.MODEL_FAILED
            _spread(n, F, U, D, noise_U, noise_D, W, weights)
        if len(records):
            record_step(x, ahead, U, W, weights, records[k])
        orthogonalise(size, W, weights, U, D)

        dyn.take_variances(rows, k, sensors, R, own_R)
        if not code[0]:
            dyn.apply(matrix, n, m, n, ahead, u, expected)
            for a in range(m):
                for j in range(n):
                    H[a, j] = matrix[n + a, j]
        elif not (
            unscented(code[dyn.H], ahead, u, U, D, settings.reach, settings.tails, angles, expected, H, own_R)
            if settings.reach
            else differentiate(code, dyn.H, ahead, u, U, D, angles, expected, H)
        ):
            return k, dyn.MODEL_FAILED
        check = 0.0
        for a in range(m):
            errors[a] = y[k, 2 * n + a] = dyn.innovation(rows[k, len(u) + a], expected[a], own_R[a, a], angles[a])
            check += expected[a]
        _correct(n, settings, watch, H, own_R, errors, ahead, U, D, cross)

        for i in range(n):
            variance = D[i]
            for j in range(i + 1, n):
                variance += D[j] * U[i, j] * U[i, j]
            x[i], y[k, i], y[k, n + i] = ahead[i], ahead[i], np.sqrt(variance)
            check += ahead[i] + variance
        if len(records):
            _keep(expand(U, D), records[k, FILTERED])
        dyn.check_margins(margins, x, u, watch)
        if not np.isfinite(check):
            return k, dyn.NOT_FINITE
        if watch.strikes >= dyn.MOST_STRIKES:
            return k, dyn.INCONSISTENT
    return len(rows), dyn.DONE


@inline
def _keep(P: Array, place: Array) -> None:
    for i in range(len(P)):
        for j in range(len(P)):
            place[i, j] = P[i, j]
