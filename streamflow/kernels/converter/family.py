"""A circuit's tables as functions of some of its values, and whole runs of it for fitting."""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Floats, Integers
from streamflow.kernels.converter.switching import Size, clear_totals, gated, period, reading
from streamflow.kernels.jit import REORDER, Integer, flat_rows, inline, keep_small, kernel, routine
from streamflow.kernels.stepping.fields import Fields

# The columns of a run's segments. DRIVE is a period's duty, or the pattern of the gates from START to STOP.
DRIVE, SUPPLY, CONDUCTANCE, START, STOP = range(5)


class Ratios(NamedTuple):
    """rows[mode] = sum(w[k] * numerators[k, mode]) / sum(w[k] * denominators[k, mode]), where w[k] is the product of
    the relative changes s[j] over the bits j of k."""

    numerators: Floats
    denominators: Floats


@routine(fastmath=REORDER)
def assemble(ratios: Fields, changes: Floats, weights: Floats, tables: Floats) -> None:
    """Fill a net's rows from `Ratios`, for these relative `changes`."""
    rows = flat_rows(tables)
    weights[0] = 1.0
    for j in range(len(changes)):
        for k in range(1 << j):
            weights[k + (1 << j)] = weights[k] * changes[j]
    for mode in range(len(rows)):
        denominator = 0.0
        for k in range(len(weights)):
            denominator += weights[k] * ratios.denominators[k, mode]
        for i in range(rows.shape[1]):
            rows[mode, i] = ratios.numerators[0, mode, i] * (1 / denominator)
        for k in range(1, len(weights)):
            share = weights[k] / denominator
            for i in range(rows.shape[1]):
                rows[mode, i] += share * ratios.numerators[k, mode, i]


class LoadLaw(NamedTuple):
    """The load's conductance goes as (v/voltage)^-exponent, with v read by the probe `across`."""

    exponent: float
    voltage: float
    across: int


class Follower(NamedTuple):
    """A load that nobody recorded, found period by period from the voltage across it, by an alpha-beta filter.

    Its gains are those of a straight line through the readings since the load last stepped (Morrison's expanding
    memory), so that between steps the innovations show the capacitor. Each innovation is also added to the voltage for
    the next period alone. The inductors then see the voltage that was measured, whatever the load did.
    """

    voltages: Floats
    """For each period; or empty for no following."""
    ages: Integers
    """For each period, how many have gone by since a step. Written if `limit` is finite."""
    limit: float
    """An innovation beyond this, in V at a great age, is a step."""
    along: Floats
    """The change of z that raises the voltage by 1 V."""
    slope: float
    """The change of the voltage in each period, for a unit of relative conductance and 1 V across it."""
    jump: float
    """Its change at once, through the ESR."""


# The follower's memory grows to so many periods, and its relative conductance stays within this.
OLDEST, LARGEST = 40, 20.0


@inline
def _follow(follower: Fields, work: Fields, k: int, predicted: float) -> tuple[float, float]:
    """Correct z after period k. Returns the change of the load's current, in volts times relative conductance, and
    the innovation."""
    error = follower.voltages[k] - predicted
    error = error if np.isfinite(error) else 0.0
    n = follower.ages[k]
    if np.isfinite(follower.limit):
        n = min(follower.ages[k - 1] + 1, OLDEST) if k else 0
        n = follower.ages[k] = 0 if error**2 * n * (n - 1) > follower.limit**2 * (n + 1) * (n + 2) else n
    alpha, beta = 2 * (2 * n + 1) / ((n + 1) * (n + 2)), 6 / ((n + 1) * (n + 2)) if n else 0.0
    change = beta * error / follower.slope
    _lift(follower, work, (alpha + beta / 2) * error - follower.jump * change)  # a reading is half a period old
    return change, error


@inline
def _lift(follower: Fields, work: Fields, volts: float) -> None:
    for j in range(len(follower.along)):
        work.series[0, j] += follower.along[j] * volts


