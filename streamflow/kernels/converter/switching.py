"""Piecewise-linear circuits: dz/dt = M z in each mode, with the supply as the last, constant entry of z.

Each interval is solved by its Taylor series, summed to rounding. The same polynomial gives the samples inside the
interval, their means, and the instant at which a guard (a diode's current or voltage) crosses zero.
"""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Floats, Integers
from streamflow.kernels.converter.effects import DELAY, GROWTH, LEAD, MEAN, RMS, SIGN, TAP, WIDTH, commutate, soften
from streamflow.kernels.jit import REORDER, Size, fill, inline, kernel, routine
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.vectors import Vector, columns, load, magnitude, none_above, product, splat, store, total

TERMS = 40
RECIPROCALS = 1 / np.maximum(np.arange(TERMS + 1.0), 1)
INVERSE_FACTORIALS = np.cumprod(RECIPROCALS)
# The size of the vector in which samples are worked out together.
BATCH = (0,) * 16
# Gauss and Legendre's rule on [0, 1]. On the square of a step's series, its error is below rounding.
_nodes, _weights = np.polynomial.legendre.leggauss(len(BATCH))
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2
TOLERANCE = 1e-9
MOST_EVENTS = 200
# In place of a mode: the guards lead round and round. A lower number stands for a mode that is not yet in the tables.
CHATTERS = -1
# After this many events within this share of a period, a diode is resting on its knee. The guards are then set aside
# for as long again, and for twice as long each time that it recurs.
STUCK, GRACE, LONGEST_GRACE = 12, 5e-4, 8e-3
# Edges closer than this many periods are one.
SIMULTANEOUS = 1e-12
NO_PROBES, NO_TIMES, NO_SAMPLES = np.empty((0, 2), np.int64), np.empty(0), np.empty((0, 0))


class Net(NamedTuple):
    """A circuit at one set of values. The kernels take it as `Fields`."""

    rows: Floats
    """For each mode: M (n rows), the projection applied on entry (n), the guards, and then the outputs."""
    links: Integers
    """For each mode: the mode that each guard leads to (itself, for a guard that it lacks), then the mode for each
    pattern of the gates."""
    steps: Floats
    """For each mode: the longest step, in seconds, for which its series converges quickly."""
    gates: Floats
    period: float
    layers: int
    """1; or 3 where the guards are followed by two more sets, which settle the diodes at a gate's edge."""
    inductances: Floats = np.empty(0)
    """For each entry of z, in H; or empty if every edge is on time."""
    softening: Floats = np.empty(0)
    """For each entry of z, in 1/A^2; or empty if nothing saturates."""
    synchronous: bool = False
    dead_time: float = 0.0
    C_node: float = 0.0
    on_delay: float = 0.0
    off_delay: float = 0.0


def new_work(n: int, probes: Integers = NO_PROBES, times: Floats = NO_TIMES, samples: Floats = NO_SAMPLES) -> Fields:
    """Where a simulation stands, and what is wanted of it. `probes` has rows of (output, what to read of it), and
    `samples` a row for each output, to be filled at `times`."""
    return Fields(
        series=np.zeros((TERMS, n)),  # row 0 is z, and the others hold the Taylor terms
        by_state=np.zeros((n, TERMS + len(BATCH))),  # the same transposed, with room for a last batch
        poly=np.empty(TERMS + len(BATCH)),
        spans=np.zeros(n),  # workspace of `effects`
        phase=0.0,  # a TAP is read at phase + lead*duty of the period,
        lead=0.0,
        tap=0.0,  # which is so many seconds into this one
        probes=probes,
        totals=np.zeros(len(probes)),  # each probe's integral so far
        times=times,
        samples=samples,
        next_sample=0,
        last_sample=0,  # the end of those that are still to be written
        trace=0,  # a checksum of the modes that guards have led to
        idle=0.0,  # the longest time from such a mode's start to the next edge, in seconds
        reverses=False,  # in a dead time, the current has flowed the other way
    )


@inline
def guard_count(net: Fields) -> int:
    return net.links.shape[1] - (1 << len(net.gates))


@inline
def first_output(n: int, net: Fields) -> int:
    return 2 * n + guard_count(net) * net.layers


@inline
def _row(size: Size, net: Fields, mode: int, row: int) -> Vector:
    return load(size, net.rows, (mode * net.rows.shape[1] + row) * len(size))


