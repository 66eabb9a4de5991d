"""A circuit's tables as functions of some of its values, and whole runs of it for fitting."""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Floats, Integers
from streamflow.kernels.converter.switching import Size, clear_totals, gated, period, reading
from streamflow.kernels.jit import REORDER, Integer, flat_rows, keep_small, kernel, routine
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


@kernel
def run_segments(
    size: Size,
    net: Fields,
    work: Fields,
    ratios: Fields,
    law: LoadLaw,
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
    for k in range(len(segments)):
        if len(change):
            conductance = segments[k, CONDUCTANCE]
            if law.exponent:
                last, before = readings[k, law.across], readings[max(k - 1, 0), law.across]
                expected = last if by_gate else 2 * last - before
                conductance *= max(abs(expected / law.voltage), 0.05) ** -law.exponent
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
    return int(mode)
