"""Captures, cut into unbroken stretches and laid out for simulating."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array
from streamflow.captures import Bench, gate_edges, most_excited, unbroken
from streamflow.engine import Block, StreamflowError
from streamflow.engine.errors import blaming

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


def _records_of(
    number: int, capture: Block, outputs: Sequence[str], frequency: float, share: float
) -> tuple[list[Recording], str | None]:
    """A capture's stretches, within that `share` of the fit's budget, and a note if any of it is left out."""
    drive, rate = "gate" if "gate" in capture else "duty", capture.schema.rate
    given = [name for name in (drive, "v_in", "load") if name in capture]
    names = [name for name in outputs if name in capture]
    usable: Array = np.all([np.isfinite(capture[name]) for name in given], axis=0)
    known: Block = capture[usable]
    _check(known, drive)
    longest = sorted(unbroken(known, max(BRIDGED, int(capture.schema.longest_step * rate) - 1) if rate else 0), key=len)
    stretches = sorted((s for s in longest[-MOST_STRETCHES:] if len(s) >= FEWEST_ROWS), key=lambda s: s.time[0])
    if not stretches:
        raise StreamflowError(f"it holds no stretch of {FEWEST_ROWS} rows with a finite {', '.join(given)}")
    records, budget = [], share / len(stretches)
    for stretch in stretches:
        if len(part := most_excited(stretch, names, budget * MOST_PERIODS / frequency)) < FEWEST_ROWS:
            raise StreamflowError(
                f"its rows are {frequency * np.median(np.diff(stretch.time)):,.0f} switching periods apart, too slow "
                "to show the circuit's transients: record at a higher rate"
            )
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


def records_of(bench: Bench, share: float = 1.0) -> tuple[list[Recording], list[str]]:
    """Every capture's stretches, within that `share` of the fit's budget, and notes on what is left out."""
    records, notes, outputs = [], [], [channel.name for channel in bench.circuit.outputs]
    for number, (capture, name) in enumerate(zip(bench.captures, bench.labels, strict=True)):
        with blaming(name):
            found, note = _records_of(number, capture, outputs, bench.circuit.frequency, share / len(bench.captures))
        records += found
        notes += [f"{name}: {note}"] if note else []
    return records, notes
