"""What a bench would have recorded of a circuit, row for row."""

from collections.abc import Callable, Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import Family
from streamflow.circuits.runs import RESISTOR, periods, run
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit
from streamflow.fitting.records import Recording
from streamflow.kernels.converter.family import START, STOP, LoadLaw

Simulate = Callable[[float], Array]
"""From a channel's delay to every output at the compared rows."""


def _held_means(ends: Array, values: Array, first: float, bounds: Array) -> Array:
    """The mean between each two `bounds` of a signal in which each value holds up to its entry of `ends`."""
    reach = np.ptp(bounds) + abs(bounds[0] - first) + np.ptp(ends)
    knots = np.concatenate([[first - reach], ends, [ends[-1] + reach]])
    areas = np.append(0.0, np.cumsum((np.append(values, values[-1]) - values[0]) * np.diff(knots)))
    return values[0] + np.diff(np.interp(bounds, knots, areas)) / np.diff(bounds)


def _by_duty(
    made: Family, circuit: Circuit, sensing: Sensing, record: Recording, states: Array, law: LoadLaw
) -> Simulate:
    """A row's duty holds over the time since the row before. Periods are laid so that one ends at the first stamp."""
    period = 1 / circuit.frequency
    time = record.time - record.time[0] + period
    bounds = period * np.arange(np.ceil(time[-1] / period) + 2)
    duty = _held_means(time, record.drive, 0.0, bounds - sensing.delay) + sensing.duty_offset
    supply = circuit.v_in if record.supply is None else np.interp(bounds[1:], time, record.supply)
    load = 1.0 if record.load is None else np.interp(bounds[1:], time, circuit.load / record.load)
    segments = periods(made, np.clip(duty, 0, 1), supply, load)
    if sensing.sampling == "mean":
        stamps, outputs = bounds[1:], run(made, states, segments, law=law)[:, 1:]
    else:
        stamps, outputs = time, run(made, states, segments, times=time, law=law)
    return lambda delay: np.array([np.interp(time[record.rows] - delay, stamps, row) for row in outputs])


def _by_gate(
    made: Family, circuit: Circuit, sensing: Sensing, record: Recording, states: Array, law: LoadLaw
) -> Simulate:
    assert record.edges is not None
    period, time, edges = 1 / circuit.frequency, record.time - record.time[0], record.edges - record.time[0]
    late = np.where(record.drive, 0.0, sensing.duty_offset * period) * (edges > 0)
    edges, end = np.maximum.accumulate(edges + late), time[-1] + period
    moving = record.supply is not None or record.load is not None or law.exponent
    starts = np.unique(np.append(edges, np.arange(0, end, period) if moving else []))
    bounds = np.append(starts[np.diff(starts, append=end) > 1e-9 * period], end)
    levels = record.drive[np.searchsorted(edges, (bounds[:-1] + bounds[1:]) / 2) - 1]
    ends = np.append((time[:-1] + time[1:]) / 2, time[-1])
    supply = circuit.v_in if record.supply is None else _held_means(ends, record.supply, 0.0, bounds)
    load = 1.0 if record.load is None else _held_means(ends, circuit.load / record.load, 0.0, bounds)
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
) -> Array:
    """A column for each of the outputs `names`, from the initial `states`, at the record's compared rows."""
    simulate = (_by_duty if record.edges is None else _by_gate)(made, circuit, sensing, record, states, law)
    by_delay = {delay: simulate(delay) for delay in {sensing.delays.get(name, 0.0) for name in names}}
    outputs = [channel.name for channel in circuit.outputs]
    return np.column_stack(
        [
            by_delay[sensing.delays.get(name, 0.0)][outputs.index(name)] * sensing.gains.get(name, 1.0)
            + sensing.offsets.get(name, 0.0)
            for name in names
        ]
    )
