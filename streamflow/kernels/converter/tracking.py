"""An extended Kalman filter on a switched circuit's exact map from one row to the next.

The state is the circuit's own, then the relative change of each tracked value. A row's outputs are means over its
last period, so they depend on the state before it, and the map gives both at once:

    (x', y) = f(x, supply, duty)        S = J diag(P, supply noise, duty noise) J' + Q

S is then conditioned on each measured output in turn. J comes from differences of the map: a column every few rows,
and all at the start and when the state moves. A tracked component's column follows every swing, so it is always new.
"""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Floats, Integers
from streamflow.kernels.converter.family import Ratios, assemble
from streamflow.kernels.converter.switching import Size, clear_totals, enter, period, reading
from streamflow.kernels.jit import REORDER, fill, inline, keep_small, push, routine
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
        ("misfit_limit", float),
    ],
    align=True,
)
INITIAL_STATE = {
    "mode": 0,
    "age": 0,  # rows since the start
    "is_first": True,  # no row has come since the last reset
    "doubt": 0,  # rows for which the estimate is still not trusted
    "joined": False,  # after the converter had started
    "steady": False,  # the belief still rests on a steady start
    "duties": np.zeros(HISTORY),  # newest first
    "supply": 0.0,
    "supply_variance": 0.0,
    "trace": 0,  # with `duty` and `load`: the operating point at which all of J was last renewed
    "duty": 0.0,
    "load": 0.0,
    "drift": 0.0,  # the running mean of the first innovation, in standard deviations
    "restlessness": 0.0,  # the load's variance a row, beyond the usual, that recent steps suggest
    "misfit": 0.0,  # the running mean square of the innovations, in standard deviations
    "lasting": 0.0,  # the same over a longer time, and counting the load's steps, which can hide a misfit
    "reading": 0.0,  # the first sensor's last
    "repeats": 0,  # rows for which that has not changed
    "stuck": False,  # it stayed the same when it should have moved
    **dict.fromkeys(("missing", "steps", "misfits", "restarts"), 0),  # counts, for the caller to collect
}
# An innovation of this many standard deviations, or a drift as unlikely, is a step of the load.
SURPRISE = 4.0
# Running means are over about this many rows.
DRIFT_MEMORY, MISFIT_MEMORY, LASTING_MEMORY, NOISE_MEMORY, STEP_MEMORY = 16, 64, 512, 256, 128
SETTLING = 20
# At the start: the states' spread about the steady state, as a share of their size, and the load's wander in a row.
UNSTEADY, EARLY_WANDER = 3e-3, 0.03
# A first reading within this share of its size is that of a converter at rest.
AT_REST = 0.03
# A filter that joins in a transient is not trusted for this many rows.
ASTRAY = 100
# A reading that surprises after it has not changed for this many rows is that of a stuck sensor.
FROZEN = 8
# A reading that is off by this many times its usual size is no reading, and counts as missing.
ABSURD = 1e4
# Rows between the renewals of two columns of J.
RENEWAL = 4
# A state that moves by this share of its usual size in a row would leave J behind.
SWIFT = 0.02
# These are shares of a signal's usual size: a sensor's noise at first and at least, what the model may be off by in a
# row, and the step of a difference.
FIRST_NOISE, LEAST_NOISE, MODEL_NOISE, NUDGE = 1e-3, 1e-4, 2e-5, 1e-6


class Prior(NamedTuple):
    """What the filter knows before any data."""

    steady: Floats
    """For evenly spaced duties from 0 to 1: the periodic steady state, and how it moves with a relative change of the
    supply and of the load's conductance."""
    rest: Floats
    """The states before switching starts, and then the first measured output, for each volt of the supply."""
    sizes: Floats
    """The usual size of each state, then the spread of each tracked change, then the usual size of each output."""
    walks: Floats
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


def new_belief(known: int, outputs: int, sensors: int) -> Fields:
    """What the filter carries from row to row, for so many states and tracked values."""
    return Fields(
        x=np.zeros(known),
        P=np.zeros((known, known)),
        J=np.zeros((known + outputs, known + 2)),  # a row for each of (x', y), a column for each of (x, supply, duty)
        variances=np.zeros(sensors),  # of each measurement's noise
        surprises=np.zeros(sensors),  # each last innovation, in standard deviations
    )


