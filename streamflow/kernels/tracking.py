"""An extended Kalman filter on a switched circuit's exact map from one row to the next.

The state is the circuit's own, then the relative change of each tracked value. A row's outputs are means over its
last period, so they depend on the state before it, and the map gives both at once:

    (x', y) = f(x, supply, duty)        S = J diag(P, supply noise, duty noise) J' + Q

S is then conditioned on each measured output in turn. J comes from differences of the map: a column every few rows,
and all at the start and when the state moves. A tracked component's column follows every swing, so it is always new.
"""

from typing import NamedTuple

import numpy as np

from streamflow.kernels.family import Ratios, assemble, own_rows
from streamflow.kernels.jit import REORDER, Array, Record, inline, kernel, routine
from streamflow.kernels.switching import TRACE, Net, Size, Work, clear_totals, enter, new_work, period, reading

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
STATE = np.dtype(
    [
        ("mode", int),
        ("age", int),  # rows since the start
        ("doubt", int),  # rows for which the estimate is still not trusted
        ("joined", bool),  # after the converter had started
        ("steady", bool),  # the belief still rests on a steady start
        ("duties", float, HISTORY),  # newest first
        ("supply", float),
        ("supply_variance", float),
        ("trace", int),  # with `duty` and `load`: the operating point at which all of J was last renewed
        ("duty", float),
        ("load", float),
        ("drift", float),  # the running mean of the first innovation, in standard deviations
        ("restlessness", float),  # the load's variance a row, beyond the usual, that recent steps suggest
        ("misfit", float),  # the running mean square of the innovations, in standard deviations
        ("lasting", float),  # the same over a longer time, and counting the load's steps, which can hide a misfit
        ("reading", float),  # the first sensor's last
        ("repeats", int),  # rows for which that has not changed
        ("stuck", bool),  # it stayed the same when it should have moved
        ("missing", int),  # these are counts, for the caller to collect
        ("steps", int),
        ("misfits", int),
    ],
    align=True,
)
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

    steady: Array
    """For evenly spaced duties from 0 to 1: the periodic steady state, and how it moves with a relative change of the
    supply and of the load's conductance."""
    rest: Array
    """The states before switching starts, and then the first measured output, for each volt of the supply."""
    sizes: Array
    """The usual size of each state, then the spread of each tracked change, then the usual size of each output."""
    walks: Array
    """Each tracked change's variance a row."""
    limits: Array
    """The least and the most of each tracked change."""
    anchors: Array
    """The values that the changes are relative to."""
    measured: Array
    """Which outputs are."""
    gains: Array
    offsets: Array
    """A reading is gain*output + offset."""


class Belief(NamedTuple):
    """What the filter carries from row to row, beside its STATE."""

    x: Array
    P: Array
    J: Array
    """A row for each of (x', y), and a column for each of (x, supply, duty)."""
    variances: Array
    """Of each measurement's noise."""
    surprises: Array
    """Each last innovation, in standard deviations."""


class Room(NamedTuple):
    """Scratch arrays."""

    flat: Array
    weights: Array
    point: Array
    joint: Array
    nudged: Array
    JP: Array
    S: Array


@inline
def _duty_of(state: Record, begin: float, end: float) -> float:
    """The mean duty from `begin` to `end`, in rows before the present."""
    total = 0.0
    for k in range(HISTORY):
        total += state.duties[k] * max(0.0, min(begin, k + 1.0) - max(end, k))
    return total / (begin - end)


