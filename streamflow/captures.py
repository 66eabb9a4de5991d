"""Captures as the fit and training take them: read, cut at their gaps, and with what their gate shows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.switched import Circuit
from streamflow.circuits.tables import channels_of
from streamflow.engine import Block, Operator, Source, StreamflowError
from streamflow.engine.errors import blaming
from streamflow.engine.operator import run_whole
from streamflow.engine.schema import GAP_STEPS, same_rate
from streamflow.readers.clock import NoTimeBase
from streamflow.signals.average import Average
from streamflow.signals.channels import Select
from streamflow.signals.resample import Resample
from streamflow.sources import Replay

# A capture for a fit is held in memory up to this many rows.
MOST_ROWS = 1 << 23
# Rows that are this many switching periods apart show no transient, and are each a steady operating point.
SLOW = 1000


def as_sources(captures: Any, steady: bool = False) -> list[Source]:
    """One or several captures, each a path, a table, a block or a source. A `steady` table needs no time."""
    listed = captures if isinstance(captures, list | tuple) else [captures]
    if not listed:
        raise StreamflowError("give at least one capture")

    def source(capture: Any) -> Source:
        try:
            return capture if isinstance(capture, Source) else Replay(capture)
        except NoTimeBase:
            if not steady:
                raise
            return Replay(capture, rate=1.0)

    return list(map(source, listed))


def label(source: Source) -> str:
    return str(next(iter(source.files), Path(source.name)))


def as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def blocks_of(source: Source) -> Iterable[Block]:
    blocks = source.blocks()
    if source.live or not isinstance(blocks, Iterator):
        raise StreamflowError("a live or asynchronous source never ends: record it first")
    return blocks


def prepare(source: Source, names: Sequence[str], average: float | None, rate: float | None) -> Block:
    """The named channels, averaged and resampled just as `Estimator.prepared` will."""
    with blaming(label(source)):
        source.schema.require(*names)
        steps: Operator = Select(*names)
        found = source.schema.rate
        if rate and not (found and same_rate(found, rate)):
            if found and found < rate:
                raise StreamflowError(f"its rate is {found:g} Sa/s, below the {rate:g} Sa/s asked for: lower --rate")
            steps |= Resample(rate, average)
        elif found is None:
            raise StreamflowError("its samples are too few or unevenly spaced to show a rate: give one with --rate")
        elif average:
            steps |= Average(average)
    return run_whole(steps, source.schema, blocks_of(source))


def unbroken(capture: Block, bridged: int = 0) -> list[Block]:
    """The stretches between its gaps. Up to `bridged` lost rows in succession are no gap."""
    rate = capture.schema.rate
    longest = (bridged + GAP_STEPS) / rate if rate else capture.schema.longest_step
    cuts = np.flatnonzero(np.diff(capture.time) > longest) + 1
    return [capture[start:stop] for start, stop in pairwise([0, *cuts, len(capture)])]


def with_lost_rows(stretch: Block) -> Block:
    """An even stretch with NaN in place of the rows that it lacks, as a filter is given them."""
    places = np.append(0, np.cumsum(np.rint(np.diff(stretch.time) * stretch.schema.require_rate()))).astype(int)
    columns = {name: np.full(places[-1] + 1, np.nan) for name in stretch.columns}
    for name, column in columns.items():
        column[places] = stretch[name]
    return Block(np.interp(np.arange(places[-1] + 1), places, stretch.time), columns, stretch.schema)


def most_excited(stretch: Block, names: Sequence[str], seconds: float) -> Block:
    """The window of that length in which these channels move most; of windows that are about alike, the first."""
    time = stretch.time
    if not len(time) or time[-1] - time[0] < seconds:
        return stretch
    starts = np.searchsorted(time, np.linspace(time[0], time[-1] - seconds, 41))
    windows = [slice(start, int(np.searchsorted(time, time[start] + seconds * (1 - 1e-9)))) for start in starts]
    signals = [np.ma.masked_invalid(np.asarray(stretch[name], float)) for name in names]
    signals = [x / x.std() for x in signals if x.var()]
    movement = np.array([sum(np.ma.filled(x[w].var(), 0.0) for x in signals) for w in windows])
    return stretch[windows[int(np.argmax(movement >= 0.8 * movement.max()))]]


def example_of(captures: Sequence[Block], names: Sequence[str], rows: int) -> Block:
    """At most so many consecutive rows of even captures: the most excited of their longest stretch."""
    longest = max((stretch for capture in captures for stretch in unbroken(capture)), key=len)
    return most_excited(longest, names, (rows - 0.5) / longest.schema.require_rate())


class NotSwitching(StreamflowError):
    """A gate has no two levels."""


def gate_levels(pieces: Iterable[Array]) -> tuple[float, float]:
    """A gate's two levels, from the piece of it that swings furthest."""
    found = (0.0, 0.0)
    for gate in (x[np.isfinite(x)] for x in (np.asarray(piece, float) for piece in pieces)):
        low, high = np.quantile(gate, [0.002, 0.998]) if len(gate) else (0.0, 0.0)
        if high - low > found[1] - found[0]:
            below, above = (np.median(gate[side]) for side in (gate < (low + high) / 2, gate > (low + high) / 2))
            found = max(found, (float(below), float(above)), key=np.ptp)
    if not found[0] < found[1]:
        raise NotSwitching("the gate does not switch between two levels")
    return found


