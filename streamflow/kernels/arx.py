"""The self-tuned Kalman filter on y(k) = phi' theta, updating all of theta or a part of it."""

import numpy as np

from streamflow.kernels.evidence import are_determined, are_touched, note
from streamflow.kernels.jit import REORDER, Array, inline, kernel

FULL, M_MAX, M_MIN, HOLD = range(4)
# The entries of `settings` ...
NA, DELAY, PARTIAL, PREFILTER, G, R, THRESHOLD, RATE, RESUME, REPEAT, CONSTANT = range(11)
# ... and of `state`: samples since a break, since the last restart, and into the phase; the phase; the size of the
# updated set; the prediction error's mean square; two counts; and the levels that the signals are taken from.
UNBROKEN, AGE, ELAPSED, PHASE, SIZE, POWER, CHANGES, MISSING, OUTPUT_LEVEL, INPUT_LEVEL = range(10)
# The columns of a row, after the coefficients.
ERROR, RESONANCE, DAMPING, DC_GAIN, SETTLED, EXCITE, CHANGED, CONSTANT_TERM = range(8)
# After a restart, this many updates for each parameter come before the estimate counts as settled.
SETTLING = 10
ERROR_MEMORY = 200


@kernel(fastmath=REORDER)
def prediction_error(theta: Array, phi: Array, y: float) -> float:
    for i in range(len(theta)):
        y -= phi[i] * theta[i]
    return y


@kernel(fastmath=REORDER)
def update(theta: Array, phi: Array, chosen: Array, size: int, P: Array, r: float, error: float, work: Array) -> None:
    """Update the parameters chosen[:size], whose covariance is P[:size, :size].

    K = P phi/(r + phi' P phi),  theta += K e,  P = (I - K phi') P + diag((K e)^2)
    """
    for a in range(size):
        work[0, a] = phi[chosen[a]]
    variance = r
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += P[a, b] * work[0, b]
        work[1, a] = total
        variance += work[0, a] * total
    inverse = 1 / variance
    for a in range(size):
        gain = work[1, a] * inverse
        for b in range(size):
            P[a, b] -= gain * work[1, b]
        step = gain * error
        theta[chosen[a]] += step
        P[a, a] += step * step


@inline
def _choose(phi: Array, sign: float, order: Array, size: int, was: int, P: Array, idle: Array) -> None:
    """Put the `size` largest sign*|phi| first in `order`. A set that still holds costs one pass.

    If the set changes, cross-covariances are zeroed. `idle` keeps the variances of the parameters outside it.
    """
    changed = False
    while True:
        weakest, strongest, least, most = 0, 0, np.inf, -np.inf
        for a in range(size if size < len(order) else 0):
            if sign * abs(phi[order[a]]) < least:
                weakest, least = a, sign * abs(phi[order[a]])
        for a in range(size, len(order)):
            if sign * abs(phi[order[a]]) > most:
                strongest, most = a, sign * abs(phi[order[a]])
        if not changed and (most > least or size != was):
            changed = True
            for a in range(was):
                idle[order[a]] = P[a, a]
        if most <= least:
            break
        order[weakest], order[strongest] = order[strongest], order[weakest]
    for a in range(size if changed else 0):
        for b in range(size):
            P[a, b] = idle[order[a]] if a == b else 0.0


@inline
def _resonance(a1: float, a2: float, rate: float) -> tuple[float, float]:
    """The natural frequency in Hz and the damping of the poles of z^2 + a1 z + a2."""
    spread = a1 * a1 / 4 - a2
    if spread < 0:
        decay, turn = -np.log(a2) / 2, np.arctan2(np.sqrt(-spread), -a1 / 2)
        natural = np.sqrt(decay * decay + turn * turn)
    else:
        slow, fast = -np.log(-a1 / 2 + np.sqrt(spread)), -np.log(-a1 / 2 - np.sqrt(spread))
        decay, natural = (slow + fast) / 2, np.sqrt(slow * fast)
    return natural * rate / (2 * np.pi), decay / natural


@kernel
def dominant_resonance(na: int, rate: float, last: Array, y: Array, column: int) -> None:
    """For na > 2: the resonance of the slowest complex pair of poles, or else of the two slowest poles.

    Finding the poles costs hundreds of updates, so it is done every 4*na^2 rows. last = (rows, frequency, damping).
    """
    for k in range(len(y)):
        last[0] += 1
        if last[0] % (4 * na * na) == 0 and np.isfinite(y[k, :na]).all():
            companion = np.eye(na, k=-1).astype(np.complex128)
            companion[0] = -y[k, :na]
            poles = np.linalg.eigvals(companion)
            ranked = poles[np.argsort(-np.abs(poles) - 1e3 * (np.abs(poles.imag) > 1e-7))]
            partner = np.conj(ranked[0]) if abs(ranked[0].imag) > 1e-7 else ranked[1]
            last[1], last[2] = _resonance(-(ranked[0] + partner).real, (ranked[0] * partner).real, rate)
        y[k, column + RESONANCE], y[k, column + DAMPING] = last[1], last[2]
        y[k, column + SETTLED] *= np.isfinite(last[1])


