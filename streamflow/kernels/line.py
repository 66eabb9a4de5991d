"""Filters that follow the line voltage, through sags and outages. `turn` is the line's nominal angle a sample."""

import numpy as np

from streamflow.kernels.jit import Array, Record, inline, kernel
from streamflow.kernels.mains import correct

STATE = np.dtype(
    [
        ("count", int),  # samples since the last zero crossing, and negative before one
        ("sign", float),  # of this half cycle
        ("last", float),  # the last sample's sign
        ("strikes", int),  # half cycles in a row of a wrong length
        ("length", float),  # the last half cycle's, as a share of the nominal one
        ("present", bool),  # whether there is a line
        ("locked", bool),  # whether it is being followed
        ("usual", float),  # the peak, over about a second of lock
        ("locked_for", int),
        ("drift", float),  # the line's angle a sample, beyond `turn`
        ("locked_drift", float),
        ("power", float),  # the running mean square of the innovations
        ("weak", int),  # samples for which they have been as large as the line
        ("crest", float),  # sums over the middle of a half cycle: of the rectified line, of its sign, and of 1
        ("signs", float),
        ("summed", int),
        ("missing", int),  # these are counts, for the caller to collect
        ("absent", int),
        ("sagging", int),
    ],
    align=True,
)
PEAK, PEAK_STD, ANGLE, VOLTAGE, CROSSING, LOCKED, SAG = range(7)
# A change of polarity within this share of a half cycle from the last is chatter.
BLANKING = 0.8
# This many half cycles in a row that are this far from their nominal length mean a wrong frequency.
MOST_STRIKES, LENGTH_TOLERANCE = 6, 0.08
# A peak under this share of the usual one is a sag. What is usual follows the peak over so many cycles,
# or while it is that far off over the last number.
SAGGED, USUAL_CYCLES, LASTING_CYCLES = 0.9, 50, 3000
# A line stands this many times over the noise.
CLEAR = 3.0
# The mean of a sine from 0.3 to 0.6 of its half cycle; and the share by which a peak that has jumped differs.
MIDDLE, JUMPED = 0.9516, 0.1


@inline
def _cross_zero(state: Record, turn: float) -> bool:
    """Whether the half cycle that ends here had the right length."""
    timed = state.count >= 0 and state.present
    state.length = state.count * turn / np.pi if timed else 1.0
    wrong = abs(state.length - 1) > LENGTH_TOLERANCE + turn / np.pi
    state.strikes, state.count = state.strikes + 1 if wrong else 0, 0
    return timed and not wrong


@inline
def _write(state: Record, turn: float, peak: float, std: float, angle: float, crossing: bool, out: Array) -> None:
    sag = peak < SAGGED * state.usual
    if state.locked and (state.locked_for * turn < 20 or abs(peak - state.usual) < (1 - SAGGED) * state.usual):
        state.locked_for = min(state.locked_for + 1, int(USUAL_CYCLES * 2 * np.pi / turn))
        state.usual += (peak - state.usual) / state.locked_for
    elif state.locked:  # a sag or a swell becomes the usual level only if it lasts
        state.usual += (peak - state.usual) * turn / (2 * np.pi * LASTING_CYCLES)
    out[PEAK], out[PEAK_STD], out[ANGLE], out[VOLTAGE] = peak, std, angle, peak * np.sin(angle)
    out[CROSSING], out[LOCKED], out[SAG] = crossing, state.locked, sag
    state.sagging += sag


@inline
def _write_nothing(state: Record, out: Array) -> None:
    out[PEAK] = out[PEAK_STD] = out[ANGLE] = out[VOLTAGE] = np.nan
    out[CROSSING], out[LOCKED], out[SAG] = 0.0, 0.0, state.usual > 0
    state.absent += 1


@inline
def _look_for_the_line(state: Record, share: float, z: float, sign: float, noise: float) -> float:
    """In the middle of a half cycle, a line is well over the noise and keeps its sign. Noise does neither.

    Just after that middle, this gives the peak that it showed; and otherwise NaN.
    """
    seen = np.nan
    if 0.3 < share <= 0.6 and np.isfinite(z):
        state.crest, state.signs, state.summed = state.crest + abs(z), state.signs + sign, state.summed + 1
    elif share > 0.6 and state.summed:
        state.present = state.crest > CLEAR * noise * state.summed and abs(state.signs) > state.summed / 2
        seen = state.crest / state.summed / MIDDLE
        state.crest, state.signs, state.summed = 0.0, 0.0, 0
    elif not state.usual and share <= 0.3 and abs(z) > 2 * CLEAR * noise:  # a first lock need not wait for the middle
        state.present = True
    state.present &= share < 2.5
    state.locked &= state.present and share < 1.25
    return seen