def new_room(belief: Fields, ratios: Ratios) -> Fields:
    """Scratch arrays."""
    joint, columns = belief.J.shape
    shapes = dict(
        weights=len(ratios.denominators),
        point=columns,
        joint=joint,
        nudged=joint,
        JP=(joint, columns),
        S=(joint, joint),
    )
    return Fields(**{name: np.zeros(shape) for name, shape in shapes.items()})


@inline
def _duty_of(state: Fields, begin: float, end: float) -> float:
    """The mean duty from `begin` to `end`, in rows before the present."""
    total = 0.0
    for k in range(HISTORY):
        total += state.duties[k] * max(0.0, min(begin, k + 1.0) - max(end, k))
    return total / (begin - end)


@routine
def _map(
    size: Size, net: Fields, work: Fields, settings: Fields, state: Fields, point: Floats, supply: float, out: Floats
) -> int:
    """out = (x', y) for point = (x, a shift of the supply, a shift of the duty). Returns the new mode."""
    keep_small()
    states, known, mode, periods = len(size) - 2, len(point) - 2, state.mode, settings.periods
    for j in range(states):
        work.series[0, j] = point[j]
    work.series[0, states], work.series[0, states + 1], work.trace = 1.0, supply, 0
    enter(size, net, work, mode)
    for left in range(periods - 1, -1, -1):
        duty = _duty_of(state, settings.delay + (left + 1) / periods, settings.delay + left / periods)
        work.series[0, states + 1] = supply + (state.supply - supply) * left / periods + point[known]
        clear_totals(work)
        mode = period(size, net, work, mode, min(max(duty, 0.0), 1.0) + point[known + 1])
    if mode >= 0:
        for j in range(known):
            out[j] = work.series[0, j] if j < states else point[j]
        for p in range(len(work.probes)):
            out[known + p] = reading(size, net, work, mode, p, net.period)
    return mode


@inline
def _linearise(
    size: Size,
    net: Fields,
    ratios: Fields,
    work: Fields,
    settings: Fields,
    state: Fields,
    prior: Fields,
    belief: Fields,
    room: Fields,
    supply: float,
) -> int:
    """Put (x', y) into room.joint, and renew what is due of J. Returns the new mode."""
    states, known, point = len(size) - 2, len(belief.x), room.point
    for j in range(known):
        point[j] = belief.x[j]
    assemble(ratios, point[states:known], room.weights, net.rows)
    mode = _map(size, net, work, settings, state, point, supply, room.joint)
    trace, load = work.trace, 1 + point[states] if settings.tracks_load else 1.0
    moved = trace != state.trace or abs(state.duties[0] - state.duty) > 0.05 or abs(load / state.load - 1) > 0.3
    moved |= state.age < 2 * SETTLING
    for j in range(states):
        moved |= abs(room.joint[j] - point[j]) > SWIFT * prior.sizes[j]
    if moved:
        state.trace, state.duty, state.load = trace, state.duties[0], load
    assembled = True
    for j in range(known + 2):
        if not (
            moved or state.age % (RENEWAL * (known + 2)) == RENEWAL * j or states + settings.tracks_load <= j < known
        ):
            continue
        step = NUDGE * (prior.sizes[j] if j < known else settings.supply if j == known else 1.0)
        step = -step if j == known + 1 and state.duties[0] > 0.5 else step
        before = point[j]
        point[j] += step
        if states <= j < known or not assembled:
            assemble(ratios, point[states:known], room.weights, net.rows)
            assembled = not states <= j < known
        nudged_mode = _map(size, net, work, settings, state, point, supply, room.nudged)
        mode = nudged_mode if nudged_mode < 0 <= mode else mode
        point[j] = before
        for i in range(len(room.joint)):
            belief.J[i, j] = (room.nudged[i] - room.joint[i]) * (1 / step)
    state.trace = trace if mode >= 0 else -1
    return mode


