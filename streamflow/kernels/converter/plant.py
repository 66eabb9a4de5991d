"""A converter that is stepped row by row, and its sensors."""

import numpy as np

from streamflow.arrays import Array, Floats
from streamflow.kernels.converter.switching import clear_totals, interval, period, reading
from streamflow.kernels.jit import Entry, Integer, inline, kernel, routine
from streamflow.kernels.stepping.fields import Fields

SENSOR = np.dtype([(name, float) for name in ("noise", "low", "step", "top")])
"""The noise's rms; and the ADC's lowest value, its step (0 for none) and its highest code."""
OFF, ON, BLEND = range(3)
# Why a step hands its sample to Python.
BAD_INPUT, NO_MODE, NEW_LOAD, NO_NOISE = range(1, 5)


@inline
def sense(value: float, sensor: Entry, noise: float) -> float:
    """A reading with unit `noise` scaled and added, then rounded and clipped by the sensor's ADC, if it has one."""
    if sensor.noise:
        value += sensor.noise * noise
    if sensor.step:
        value = sensor.low + sensor.step * min(max(np.rint((value - sensor.low) / sensor.step), 0.0), sensor.top)
    return value


@kernel
def sense_all(values: Floats, noise: Floats, sensors: Array) -> None:
    """With the one sensor in `sensors`."""
    for i in range(len(values)):
        values[i] = sense(values[i], sensors[0], noise[i])


@inline
def _blend(rows: Floats, duty: float) -> None:
    for i in range(rows.shape[1]):
        for j in range(rows.shape[2]):
            rows[BLEND, i, j] = rows[OFF, i, j] + duty * (rows[ON, i, j] - rows[OFF, i, j])


@inline
def _advance(plant: Fields, state: Fields, duty: float, supply: float) -> int:
    """Switch up to this row, from the last one's z. Returns the mode, which is negative if the simulator fails."""
    net, work, mode, periods = state.net, state.work, state.mode, plant.periods if state.running else 0
    for j in range(len(plant.size) - 1):
        work.series[0, j] = state.z[j]
    work.series[0, len(plant.size) - 1] = supply
    clear_totals(work)
    if plant.averaged:
        return int(interval(plant.size, net, work, Integer(BLEND), 0.0, periods * net.period))
    for _ in range(periods):
        mode = period(plant.size, net, work, mode, duty)
    return int(mode)


@inline
def _read_sensors(plant: Fields, state: Fields, readings: Floats) -> None:
    span = plant.periods * state.net.period if state.running else 0.0
    for p in range(len(readings)):
        value = reading(plant.size, state.net, state.work, state.mode, p, span)
        readings[p] = sense(value, plant.sensors[p], state.noise[state.noise_used, p])
    state.noise_used += plant.noisy


@routine
def step_plant(plant: Fields, state: Fields, u: Fields, y: Fields) -> int:
    """Run up to this row on the old load, and sample it on the new one. The first row is the start."""
    supply = u.supply[0] if len(u.supply) else state.z[len(plant.size) - 1]
    load = u.load[0] if len(u.load) else state.load
    if not (0 <= u.duty <= 1 and np.isfinite(supply) and (np.isfinite(load) or not len(u.load))):
        return BAD_INPUT
    if state.noise_used == len(state.noise):
        return NO_NOISE
    if plant.averaged:
        _blend(state.net.rows, u.duty)
    if not state.advanced:
        mode = _advance(plant, state, u.duty, supply)
        if mode < 0:
            state.failure = mode
            return NO_MODE
        state.mode, state.advanced = mode, True
    if load != state.load:
        return NEW_LOAD
    _read_sensors(plant, state, y.readings)
    for j in range(len(plant.size)):
        state.z[j] = state.work.series[0, j]
    state.running, state.advanced = True, False
    return 0