def gate_edges(time: Array, gate: Array, even: bool) -> tuple[Array, Array]:
    """When the gate changes, beginning with the first stamp, and its level from then on.

    Between evenly spaced samples an edge lies where the line through them is half-way. Rows that stand at the edges
    themselves, as from a logic analyser, hold until the next.
    """
    low, high = gate_levels([gate])
    level = (gate - low) / (high - low)
    sure = np.flatnonzero((level < 0.35) | (level > 0.65))
    changes = np.flatnonzero(np.diff(level[sure] > 0.5))
    before, after = sure[changes], sure[changes + 1]
    edges = time[after]
    if even and len(changes) < 0.3 * len(time):
        share = (0.5 - level[before]) / (level[after] - level[before])
        edges = time[before] + share * (time[after] - time[before])
    return np.append(time[0], edges), (level[np.append(sure[0], after)] > 0.5).astype(float)


def _gate_frequency(captures: Sequence[Block]) -> float | None:
    """That of the first gate, from the usual time between its rising edges."""
    for capture in (capture for capture in captures if "gate" in capture):
        edges, levels = gate_edges(capture.time, np.asarray(capture["gate"], float), capture.schema.rate is not None)
        if len(spans := np.diff(edges[1:][levels[1:] > 0])):
            return float(f"{1 / spans[np.abs(spans / np.quantile(spans, 0.5, method='lower') - 1) < 0.2].mean():.4g}")
    return None


@dataclass(frozen=True)
class Bench:
    """Captures for the fit of a circuit, which has their gate's switching frequency."""

    circuit: Circuit
    captures: Sequence[Block]
    labels: Sequence[str]
    notes: Sequence[str]
    averaged: bool
    """Whether fast samples were taken to one mean a period."""
    duty_resolution: float
    """That of a duty which was measured from a sampled gate, or 0."""
    steady: Sequence[bool]
    """Which of the captures are tables of steady operating points."""
    duty_bias: float
    """The most by which such a duty may be off on average, because the sampling was locked to the switching."""


def _channels(circuit: Circuit, source: Source, wanted: Sequence[str] | None) -> list[str]:
    """The drive, the supply and the load where they are there, and the outputs: those `wanted`, or all."""
    schema, outputs = source.schema, {channel.name: channel.unit for channel in channels_of(circuit)}
    schema.require(*wanted or ())
    units = {"duty": "", "gate": "", "v_in": "V", "load": "ohm"} | outputs
    there = [name for name in units if schema.find(name)]
    # The supply's current is chopped, or read by a slow monitor, so any other current serves better.
    unwanted = {"i_in"} if any(units[name] == "A" for name in there if name != "i_in") else set()
    unwanted |= {"i_out"} if "load" in there else set()
    unwanted -= {channel.name for channel in circuit.outputs}
    names = [n for n in there if n in (wanted or ()) or (n not in unwanted and (not wanted or n in ("load", "i_out")))]
    listed = f"It has {', '.join(schema.names[:24])}: --rename OLD=NEW maps them"
    if not {"duty", "gate"} & set(names):
        raise StreamflowError(f"it has no channel duty or gate. {listed}")
    if not outputs.keys() & names:
        raise StreamflowError(f"it has none of the circuit's outputs, {', '.join(outputs)}. {listed}")
    schema.require(*names)
    for name in names:
        if (unit := schema[name].unit) and units[name] and unit not in (units[name], "Ω"):
            raise StreamflowError(f"{name} is in {unit}, and the circuit's in {units[name]}: give --scale and --unit")
    return [name for name in names if name != "gate" or "duty" not in names]


