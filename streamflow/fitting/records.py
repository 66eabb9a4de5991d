"""Captures, cut into unbroken stretches and laid out for simulating."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array
from streamflow.captures import Bench, gate_edges, most_excited, unbroken
from streamflow.circuits.steady import Steady
from streamflow.circuits.tables import channels_of, load_voltage
from streamflow.engine import Block, StreamflowError
from streamflow.engine.errors import blaming

# A fit simulates at most this many periods and compares at most this many rows, in at most so many stretches a capture.
MOST_PERIODS, MOST_ROWS, MOST_STRETCHES = 16_000, 24_000, 4
FEWEST_ROWS = 12
# This many lost rows in succession do not end a stretch.
BRIDGED = 3
# A capture whose load moves has its operating points far apart in time. So it gets this many times the periods, from
# up to so many places.
RANGING, PLACES = 2, 8
# Until its steps have been found, a load is taken to have stepped so many periods ago.
YOUNG = 3
# Of a table, the fewest and the most rows that are fitted.
FEWEST_POINTS, MOST_POINTS = 4, 300
# Beside captures, a table's channels end in this: its meters have other errors than their sensors.
TABLE = " in the table"


@dataclass(frozen=True)
class Recording:
    """One stretch. `drive` is the duty at each of `time`, or the gate's level from each of `edges` on."""

    capture: int
    time: Array
    drive: Array
    edges: Array | None
    supply: Array | None
    conductance: Array | None
    """The load's, in S, where it was recorded."""
    rows: Array
    """Those that are compared."""
    measured: Mapping[str, Array]
    """At `rows`."""
    steady: bool = False
    """Whether each row is a steady operating point of its own."""
    held: tuple[str, Array] | None = None
    """In such a table, the current from which each row's load is found."""
    ages: Array | None = None
    """Where the load is followed from its voltage: for each period, those since it last stepped."""
    near: list[Steady] = field(default_factory=list)
    """Of a table, the solution from which the search for each next one starts."""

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


def _conductance(block: Block, across: str | None) -> Array | None:
    """From the load's resistance, or its current. Near no voltage, that says nothing."""
    if "load" in block:
        return 1 / np.asarray(block["load"], float)
    if "i_out" not in block or not across or across not in block:
        return None
    v = np.asarray(block[across], float)
    found = block["i_out"] * v / np.maximum(v**2, (0.02 * np.nanmax(np.abs(v), initial=0.0)) ** 2 + 1e-30)
    seen = np.isfinite(found)
    return np.interp(block.time, block.time[seen], found[seen]) if seen.any() else None


def _table(bench: Bench, number: int, names: Sequence[str], across: str | None) -> tuple[list[Recording], str | None]:
    capture, units = bench.captures[number], {c.name: c.unit for c in channels_of(bench.circuit)}
    if "duty" not in capture:
        raise StreamflowError("a table of steady points needs the duty of each")
    whole: Array = np.all([np.isfinite(column) for column in capture.columns.values()], axis=0)
    table: Block = capture[whole]
    if len(table) < FEWEST_POINTS:
        raise StreamflowError(f"it has {len(table)} whole rows, and a table of steady points needs {FEWEST_POINTS}")
    _check(table, "duty")
    table = table[np.unique(np.linspace(0, len(table) - 1, MOST_POINTS).round().astype(int))]
    currents, conductance = [name for name in names if units[name] == "A"], _conductance(table, across)
    if across not in table or (conductance is None and not currents):
        raise StreamflowError(f"a table of steady points needs {across or 'v_out'}, and a current or the load")
    held = (currents[0], table[currents[0]]) if conductance is None else None
    given, ending = "i_out" if held is None else held[0], TABLE * (not all(bench.steady))
    measured = {name + ending: np.asarray(table[name], float) for name in names if name != given}
    drives = np.asarray(table["duty"], float), None, table.columns.get("v_in"), conductance
    record = Recording(number, table.time, *drives, np.arange(len(table)), measured, True, held)
    return [record], f"{len(table):,} of its {len(capture):,} rows are fitted" if len(table) < len(capture) else None


