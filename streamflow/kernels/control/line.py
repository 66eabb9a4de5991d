"""Filters that follow the line voltage, through sags and outages. `turn` is the line's nominal angle a sample."""

import numpy as np

from streamflow.kernels.filters.scalar import correct, predict_covariance, variance, variance_along
from streamflow.kernels.jit import inline, routine
from streamflow.kernels.stepping.fields import Fields

INITIAL_STATE = {
    "count": -1,  # samples since the last zero crossing, and negative before one
    "sign": 0.0,  # of this half cycle
    "last": 0.0,  # the last sample's sign
    "strikes": 0,  # half cycles in a row of a wrong length
    "length": 0.0,  # the last half cycle's, as a share of the nominal one
    "present": False,  # whether there is a line
    "locked": False,  # whether it is being followed
    "usual": 0.0,  # the peak, over about a second of lock
    "locked_for": 0,
    "drift": 0.0,  # the line's angle a sample, beyond `turn`
    "locked_drift": 0.0,
    "power": 0.0,  # the running mean square of the innovations
    "weak": 0,  # samples for which they have been as large as the line
    "crest": 0.0,  # sums over the middle of a half cycle: of the rectified line, of its sign, and of 1
    "signs": 0.0,
    "summed": 0,
    **dict.fromkeys(("missing", "absent", "sagging"), 0),  # counts, for the caller to collect
}
# The states of the filter on the rectified line, and of the one on the line itself.
PEAK, THETA = RECTIFIED = (0, 1)
SINE, COSINE, OFFSET = ALTERNATING = (0, 1, 2)
WRONG_FREQUENCY = 1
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
def _cross_zero(state: Fields, turn: float) -> bool:
    """Whether the half cycle that ends here had the right length."""
    timed = state.count >= 0 and state.present
    state.length = state.count * turn / np.pi if timed else 1.0
    wrong = abs(state.length - 1) > LENGTH_TOLERANCE + turn / np.pi
    state.strikes, state.count = state.strikes + 1 if wrong else 0, 0
    return timed and not wrong


@inline
def _write(state: Fields, turn: float, peak: float, std: float, angle: float, crossing: bool, y: Fields) -> None:
    sag = peak < SAGGED * state.usual
    if state.locked and (state.locked_for * turn < 20 or abs(peak - state.usual) < (1 - SAGGED) * state.usual):
        state.locked_for = min(state.locked_for + 1, int(USUAL_CYCLES * 2 * np.pi / turn))
        state.usual += (peak - state.usual) / state.locked_for
    elif state.locked:  # a sag or a swell becomes the usual level only if it lasts
        state.usual += (peak - state.usual) * turn / (2 * np.pi * LASTING_CYCLES)
    y.peak, y.peak_std, y.angle, y.voltage = peak, std, angle, peak * np.sin(angle)
    y.crossing, y.locked, y.sag = crossing, state.locked, sag
    state.sagging += sag


@inline
def _write_nothing(state: Fields, y: Fields) -> None:
    y.peak = y.peak_std = y.angle = y.voltage = np.nan
    y.crossing, y.locked, y.sag = False, False, state.usual > 0
    state.absent += 1


@inline
def _look_for_the_line(state: Fields, share: float, z: float, sign: float, noise: float) -> float:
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


@inline
def _restart_theta(kf: Fields, turn: float, peak_variance: float) -> None:
    """The crossing lay somewhere within the last sample. With their errors independent, D holds the two variances."""
    kf.x[THETA], kf.U[PEAK, THETA], kf.D[PEAK] = turn / 2, 0.0, peak_variance


@inline
def _follow_polarity(tuning: Fields, state: Fields, u: Fields) -> tuple[float, bool]:
    """Count the samples of the half cycle, and begin a new one at a change of polarity.

    Returns the share of the old one that has gone by, and whether it ends here.
    """
    kf, x, turn, noise = state.filter, state.filter.x, tuning.turn, np.sqrt(tuning.R)
    sign = state.last if np.isnan(u.polarity) else 1.0 if u.polarity > 0 else -1.0
    state.count += state.count >= 0
    share = state.count * turn / np.pi
    crossing = sign * state.last < 0 and not 0 <= share < BLANKING
    state.last = sign
    seen = _look_for_the_line(state, 0.0 if crossing else share, u.voltage, sign, noise)
    if state.present and abs(seen - x[PEAK]) > JUMPED * abs(x[PEAK]) + noise:  # or theta would explain the jump
        x[PEAK] = seen
        _restart_theta(kf, turn, tuning.first_variance)
    if crossing:
        _restart_theta(kf, turn, variance(kf, PEAK))
        state.locked, kf.D[THETA] = _cross_zero(state, turn), turn * turn / 12
    if crossing or 0.4 < share < 0.6:
        state.sign = sign
    return share, crossing