def _first_rows(source: Source) -> Iterator[Block]:
    rows = 0
    for block in blocks_of(source):
        yield block
        if (rows := rows + len(block)) >= MOST_ROWS:
            return


def _in_phase(capture: Block, frequency: float) -> Block:
    """Shifted in time so that each mean is over one period, if the duty's steps show where those begin. Means that
    straddle two periods fit less well, and the search would make up delays to explain them."""
    steps = np.flatnonzero(np.abs(np.diff(capture["duty"])) > 1e-3)
    turns = np.exp(2j * np.pi * frequency * capture.time[steps + 1])
    if len(steps) < 2 or abs(turns.mean()) < 0.9:
        return capture
    return Block(
        capture.time + (0.5 - np.angle(turns.mean()) / (2 * np.pi)) / frequency, capture.columns, capture.schema
    )


def _duty_resolution(capture: Block, frequency: float) -> float:
    """A duty that was measured from a sampled gate flickers from period to period, by about a sample."""
    changes, periods = np.abs(np.diff(capture["duty"])), frequency * np.ptp(capture.time)
    flickers = changes[(changes > 0) & (changes < 1.5 * periods / len(capture))]
    turns = np.diff(np.sign(np.diff(capture["duty"])[changes > 0])) != 0
    one_sample = len(flickers) > 0.1 * periods and np.median(flickers) > 0.2 * periods / len(capture)
    return float(periods / len(capture)) if one_sample and turns.mean() > 0.5 else 0.0


def _duty_bias(capture: Block, frequency: float, resolution: float) -> float:
    """Free clocks drift, which averages a gate's errors out. With one clock, its edges fall on only q places between
    the samples, and may lie anywhere within 1/q of a sample."""
    turns = frequency * capture.time[np.flatnonzero(np.abs(np.diff(capture["duty"])) > 0) + 1]
    places = np.unique(np.round(((turns - turns[0] + 0.5) % 1 - 0.5) / resolution, 2))
    return resolution / (2 * len(places)) if np.ptp(places) < 1 else 0.0


def bench_of(
    circuit: Circuit, sources: Sequence[Source], wanted: Sequence[str] | None = None, steady: bool = False
) -> Bench:
    """With the channels `wanted` and any load, or by default with all that the circuit knows.

    A slow log is a table of steady points. `steady` says that there is one: all of them, if none is slow."""
    if not circuit.dc_supply:
        raise StreamflowError(f"{type(circuit).__name__} makes its own supply, and a fit needs a DC one")
    captures, notes, resolutions, bias = [], [], [], 0.0
    for source in sources:
        with blaming(label(source)):
            steps = Select(*_channels(circuit, source, wanted))
            captures.append(run_whole(steps, source.schema, _first_rows(source)))
    with blaming("the gate"):
        frequency = _gate_frequency(captures)
    if frequency and abs(frequency / circuit.frequency - 1) > 0.01:
        circuit = circuit.with_values(frequency=frequency)
        notes.append(f"the gate switches at {frequency / 1e3:.4g} kHz")
    tables = [len(c) > 1 and np.median(np.diff(c.time)) * circuit.frequency >= SLOW for c in captures]
    tables = [True] * len(tables) if steady and not any(tables) else tables
    for number, capture in enumerate(captures):
        if (
            not tables[number]
            and "duty" in capture
            and len(capture) > 1.5 * circuit.frequency * np.ptp(capture.time) > 0
        ):
            resolutions.append(_duty_resolution(capture, circuit.frequency))
            bias = max(bias, resolutions[-1] and _duty_bias(capture, circuit.frequency, resolutions[-1]))
            captures[number] = Resample(circuit.frequency, 1 / circuit.frequency)(_in_phase(capture, circuit.frequency))
    labels = list(map(label, sources))
    return Bench(circuit, captures, labels, notes, bool(resolutions), max(resolutions, default=0.0), tables, bias)