@routine(fastmath=REORDER)
def _predict(
    states: int, prior: Fields, belief: Fields, room: Fields, supply_variance: float, duty_variance: float
) -> None:
    """room.S = the covariance of (x', y)."""
    known, J, JP, S = len(belief.x), belief.J, room.JP, room.S
    for i in range(len(S)):
        for j in range(known):
            total = 0.0
            for k in range(known):
                total += J[i, k] * belief.P[j, k]
            JP[i, j] = total
        for j in range(i + 1):
            total = J[i, known] * J[j, known] * supply_variance + J[i, known + 1] * J[j, known + 1] * duty_variance
            for k in range(known):
                total += JP[i, k] * J[j, k]
            S[i, j] = S[j, i] = total
    for j in range(known):
        S[j, j] += (MODEL_NOISE * prior.sizes[j]) ** 2 if j < states else prior.walks[j - states]


@inline
def _ignore_stillness(states: int, first: int, state: Fields, prior: Fields, belief: Fields) -> None:
    """A component shows only while the converter moves. In stillness its column of J holds nothing but the estimate's
    own noise, which would drive it steadily one way. So does the filter's own settling."""
    known, J = len(belief.x), belief.J
    for j in range(first, known):
        shows = False
        for i in range(states):
            shows |= J[i, j] ** 2 > belief.P[i, i]
        for a in range(len(prior.measured)):
            shows |= J[known + prior.measured[a], j] ** 2 > 0.25 * belief.variances[a]
        for i in range(0 if shows and state.age > ASTRAY else len(J)):
            J[i, j] = i == j


@inline
def _widen(J: Floats, S: Floats, column: int, variance: float) -> None:
    """As if that entry of the state had been more uncertain before this row."""
    for i in range(len(S)):
        for j in range(len(S)):
            S[i, j] += variance * J[i, column] * J[j, column]


@inline
def _allow_for_a_step(state: Fields, belief: Fields, room: Fields, load: int, row: int, error: float, z: float) -> None:
    """A load is quiet until it steps. When the innovations say so, open its variance enough to explain them."""
    state.drift += (min(max(z, -SURPRISE), SURPRISE) - state.drift) / DRIFT_MEMORY
    state.restlessness *= 1 - 1 / STEP_MEMORY
    variance = state.restlessness + (EARLY_WANDER * max(1 - state.age / (2 * SETTLING), 0.0)) ** 2
    if abs(z) > SURPRISE or abs(state.drift) * np.sqrt(2 * DRIFT_MEMORY - 1) > SURPRISE:
        largest = max(1 + belief.x[load], 0.5)
        variance = min((error / belief.J[row, load]) ** 2, largest**2)
        state.restlessness += min(variance, 0.01 * largest**2) / STEP_MEMORY / 64
        state.drift, state.steps = 0.0, state.steps + 1
        state.lasting += SURPRISE**2 / LASTING_MEMORY
    _widen(belief.J, room.S, load, variance)


@inline
def _watch_for_a_stuck_sensor(state: Fields, reading: float, z: float) -> None:
    """The load would otherwise be made to explain it."""
    state.repeats, state.reading = state.repeats + 1 if reading == state.reading else 0, reading
    drifts = abs(state.drift) * np.sqrt(2 * DRIFT_MEMORY - 1) > SURPRISE / 2
    state.stuck = state.repeats >= FROZEN and (state.stuck or abs(z) > SURPRISE or drifts)
    if state.stuck:
        state.doubt = ASTRAY


