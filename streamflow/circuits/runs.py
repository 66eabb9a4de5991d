"""Whole runs of a circuit, for fitting and for designing a filter."""

from collections.abc import Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import Family
from streamflow.circuits.tables import recover
from streamflow.engine import StreamflowError
from streamflow.kernels.converter.family import DRIVE, START, STOP, LoadLaw, run_segments
from streamflow.kernels.converter.switching import DELAY, GROWTH, MEAN, SAMPLE, new_work
from streamflow.kernels.stepping.fields import Fields

RESISTOR = LoadLaw(0.0, 1.0, 0)


def probes_of(made: Family, kind: int) -> Array:
    """Every output, read in one way."""
    return np.array([(output, kind) for output in range(len(made.tables.outputs(0)))], np.int64)


def periods(made: Family, duty: Array, supply: Array | float, conductance: Array | float = 1.0) -> Array:
    """Segments for `run`: one period for each duty, from time 0."""
    bounds = made.tables.net.period * np.arange(len(duty) + 1)
    return np.column_stack(np.broadcast_arrays(duty, supply, conductance, bounds[:-1], bounds[1:]))


def has_phases(gates: Array) -> bool:
    """Whether the gates that follow the duty turn on at different times."""
    delays = gates[gates[:, GROWTH] > 0, DELAY]
    return bool(len(delays) and np.ptp(delays) > 0.02)


def check_one_phase(gates: Array) -> None:
    if has_phases(gates):
        raise StreamflowError("one gate cannot stand for several phases: make a duty of it with `convert --gate`")


def _with_patterns(segments: Array, gates: Array) -> Array:
    """One recorded gate stands for all those in phase with it, and for their complements."""
    follows = gates[:, GROWTH] > 0
    bits, segments = 1 << np.arange(len(gates)), segments.copy()
    segments[:, DRIVE] = np.where(segments[:, DRIVE], bits @ follows, bits @ ~follows)
    return segments


def run(
    made: Family,
    states: Sequence[float] | Array,
    segments: Array,
    *,
    times: Array | None = None,
    by_gate: bool = False,
    law: LoadLaw = RESISTOR,
) -> Array:
    """A row for each output: its values at `times`, or with none its first value and then each segment's mean."""
    tables, probes = made.tables, probes_of(made, MEAN if times is None or law.exponent else SAMPLE)
    wanted = (
        np.empty(0)
        if times is None
        else np.clip(times, segments[0, START], segments[-1, STOP] - 1e-9 * tables.net.period)
    )
    # An instant that falls on an edge belongs to the segment after it, whichever way it was rounded.
    firsts = np.append(np.searchsorted(wanted, segments[:, START] - 1e-7 * tables.net.period), len(wanted))
    if by_gate:
        segments = _with_patterns(segments, tables.net.gates)
    else:
        wanted = wanted - np.repeat(segments[:, START], np.diff(firsts))
    readings, samples = np.empty((len(segments) + 1, len(probes))), np.empty((len(probes), len(wanted)))
    start = tables.point(states, segments[0, 1])
    arguments = law, start, segments, by_gate, readings, firsts
    while True:
        tables, ratios = made.parts
        net = Fields(**tables.net._replace(rows=tables.net.rows.copy())._asdict())  # its rows follow the load
        work = new_work(len(start), probes, wanted, samples)
        if (mode := run_segments(tables.size, net, work, Fields(**ratios._asdict()), *arguments)) >= 0:
            break
        recover(made.circuit, mode)
        made.renew()
    return readings.T if times is None else samples


def steady_state(made: Family, duty: float, supply: float, guess: Sequence[float] | Array) -> Array:
    """The states at the start of a period once nothing changes any more, by Newton's method on the period's map."""
    watching, segments = made.watching_states(), periods(made, np.full(3, duty), supply)

    def moved(x: Array) -> Array:
        return run(watching, x, segments, times=segments[2:, START])[:, 0] - x

    x = np.array(guess, float)
    for _ in range(20):
        change, nudges = moved(x), 1e-6 * (np.abs(x) + 1e-3 * supply)
        jacobian = np.column_stack([moved(x + nudge) - change for nudge in np.diag(nudges)]) / nudges
        step = np.linalg.lstsq(jacobian, -change, rcond=1e-9)[0]
        x = x + step * min(1.0, 2 * (np.abs(x).max() + supply) / (np.abs(step).max() or 1.0))
        if np.abs(step).max() < 1e-4 * supply:
            break
    return x + moved(x)