@kernel
def identify(
    settings: Array,
    phases: Array,
    state: Array,
    all_evidence: Array,
    theta: Array,
    P: Array,
    order: Array,
    lines: Array,
    u: Array,
    y: Array,
) -> None:
    """Rows of u = (output, input); y = (theta, error, resonance, damping, DC gain, settled, excite, changed, c).

    `phases` lists (kind, samples). `lines` holds, newest first: phi; the raw outputs and inputs for the prefilter;
    the filtered inputs; and the idle variances. With a constant term, that is the last of theta.
    """
    n, na, delay, taps = len(theta), int(settings[NA]), int(settings[DELAY]), int(settings[PREFILTER])
    phi, idle, work = lines[0, :n], lines[4], np.empty((2, n))
    evidence, shown = all_evidence[0], n - int(settings[CONSTANT])
    inputs = shown - na + delay
    straddling = max(na, inputs - 1) + taps - 1
    for k in range(len(u)):
        if np.isnan(state[OUTPUT_LEVEL]) and np.isfinite(u[k, 0] + u[k, 1]):
            state[OUTPUT_LEVEL], state[INPUT_LEVEL] = u[k, 0], u[k, 1]
        output = drive = 0.0
        for j in range(taps - 1, -1, -1):
            lines[1, j], lines[2, j] = (lines[1, j - 1], lines[2, j - 1]) if j else (u[k, 0], u[k, 1])
            output, drive = output + lines[1, j], drive + lines[2, j]
        output, drive = output / taps - state[OUTPUT_LEVEL], drive / taps - state[INPUT_LEVEL]
        for j in range(inputs - 1, -1, -1):
            lines[3, j] = lines[3, j - 1] if j else drive
        for j in range(shown - na):
            phi[na + j] = lines[3, delay + j]
        finite = np.isfinite(u[k, 0]) and np.isfinite(u[k, 1])
        state[UNBROKEN] = state[UNBROKEN] + 1 if finite else 0
        state[MISSING] += not finite

        error, changed, phase = np.nan, False, int(state[PHASE])
        if state[UNBROKEN] > straddling:
            error, kind = prediction_error(theta, phi, output), phases[phase, 0]
            usual = max(np.sqrt(state[POWER]), 1e-4 * abs(output + state[OUTPUT_LEVEL]))
            changed = state[AGE] >= 2 * SETTLING * n and abs(error) > settings[THRESHOLD] * usual
            if changed:
                # This sample is the first to show the change, and the next ones still reach back before it.
                state[UNBROKEN] = state[AGE] = state[ELAPSED] = state[SIZE] = 0
                state[PHASE], idle[:] = settings[RESUME], settings[G]
                state[CHANGES] += 1
                evidence.seen, evidence.holds = 0, True
            else:
                if kind != HOLD:
                    size = n if kind == FULL else int(settings[PARTIAL])
                    _choose(phi, -1.0 if kind == M_MIN else 1.0, order, size, int(state[SIZE]), P, idle)
                    update(theta, phi, order, size, P, settings[R], error, work)
                    state[SIZE], state[AGE] = size, state[AGE] + 1
                    if kind == FULL and state[AGE] > SETTLING * shown // 2:  # the first errors are those of a guess
                        note(evidence, output, phi, na, error)
                        evidence.holds = are_determined(evidence, theta, order, na, shown - na, P, settings[R])
                    if state[AGE] > SETTLING * n:
                        state[POWER] += (error**2 - state[POWER]) / min(state[AGE] - SETTLING * n, ERROR_MEMORY)
                state[ELAPSED] += 1
                if state[ELAPSED] == phases[phase, 1]:
                    state[ELAPSED], state[PHASE] = 0, phase + 1 if phase + 1 < len(phases) else settings[REPEAT]
                    if phases[int(state[PHASE]), 0] == FULL:  # the coefficients that join in must settle too
                        state[AGE] = 0
        for j in range(na - 1, -1, -1):
            phi[j] = phi[j - 1] if j else -output

        poles, zeros, out = 1.0, 0.0, y[k, shown:]
        for i in range(shown):
            y[k, i] = theta[i]
            poles, zeros = (poles + theta[i], zeros) if i < na else (poles, zeros + theta[i])
        out[RESONANCE], out[DAMPING] = _resonance(theta[0], theta[1], settings[RATE]) if na == 2 else (np.nan, np.nan)
        out[ERROR], out[DC_GAIN] = error, zeros / poles
        out[CONSTANT_TERM] = theta[-1] + poles * state[OUTPUT_LEVEL] - zeros * state[INPUT_LEVEL] if shown < n else 0.0
        out[SETTLED] = (
            state[AGE] >= SETTLING * shown
            and evidence.holds
            and are_touched(P, int(state[SIZE]), settings[G])
            and (na != 2 or np.isfinite(out[RESONANCE]))
        )
        out[EXCITE], out[CHANGED] = phases[int(state[PHASE]), 0] != HOLD, changed
