"""An extended Kalman filter on a switched circuit, with its covariance in factors: P = U diag(D) U'.

With the map (x', y) = f(x, supply, duty) of `linearised.py`, all that is uncertain in a row is

    w = (x, the supply's error, the duty's error, the load's change)        (x', y) = f + J (w - its mean)

Each reading is a measurement of w (Bierman's update), and then P' = J cov(w) J' + Q (Thornton's). The exported
tracking.c follows this file function by function.
"""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Floats, Integers
from streamflow.kernels.converter.linearised import linearise
from streamflow.kernels.filters.factored import absorb, orthogonalise, variance_of
from streamflow.kernels.jit import fill, inline, keep_small, push, routine
from streamflow.kernels.stepping.fields import Fields

# The duties of this many rows are kept, which bounds the delay.
HISTORY = 5
SETTINGS = np.dtype(
    [
        ("periods", int),  # in a row
        ("delay", float),  # of the duty, in rows
        ("duty_gain", float),
        ("duty_offset", float),
        ("duty_noise", float),  # rms
        ("timing", float),  # the variance of the time at which a change of the duty acts, in rows squared
        ("supply", float),  # where it is not measured
        ("measures_supply", bool),
        ("tracks_load", bool),
        ("nis_limit", float),  # of the NIS over the short window
        ("senses_load", bool),  # the first sensor is the voltage across the load
        ("load_exponent", float),  # between its changes, the load's conductance goes as that voltage to minus this
        ("load_slew", float),  # see `Tuning`
        ("joining", float),  # the least error that joining a regulated board leaves, as a share; or 0
        ("tapped", bool),  # the measured voltages are single samples,
        ("phase", float),  # at phase + lead*duty of the period
        ("lead", float),
    ],
    align=True,
)
# What is remembered of each sensor, and last of the supply's.
SENSOR = np.dtype(
    [
        ("variance", float),  # of its noise
        ("innovation", float),  # the last, normalised
        ("reading", float),  # the last
        ("change", float),  # that led to it
        ("bend", float),  # by which that differed from the one before
        ("resolution", float),  # the least change so far
        ("jitter", float),  # the share of the rows in which its bend turned by more than a flicker of that
        ("repeats", int),  # rows for which it has not changed
        ("stuck", bool),
    ],
    align=True,
)
COUNTS = ("missing", "stuck", "steps", "misfits", "restarts")


class Prior(NamedTuple):
    """What the filter knows before any data."""

    steady: Floats
    """For evenly spaced duties from 0 to 1: the periodic steady state, and how it moves with a relative change of the
    supply and of the load's conductance."""
    rest: Floats
    """The states before switching starts, and then the first measured output, for each volt of the supply."""
    sizes: Floats
    """The usual size of each state, then the spread of each tracked change, then the usual size of each output."""
    process_noise: Floats
    """Each tracked change's variance a row."""
    limits: Floats
    """The least and the most of each tracked change."""
    anchors: Floats
    """The values that the changes are relative to."""
    measured: Integers
    """Which outputs are."""
    gains: Floats
    offsets: Floats
    """A reading is gain*output + offset."""


def new_state(known: int, outputs: int, sensors: int, products: int) -> dict[str, object]:
    """For so many states and tracked values, outputs, measured outputs, and terms of the `Ratios`."""
    joint, columns = known + outputs, known + 3
    vectors = dict(products=products, point=known + 2, joint=joint, nudged=joint, cross=columns, jumps=2)
    shapes = dict(**vectors, W=(known, columns + known), weights=columns + known)
    return dict(
        x=np.zeros(known),
        U=np.zeros((columns, columns)),  # with D: of w within a row, and of x alone between rows
        D=np.zeros(columns),
        J=np.zeros((joint, columns)),
        linearised_at=np.zeros(known + 2),
        sensors=np.zeros(sensors + 1, SENSOR),
        duties=np.zeros(HISTORY),  # newest first
        supply=0.0,
        mode=0,
        unsettled=0.0,  # the error that a start or a misfit may have left, rms, as a share
        first=0.0,  # the reading at the start
        voltage=0.0,  # the first sensor's output, as predicted for the last row
        trace=0,  # a checksum of the modes in the last row
        discontinuous=False,
        age=0,  # rows since the start
        is_first=True,  # no row has come since the last reset
        joined=False,  # after the converter had started
        hold_off=0,  # rows for which the estimate is still not trusted
        unseen=0,  # rows for which the duty and the supply have been missing
        last_step=0.0,  # the normalised innovation of the load's last step
        stepping=0,  # rows for which a step of the load is still being sized
        bias=0.0,  # the running mean of the first sensor's normalised innovation
        load_noise=0.0,  # the adaptive process noise of the load, as a share of its most
        short_nis=0.0,
        long_nis=0.0,
        counts=Fields(**dict.fromkeys(COUNTS, 0)),  # for the caller to collect
        workspace=Fields(**{name: np.zeros(shape) for name, shape in shapes.items()}),
    )