@routine(fastmath={"contract"})
def _correct(
    states: int,
    settings: Fields,
    state: Fields,
    prior: Fields,
    belief: Fields,
    room: Fields,
    readings: Floats,
    errors: Floats,
) -> None:
    """Condition room.joint and room.S on the readings, and learn how noisy they are."""
    keep_small()
    known, joint, S, gain = len(belief.x), room.joint, room.S, room.nudged
    for a in range(len(readings)):
        row = known + prior.measured[a]
        error = errors[a] = (readings[a] - prior.offsets[a]) / prior.gains[a] - joint[row]
        if not abs(error) < ABSURD * prior.sizes[row]:
            errors[a], state.missing = np.nan, state.missing + 1
            state.doubt = max(state.doubt, min(state.doubt + 2, SETTLING))
            continue
        z = error / np.sqrt(S[row, row] + belief.variances[a])
        if abs(z) > SURPRISE and state.steady:  # it was joined in a transient
            state.steady, state.doubt = False, ASTRAY
            for j in range(states):
                _widen(belief.J, S, j, max(prior.sizes[j], abs(belief.x[j])) ** 2)
            z = error / np.sqrt(S[row, row] + belief.variances[a])
        state.misfit += (min(z * z, SURPRISE**2) - state.misfit) / (MISFIT_MEMORY * len(readings))
        state.lasting += (min(z * z, SURPRISE**2) - state.lasting) / (LASTING_MEMORY * len(readings))
        # Noise is the white part of the innovations, so a circuit that does not fit cannot pass for a noisy sensor.
        roughness = min((z - belief.surprises[a]) ** 2 / 2, 9.0)
        learned = belief.variances[a] * (1 + (roughness - 1) / min(state.age + 3, NOISE_MEMORY))
        belief.variances[a], belief.surprises[a] = max(learned, (LEAST_NOISE * prior.sizes[row]) ** 2), z
        if a == 0:
            _watch_for_a_stuck_sensor(state, readings[0], z)
        if a == 0 and settings.tracks_load:
            _allow_for_a_step(state, belief, room, states, row, error, z)
        total = S[row, row] + belief.variances[a]
        for i in range(len(joint)):
            gain[i] = S[i, row] / total
            joint[i] += gain[i] * error
        for i in range(len(joint)):
            for j in range(i + 1):
                S[i, j] = S[j, i] = S[i, j] - gain[i] * gain[j] * total


@routine
def _start(
    states: int,
    settings: Fields,
    state: Fields,
    prior: Fields,
    belief: Fields,
    duty: float,
    supply: float,
    first: float,
) -> None:
    """Believe that the converter is just starting, if the `first` reading looks so; and else that it has long been
    running at this duty, at some load, until shown otherwise."""
    keep_small()
    place = min(max(duty, 0.0), 0.999) * (len(prior.steady) - 1)
    below, known, by_load = int(place), len(belief.x), belief.J[:, 0]
    for j in range(known):
        belief.x[j], by_load[j] = 0.0, settings.tracks_load and j == states
        for row, share in ((below, 1 + below - place), (below + 1, place - below)):
            if j < states:
                belief.x[j] += share * (
                    prior.steady[row, 0, j] + prior.steady[row, 1, j] * (supply / settings.supply - 1)
                )
                by_load[j] += share * prior.steady[row, 2, j] * settings.tracks_load
    for j in range(known):
        for i in range(known):
            belief.P[i, j] = by_load[i] * by_load[j] * prior.sizes[states] ** 2
        belief.P[j, j] += (prior.sizes[j] * (UNSTEADY if j < states else j >= states + settings.tracks_load)) ** 2
    near = AT_REST * prior.sizes[known + prior.measured[0]]
    state.joined = not (abs(first) < near or abs(first - prior.rest[states] * supply) < near)
    emptied = abs(first) < near < abs(prior.rest[states] * supply)  # the supply has only just come on
    for j in range(0 if state.joined else states):
        belief.x[j] = prior.rest[j] * supply
        for i in range(known):
            belief.P[i, j] = belief.P[j, i] = (i == j) * (AT_REST * prior.sizes[j] + emptied * abs(belief.x[j])) ** 2
    for a in range(len(prior.measured)):
        belief.variances[a], belief.surprises[a] = (FIRST_NOISE * prior.sizes[known + prior.measured[a]]) ** 2, 0.0
    for k in range(HISTORY):
        state.duties[k] = duty
    state.supply, state.supply_variance = supply, (FIRST_NOISE * settings.supply) ** 2
    state.mode, state.trace, state.load, state.doubt, state.reading = 0, -1, 1.0, SETTLING, np.nan
    state.drift, state.restlessness, state.misfit, state.lasting, state.steady = 0.0, 0.0, 1.0, 1.0, state.joined


@inline
def _input_noise(settings: Fields, state: Fields, supply: float) -> tuple[float, float]:
    """The variances of this row's supply and duty. A change may have come at any time within the row."""
    roughness = (supply - state.supply) ** 2 / 2
    clipped = min(roughness, 9 * state.supply_variance)
    state.supply_variance += (clipped - state.supply_variance) / min(state.age + 3, NOISE_MEMORY)
    state.supply_variance = max(state.supply_variance, (0.1 * LEAST_NOISE * settings.supply) ** 2)
    newest = int(settings.delay)
    jump = max(abs(state.duties[newest] - state.duties[newest + 1]), abs(state.duties[0] - state.duties[1]))
    return state.supply_variance + (roughness - clipped) / 6, settings.duty_noise**2 + settings.timing * jump**2