@kernel
def track_rectified(
    turn: float, drift: float, R: float, wide: float, x: Array, P: Array, all_state: Array, u: Array, y: Array
) -> int:
    """EKF1: x = (peak, theta) and z = peak*sin(k*turn + theta), with k restarted at each change of polarity.

    Rows of u = (z, polarity). `wide` is the variance of a first guess of the peak. Stops at a wrong frequency.
    """
    state, cross, restart = all_state[0], np.empty(2), turn * turn / 12
    for k in range(len(u)):
        sign = state.last if np.isnan(u[k, 1]) else 1.0 if u[k, 1] > 0 else -1.0
        state.count += state.count >= 0
        share = state.count * turn / np.pi
        crossing = sign * state.last < 0 and not 0 <= share < BLANKING
        state.last = sign
        seen = _look_for_the_line(state, 0.0 if crossing else share, u[k, 0], sign, np.sqrt(R))
        if state.present and abs(seen - x[0]) > JUMPED * abs(x[0]) + np.sqrt(R):  # or theta would explain the jump
            x[0], x[1], P[0, 0], P[0, 1], P[1, 0] = seen, turn / 2, wide, 0.0, 0.0
        if crossing:
            state.locked = _cross_zero(state, turn)
            x[1], P[1, 1], P[0, 1], P[1, 0] = turn / 2, restart, 0.0, 0.0
        if crossing or 0.4 < share < 0.6:
            state.sign = sign
        if state.strikes >= MOST_STRIKES:
            return k
        if state.count < 0 or not state.present:
            _write_nothing(state, y[k])
            continue
        P[0, 0] += drift
        P[1, 1] += restart / 12
        angle = state.count * turn + x[1]
        if np.isfinite(u[k, 0]) and share < 1.25:  # later than that, the line is out and its zeros say nothing
            correct(x, P, (np.sin(angle), x[0] * np.cos(angle)), u[k, 0] - x[0] * np.sin(angle), R, cross)
        else:
            state.missing += 1
        angle = state.count * turn + x[1] + (np.pi if state.sign < 0 else 0.0)
        _write(state, turn, x[0], np.sqrt(P[0, 0]), angle, crossing, y[k])
    return len(u)


@inline
def _rotate(angle: float, pace: float, x: Array, P: Array) -> None:
    c, s = np.cos(angle), np.sin(angle)
    x[0], x[1] = c * x[0] + s * x[1], c * x[1] - s * x[0]
    for j in range(3):
        P[0, j], P[1, j] = c * P[0, j] + s * P[1, j], c * P[1, j] - s * P[0, j]
    for i in range(3):
        P[i, 0], P[i, 1] = c * P[i, 0] + s * P[i, 1], c * P[i, 1] - s * P[i, 0]
        P[i, i] += 2 * pace * pace if i < 2 else pace * pace / 16
    P[1, 0] = P[0, 1]


@kernel
def track_alternating(turn: float, R: float, x: Array, P: Array, all_state: Array, u: Array, y: Array) -> int:
    """The same outputs from the line itself: z = x[0] + x[2], with x = (peak*sin, peak*cos, offset).

    In these states the filter is linear, so it needs no first guess and no zero crossing. It remembers about one
    cycle, at any scale; P is in units of R. The corrections to its angle slowly pull its frequency. There is a line
    while the peak stands clear of the innovations.
    """
    state, cross, pace = all_state[0], np.empty(3), turn / (2 * np.pi)
    for k in range(len(u)):
        _rotate(turn + state.drift, pace, x, P)
        before, unsure = (x[0], x[1]), P[0, 0] + P[1, 1] > 16 * pace  # under about half a cycle has been seen
        if np.isfinite(u[k, 0]):
            error = u[k, 0] - x[0] - x[2]
            state.power += (error * error - state.power) * 4 * pace
            correct(x, P, (1.0, 0.0, 1.0), error, 1.0, cross)
        else:
            state.missing += 1
        peak, stray = np.hypot(x[0], x[1]), np.sqrt(state.power) + 1e-9 * abs(x[2])
        state.count += state.count >= 0
        # A sag upsets the filter for under a cycle, and must not pass for an outage.
        state.weak = state.weak + 1 if peak <= 2 * stray else 0
        known = state.locked_for * pace > 3  # a line that has been followed for some cycles
        state.present = state.weak * pace < (1.0 if known else pace) and P[0, 0] + P[1, 1] <= 16 * pace
        state.locked = state.present and peak > 2 * CLEAR * stray
        if peak > 0.7 * stray and not unsure and not (known and state.weak):
            pulled = (x[0] * before[1] - x[1] * before[0]) / (peak * peak)
            state.drift = min(max(state.drift + pulled * pace / 4, -turn / 4), turn / 4)
        if state.locked:
            state.locked_drift += (state.drift - state.locked_drift) * pace / 4
        if not state.present:
            state.drift, state.count, state.strikes = state.locked_drift if known else state.drift, -1, 0
            _write_nothing(state, y[k])
            continue
        sign = 1.0 if x[0] >= 0 else -1.0
        crossing = sign * state.last < 0 and not 0 <= state.count * turn / np.pi < BLANKING / 2
        state.last = sign
        if crossing:
            _cross_zero(state, turn)
            state.strikes *= state.locked  # a phasor that is still turning to a new phase has no say
        if state.strikes >= MOST_STRIKES:
            return k
        variance = (x[0] * x[0] * P[0, 0] + 2 * x[0] * x[1] * P[0, 1] + x[1] * x[1] * P[1, 1]) / (peak * peak)
        _write(state, turn, peak, np.sqrt(R * variance), np.arctan2(x[0], x[1]) % (2 * np.pi), crossing, y[k])
    return len(u)