@routine
def _start(design: Fields, state: Fields, duty: float, supply: float, first: float) -> None:
    """Believe that the converter is just starting, if the `first` reading looks so; and else that it is somewhere
    about the steady state of this duty, at some load."""
    keep_small()
    settings, prior, tuning, states, known = (
        design.settings,
        design.prior,
        design.tuning,
        len(design.size) - 2,
        len(state.x),
    )
    near = tuning.at_rest * prior.sizes[known + prior.measured[0]]
    state.joined = not (abs(first) < near or abs(first - prior.rest[states] * supply) < near)
    emptied = abs(first) < near < abs(prior.rest[states] * supply)  # the supply has only just come on
    place = min(max(duty, 0.0), 0.999) * (len(prior.steady) - 1)
    below = int(place)
    for j in range(known):
        fill(state.U[j], 0.0)
        state.x[j], state.D[j] = 0.0, prior.sizes[j] ** 2
        if j < states and state.joined:
            for row, share in ((below, 1 + below - place), (below + 1, place - below)):
                steady = prior.steady[row]
                state.x[j] += share * (steady[0, j] + steady[1, j] * (supply / settings.supply - 1))
                state.U[j, states] += share * steady[2, j] * settings.tracks_load
            state.D[j] *= tuning.first_noise**2
        elif j < states:
            state.x[j] = prior.rest[j] * supply
            state.D[j] = (tuning.at_rest * prior.sizes[j] + emptied * abs(state.x[j])) ** 2
    for a in range(len(state.sensors)):
        size = prior.sizes[known + prior.measured[a]] if a < len(prior.measured) else settings.supply
        state.sensors[a].variance, state.sensors[a].innovation = (tuning.first_noise * size) ** 2, 0.0
    # At rest, the first duty may have acted in this row or only act in the next: the jump's variance allows for both.
    fill(state.duties, duty if state.joined else duty / 2)
    state.supply, state.first, state.mode, state.hold_off, state.unseen = supply, first, 0, tuning.hold_off, 0
    state.bias, state.load_noise, state.short_nis, state.long_nis, state.unsettled = 0.0, 1.0, 1.0, 1.0, 0.0
    state.last_step, state.stepping = 0.0, 0


@routine
def _is_stuck(tuning: Fields, sensors: Floats, a: int, reading: float, should_move: bool) -> bool:
    """Whether a reading stays the same although its noise, or the circuit, should move it. The load would otherwise be
    made to explain that."""
    keep_small()
    sensor = sensors[a]
    if not np.isfinite(reading):
        return False
    change = reading - sensor.reading
    if abs(change) > 0:
        sensor.resolution = min(sensor.resolution, abs(change))
    bend = change - sensor.change  # noise shows in this however fast the signal moves
    turned, sensor.bend = bend * sensor.bend < -8.5 * sensor.resolution**2, bend
    sensor.jitter += (turned - sensor.jitter) / tuning.noise_window
    sensor.reading, sensor.change, sensor.repeats = reading, change, sensor.repeats + 1 if change == 0 else 0
    is_sure = sensor.stuck or should_move or sensor.repeats * sensor.jitter > tuning.frozen
    sensor.stuck = sensor.repeats >= tuning.frozen and is_sure
    return bool(sensor.stuck)


@inline
def _open_row(design: Fields, state: Fields, supply: float) -> None:
    """Extend the covariance from x to w, and learn the supply's noise. A change may come at any time in a row."""
    settings, tuning, known, sensor = design.settings, design.tuning, len(state.x), state.sensors[-1]
    square = (supply - state.supply) ** 2 / 2
    usual = min(square, tuning.gate**2 * sensor.variance)
    if not state.unseen:
        sensor.variance += (usual - sensor.variance) / min(state.age + 3, tuning.noise_window)
    sensor.variance = max(sensor.variance, (0.1 * tuning.least_noise * settings.supply) ** 2)
    newest = int(settings.delay)
    jump = max(abs(state.duties[newest] - state.duties[newest + 1]), abs(state.duties[0] - state.duties[1]))
    state.workspace.jumps[0], state.workspace.jumps[1] = supply - state.supply, jump
    state.D[known] = sensor.variance + (square - usual) / 2
    state.D[known + 1] = settings.duty_noise**2 + settings.timing * jump**2
    state.D[known + 2] = 0.0
    for i in range(len(state.D)):
        for j in range(known, len(state.D)):
            state.U[i, j] = 0.0


