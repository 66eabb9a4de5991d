"""Whole runs of a circuit, for fitting and for designing a filter."""

from collections.abc import Callable, Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import Family
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.tables import channels_of, recover
from streamflow.engine import StreamflowError
from streamflow.kernels.converter.effects import DELAY, GROWTH, MEAN, SAMPLE, TAP
from streamflow.kernels.converter.family import DRIVE, START, STOP, Follower, LoadLaw, run_segments
from streamflow.kernels.converter.switching import new_work
from streamflow.kernels.stepping.fields import Fields

RESISTOR = LoadLaw(0.0, 1.0, 0)
RECORDED = Follower(np.empty(0), np.empty(0, np.int64), np.inf, np.empty(0), 1.0, 0.0)
MEANS = Sensing()


def work_for(made: Family, sensing: Sensing, *samples: Array) -> Fields:
    """For reading every output as that bench does."""
    kind = {"mean": MEAN, "instant": SAMPLE, "adc": TAP}[sensing.sampling]
    kinds = [MEAN if kind == TAP and c.unit != "V" else kind for c in channels_of(made.circuit)]
    work = new_work(len(made.tables.size), np.array(list(enumerate(kinds)), np.int64), *samples)
    work.phase, work.lead = sensing.phase, sensing.lead
    return work


def call(made: Family, kernel: Callable[..., int], work: Callable[[], Fields], *arguments: object) -> None:
    """Call a kernel, and again as long as it lacks a mode."""
    while True:
        tables, ratios = made.parts
        net = Fields(**tables.net._replace(rows=tables.net.rows.copy())._asdict())  # its rows follow the load
        if (mode := kernel(tables.size, net, work(), Fields(**ratios._asdict()), *arguments)) >= 0:
            return
        recover(made.circuit, mode)
        made.renew()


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
    sensing: Sensing = MEANS,
    follower: Follower = RECORDED,
) -> Array:
    """A row for each output: its values at `times`, or with none its first value and then each segment's reading."""
    tables, count = made.tables, len(made.tables.outputs(0))
    sensing = sensing if times is None or law.exponent else Sensing("instant")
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
    readings, samples = np.empty((len(segments) + 1, count)), np.empty((count, len(wanted)))
    arguments = law, Fields(**follower._asdict()), tables.point(states, segments[0, 1]), segments, by_gate
    call(made, run_segments, lambda: work_for(made, sensing, wanted, samples), *arguments, readings, firsts)
    return readings.T if times is None else samples
