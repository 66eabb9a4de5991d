"""A converter that is stepped row by row, and its sensors."""

import numpy as np

from streamflow.kernels.jit import Array, inline, kernel
from streamflow.kernels.switching import Net, Size, Work, clear_totals, interval, new_work, period, reading

PLANT = np.dtype(
    [
        ("period", float),
        ("layers", int),
        ("periods", int),  # in a row
        ("supply_column", int),  # of the inputs, or 0 for none
        ("load_column", int),
        ("load", float),  # that the tables are for
        ("averaged", bool),
        ("running", bool),  # the first row, which is the start, is past
        ("failure", int),  # what the simulator gave in place of a mode, or 0
    ],
    align=True,
)
OFF, ON, BLEND = range(3)


@inline
def sense(value: float, noise: float, low: float, step: float, top: float) -> float:
    """A reading with its noise added, then rounded and clipped to codes 0 to `top` by an ADC, if step > 0."""
    value += noise
    return value if step == 0 else low + step * min(max(np.rint((value - low) / step), 0.0), top)


@kernel
def sense_all(values: Array, noise: Array, sensor: Array) -> None:
    for i in range(len(values)):
        values[i] = sense(values[i], sensor[0] * noise[i], sensor[1], sensor[2], sensor[3])


@inline
def _blend(rows: Array, duty: float) -> None:
    for i in range(rows.shape[1]):
        for j in range(rows.shape[2]):
            rows[BLEND, i, j] = rows[OFF, i, j] + duty * (rows[ON, i, j] - rows[OFF, i, j])


@inline
def _advance(size: Size, net: Net, work: Work, mode: int, duty: float, periods: int, averaged: bool) -> int:
    clear_totals(work)
    if averaged:
        _blend(net.rows, duty)
        return interval(size, net, work, np.int64(BLEND), 0.0, periods * net.period)
    for _ in range(periods):
        mode = period(size, net, work, mode, duty)
    return mode


@kernel
def step_plant(
    size: Size,
    rows: Array,
    links: Array,
    steps: Array,
    gates: Array,
    settings: Array,
    state: Array,
    probes: Array,
    sensors: Array,
    u: Array,
    y: Array,
) -> int:
    """Advance by one control period for each row of u = (duty, [supply], [load]), and read the probes into y.

    On entry y holds unit noise. Returns the number of rows done: it stops where the load changes, an input is bad or
    the simulator fails. The Net comes in parts, which are quicker to pass.
    """
    n, plant = len(size), settings[0]
    net, work = (
        Net(rows, links, steps, gates, plant.period, plant.layers),
        new_work(n, probes, np.empty(0), np.empty((0, 0))),
    )
    z = work.series[0]
    for j in range(n):
        z[j] = state[j]
    for k in range(len(u)):
        if plant.supply_column:
            z[n - 1] = u[k, plant.supply_column]
        other_load = plant.load_column and u[k, plant.load_column] != plant.load
        if not (0 <= u[k, 0] <= 1 and np.isfinite(z[n - 1])) or other_load:
            return k
        periods = plant.periods if plant.running else 0
        mode = _advance(size, net, work, int(state[n]), u[k, 0], periods, plant.averaged)
        if mode < 0:
            plant.failure = mode
            return k
        for p in range(len(probes)):
            noise = sensors[p, 0] * y[k, p] if sensors[p, 0] else 0.0
            value = reading(n, net, work, mode, p, periods * plant.period)
            y[k, p] = sense(value, noise, sensors[p, 1], sensors[p, 2], sensors[p, 3])
        for j in range(n):
            state[j] = z[j]
        plant.running, state[n] = True, mode
    return len(u)