@inline
def _join_board(design: Fields, state: Fields) -> None:
    """The start took one row's duty for the steady one. A regulator's jitters, which shows in its jumps, and a current
    that reverses moves it by the dead time. Its effect on a state adds up to 1/(1 - decay) times that in a row."""
    duty = state.workspace.jumps[1] / 2 + state.discontinuous * state.net.dead_time / state.net.period
    for j in range(len(design.size) - 2):
        share = duty * abs(state.J[j, len(state.x) + 1]) / (design.prior.sizes[j] * (1 - design.decay))
        state.unsettled = max(state.unsettled, min(max(share, design.settings.joining), design.tuning.gate))


@inline
def _ignore_stillness(design: Fields, state: Fields) -> None:
    """A component shows only while the converter moves. In stillness its column of J holds nothing but the estimate's
    own noise, which would drive it steadily one way. So does the filter's own settling, after a start or a step."""
    states, known, J, measured = len(design.size) - 2, len(state.x), state.J, design.prior.measured
    for j in range(states + design.settings.tracks_load, known):
        shows = False
        for i in range(states):
            shows |= J[i, j] ** 2 > variance_of(known, state.U, state.D, i)
        for a in range(len(measured)):
            shows |= (2 * J[known + measured[a], j]) ** 2 > state.sensors[a].variance
        for i in range(0 if shows and not state.stepping and state.age > 2 * design.tuning.short_window else len(J)):
            J[i, j] = i == j


@routine
def _variance(state: Fields, row: int, factors: Floats) -> float:
    """Of an entry of (x', y). Its row of J U is left in `factors`."""
    variance = 0.0
    for j in range(len(state.D)):
        along = state.J[row, j]
        for i in range(j):
            along += state.J[row, i] * state.U[i, j]
        factors[j], variance = along, variance + state.D[j] * along * along
    return variance


@inline
def _bias(tuning: Fields, state: Fields) -> float:
    """The square of the innovations' mean, against that of its gate. Above 1, the load moves."""
    return state.bias**2 * (2 * tuning.bias_window - 1) / tuning.bias_gate**2


@inline
def _load_variance(design: Fields, state: Fields, step: float, z: float) -> float:
    """How far the load may have moved in this row. `z` is the first sensor's normalised innovation, or NaN, and `step`
    the change of the load that would explain it.

    A load is quiet until it steps, or until a bias in the innovations says that it moves. The process noise then rises
    as far as `load_slew` allows, and dies away again.
    """
    tuning, load = design.tuning, len(design.size) - 2
    size = max(abs(1 + state.x[load]), 0.5)
    if np.isnan(z):
        return (tuning.unseen_load * size) ** 2 if state.D[load] < size**2 else 0.0
    state.bias += (min(max(z, -tuning.gate), tuning.gate) - state.bias) / tuning.bias_window
    wanted = 2 * max(_bias(tuning, state) - 1, 0.0)
    state.load_noise = min(state.load_noise + (wanted - state.load_noise) / tuning.noise_window, 1.0)
    if abs(z) <= tuning.gate:
        return state.load_noise * (design.settings.load_slew * size * design.settings.periods * state.net.period) ** 2
    # Steps to and fro are how a load explains ringing that the circuit gets wrong, so they count once more.
    if z * state.last_step < 0:
        state.long_nis += max(state.short_nis - 1, 0.0) * tuning.short_window / tuning.long_window
    elif state.stepping:  # the step goes on, so it is a ramp
        state.load_noise = 1.0
    state.last_step, state.counts.steps = z, state.counts.steps + 1
    state.stepping = state.stepping or tuning.step_rows
    return min(step**2, size**2)


@inline
def _miss(tuning: Fields, state: Fields, stuck: bool) -> None:
    """Each missing row costs two more without trust, up to the hold-off."""
    state.hold_off = min(state.hold_off + 2, tuning.hold_off)
    state.counts.stuck += stuck
    state.counts.missing += not stuck