@inline
def _expand(size: Size, net: Fields, work: Fields, mode: int, h: float) -> tuple[int, Vector]:
    """Fill series[1:] so that z(s*h) = sum of series[k] * s^k.

    Returns the number of terms, and a bound on how far each entry of z moves in the step.
    """
    spans = splat(size, h)
    if len(net.softening):
        soften(size, net, work, mode, h)
        spans = load(size, work.spans, 0)
    hM = columns(size, net.rows, mode * net.rows.shape[1] * len(size), spans)
    power = load(size, work.series, 0)
    negligible, swing, terms = splat(size, 1e-16 * total(magnitude(power))), splat(size, 0.0), 1
    while True:
        for j in range(len(size)):
            work.by_state[j, terms - 1] = work.series[terms - 1, j]
        power = product(hM, power)
        term = power * splat(size, INVERSE_FACTORIALS[terms])
        if terms == TERMS or none_above(magnitude(term), negligible):
            break
        store(work.series, terms * len(size), term)
        swing, terms = swing + magnitude(term), terms + 1
    return terms, swing


@inline
def _follow(size: Size, net: Fields, work: Fields, mode: int, row: int, terms: int) -> None:
    """Fill `poly` with the series of a guard or an output."""
    for k in range(0, terms, len(BATCH)):
        some = splat(BATCH, 0.0)
        for j in range(len(size)):
            some = some + splat(BATCH, net.rows[mode, row, j]) * load(
                BATCH, work.by_state, j * (TERMS + len(BATCH)) + k
            )
        store(work.poly, k, some)


@inline
def _values(poly: Floats, terms: int, s: Vector) -> Vector:
    """A polynomial at a `BATCH` of points."""
    values = splat(BATCH, 0.0)
    for k in range(terms - 1, -1, -1):
        values = values * s + splat(BATCH, poly[k])
    return values


@inline
def _sum(size: Size, series: Floats, terms: int, s: float) -> Vector:
    """z after the share s of a step."""
    z = splat(size, 0.0)
    for k in range(terms - 1, -1, -1):
        z = z * splat(size, s) + load(size, series, k * len(size))
    return z


@inline
def _value(poly: Floats, terms: int, s: float) -> tuple[float, float]:
    """A polynomial and its slope."""
    value = slope = 0.0
    for k in range(terms - 1, -1, -1):
        value, slope = value * s + poly[k], slope * s + value
    return value, slope


@inline
def _root(poly: Floats, terms: int, low: float, high: float) -> float:
    """Where a guard passes half of its tolerance between `low` and `high`: Newton's method, kept within them."""
    s = high
    for _ in range(50):
        value, slope = _value(poly, terms, s)
        value += TOLERANCE / 2
        low, high = (low, s) if value < 0 else (s, high)
        following = s - value / slope
        if not low <= following <= high:
            following = (low + high) / 2
        if abs(following - s) < 1e-14:
            break
        s = following
    return s


@inline
def _crossing(poly: Floats, terms: int) -> float:
    """The first s in [0, 1] at which a guard turns negative, or 2."""
    fall = 0.0
    for k in range(1, terms):
        fall += min(poly[k], 0.0)
    if poly[0] + fall >= -TOLERANCE:
        return 2.0
    if poly[0] < -TOLERANCE:
        return 0.0
    for eighth in range(1, 9):
        if _value(poly, terms, eighth / 8)[0] < -TOLERANCE:
            return _root(poly, terms, (eighth - 1) / 8, eighth / 8)
    return 2.0


@routine
def enter(size: Size, net: Fields, work: Fields, mode: int) -> None:
    """Apply the mode's projection to z."""
    projection = columns(size, net.rows, (mode * net.rows.shape[1] + len(size)) * len(size), splat(size, 1.0))
    store(work.series, 0, product(projection, load(size, work.series, 0)))


@inline
def _first_event(size: Size, net: Fields, work: Fields, mode: int, terms: int, swing: Vector) -> tuple[float, int]:
    """The share of this step after which a guard fails, and the mode that follows; or 1 and the same mode."""
    s, following = 1.0, mode
    for g in range(guard_count(net)):
        guard = _row(size, net, mode, 2 * len(size) + g)
        least = total(guard * load(size, work.series, 0)) - total(magnitude(guard) * swing)
        if net.links[mode, g] != mode and not least >= 0:
            _follow(size, net, work, mode, 2 * len(size) + g, terms)
            at = _crossing(work.poly, terms)
            if at < s or (at == s and following == mode):
                s, following = at, net.links[mode, g]
    return s, following


