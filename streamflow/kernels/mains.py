"""Filters that follow the line voltage and the bus ripple of a PFC stage. `turn` is the line's angle a sample."""

import numpy as np

from streamflow.kernels.jit import Array, inline, kernel

# The entries of a line filter's `state`. COUNT is the samples since the last zero crossing, and negative before one.
COUNT, SIGN, LAST, STRIKES, MISSING, LENGTH, DRIFT = range(7)
# A change of polarity within this share of a half cycle from the last is chatter.
BLANKING = 0.8
# This many half cycles in a row that are this far from their nominal length mean a wrong frequency.
MOST_STRIKES, LENGTH_TOLERANCE = 6, 0.08


@inline
def correct(x: Array, P: Array, H: tuple[float, ...], error: float, R: float, cross: Array) -> None:
    """One scalar measurement: K = P H'/(H P H' + R), x += K error, P -= K H P."""
    variance = R
    for i in range(len(H)):
        cross[i] = 0.0
        for j in range(len(H)):
            cross[i] += P[i, j] * H[j]
        variance += H[i] * cross[i]
    for i in range(len(H)):
        x[i] += cross[i] * error / variance
        for j in range(len(H)):
            P[i, j] -= cross[i] * cross[j] / variance


@inline
def _cross_zero(state: Array, turn: float) -> None:
    if state[COUNT] >= 0:
        state[LENGTH] = state[COUNT] * turn / np.pi
        state[STRIKES] = state[STRIKES] + 1 if abs(state[LENGTH] - 1) > LENGTH_TOLERANCE + turn / np.pi else 0
    state[COUNT] = 0


@kernel
def track_rectified(turn: float, drift: float, R: float, x: Array, P: Array, state: Array, u: Array, y: Array) -> int:
    """EKF1: x = (peak, theta) and z = peak*sin(k*turn + theta), with k restarted at each change of polarity.

    Rows of u = (z, polarity); y = (peak, its std, angle, line voltage, crossing). Stops at a wrong frequency.
    """
    cross, restart = np.empty(2), turn * turn / 12
    for k in range(len(u)):
        sign = state[LAST] if np.isnan(u[k, 1]) else 1.0 if u[k, 1] > 0 else -1.0
        state[COUNT] += state[COUNT] >= 0
        share = state[COUNT] * turn / np.pi
        crossing = sign * state[LAST] < 0 and not 0 <= share < BLANKING
        state[LAST] = sign
        if crossing:
            _cross_zero(state, turn)
            x[1], P[1, 1], P[0, 1], P[1, 0] = turn / 2, restart, 0.0, 0.0
        if crossing or 0.4 < share < 0.6:
            state[SIGN] = sign
        if state[STRIKES] >= MOST_STRIKES:
            return k
        if state[COUNT] < 0:
            y[k, :4], y[k, 4] = np.nan, 0.0
            continue
        P[0, 0] += drift
        P[1, 1] += restart / 12
        angle = state[COUNT] * turn + x[1]
        if np.isfinite(u[k, 0]) and share < 1.25:  # later than that, the line is out and its zeros say nothing
            correct(x, P, (np.sin(angle), x[0] * np.cos(angle)), u[k, 0] - x[0] * np.sin(angle), R, cross)
        else:
            state[MISSING] += 1
        angle = state[COUNT] * turn + x[1] + (np.pi if state[SIGN] < 0 else 0.0)
        y[k, 0], y[k, 1], y[k, 2], y[k, 3], y[k, 4] = x[0], np.sqrt(P[0, 0]), angle, x[0] * np.sin(angle), crossing
    return len(u)


