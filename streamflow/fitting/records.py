"""Captures, cut into unbroken stretches and laid out for simulating."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array
from streamflow.engine import Block, StreamflowError

# A fit simulates at most this many periods and compares at most this many rows, in at most so many stretches a capture.
MOST_PERIODS, MOST_ROWS, MOST_STRETCHES = 16_000, 24_000, 4
FEWEST_ROWS = 12
# This many lost rows in succession do not end a stretch.
BRIDGED = 3


@dataclass(frozen=True)
class Recording:
    """One stretch. `drive` is the duty at each of `time`, or the gate's level from each of `edges` on."""

    capture: int
    time: Array
    drive: Array
    edges: Array | None
    supply: Array | None
    load: Array | None
    rows: Array
    """Those that are compared."""
    measured: Mapping[str, Array]
    """At `rows`."""

    @property
    def step(self) -> float:
        return float(np.median(np.diff(self.time)))


def gate_levels(gate: Array) -> tuple[float, float]:
    """The gate's two levels."""
    low, high = np.nanquantile(gate, [0.002, 0.998])
    if not low < high:
        raise StreamflowError("the gate does not switch between two levels")
    middle = (low + high) / 2
    return float(np.median(gate[gate < middle])), float(np.median(gate[gate > middle]))


def gate_edges(time: Array, gate: Array, even: bool) -> tuple[Array, Array]:
    """When the gate changes, beginning with the first stamp, and its level from then on.

    Between evenly spaced samples an edge lies where the line through them is half-way. Rows that stand at the edges
    themselves, as from a logic analyser, hold until the next.
    """
    low, high = gate_levels(gate)
    level = (gate - low) / (high - low)
    sure = np.flatnonzero((level < 0.35) | (level > 0.65))
    changes = np.flatnonzero(np.diff(level[sure] > 0.5))
    before, after = sure[changes], sure[changes + 1]
    edges = time[after]
    if even and len(changes) < 0.3 * len(time):
        share = (0.5 - level[before]) / (level[after] - level[before])
        edges = time[before] + share * (time[after] - time[before])
    return np.append(time[0], edges), (level[np.append(sure[0], after)] > 0.5).astype(float)


def _stretches(time: Array, longest_step: float) -> list[slice]:
    cuts = [0, *(np.flatnonzero(np.diff(time) > longest_step) + 1), len(time)]
    found = [slice(start, stop) for start, stop in pairwise(cuts) if stop - start >= FEWEST_ROWS]
    return sorted(sorted(found, key=lambda s: s.start - s.stop)[:MOST_STRETCHES], key=lambda s: s.start)


def _liveliest(time: Array, signals: Sequence[Array], seconds: float) -> slice:
    """The span of that length in which the signals move most; of spans that are about alike, the first."""
    if time[-1] - time[0] <= seconds:
        return slice(0, len(time))
    starts = np.searchsorted(time, np.linspace(time[0], time[-1] - seconds, 41))
    spans = [slice(start, int(np.searchsorted(time, time[start] + seconds))) for start in starts]
    movement = np.array([sum(np.nanvar(x[span]) / (np.nanvar(x) or 1.0) for x in signals) for span in spans])
    return spans[int(np.argmax(np.nan_to_num(movement) >= 0.8 * np.nanmax(movement)))]


def _calmed(supply: Array) -> Array:
    """A supply that shows only its sensor's white noise is constant, and that noise must not drive the circuit."""
    slow = uniform_filter1d(supply, 50).var()
    return np.full(len(supply), supply.mean()) if slow < 2 * np.diff(supply).var() / 2 / 50 else supply


def _check(block: Block, drive: str) -> None:
    if drive == "duty" and len(block) and not -0.05 <= block["duty"].min() <= block["duty"].max() <= 1.05:
        span = f"{block['duty'].min():g} to {block['duty'].max():g}"
        raise StreamflowError(f"the duty runs from {span}, and must lie between 0 and 1: give --scale duty=...")
    for name in ("v_in", "load"):
        if name in block and len(block) and not np.median(block[name]) > 0:
            raise StreamflowError(f"{name} is not positive: check its channel and its scale")


def records_of(
    number: int, capture: Block, outputs: Sequence[str], frequency: float, share: float
) -> tuple[list[Recording], str | None]:
    """A capture's stretches, within that `share` of the fit's budget, and a note if any of it is left out."""
    drive, rate = "gate" if "gate" in capture else "duty", capture.schema.rate
    given = [name for name in (drive, "v_in", "load") if name in capture]
    names = [name for name in outputs if name in capture]
    usable: Array = np.all([np.isfinite(capture[name]) for name in given], axis=0)
    known: Block = capture[usable]
    _check(known, drive)
    longest = max(capture.schema.longest_step, (BRIDGED + 1.5) / rate if rate else 0.0)
    stretches, records = _stretches(known.time, longest), []
    if not stretches:
        raise StreamflowError(f"it holds no stretch of {FEWEST_ROWS} rows with a finite {', '.join(given)}")
    for stretch in stretches:
        part, budget = known[stretch], share / len(stretches)
        part = part[_liveliest(part.time, [part[name] for name in names], budget * MOST_PERIODS / frequency)]
        rows, most = np.arange(len(part)), int(budget * MOST_ROWS)
        if len(rows) > most:  # drawn at random, since a stride could lock on to the ripple
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        levels = np.asarray(part[drive], float)
        edges, levels = gate_edges(part.time, levels, rate is not None) if drive == "gate" else (None, levels)
        supply, load = (part.columns.get(name) for name in ("v_in", "load"))
        supply = None if supply is None else _calmed(supply)
        measured = {name: np.asarray(part[name], float)[rows] for name in names}
        records.append(Recording(number, part.time, levels, edges, supply, load, rows, measured))
    if sum(len(record.time) for record in records) >= 0.98 * len(capture):
        return records, None
    return records, "only " + ", ".join(f"{r.time[0]:.6g} to {r.time[-1]:.6g} s" for r in records) + " is fitted"