@inline
def _sample(size: Size, net: Fields, work: Fields, mode: int, terms: int, start: float, h: float, end: float) -> None:
    """Write the outputs at those of the wanted times that lie before `end`."""
    first = last = work.next_sample
    while last < work.last_sample and work.times[last] < end:
        last += 1
    work.next_sample = last
    for p in range(work.samples.shape[0] if last > first else 0):
        _follow(size, net, work, mode, first_output(len(size), net) + p, terms)
        i = first
        # What this writes beyond `last` is written again in its own turn.
        while i < last and i + len(BATCH) <= len(work.times):
            s = (load(BATCH, work.times, i) + splat(BATCH, -start)) * splat(BATCH, 1 / h)
            store(work.samples, p * work.samples.shape[1] + i, _values(work.poly, terms, s))
            i += len(BATCH)
        for rest in range(i, last):
            work.samples[p, rest] = _value(work.poly, terms, (work.times[rest] - start) / h)[0]


@inline
def _integrate(size: Size, net: Fields, work: Fields, mode: int, terms: int, s: float, h: float, tap: float) -> None:
    """Add to each probe's total its integral over the first share s of this step. `tap` is a share of it too."""
    mean = splat(size, 0.0)
    for k in range(terms - 1, -1, -1):
        mean = mean * splat(size, s) + load(size, work.series, k * len(size)) * splat(size, RECIPROCALS[k + 1])
    for p in range(len(work.probes)):
        row = first_output(len(size), net) + work.probes[p, 0]
        if work.probes[p, 1] == MEAN:
            work.totals[p] += s * h * total(_row(size, net, mode, row) * mean)
        elif work.probes[p, 1] == TAP and -TOLERANCE <= tap < s:
            work.totals[p] = net.period * total(_row(size, net, mode, row) * _sum(size, work.series, terms, tap))
        elif work.probes[p, 1] == RMS:
            _follow(size, net, work, mode, row, terms)
            values = _values(work.poly, terms, load(BATCH, NODES, 0) * splat(BATCH, s))
            work.totals[p] += s * h * total(load(BATCH, WEIGHTS, 0) * values * values)


@routine(fastmath=REORDER)
def interval(size: Size, net: Fields, work: Fields, mode: int, start: float, stop: float) -> int:
    """Advance z from `start` to `stop` with the gates fixed. Returns the new mode, which is negative on failure."""
    events, stuck, grace = 0, 0, GRACE
    while start < stop:
        h = min(net.steps[mode], stop - start, grace * net.period if stuck >= STUCK else np.inf)
        terms, swing = _expand(size, net, work, mode, h)
        s, following = _first_event(size, net, work, mode, terms, swing) if stuck < STUCK else (1.0, mode)
        grace = min(2 * grace, LONGEST_GRACE) if stuck >= STUCK else grace
        idle = s * h < GRACE / STUCK * net.period or events > MOST_EVENTS
        stuck = stuck + 1 if stuck < STUCK and net.layers > 1 and idle else 0
        end = stop if s == 1.0 and h == stop - start else start + s * h
        _sample(size, net, work, mode, terms, start, h, end)
        if len(work.probes):
            _integrate(size, net, work, mode, terms, s, h, (work.tap - start) / h)
        store(work.series, 0, _sum(size, work.series, terms, s))
        start = end
        if following != mode:
            mode, events = following, events + 1
            if mode < 0 or events > MOST_EVENTS * net.layers**3:
                return min(mode, CHATTERS)
            work.trace, work.idle = (31 * work.trace + mode + 1) % 65521, max(work.idle, stop - start)
            enter(size, net, work, mode)
    return mode


@routine
def _settle(size: Size, net: Fields, work: Fields, mode: int) -> int:
    """The mode whose diodes agree with the instant after an edge, and then with the ringing that follows it.

    Turning the first diode that disagrees, again and again, ends for any passive circuit (Murty's rule).
    """
    guards, z = guard_count(net), load(size, work.series, 0)
    for layer in range(1, net.layers):
        for _ in range(MOST_EVENTS):
            g, first = 0, 2 * len(size) + layer * guards
            while g < guards and total(_row(size, net, mode, first + g) * z) > -1e3 * TOLERANCE:
                g += 1
            if g == guards:
                break
            mode = net.links[mode, g]
            if mode < 0:
                return mode
    return mode


