"""Piecewise-linear circuits: dz/dt = M z in each mode, with the supply as the last, constant entry of z.

Each interval is solved by its Taylor series, summed to rounding. The same polynomial gives the samples inside the
interval, their means, and the instant at which a guard (a diode's current or voltage) crosses zero.
"""

import numpy as np

from streamflow.kernels.jit import REORDER, Array, inline, kernel

TERMS = 40
TOLERANCE = 1e-9
MOST_EVENTS = 200
SAMPLE, MEAN, RMS, SIGN = range(4)
# The columns of `links`, after the modes that the guards lead to.
TOGGLE, GATE = -2, -1
# A plant's `timing` goes on with: periods a row, the columns of u (0 for none), the load that `rows` is for, whether
# to average, and whether the first row is past.
PERIODS, SUPPLY_COLUMN, LOAD_COLUMN, LOAD, AVERAGED, RUNNING = range(3, 9)

# An entry for each of z. Its length is then a constant, and the compiler unrolls the loops over it.
Size = tuple[int, ...]

# `rows[mode]` stacks M (n rows), the projection applied on entry (n), the guards, and then the outputs.


@inline
def _dot(n: int, rows: Array, mode: int, row: int, series: Array, term: int) -> float:
    total = 0.0
    for j in range(n):
        total += rows[mode, row, j] * series[term, j]
    return total


@inline
def _expand(n: int, rows: Array, mode: int, h: float, series: Array) -> int:
    """Fill series[1:] so that z(s*h) = sum of series[k] * s^k. Returns the number of terms."""
    size = 0.0
    for j in range(n):
        size += abs(series[0, j])
    for k in range(1, TERMS):
        added, factor = 0.0, h / k
        for i in range(n):
            series[k, i] = _dot(n, rows, mode, i, series, k - 1) * factor
            added += abs(series[k, i])
        if added <= 1e-16 * size:
            return k
    return TERMS


@inline
def _value(poly: Array, terms: int, s: float) -> float:
    total = 0.0
    for k in range(terms - 1, -1, -1):
        total = total * s + poly[k]
    return total


@inline
def _crossing(poly: Array, terms: int) -> float:
    """The first s in [0, 1] at which a guard turns negative, or 2."""
    spread = 0.0
    for k in range(1, terms):
        spread += min(poly[k], 0.0)
    if poly[0] + spread >= -TOLERANCE:
        return 2.0
    if poly[0] < -TOLERANCE:
        return 0.0
    for eighth in range(1, 9):
        if _value(poly, terms, eighth / 8) < -TOLERANCE:
            low, high = (eighth - 1) / 8, eighth / 8
            for _ in range(44):
                middle = (low + high) / 2
                low, high = (low, middle) if _value(poly, terms, middle) < -TOLERANCE / 2 else (middle, high)
            return high
    return 2.0


@inline
def _enter(n: int, rows: Array, mode: int, series: Array) -> None:
    for i in range(n):
        series[1, i] = _dot(n, rows, mode, n + i, series, 0)
    for i in range(n):
        series[0, i] = series[1, i]


@kernel(fastmath=REORDER)
def _interval(
    size: Size,
    rows: Array,
    links: Array,
    longest: float,
    mode: int,
    series: Array,
    poly: Array,
    start: float,
    stop: float,
    times: Array,
    samples: Array,
    cursor: Array,
    probes: Array,
    totals: Array,
) -> int:
    """Advance series[0] from `start` to `stop` with the gate fixed. Returns the new mode, or -1 if it chatters.

    Writes the outputs at times[cursor[0]:cursor[1]] into `samples`, and adds each probe's integral to `totals`.
    """
    n, guards = len(size), links.shape[1] - 2
    events = 0
    while start < stop:
        h = min(longest, stop - start)
        terms = _expand(n, rows, mode, h, series)
        s, following = 1.0, -1
        for g in range(guards):
            if links[mode, g] >= 0:
                for k in range(terms):
                    poly[k] = _dot(n, rows, mode, 2 * n + g, series, k)
                at = _crossing(poly, terms)
                if at <= s:
                    s, following = at, links[mode, g]
        end = stop if s == 1.0 and h == stop - start else start + s * h

        first = last = cursor[0]
        while last < cursor[1] and times[last] < end:
            last += 1
        cursor[0] = last
        for p in range(samples.shape[0] if last > first else 0):
            out, when, pace = samples[p, first:last], times[first:last], 1 / h
            out[:] = 0.0
            for k in range(terms - 1, -1, -1):
                coefficient = _dot(n, rows, mode, 2 * n + guards + p, series, k)
                for i in range(len(out)):
                    out[i] = out[i] * ((when[i] - start) * pace) + coefficient

        for p in range(len(probes)):
            if probes[p, 1] == MEAN or probes[p, 1] == RMS:
                power = 1.0
                for k in range(terms):
                    poly[k] = _dot(n, rows, mode, 2 * n + guards + probes[p, 0], series, k) * power
                    power *= s
                for k in range(terms):
                    if probes[p, 1] == MEAN:
                        totals[p] += s * h * poly[k] / (k + 1)
                    else:
                        for j in range(terms - k):
                            totals[p] += s * h * poly[k] * poly[j] / (k + j + 1)

        for j in range(n):
            total = 0.0
            for k in range(terms - 1, -1, -1):
                total = total * s + series[k, j]
            series[0, j] = total
        start = end
        if following >= 0:
            mode, events = following, events + 1
            if events > MOST_EVENTS:
                return -1
            _enter(n, rows, mode, series)
    return mode