@inline
def _keep(states: int, prior: Fields, belief: Fields, room: Fields) -> bool:
    """Take the corrected state as the belief. False if it is no longer finite."""
    check = 0.0
    for j in range(len(belief.x)):
        # A conductance that overshot to nothing would read as a huge resistance, so no value halves in one row.
        least = 0.5 * (belief.x[j] - 1) if j >= states else -np.inf
        belief.x[j] = max(room.joint[j], least)
        check += room.joint[j] + room.S[j, j]
        if j >= states:
            belief.x[j] = min(max(belief.x[j], prior.limits[0, j - states]), prior.limits[1, j - states])
        for i in range(len(belief.x)):
            belief.P[i, j] = room.S[i, j]
    return np.isfinite(check)


@inline
def _write(
    states: int, settings: Fields, state: Fields, prior: Fields, belief: Fields, room: Fields, y: Fields
) -> None:
    known = len(belief.x)
    fits = state.misfit <= settings.misfit_limit and 4 * (state.lasting - 1) <= settings.misfit_limit - 1
    for j in range(len(y.tracked)):
        share = 1 + belief.x[states + j]
        y.tracked[j] = prior.anchors[j] / share if settings.tracks_load and j == 0 else prior.anchors[j] * share
        y.tracked_std[j] = abs(y.tracked[j]) * np.sqrt(max(belief.P[states + j, states + j], 0.0)) / share
        fits &= belief.x[states + j] < prior.limits[1, j]
    for p in range(len(y.estimate)):
        y.estimate[p], y.std[p] = room.joint[known + p], np.sqrt(max(room.S[known + p, known + p], 0.0))
        y.trusted[p] = fits and not state.doubt
    y.discontinuous = state.trace != 0
    state.misfits += not fits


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
    settings, prior, belief, room = design.settings, design.prior, state.belief, state.room
    states = len(design.size) - 2
    if not state.age:
        _start(states, settings, state, prior, belief, duty, supply, u.measured[0])
    push(state.duties, duty)
    trace = state.trace
    mode = _linearise(design.size, state.net, design.ratios, state.work, settings, state, prior, belief, room, supply)
    if mode < 0:  # a state that no converter has can leave the simulator with no mode to go to
        state.age, state.restarts = 0, state.restarts + 1
        _write_nothing(y)
        return
    supply_variance, duty_variance = _input_noise(settings, state, supply)
    if state.trace != trace >= 0 and state.joined and state.age < 3 * SETTLING:
        for j in range(states + settings.tracks_load):  # what it has learned so far was of another mode
            belief.P[j, j] += (0.1 * prior.sizes[j]) ** 2
    _ignore_stillness(states, states + settings.tracks_load, state, prior, belief)
    _predict(states, prior, belief, room, supply_variance, duty_variance)
    _correct(states, settings, state, prior, belief, room, u.measured, y.innovation)
    state.mode, state.supply, state.age = mode, supply, state.age + 1
    if not _keep(states, prior, belief, room):
        state.age, state.doubt = 0, SETTLING
    _write(states, settings, state, prior, belief, room, y)
    state.doubt, state.steady = max(state.doubt - 1, 0), state.steady and state.age < SETTLING


@routine
def track(design: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """A missing input keeps its last value, and costs trust for a while."""
    keep_small()
    duty = design.settings.duty_gain * u.duty + design.settings.duty_offset
    supply = u.supply[0] if len(u.supply) else design.settings.supply
    usable = -0.1 <= duty <= 1.1 and np.isfinite(supply)
    if not usable:
        state.missing, state.doubt = state.missing + 1, max(state.doubt, SETTLING)
        duty, supply = state.duties[0], state.supply
    if usable or state.age:
        _advance(design, state, duty, supply, u, y)
    else:
        _write_nothing(y)
    if state.is_first and state.joined:  # begin again: a stream's first row may be a mean over part of its window
        state.age = 0
    state.is_first = False