@kernel
def run_segments(
    size: Size,
    net: Fields,
    work: Fields,
    ratios: Fields,
    law: LoadLaw,
    follower: Fields,
    start: Floats,
    segments: Floats,
    by_gate: bool,
    readings: Floats,
    firsts: Integers,
) -> int:
    """Run from z = `start` through the segments, and return the last mode, which is negative on failure.

    readings[k] are the probes before segment k. Segment k owns the samples firsts[k]:firsts[k + 1], whose `times`
    count from the start of its period, or `by_gate` on the segments' clock. If `ratios` vary, it is with the load.
    """
    keep_small()
    n, probes, mode = len(size), work.probes, Integer(0)
    change, weights = np.zeros(len(ratios.denominators) // 2), np.empty(len(ratios.denominators))
    for j in range(n):
        work.series[0, j] = start[j]
    for p in range(len(probes)):
        readings[0, p] = reading(size, net, work, mode, p, 0.0)
    followed, factor, lift = 0.0, 1.0, 0.0
    for k in range(len(segments)):
        if len(change):
            if law.exponent:
                last, before = readings[k, law.across], readings[max(k - 1, 0), law.across]
                expected = last if by_gate or len(follower.voltages) else 2 * last - before
                factor = max(abs(expected / law.voltage), 0.05) ** -law.exponent
            conductance = (segments[k, CONDUCTANCE] + followed) * factor
            if conductance - 1 != change[0]:
                change[0] = conductance - 1
                assemble(ratios, change, weights, net.rows)
        work.series[0, n - 1], work.next_sample, work.last_sample = segments[k, SUPPLY], firsts[k], firsts[k + 1]
        clear_totals(work)
        if by_gate:
            mode = gated(size, net, work, mode, int(segments[k, DRIVE]), segments[k, START], segments[k, STOP])
        else:
            mode = period(size, net, work, mode, segments[k, DRIVE])
        if mode < 0:
            break
        for p in range(len(probes)):
            readings[k + 1, p] = reading(size, net, work, mode, p, segments[k, STOP] - segments[k, START])
        if len(follower.voltages):
            _lift(follower, work, -lift)
            readings[k + 1, law.across] -= lift
            current, lift = _follow(follower, work, k, readings[k + 1, law.across])
            _lift(follower, work, lift)
            share = max(abs(readings[k + 1, law.across] + lift) / law.voltage, 0.2)
            followed = min(max(followed + current / (share * law.voltage * factor), -LARGEST), LARGEST)
    return int(mode)


@kernel
def map_points(size: Size, net: Fields, work: Fields, ratios: Fields, points: Floats, mapped: Floats) -> int:
    """For each of the `points` (z, duty, relative conductance): z a period later, the probes over that period,
    and the share of it since a diode turned by itself, which is 1 if the current reversed in a dead time.

    The period is run twice, since the mode in which it starts is the one in which it ends. Returns 0; or a negative
    mode, if the simulator failed on a point, whose row is then left as it was.
    """
    keep_small()
    n, change, weights = len(size), np.zeros(len(ratios.denominators) // 2), np.empty(len(ratios.denominators))
    failure = 0
    for k in range(len(points)):
        mode = Integer(0)
        if len(change):
            change[0] = points[k, n + 1] - 1
            assemble(ratios, change, weights, net.rows)
        for _ in range(2):
            for j in range(n):
                work.series[0, j] = points[k, j]
            clear_totals(work)
            work.idle, work.reverses = 0.0, False
            mode = period(size, net, work, mode, points[k, n])
        failure = min(failure, mode)
        for j in range(n + len(work.probes) if mode >= 0 else 0):
            mapped[k, j] = work.series[0, j] if j < n else reading(size, net, work, mode, j - n, net.period)
        mapped[k, -1] = max(work.idle / net.period, 1.0 * work.reverses)
    return failure