def _stretches(
    bench: Bench, number: int, names: Sequence[str], across: str | None, share: float, followed: bool
) -> tuple[list[Recording], str | None]:
    """A capture's stretches, within that `share` of the fit's budget, and a note if any of it is left out."""
    capture, frequency = bench.captures[number], bench.circuit.frequency
    drive, rate = "gate" if "gate" in capture else "duty", capture.schema.rate
    given = [name for name in (drive, "v_in", "load") if name in capture]
    usable: Array = np.all([np.isfinite(capture[name]) for name in given], axis=0)
    known: Block = capture[usable]
    _check(known, drive)
    longest = sorted(unbroken(known, max(BRIDGED, int(capture.schema.longest_step * rate) - 1) if rate else 0), key=len)
    stretches = sorted((s for s in longest[-MOST_STRETCHES:] if len(s) >= FEWEST_ROWS), key=lambda s: s.time[0])
    if not stretches:
        raise StreamflowError(f"it holds no stretch of {FEWEST_ROWS} rows with a finite {', '.join(given)}")
    share *= RANGING if followed else 1
    if followed and len(stretches) == 1 and np.ptp(known.time) * frequency > share * MOST_PERIODS:
        cuts = np.linspace(0, len(stretches[0]), max(round(min(share, 1) * PLACES), 1) + 1).astype(int)
        stretches = [stretches[0][start:stop] for start, stop in pairwise(cuts)]
    records, budget = [], share / len(stretches)
    for stretch in stretches:
        if len(part := most_excited(stretch, names, budget * MOST_PERIODS / frequency)) < FEWEST_ROWS:
            raise StreamflowError(
                f"its rows are {frequency * np.median(np.diff(stretch.time)):,.0f} switching periods apart, too slow "
                "to show the circuit's transients: record at a higher rate, or give --steady"
            )
        rows, most = np.arange(len(part)), int(budget * MOST_ROWS)
        if len(rows) > most:  # drawn at random, since a stride could lock on to the ripple
            rows = np.sort(np.random.default_rng(0).choice(rows, most, replace=False))
        levels = np.asarray(part[drive], float)
        edges, levels = gate_edges(part.time, levels, rate is not None) if drive == "gate" else (None, levels)
        supply = _calmed(part["v_in"]) if "v_in" in part else None
        measured = {name: np.asarray(part[name], float)[rows] for name in names}
        ages = np.full(int(np.ptp(part.time) * frequency) + 8, YOUNG) if followed else None
        drives = levels, edges, supply, _conductance(part, across)
        records.append(Recording(number, part.time, *drives, rows, measured, ages=ages))
    if sum(len(record.time) for record in records) >= 0.98 * len(capture):
        return records, None
    return records, "only " + ", ".join(f"{r.time[0]:.6g} to {r.time[-1]:.6g} s" for r in records) + " is fitted"


def _across(bench: Bench) -> str | None:
    return None if (number := load_voltage(bench.circuit)) is None else bench.circuit.outputs[number].name


def can_follow(bench: Bench) -> list[bool]:
    """For each capture, whether a load that moves can be found: from its voltage, with a current left to fit."""
    currents = [channel.name for channel in channels_of(bench.circuit) if channel.unit == "A"]
    return [
        not steady and _across(bench) in c and "duty" in c and "load" not in c and any(name in c for name in currents)
        for c, steady in zip(bench.captures, bench.steady, strict=True)
    ]


def records_of(bench: Bench, share: float = 1.0, following: bool = False) -> tuple[list[Recording], list[str]]:
    """Every capture's stretches, within that `share` of the fit's budget, and notes on what is left out. With
    `following`, a load that was not recorded may move."""
    records, notes, share = [], [], share / max(len(bench.steady) - sum(bench.steady), 1)
    for number, (capture, name) in enumerate(zip(bench.captures, bench.labels, strict=True)):
        names = [channel.name for channel in channels_of(bench.circuit) if channel.name in capture]
        followed = can_follow(bench)[number] and (following or "i_out" in capture)
        with blaming(name):
            found, note = (
                _table(bench, number, names, _across(bench))
                if bench.steady[number]
                else _stretches(bench, number, names, _across(bench), share, followed)
            )
        records += found
        notes += [f"{name}: {note}"] if note else []
    return records, notes
