"""The self-tuned Kalman filter on y(k) = phi' theta, updating all of theta or a part of it."""

import numpy as np

from streamflow.arrays import Floats, Integers
from streamflow.kernels.control.evidence import are_determined, are_touched, note
from streamflow.kernels.jit import REORDER, fill, inline, push, routine
from streamflow.kernels.stepping.fields import Fields

# What a phase of the schedule updates.
FULL, M_MAX, M_MIN, HOLD = range(4)
PHASE = np.dtype([("kind", int), ("samples", int)])
# After a restart, this many updates for each parameter come before the estimate counts as settled.
SETTLING = 10
ERROR_MEMORY = 200


@routine(fastmath=REORDER)
def prediction_error(theta: Floats, phi: Floats, y: float) -> float:
    for i in range(len(theta)):
        y -= phi[i] * theta[i]
    return y


@routine(fastmath=REORDER)
def update(
    theta: Floats, phi: Floats, chosen: Integers, size: int, P: Floats, r: float, error: float, work: Floats
) -> None:
    """Update the parameters chosen[:size], whose covariance is P[:size, :size].

    K = P phi/(r + phi' P phi),  theta += K e,  P = (I - K phi') P + diag((K e)^2)

    P is kept whole, not in the factors that `absorb` takes: adding a diagonal to factors takes size^3 operations, and
    the method exists to need few.
    """
    regressors, cross = work[0], work[1]
    for a in range(size):
        regressors[a] = phi[chosen[a]]
    variance = r
    for a in range(size):
        total = 0.0
        for b in range(size):
            total += P[a, b] * regressors[b]
        cross[a] = total
        variance += regressors[a] * total
    inverse = 1 / variance
    for a in range(size):
        gain = cross[a] * inverse
        for b in range(size):
            P[a, b] -= gain * cross[b]
        step = gain * error
        theta[chosen[a]] += step
        P[a, a] += step * step


@inline
def _weakest_and_strongest(phi: Floats, sign: float, order: Integers, size: int) -> tuple[int, int, bool]:
    """The places in `order` of the least sign*|phi| within the set, and of the most outside it; and whether to swap."""
    weakest, strongest, least, most = 0, 0, np.inf, -np.inf
    for a in range(size if size < len(order) else 0):
        if sign * abs(phi[order[a]]) < least:
            weakest, least = a, sign * abs(phi[order[a]])
    for a in range(size, len(order)):
        if sign * abs(phi[order[a]]) > most:
            strongest, most = a, sign * abs(phi[order[a]])
    return weakest, strongest, most > least


@inline
def _choose(phi: Floats, sign: float, order: Integers, size: int, was: int, P: Floats, idle: Floats) -> None:
    """Put the `size` largest sign*|phi| first in `order`. A set that still holds costs one pass.

    If the set changes, cross-covariances are zeroed. `idle` keeps the variances of the parameters outside it.
    """
    weakest, strongest, swap = _weakest_and_strongest(phi, sign, order, size)
    if not swap and size == was:
        return
    for a in range(was):
        idle[order[a]] = P[a, a]
    while swap:
        order[weakest], order[strongest] = order[strongest], order[weakest]
        weakest, strongest, swap = _weakest_and_strongest(phi, sign, order, size)
    for a in range(size):
        for b in range(size):
            P[a, b] = idle[order[a]] if a == b else 0.0


@inline
def _resonance(a1: float, a2: float, rate: float) -> tuple[float, float]:
    """The natural frequency in Hz and the damping of the poles of z^2 + a1 z + a2."""
    discriminant = a1 * a1 / 4 - a2
    if discriminant < 0:
        decay, turn = -np.log(a2) / 2, np.arctan2(np.sqrt(-discriminant), -a1 / 2)
        natural = np.sqrt(decay * decay + turn * turn)
    else:
        slow, fast = -np.log(-a1 / 2 + np.sqrt(discriminant)), -np.log(-a1 / 2 - np.sqrt(discriminant))
        decay, natural = (slow + fast) / 2, np.sqrt(slow * fast)
    return natural * rate / (2 * np.pi), decay / natural


