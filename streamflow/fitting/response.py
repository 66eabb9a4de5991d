"""What a bench would have recorded of a circuit, row for row."""

from collections.abc import Callable, Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import Family
from streamflow.circuits.runs import RECORDED, RESISTOR, periods, run
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.steady import Steady, period_map, solve, steady_state
from streamflow.circuits.switched import Circuit
from streamflow.circuits.tables import output_numbers
from streamflow.fitting.records import TABLE, Recording
from streamflow.kernels.converter.family import START, STOP, Follower, LoadLaw

Simulate = Callable[[float], Array]
"""From a channel's delay to every output at the compared rows."""


def _held_means(ends: Array, values: Array, first: float, bounds: Array) -> Array:
    """The mean between each two `bounds` of a signal in which each value holds up to its entry of `ends`."""
    reach = np.ptp(bounds) + abs(bounds[0] - first) + np.ptp(ends)
    knots = np.concatenate([[first - reach], ends, [ends[-1] + reach]])
    areas = np.append(0.0, np.cumsum((np.append(values, values[-1]) - values[0]) * np.diff(knots)))
    return values[0] + np.diff(np.interp(bounds, knots, areas)) / np.diff(bounds)


def _follower(made: Family, law: LoadLaw, voltages: Array, ages: Array, limit: float) -> Follower:
    """From the derivative of the first mode's rows by the load's conductance."""
    tables, ratios = made.parts
    rows = tables.net.rows[0]
    change = (ratios.numerators[1, 0] - ratios.denominators[1, 0] * ratios.numerators[0, 0]).reshape(rows.shape)
    place = tables.edge_rows.stop + law.across
    for_each_volt = change @ rows[place] / (rows[place] @ rows[place])
    drained = for_each_volt[: tables.states] * [channel.unit != "A" for channel in made.circuit.states]
    rate, sign = rows[place, : tables.states] @ drained or np.nan, np.sign(np.median(voltages))
    return Follower(voltages, ages, limit, drained / rate, sign * rate * tables.net.period, sign * for_each_volt[place])


def _by_duty(
    made: Family, circuit: Circuit, sensing: Sensing, record: Recording, states: Array, law: LoadLaw, limit: float
) -> Simulate:
    """A row's duty holds over the time since the row before. Periods are laid so that one ends at the first stamp."""
    period = 1 / circuit.frequency
    time = record.time - record.time[0] + period
    bounds = period * np.arange(np.ceil(time[-1] / period) + 2)
    duty = _held_means(time, record.drive, 0.0, bounds - sensing.delay) + sensing.duty_offset
    supply = circuit.v_in if record.supply is None else np.interp(bounds[1:], time, record.supply)
    load = 1.0 if record.conductance is None else np.interp(bounds[1:], time, circuit.load * record.conductance)
    segments, follower = periods(made, np.clip(duty, 0, 1), supply, load), RECORDED
    if record.ages is not None:
        read = record.measured[name := circuit.outputs[law.across].name]
        seen = (read[np.isfinite(read)] - sensing.offsets.get(name, 0.0)) / sensing.gains.get(name, 1.0)
        voltages = np.interp(bounds[1:], time[record.rows][np.isfinite(read)], seen)
        follower = _follower(made, law, voltages, record.ages[: len(segments)], limit)
    if sensing.sampling == "instant" and follower is RECORDED:
        stamps, outputs = time, run(made, states, segments, times=time, law=law)
    else:
        stamps, outputs = bounds[1:], run(made, states, segments, law=law, sensing=sensing, follower=follower)[:, 1:]
    if follower is not RECORDED:  # the innovations, each scaled to the variance of the sensor's noise
        n = follower.ages
        outputs[law.across] = voltages + (outputs[law.across] - voltages) * np.sqrt(n * (n - 1) / (n + 1) / (n + 2))
    return lambda delay: np.array([np.interp(time[record.rows] - delay, stamps, row) for row in outputs])


def steady_points(made: Family, circuit: Circuit, sensing: Sensing, record: Recording) -> Steady:
    """Those of a table."""
    supply = circuit.v_in if record.supply is None else record.supply
    load = record.near[0].conductance if record.near else 1.0
    load = load if record.conductance is None else circuit.load * record.conductance
    drives = np.column_stack(np.broadcast_arrays(np.clip(record.drive + sensing.duty_offset, 0, 1), supply, load))
    held = record.held and (output_numbers(circuit, [record.held[0]])[0], record.held[1])
    if record.near:
        return solve(period_map(made), drives, record.near[0].states, held)
    guess = steady_state(made, float(np.median(drives[:, 0])), circuit.v_in, circuit.at_rest())
    return solve(period_map(made), drives, guess, held)


def _by_point(made: Family, circuit: Circuit, sensing: Sensing, record: Recording) -> Simulate:
    outputs = steady_points(made, circuit, sensing, record).outputs
    return lambda _: outputs.T


def _by_gate(
    made: Family, circuit: Circuit, sensing: Sensing, record: Recording, states: Array, law: LoadLaw
) -> Simulate:
    assert record.edges is not None
    period, time, edges = 1 / circuit.frequency, record.time - record.time[0], record.edges - record.time[0]
    late = np.where(record.drive, 0.0, sensing.duty_offset * period) * (edges > 0)
    edges, end = np.maximum.accumulate(edges + late), time[-1] + period
    moving = record.supply is not None or record.conductance is not None or law.exponent
    starts = np.unique(np.append(edges, np.arange(0, end, period) if moving else []))
    bounds = np.append(starts[np.diff(starts, append=end) > 1e-9 * period], end)
    levels = record.drive[np.searchsorted(edges, (bounds[:-1] + bounds[1:]) / 2) - 1]
    ends = np.append((time[:-1] + time[1:]) / 2, time[-1])
    supply = circuit.v_in if record.supply is None else _held_means(ends, record.supply, 0.0, bounds)
    load = 1.0 if record.conductance is None else _held_means(ends, circuit.load * record.conductance, 0.0, bounds)
    segments = periods(made, levels, supply, load)
    segments[:, START], segments[:, STOP] = bounds[:-1], bounds[1:]
    return lambda delay: run(
        made, states, segments, times=time[record.rows] - sensing.delay - delay, by_gate=True, law=law
    )


def respond(
    made: Family,
    circuit: Circuit,
    sensing: Sensing,
    record: Recording,
    states: Array,
    names: Sequence[str],
    law: LoadLaw = RESISTOR,
    limit: float = np.inf,
) -> Array:
    """A column for each of the outputs `names`, from the initial `states`, at the record's compared rows.

    With a `limit` in V, a load that is followed steps where an innovation exceeds it, and the record's ages are
    rewritten to say so."""
    if record.steady:
        simulate = _by_point(made, circuit, sensing, record)
    elif record.edges is None:
        simulate = _by_duty(made, circuit, sensing, record, states, law, limit)
    else:
        simulate = _by_gate(made, circuit, sensing, record, states, law)
    by_delay = {delay: simulate(delay) for delay in {sensing.delays.get(name, 0.0) for name in names}}
    numbers = output_numbers(circuit, [name.removesuffix(TABLE) for name in names])
    return np.column_stack(
        [
            by_delay[sensing.delays.get(name, 0.0)][number] * sensing.gains.get(name, 1.0)
            + sensing.offsets.get(name, 0.0)
            for name, number in zip(names, numbers, strict=True)
        ]
    )