@routine
def _map(
    size: Size, net: Net, work: Work, settings: Record, state: Record, point: Array, supply: float, out: Array
) -> int:
    """out = (x', y) for point = (x, a shift of the supply, a shift of the duty). Returns the new mode."""
    n, states, known, mode, periods = len(size), len(size) - 2, len(point) - 2, state.mode, settings.periods
    for j in range(states):
        work.series[0, j] = point[j]
    work.series[0, states], work.series[0, states + 1], work.cursor[TRACE] = 1.0, supply, 0
    enter(n, net.rows, mode, work.series)
    for left in range(periods - 1, -1, -1):
        duty = _duty_of(state, settings.delay + (left + 1) / periods, settings.delay + left / periods)
        work.series[0, states + 1] = supply + (state.supply - supply) * left / periods + point[known]
        clear_totals(work)
        mode = period(size, net, work, mode, min(max(duty, 0.0), 1.0) + point[known + 1])
    if mode >= 0:
        for j in range(known):
            out[j] = work.series[0, j] if j < states else point[j]
        for p in range(len(work.probes)):
            out[known + p] = reading(n, net, work, mode, p, net.period)
    return mode


@routine
def _linearise(
    size: Size,
    net: Net,
    ratios: Ratios,
    work: Work,
    settings: Record,
    state: Record,
    prior: Prior,
    belief: Belief,
    room: Room,
    supply: float,
) -> int:
    """Put (x', y) into room.joint, and renew what is due of J. Returns the new mode."""
    states, known, point = len(size) - 2, len(belief.x), room.point
    for j in range(known):
        point[j] = belief.x[j]
    assemble(ratios, point[states:known], room.weights, room.flat)
    mode = _map(size, net, work, settings, state, point, supply, room.joint)
    trace, load = work.cursor[TRACE], 1 + point[states] if settings.tracks_load else 1.0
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
            assemble(ratios, point[states:known], room.weights, room.flat)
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
    states: int, prior: Prior, belief: Belief, room: Room, supply_variance: float, duty_variance: float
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
def _ignore_stillness(states: int, first: int, state: Record, prior: Prior, belief: Belief) -> None:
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
def _widen(J: Array, S: Array, column: int, variance: float) -> None:
    """As if that entry of the state had been more uncertain before this row."""
    for i in range(len(S)):
        for j in range(len(S)):
            S[i, j] += variance * J[i, column] * J[j, column]


@inline
def _allow_for_a_step(state: Record, belief: Belief, room: Room, load: int, row: int, error: float, z: float) -> None:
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
def _watch_for_a_stuck_sensor(state: Record, reading: float, z: float) -> None:
    """The load would otherwise be made to explain it."""
    state.repeats, state.reading = state.repeats + 1 if reading == state.reading else 0, reading
    drifts = abs(state.drift) * np.sqrt(2 * DRIFT_MEMORY - 1) > SURPRISE / 2
    state.stuck = state.repeats >= FROZEN and (state.stuck or abs(z) > SURPRISE or drifts)
    if state.stuck:
        state.doubt = ASTRAY


@routine(fastmath={"contract"})
def _correct(
    states: int,
    settings: Record,
    state: Record,
    prior: Prior,
    belief: Belief,
    room: Room,
    readings: Array,
    errors: Array,
) -> None:
    """Condition room.joint and room.S on the readings, and learn how noisy they are."""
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


@inline
def _start(
    states: int, settings: Record, state: Record, prior: Prior, belief: Belief, duty: float, supply: float, first: float
) -> None:
    """Believe that the converter is just starting, if the `first` reading looks so; and else that it has long been
    running at this duty, at some load, until shown otherwise."""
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
def _input_noise(settings: Record, state: Record, supply: float) -> tuple[float, float]:
    """The variances of this row's supply and duty. A change may have come at any time within the row."""
    roughness = (supply - state.supply) ** 2 / 2
    clipped = min(roughness, 9 * state.supply_variance)
    state.supply_variance += (clipped - state.supply_variance) / min(state.age + 3, NOISE_MEMORY)
    state.supply_variance = max(state.supply_variance, (0.1 * LEAST_NOISE * settings.supply) ** 2)
    newest = int(settings.delay)
    jump = max(abs(state.duties[newest] - state.duties[newest + 1]), abs(state.duties[0] - state.duties[1]))
    return state.supply_variance + (roughness - clipped) / 6, settings.duty_noise**2 + settings.timing * jump**2


