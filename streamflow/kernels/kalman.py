"""The Kalman filter, linear or extended, in Joseph form.

predict:  x = f(x, u)                 P = F P F' + Q
correct:  K = P H' (H P H' + R)^-1    x = x + K (z - h(x, u))    P = (I - K H) P (I - K H)' + K R K'
"""

import numpy as np

from streamflow.kernels import dynamics as dyn
from streamflow.kernels.dynamics import MISSING_MEASUREMENTS, PRIMED, STRIKES
from streamflow.kernels.jit import Array, inline, kernel


@inline
def _sandwich(n: int, A: Array, P: Array, added: Array, work: Array) -> None:
    """P = A P A' + added. One triangle is computed and mirrored, so P is symmetric to the bit."""
    for i in range(n):
        for j in range(n):
            total = 0.0
            for k in range(n):
                total += A[i, k] * P[j, k]
            work[i, j] = total
    for i in range(n):
        for j in range(n):
            if j <= i:
                total = added[i, j]
                for k in range(n):
                    total += work[i, k] * A[j, k]
                P[i, j] = P[j, i] = total


@kernel(fastmath={"contract"})
def kalman(
    size: tuple[int, ...],
    table: Array,
    code: Array,
    margins: Array,
    Q: Array,
    R: Array,
    scale: Array,
    x: Array,
    P: Array,
    memory: Array,
    delay: float,
    limit: float,
    rows: Array,
    y: Array,
) -> tuple[int, int]:
    """For each of `rows` = (inputs, measurements), y = (states, their standard deviations, innovations).

    `size` has an entry for each state, which makes their number a constant that the compiler unrolls; or it is empty.
    Returns the rows done and the reason for stopping.
    """
    n, m = len(size) if len(size) else len(x), len(R)
    u, ahead, expected, error = np.empty(rows.shape[1] - m), np.empty(n), np.empty(m), np.empty(m)
    F, H, S, K, cross = np.empty((n, n)), np.empty((m, n)), np.empty((m, m)), np.empty((m, n)), np.empty((m, n))
    A, added, work, matrix = np.empty((n, n)), np.empty((n, n)), np.empty((n, n)), table[0].copy()
    tabled = not code[0]
    for k in range(len(rows)):
        dyn.take_inputs(rows, k, delay, memory, u)
        if not memory[PRIMED]:
            for i in range(2 * n + m):
                y[k, i] = np.nan
            continue
        if len(table) > 1 and not dyn.tabulate(table, u[0], matrix):
            return k, dyn.BAD_DUTY
        if tabled:
            if k == 0 or len(table) > 1 or np.isnan(y[k - 1, 0]):
                for j in range(n):
                    for i in range(n):
                        F[i, j] = matrix[i, j]
                    for a in range(m):
                        H[a, j] = matrix[n + a, j]
            dyn.apply(matrix, 0, n, n, x, u, ahead)
            dyn.apply(matrix, n, m, n, ahead, u, expected)
        elif not (
            dyn.linearise(code, dyn.F, x, u, scale, ahead, F)
            and dyn.linearise(code, dyn.H, ahead, u, scale, expected, H)
        ):
            return k, dyn.MODEL_FAILED
        _sandwich(n, F, P, Q, work)

        check = 0.0
        for a in range(m):
            z = rows[k, len(u) + a]
            error[a] = y[k, 2 * n + a] = z - expected[a] if np.isfinite(z) else np.nan
            check += expected[a]
            for i in range(n):
                total = 0.0
                for j in range(n):
                    total += P[i, j] * H[a, j]
                cross[a, i] = total if np.isfinite(z) else 0.0
            for b in range(a + 1):
                total = R[a, b]
                for i in range(n):
                    total += H[b, i] * cross[a, i]
                S[a, b] = S[b, a] = total
        present = dyn.mask(S, error)
        memory[MISSING_MEASUREMENTS] += present < m
        if present:
            first = 0.0 if np.isnan(error[0]) else error[0] / np.sqrt(S[0, 0])
            if not dyn.invert(S):
                return k, dyn.NOT_FINITE
            for i in range(n):
                for j in range(n):
                    A[i, j], added[i, j] = i == j, 0.0
            for a in range(m):
                error[a] = 0.0 if np.isnan(error[a]) else error[a]
                for i in range(n):
                    K[a, i] = 0.0
                for b in range(m):
                    for i in range(n):
                        K[a, i] += S[a, b] * cross[b, i]
                for i in range(n):
                    gain = K[a, i]
                    ahead[i] += gain * error[a]
                    for j in range(n):
                        A[i, j] -= gain * H[a, j]
            for a in range(m):
                for b in range(m):
                    for i in range(n):
                        gain = K[a, i] * R[a, b]
                        for j in range(n):
                            added[i, j] += gain * K[b, j]
            _sandwich(n, A, P, added, work)
            square = dyn.weighed(S, error) / present
            memory[STRIKES] = memory[STRIKES] + 1 if square > limit * limit else 0.0
            dyn.judge(memory, square, first)

        for i in range(n):
            x[i] = y[k, i] = ahead[i]
            y[k, n + i] = np.sqrt(P[i, i])
            check += ahead[i] + y[k, n + i]
        dyn.check_margins(margins, x, u, memory)
        if not np.isfinite(check):
            return k, dyn.NOT_FINITE
        if memory[STRIKES] >= dyn.MOST_STRIKES:
            return k, dyn.INCONSISTENT
    return len(rows), dyn.DONE