@routine
def track_rectified(tuning: Fields, state: Fields, u: Fields, y: Fields) -> int:
    """An EKF on voltage = peak*sin(count*turn + theta), with the count restarted at each change of polarity."""
    kf, x, turn = state.filter, state.filter.x, tuning.turn
    share, crossing = _follow_polarity(tuning, state, u)
    if state.strikes >= MOST_STRIKES:
        return WRONG_FREQUENCY
    if state.count < 0 or not state.present:
        _write_nothing(state, y)
        return 0
    predict_covariance(RECTIFIED, kf)
    angle = state.count * turn + x[THETA]
    if np.isfinite(u.voltage) and share < 1.25:  # later than that, the line is out and its zeros say nothing
        jacobian = np.sin(angle), x[PEAK] * np.cos(angle)
        correct(kf, jacobian, u.voltage - x[PEAK] * np.sin(angle), tuning.R)
    else:
        state.missing += 1
    angle = state.count * turn + x[THETA] + (np.pi if state.sign < 0 else 0.0)
    _write(state, turn, x[PEAK], np.sqrt(variance(kf, PEAK)), angle, crossing, y)
    return 0


@inline
def _rotate(kf: Fields, angle: float) -> None:
    x, F, c, s = kf.x, kf.F, np.cos(angle), np.sin(angle)
    x[SINE], x[COSINE] = c * x[SINE] + s * x[COSINE], c * x[COSINE] - s * x[SINE]
    F[SINE, SINE], F[SINE, COSINE], F[COSINE, SINE], F[COSINE, COSINE] = c, s, -s, c
    predict_covariance(ALTERNATING, kf)


@inline
def _follow_frequency(state: Fields, turn: float, peak: float, phase_error: float, unsure: bool) -> None:
    """Say whether there is a line, which is while its peak stands clear of the innovations. The `phase_error`, by
    which the correction has turned the phasor, then slowly moves the frequency."""
    pace, stray = turn / (2 * np.pi), np.sqrt(state.power) + 1e-9 * abs(state.filter.x[OFFSET])
    # A sag upsets the filter for under a cycle, and must not pass for an outage.
    state.weak = state.weak + 1 if peak <= 2 * stray else 0
    known = state.locked_for * pace > 3  # a line that has been followed for some cycles
    state.present = state.weak * pace < (1.0 if known else pace) and not _is_unsure(state.filter, pace)
    state.locked = state.present and peak > 2 * CLEAR * stray
    if peak > 0.7 * stray and not unsure and not (known and state.weak):
        state.drift = min(max(state.drift + phase_error * pace / 4, -turn / 4), turn / 4)
    if state.locked:
        state.locked_drift += (state.drift - state.locked_drift) * pace / 4
    if not state.present:
        state.drift, state.count, state.strikes = state.locked_drift if known else state.drift, -1, 0


@inline
def _is_unsure(kf: Fields, pace: float) -> bool:
    """Whether under about half a cycle has been seen."""
    return not variance(kf, SINE) + variance(kf, COSINE) <= 16 * pace


@routine
def track_alternating(tuning: Fields, state: Fields, u: Fields, y: Fields) -> int:
    """The same outputs from the line itself: voltage = x[SINE] + x[OFFSET], with x = (peak*sin, peak*cos, offset).

    In these states the filter is linear, so it needs no first guess and no zero crossing. It remembers about one
    cycle, at any scale; P is in units of R.
    """
    kf, x, turn, pace = state.filter, state.filter.x, tuning.turn, tuning.turn / (2 * np.pi)
    _rotate(kf, turn + state.drift)
    sine, cosine, unsure = x[SINE], x[COSINE], _is_unsure(kf, pace)
    if np.isfinite(u.voltage):
        error = u.voltage - x[SINE] - x[OFFSET]
        state.power += (error * error - state.power) * 4 * pace
        correct(kf, (1.0, 0.0, 1.0), error, 1.0)
    else:
        state.missing += 1
    state.count += state.count >= 0
    peak = np.hypot(x[SINE], x[COSINE])
    _follow_frequency(state, turn, peak, (x[SINE] * cosine - x[COSINE] * sine) / (peak * peak), unsure)
    if not state.present:
        _write_nothing(state, y)
        return 0
    sine, cosine, sign = x[SINE], x[COSINE], 1.0 if x[SINE] >= 0 else -1.0
    crossing = sign * state.last < 0 and not 0 <= state.count * turn / np.pi < BLANKING / 2
    state.last = sign
    if crossing:
        _cross_zero(state, turn)
        state.strikes *= state.locked  # a phasor that is still turning to a new phase has no say
    if state.strikes >= MOST_STRIKES:
        return WRONG_FREQUENCY
    std = np.sqrt(tuning.R * variance_along(kf, (sine / peak, cosine / peak, 0.0)))
    _write(state, turn, peak, std, np.arctan2(sine, cosine) % (2 * np.pi), crossing, y)
    return 0