@routine(allocates=True)
def dominant_resonance(model: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """After `identify`, for na > 2: the resonance of the slowest complex pair of poles, or else of the two slowest.

    Finding the poles costs hundreds of updates, so it is done every 4*na^2 rows.
    """
    na, state.rows = model.na, state.rows + 1
    if state.rows % (4 * na * na) == 0 and np.isfinite(state.theta[:na]).all():
        companion = np.eye(na, k=-1).astype(np.complex128)
        companion[0] = -state.theta[:na]
        poles = np.linalg.eigvals(companion)
        ranked = poles[np.argsort(-np.abs(poles) - 1e3 * (np.abs(poles.imag) > 1e-7))]
        partner = np.conj(ranked[0]) if abs(ranked[0].imag) > 1e-7 else ranked[1]
        state.resonance, state.damping = _resonance(-(ranked[0] + partner).real, (ranked[0] * partner).real, model.rate)
    y.resonance, y.damping = state.resonance, state.damping
    y.settled *= np.isfinite(state.resonance)


@inline
def _prefiltered(raw: Floats, newest: float) -> float:
    """The mean of the last samples."""
    push(raw, newest)
    total = 0.0
    for j in range(len(raw) - 1, -1, -1):
        total += raw[j]
    return total / len(raw)


@inline
def _take_sample(model: Fields, state: Fields, u: Fields) -> float:
    """Put the delayed inputs into phi, and return the output. Both are prefiltered, and taken from their levels."""
    finite = np.isfinite(u.output) and np.isfinite(u.input)
    if finite and np.isnan(state.output_level):
        state.output_level, state.input_level = u.output, u.input
    push(state.inputs, _prefiltered(state.raw_inputs, u.input) - state.input_level)
    for j in range(model.nb):
        state.phi[model.na + j] = state.inputs[model.delay + j]
    state.unbroken = state.unbroken + 1 if finite else 0
    state.missing += not finite
    return float(_prefiltered(state.raw_outputs, u.output) - state.output_level)


@inline
def _plant_changed(model: Fields, state: Fields, output: float, error: float) -> bool:
    usual = max(np.sqrt(state.power), 1e-4 * abs(output + state.output_level))
    return bool(state.updates >= 2 * SETTLING * len(state.theta) and abs(error) > model.threshold * usual)


@inline
def _restart(model: Fields, state: Fields) -> None:
    """This sample is the first to show the change, and the next ones still reach back before it."""
    state.unbroken = state.updates = state.elapsed = state.size = 0
    state.phase, state.changes = model.resume, state.changes + 1
    state.evidence.seen, state.evidence.holds = 0, True
    fill(state.idle, model.g)


@inline
def _learn(model: Fields, state: Fields, kind: int, output: float, error: float) -> None:
    """Update the coefficients that this kind of phase chooses, and the usual size of the error."""
    n, evidence = len(state.theta), state.evidence
    size = n if kind == FULL else model.partial
    _choose(state.phi, -1.0 if kind == M_MIN else 1.0, state.order, size, state.size, state.P, state.idle)
    update(state.theta, state.phi, state.order, size, state.P, model.r, error, state.work)
    state.size, state.updates = size, state.updates + 1
    if kind == FULL and state.updates > SETTLING * (model.na + model.nb) // 2:  # the first errors are those of a guess
        note(evidence, output, state.phi, model.na, error)
        evidence.holds = are_determined(evidence, state.theta, state.order, model.na, model.nb, state.P, model.r)
    if state.updates > SETTLING * n:
        state.power += (error**2 - state.power) / min(state.updates - SETTLING * n, ERROR_MEMORY)


@inline
def _follow_schedule(model: Fields, state: Fields) -> None:
    state.elapsed += 1
    if state.elapsed == model.phases[state.phase].samples:
        state.elapsed, state.phase = 0, state.phase + 1 if state.phase + 1 < len(model.phases) else model.repeat
        if model.phases[state.phase].kind == FULL:  # the coefficients that join in must settle too
            state.updates = 0


@inline
def _write(model: Fields, state: Fields, y: Fields) -> None:
    theta, at_dc_below, at_dc_above = state.theta, 1.0, 0.0  # of the transfer function's fraction
    for i in range(model.na):
        y.a[i], at_dc_below = theta[i], at_dc_below + theta[i]
    for i in range(model.nb):
        y.b[i], at_dc_above = theta[model.na + i], at_dc_above + theta[model.na + i]
    y.dc_gain = at_dc_above / at_dc_below
    y.resonance, y.damping = _resonance(theta[0], theta[1], model.rate) if model.na == 2 else (np.nan, np.nan)
    y.constant_term = 0.0
    if model.constant:
        y.constant_term = theta[-1] + at_dc_below * state.output_level - at_dc_above * state.input_level
    y.excite = model.phases[state.phase].kind != HOLD
    y.settled = (
        state.updates >= SETTLING * (model.na + model.nb)
        and state.evidence.holds
        and are_touched(state.P, state.size, model.g)
        and (model.na != 2 or np.isfinite(y.resonance))
    )


@routine
def identify(model: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """output = phi' theta, with phi = (minus the last outputs, the delayed inputs, 1) and theta = (a, b, constant)."""
    output = _take_sample(model, state, u)
    y.error, y.changed = np.nan, False
    if state.unbroken > model.straddling:
        y.error, kind = prediction_error(state.theta, state.phi, output), model.phases[state.phase].kind
        if _plant_changed(model, state, output, y.error):
            _restart(model, state)
            y.changed = True
        else:
            if kind != HOLD:
                _learn(model, state, kind, output, y.error)
            _follow_schedule(model, state)
    push(state.phi[: model.na], -output)
    _write(model, state, y)