@inline
def _watch(design: Fields, state: Fields, a: int, reading: float, z: float) -> None:
    """Add a sensor's normalised innovation to the NIS, and learn its noise."""
    prior, tuning, sensor = design.prior, design.tuning, state.sensors[a]
    if a == 0 and state.joined and state.age < tuning.hold_off:  # a reading that moves shows that it was not steady
        moved = 2 * (reading - state.first) ** 2 / (tuning.gate**4 * sensor.variance)
        # The steady state was taken as linear in the load, which is wrong by the square of the load's change.
        bend = tuning.misfit_error * (state.x[len(design.size) - 2] / 2) ** 2 if design.settings.tracks_load else 0.0
        state.unsettled = max(state.unsettled, min(max(moved, bend), tuning.gate))
    nis, count = min(z * z, tuning.gate**2), len(prior.measured)
    state.short_nis += (nis - state.short_nis) / (tuning.short_window * count)
    state.long_nis += (nis - state.long_nis) / (tuning.long_window * count)
    # Noise is the white part of the innovations, so a circuit that does not fit cannot pass for a noisy sensor.
    white = min((z - sensor.innovation) ** 2, tuning.gate**2) / 2
    learned = sensor.variance * (1 + (white - 1) / min(state.age + 3, tuning.noise_window))
    least = tuning.least_noise * prior.sizes[len(state.x) + prior.measured[a]]
    sensor.variance, sensor.innovation = max(learned, least**2), z


@routine(fastmath={"contract"})
def _correct(design: Fields, state: Fields, a: int, reading: float) -> float:
    """Condition w and (x', y) on a sensor. Returns its innovation."""
    keep_small()
    prior, tuning, space, sensor = design.prior, design.tuning, state.workspace, state.sensors[a]
    row = len(state.x) + prior.measured[a]
    error = (reading - prior.offsets[a]) / prior.gains[a] - space.joint[row]
    z = error / np.sqrt(_variance(state, row, space.cross) + sensor.variance)
    stuck = _is_stuck(tuning, state.sensors, a, reading, abs(z) > tuning.gate or _bias(tuning, state) > 1)
    if stuck or not abs(error) < tuning.absurd * prior.sizes[row]:
        z = error = np.nan
    if a == 0 and design.settings.tracks_load:
        state.D[-1] = _load_variance(design, state, error / state.J[row, -1], z)
    if np.isnan(z):
        _miss(tuning, state, stuck)
        return error
    is_alone = abs(z) > tuning.gate >= abs(sensor.innovation)
    _watch(design, state, a, reading, z)
    if not is_alone:  # only the next row can tell a spike from a step
        weighed = error / absorb(len(state.D), state.U, state.D, state.J, row, sensor.variance, space.cross)
        for i in range(len(space.joint)):
            for j in range(len(state.D)):
                space.joint[i] += state.J[i, j] * space.cross[j] * weighed
    return error


@inline
def _is_up(design: Fields, state: Fields, voltage: float) -> bool:
    return bool(abs(voltage) > design.tuning.brown_out * design.prior.sizes[len(state.x) + design.prior.measured[0]])


@inline
def _obey_law(design: Fields, state: Fields, voltage: float) -> None:
    """A sink keeps its current as the voltage moves, so its conductance g changes by -exponent g dv/v."""
    joint, load = state.workspace.joint, len(design.size) - 2
    if design.settings.load_exponent and state.age and _is_up(design, state, min(abs(voltage), abs(state.voltage))):
        joint[load] -= design.settings.load_exponent * (1 + joint[load]) * (1 - state.voltage / voltage)
    state.voltage = voltage


@inline
def _close_row(design: Fields, state: Fields) -> bool:
    """Take x' and its covariance as the new belief. False if that is no longer finite."""
    prior, space, states, known = design.prior, state.workspace, len(design.size) - 2, len(state.x)
    columns, check = len(state.D), 0.0
    for j in range(columns):
        space.weights[j] = state.D[j]
    for j in range(known):
        check += space.joint[j] + _variance(state, j, space.W[j])
        for i in range(known):
            space.W[j, columns + i] = i == j
        if j < states:
            state.x[j] = space.joint[j]
            # An input's change may have come at any time while it was missing.
            unseen = (state.J[j, known] * space.jumps[0]) ** 2 + (state.J[j, known + 1] * space.jumps[1]) ** 2
            space.weights[columns + j] = state.unseen**2 / 3 * unseen
            if state.unseen:  # a row in DCM would make the filter forget that
                share = np.sqrt(space.weights[columns + j]) / prior.sizes[j]
                state.unsettled = max(state.unsettled, min(share, design.tuning.gate))
        else:  # a conductance that overshot to nothing would read as a huge resistance, so no value halves in one row
            least = prior.limits[0, j - states]
            if least > -1 or not _is_up(design, state, state.voltage):  # a load may feed back into a live output
                least = max(0.5 * (state.x[j] - 1), least)
            state.x[j] = min(max(space.joint[j], least), prior.limits[1, j - states])
            space.weights[columns + j] = prior.process_noise[j - states]
    orthogonalise((), space.W, space.weights, state.U, state.D)
    return bool(np.isfinite(check))