@kernel
def track_alternating(turn: float, R: float, x: Array, P: Array, state: Array, u: Array, y: Array) -> int:
    """The same outputs from the line itself: z = x[0] + x[2], with x = (peak*sin, peak*cos, offset).

    In these states the filter is linear, so it needs no first guess and no zero crossing. It remembers about one
    cycle, at any scale; P is in units of R. The corrections to its angle slowly pull its frequency.
    """
    cross, pace = np.empty(3), turn / (2 * np.pi)
    for k in range(len(u)):
        c, s = np.cos(turn + state[DRIFT]), np.sin(turn + state[DRIFT])
        x[0], x[1] = c * x[0] + s * x[1], c * x[1] - s * x[0]
        for j in range(3):
            P[0, j], P[1, j] = c * P[0, j] + s * P[1, j], c * P[1, j] - s * P[0, j]
        for i in range(3):
            P[i, 0], P[i, 1] = c * P[i, 0] + s * P[i, 1], c * P[i, 1] - s * P[i, 0]
            P[i, i] += 2 * pace * pace if i < 2 else pace * pace / 16
        P[1, 0], before = P[0, 1], (x[0], x[1])
        if np.isfinite(u[k, 0]):
            correct(x, P, (1.0, 0.0, 1.0), u[k, 0] - x[0] - x[2], 1.0, cross)
        else:
            state[MISSING] += 1
        peak = np.hypot(x[0], x[1])
        state[COUNT] += state[COUNT] >= 0
        if P[0, 0] + P[1, 1] > 16 * pace or peak == 0:  # under about half a cycle has been seen
            y[k, :4], y[k, 4] = np.nan, 0.0
            continue
        pulled = (x[0] * before[1] - x[1] * before[0]) / (peak * peak)
        state[DRIFT] = min(max(state[DRIFT] + pulled * pace / 4, -turn / 4), turn / 4)
        sign = 1.0 if x[0] >= 0 else -1.0
        crossing = sign * state[LAST] < 0 and not 0 <= state[COUNT] * turn / np.pi < BLANKING / 2
        state[LAST] = sign
        if crossing:
            _cross_zero(state, turn)
        if state[STRIKES] >= MOST_STRIKES:
            return k
        variance = (x[0] * x[0] * P[0, 0] + 2 * x[0] * x[1] * P[0, 1] + x[1] * x[1] * P[1, 1]) / (peak * peak)
        y[k, 0], y[k, 1], y[k, 2] = peak, np.sqrt(R * variance), np.arctan2(x[0], x[1]) % (2 * np.pi)
        y[k, 3], y[k, 4] = x[0], crossing
    return len(u)


@kernel
def track_bus(Q: Array, R: float, x: Array, P: Array, u: Array, y: Array) -> int:
    """EKF2: x = (ripple, phi, level) and z = level - ripple*sin(2*angle + phi). The first z sets the level.

    Rows of u = (z, angle); y = (x, the std of each). Returns the number of missing measurements.
    """
    cross, missing = np.empty(3), 0
    for k in range(len(u)):
        usable = np.isfinite(u[k, 0] + u[k, 1])
        if np.isnan(x[2]) and usable:
            x[2] = u[k, 0]
        if np.isnan(x[2]):
            y[k] = np.nan
            continue
        for i in range(3):
            for j in range(3):
                P[i, j] += Q[i, j]
        if usable:
            sine, cosine = np.sin(2 * u[k, 1] + x[1]), np.cos(2 * u[k, 1] + x[1])
            correct(x, P, (-sine, -x[0] * cosine, 1.0), u[k, 0] - x[2] + x[0] * sine, R, cross)
            x[0], x[1] = max(x[0], 0.0), min(max(x[1], -1.0), 1.0)
        missing += not usable
        for i in range(3):
            y[k, i], y[k, 3 + i] = x[i], np.sqrt(P[i, i])
    return missing


@kernel
def ripple_current(admittance: complex, impedance: complex, u: Array, y: Array) -> None:
    """Rows of u = (line peak V, angle, bus ripple, phi, level); y = (the current, its peak, its lead).

    The power that pulses into the bus has the phasor S = 2*level*admittance*ripple*exp(j phi), and S = (V - Z I) I.
    """
    for k in range(len(u)):
        pulse = 2 * u[k, 4] * u[k, 2] * admittance * np.exp(1j * u[k, 3])
        current = 2 * pulse / (u[k, 0] + np.sqrt(u[k, 0] ** 2 - 4 * impedance * pulse) + 1e-300)
        lead = np.arctan2(current.imag, current.real)
        y[k, 0], y[k, 1], y[k, 2] = abs(current) * np.sin(u[k, 1] + lead), abs(current), lead