@inline
def _period(
    size: Size,
    rows: Array,
    links: Array,
    timing: Array,
    mode: int,
    series: Array,
    poly: Array,
    duty: float,
    times: Array,
    samples: Array,
    cursor: Array,
    probes: Array,
    totals: Array,
) -> int:
    """One period of PWM. timing = (period, the share of the off-time that comes first, the longest step)."""
    period, lead, longest = timing[0], timing[1], timing[2]
    rise = lead * (1 - duty) * period
    edges = (0.0, rise, min(rise + duty * period, period), period)
    for part in range(3):
        start, stop = edges[part], edges[part + 1]
        if stop > start and mode >= 0:
            if links[mode, GATE] != part % 2:
                mode = links[mode, TOGGLE]
                _enter(len(size), rows, mode, series)
            mode = _interval(
                size, rows, links, longest, mode, series, poly, start, stop, times, samples, cursor, probes, totals
            )
    return mode


@kernel
def sample_periods(
    size: Size,
    rows: Array,
    links: Array,
    timing: Array,
    state: Array,
    drives: Array,
    firsts: Array,
    times: Array,
    samples: Array,
) -> None:
    """Run one period for each (duty, supply) in `drives`, and sample the outputs.

    Period k owns the samples firsts[k]:firsts[k + 1], whose `times` count from its start. state = (z, mode).
    """
    series, poly, cursor = np.empty((TERMS, len(state) - 1)), np.empty(TERMS), np.zeros(2, np.int64)
    probes, totals = np.empty((0, 2), np.int64), np.empty(0)
    series[0], mode = state[:-1], int(state[-1])
    for k in range(len(drives)):
        series[0, -1], cursor[0], cursor[1] = drives[k, 1], firsts[k], firsts[k + 1]
        mode = _period(
            size, rows, links, timing, mode, series, poly, drives[k, 0], times, samples, cursor, probes, totals
        )
    state[:-1], state[-1] = series[0], mode


@inline
def sense(value: float, noise: float, low: float, step: float, top: float) -> float:
    """A reading with its noise added, then rounded and clipped to codes 0 to `top` by an ADC, if step > 0."""
    value += noise
    return value if step == 0 else low + step * min(max(np.rint((value - low) / step), 0.0), top)


@kernel
def sense_all(values: Array, noise: Array, sensor: Array) -> None:
    for i in range(len(values)):
        values[i] = sense(values[i], sensor[0] * noise[i], sensor[1], sensor[2], sensor[3])


@kernel
def step_plant(
    size: Size,
    rows: Array,
    links: Array,
    timing: Array,
    state: Array,
    probes: Array,
    sensors: Array,
    u: Array,
    y: Array,
) -> int:
    """Advance by one control period for each row of u = (duty, [supply], [load]), and read the probes into y.

    On entry y holds unit noise. Averaged, mode 2 is a blend of 0 (off) and 1 (on). Returns the number of rows done:
    it stops where the load changes or an input is bad.
    """
    n, periods, supply, load = (
        len(size),
        int(timing[PERIODS]),
        int(timing[SUPPLY_COLUMN]),
        int(timing[LOAD_COLUMN]),
    )
    outputs = 2 * n + links.shape[1] - 2
    series, poly, totals = np.empty((TERMS, n)), np.empty(TERMS), np.empty(len(probes))
    cursor, times, samples = np.zeros(2, np.int64), poly[:0], series[:0]
    for j in range(n):
        series[0, j] = state[j]
    mode, done = int(state[n]), 0
    for k in range(len(u)):
        duty = u[k, 0]
        if supply:
            series[0, n - 1] = u[k, supply]
        if not (0 <= duty <= 1 and np.isfinite(series[0, n - 1])) or (load and u[k, load] != timing[LOAD]):
            break
        totals[:] = 0.0
        span = periods * timing[0]
        if timing[AVERAGED]:
            mode = 2
            for i in range(rows.shape[1]):
                for j in range(n):
                    rows[2, i, j] = rows[0, i, j] + duty * (rows[1, i, j] - rows[0, i, j])
            if timing[RUNNING]:
                _interval(
                    size, rows, links, timing[2], mode, series, poly, 0.0, span, times, samples, cursor, probes, totals
                )
        elif timing[RUNNING]:
            for _ in range(periods):
                mode = _period(
                    size, rows, links, timing, mode, series, poly, duty, times, samples, cursor, probes, totals
                )
        if mode < 0:
            break
        for p in range(len(probes)):
            value, kind = _dot(n, rows, mode, outputs + probes[p, 0], series, 0), probes[p, 1]
            if kind == MEAN and timing[RUNNING]:
                value = totals[p] / span
            elif kind == RMS:
                value = np.sqrt(max(totals[p], 0.0) / span) if timing[RUNNING] else abs(value)
            elif kind == SIGN:
                value = 1.0 if value >= 0 else -1.0
            noise = sensors[p, 0] * y[k, p] if sensors[p, 0] else 0.0
            y[k, p] = sense(value, noise, sensors[p, 1], sensors[p, 2], sensors[p, 3])
        timing[RUNNING], done = 1.0, k + 1
    for j in range(n):
        state[j] = series[0, j]
    state[n] = mode
    return done