@inline
def gated(size: Size, net: Fields, work: Fields, mode: int, pattern: int, start: float, stop: float) -> int:
    """Set the gates, a bit of `pattern` each, and advance from `start` to `stop`."""
    following = net.links[mode, guard_count(net) + pattern]
    if net.layers > 1 and following != mode and following >= 0:
        following = _settle(size, net, work, following)
    if following < 0:
        return following
    if following != mode:
        if len(net.inductances):
            commutate(size, net, work, mode, following, pattern, first_output(len(size), net), stop - start)
        enter(size, net, work, following)
    return interval(size, net, work, following, start, stop)


@inline
def _gates_at(gates: Floats, duty: float, now: float) -> tuple[int, float]:
    """The pattern of the gates just after the share `now` of a period, and the share at which it next changes."""
    pattern, change, now = 0, 1.0, now + SIMULTANEOUS
    for g in range(len(gates)):
        rise = gates[g, DELAY] + gates[g, LEAD] * duty
        rise -= np.floor(rise)
        fall = rise + min(max(gates[g, WIDTH] + gates[g, GROWTH] * duty, 0.0), 1.0)
        pattern |= (rise <= now < fall or now < fall - 1) << g
        for edge in (rise, fall, fall - 1):
            change = edge if now < edge < change else change
    return pattern, change if change < 1 - SIMULTANEOUS else 1.0


@routine
def period(size: Size, net: Fields, work: Fields, mode: int, duty: float) -> int:
    """One period of PWM."""
    now, tap = 0.0, work.phase + work.lead * duty
    work.tap = (tap - np.floor(tap)) * net.period
    while now < 1 and mode >= 0:
        pattern, change = _gates_at(net.gates, duty, now)
        mode = gated(size, net, work, mode, pattern, now * net.period, change * net.period)
        now = change
    return mode


@inline
def clear_totals(work: Fields) -> None:
    for p in range(len(work.totals)):
        work.totals[p] = 0.0


@inline
def reading(size: Size, net: Fields, work: Fields, mode: int, probe: int, span: float) -> float:
    """A probe's value now, after `span` seconds of integrating. With no span, a mean is the present value."""
    output, kind = work.probes[probe, 0], work.probes[probe, 1]
    if span and kind in (MEAN, TAP):
        return work.totals[probe] / span
    if span and kind == RMS:
        return np.sqrt(max(work.totals[probe], 0.0) / span)
    value = total(_row(size, net, mode, first_output(len(size), net) + output) * load(size, work.series, 0))
    return abs(value) if kind == RMS else (1.0 if value >= 0 else -1.0) if kind == SIGN else value


@kernel
def sample_periods(size: Size, net: Fields, work: Fields, state: Floats, drives: Floats, firsts: Integers) -> int:
    """Run one period for each (duty, supply) in `drives`, and sample the outputs. state = (z, mode).

    Period k owns the samples firsts[k]:firsts[k + 1], whose `times` count from its start. Returns the last mode; if
    that is negative, `state` is left as it was.
    """
    mode = int(state[-1])
    for j in range(len(size)):
        work.series[0, j] = state[j]
    for k in range(len(drives)):
        work.series[0, -1], work.next_sample, work.last_sample = drives[k, 1], firsts[k], firsts[k + 1]
        mode = period(size, net, work, mode, drives[k, 0])
        if mode < 0:
            return mode
    for j in range(len(size)):
        state[j] = work.series[0, j]
    state[-1] = mode
    return mode


@kernel(_nrt=False)
def lay_out(rate: float, first: int, firsts: Integers, starts: Floats, drives: Floats, table: Floats) -> None:
    """Fill the first rows of `table` for the samples from number `first` on: their time, the same from the start of
    their period, and each of the `drives` (a row each) of that period."""
    for k in range(len(starts)):
        time, offsets = table[0, firsts[k] : firsts[k + 1]], table[1, firsts[k] : firsts[k + 1]]
        number, start = float(first + firsts[k]), starts[k]
        for i in range(len(time)):
            time[i] = (number + np.int32(i)) / rate
        for i in range(len(time)):
            offsets[i] = time[i] - start
        for d in range(len(drives)):
            fill(table[2 + d, firsts[k] : firsts[k + 1]], drives[d, k])