@inline
def _keep(states: int, prior: Prior, belief: Belief, room: Room) -> bool:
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
def _write(states: int, settings: Record, state: Record, prior: Prior, belief: Belief, room: Room, out: Array) -> None:
    """out = (outputs, their std, whether each is trusted, tracked values, their std, discontinuous, innovations)"""
    known, tracked, outputs = len(belief.x), len(prior.anchors), len(room.joint) - len(belief.x)
    fits = state.misfit <= settings.misfit_limit and 4 * (state.lasting - 1) <= settings.misfit_limit - 1
    for j in range(tracked):
        share = 1 + belief.x[states + j]
        is_load = settings.tracks_load and j == 0
        value = prior.anchors[j] / share if is_load else prior.anchors[j] * share
        out[3 * outputs + j] = value
        out[3 * outputs + tracked + j] = abs(value) * np.sqrt(max(belief.P[states + j, states + j], 0.0)) / share
        fits &= belief.x[states + j] < prior.limits[1, j]
    for p in range(outputs):
        out[p], out[outputs + p] = room.joint[known + p], np.sqrt(max(room.S[known + p, known + p], 0.0))
        out[2 * outputs + p] = fits and not state.doubt
    out[3 * outputs + 2 * tracked] = state.trace != 0
    state.misfits += not fits


@kernel
def track(
    size: Size,
    net: Net,
    ratios: Ratios,
    probes: Array,
    all_settings: Array,
    all_state: Array,
    prior: Prior,
    belief: Belief,
    u: Array,
    y: Array,
) -> int:
    """Filter rows of u = (duty, [supply], measurements) into y; see `_write`. Returns the number of rows done, which
    falls short where the simulator fails. A missing input keeps its last value, and costs trust for a while."""
    settings, state, states, (joint, columns) = all_settings[0], all_state[0], len(size) - 2, belief.J.shape
    net, flat = own_rows(net)
    work = new_work(len(size), probes, np.empty(0), np.empty((0, 0)))
    weights, point = np.empty(len(ratios.denominators)), np.zeros(columns)
    room = Room(
        flat, weights, point, np.empty(joint), np.empty(joint), np.empty((joint, columns)), np.empty((joint, joint))
    )
    sensors, flags = len(prior.measured), range(2 * len(probes), 3 * len(probes))
    for k in range(len(u)):
        duty = settings.duty_gain * u[k, 0] + settings.duty_offset
        supply = u[k, 1] if settings.measures_supply else settings.supply
        if not (-0.1 <= duty <= 1.1 and np.isfinite(supply)):
            state.missing, state.doubt = state.missing + 1, max(state.doubt, SETTLING)
            if not state.age:
                for j in range(y.shape[1]):
                    y[k, j] = 0.0 if j in flags or j == y.shape[1] - sensors - 1 else np.nan
                continue
            duty, supply = state.duties[0], state.supply
        if not state.age:
            _start(states, settings, state, prior, belief, duty, supply, u[k, -sensors])
        for j in range(HISTORY - 1, 0, -1):
            state.duties[j] = state.duties[j - 1]
        state.duties[0], trace = duty, state.trace
        mode = _linearise(size, net, ratios, work, settings, state, prior, belief, room, supply)
        if mode < 0:
            return k
        supply_variance, duty_variance = _input_noise(settings, state, supply)
        if state.trace != trace >= 0 and state.joined and state.age < 3 * SETTLING:
            for j in range(states + settings.tracks_load):  # what it has learned so far was of another mode
                belief.P[j, j] += (0.1 * prior.sizes[j]) ** 2
        _ignore_stillness(states, states + settings.tracks_load, state, prior, belief)
        _predict(states, prior, belief, room, supply_variance, duty_variance)
        _correct(states, settings, state, prior, belief, room, u[k, -sensors:], y[k, -sensors:])
        state.mode, state.supply, state.age = mode, supply, state.age + 1
        if not _keep(states, prior, belief, room):
            state.age, state.doubt = 0, SETTLING
        _write(states, settings, state, prior, belief, room, y[k])
        state.doubt, state.steady = max(state.doubt - 1, 0), state.steady and state.age < SETTLING
    return len(u)