@inline
def _judge(design: Fields, state: Fields) -> bool:
    """Whether to trust the estimate. As the NIS nears its limit, it is taken to be further off.

    What a start or a misfit leaves is not corrected, since a load that moves would look the same. It dies away
    by `decay` in a row.
    """
    # The long window's mean scatters less, so it may exceed 1 by a quarter as much.
    excess, allowed = max(state.short_nis - 1, 4 * (state.long_nis - 1)), design.settings.nis_limit - 1
    share = min(max(excess / abs(allowed), 0.0), 1.0)
    state.unsettled = max(state.unsettled * design.decay, design.tuning.misfit_error * share**3)
    fits, states = excess <= allowed, len(design.size) - 2
    for j in range(states, len(state.x)):
        fits &= state.x[j] < design.prior.limits[1, j - states]
    state.counts.misfits += not fits
    return bool(fits and not state.hold_off and state.unsettled <= design.tuning.misfit_error)


@inline
def _write(design: Fields, state: Fields, trusted: bool, y: Fields) -> None:
    """`y.std` holds the outputs' variances by now."""
    prior, states, known = design.prior, len(design.size) - 2, len(state.x)
    for j in range(len(y.tracked)):
        share, is_load = 1 + state.x[states + j], design.settings.tracks_load and j == 0
        y.tracked[j] = prior.anchors[j] / share if is_load else prior.anchors[j] * share
        y.tracked_std[j] = abs(y.tracked[j] / share) * np.sqrt(variance_of(known, state.U, state.D, states + j))
    for p in range(len(y.estimate)):
        y.estimate[p], y.trusted[p] = state.workspace.joint[known + p], trusted
        y.std[p] = np.sqrt(y.std[p] + (state.unsettled * prior.sizes[known + p]) ** 2)
    y.discontinuous = state.discontinuous


@routine
def _write_nothing(y: Fields) -> None:
    keep_small()
    for values in (y.estimate, y.std, y.tracked, y.tracked_std, y.innovation):
        fill(values, np.nan)
    fill(y.trusted, 0.0)
    y.discontinuous = False


@inline
def _advance(design: Fields, state: Fields, duty: float, supply: float, u: Fields, y: Fields) -> None:
    """Predict one row, and correct it."""
    if not state.age:
        _start(design, state, duty, supply, u.measured[0])
    push(state.duties, duty)
    mode = linearise(design, state, supply)
    if mode < 0:  # a state that no converter has can leave the simulator with no mode to go to
        state.age, state.counts.restarts = 0, state.counts.restarts + 1
        _write_nothing(y)
        return
    _open_row(design, state, supply)
    if design.settings.joining and state.joined and state.age < design.tuning.hold_off:
        _join_board(design, state)
    _ignore_stillness(design, state)
    voltage = state.workspace.joint[len(state.x) + design.prior.measured[0]]
    for a in range(len(u.measured)):
        y.innovation[a] = _correct(design, state, a, u.measured[a])
    _obey_law(design, state, voltage)
    for p in range(len(y.std)):
        y.std[p] = _variance(state, len(state.x) + p, state.workspace.cross)
    state.mode, state.supply, state.age = mode, supply, state.age + 1
    if not _close_row(design, state):
        state.age, state.hold_off = 0, design.tuning.hold_off
    _write(design, state, _judge(design, state), y)
    state.hold_off, state.stepping = max(state.hold_off - 1, 0), max(state.stepping - 1, 0)


@routine
def track(design: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """One row. A missing duty or supply keeps its last value."""
    keep_small()
    settings = design.settings
    duty, supply = settings.duty_gain * u.duty + settings.duty_offset, u.supply[0] if len(u.supply) else settings.supply
    stuck = _is_stuck(design.tuning, state.sensors, len(state.sensors) - 1, supply, False)
    usable = -0.1 <= duty <= 1.1 and abs(supply) < design.tuning.absurd * settings.supply
    if stuck or not usable:
        _miss(design.tuning, state, stuck)
    if stuck:  # the load explains a wrong supply, so the estimate may be anywhere by now
        state.unsettled = design.tuning.gate
    if usable or state.age:
        _advance(design, state, duty if usable else state.duties[0], supply if usable else state.supply, u, y)
    else:
        _write_nothing(y)
    state.unseen = 0 if usable else state.unseen + 1
    if state.is_first and state.joined:  # begin again: a stream's first row may be a mean over part of its window
        state.age = 0
    state.is_first = False
