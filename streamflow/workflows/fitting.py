"""From captures to a circuit's values."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamflow.captures import as_names, as_sources, blocks_of, label
from streamflow.circuits.catalogue import CircuitLike, circuit_and_sensing
from streamflow.circuits.runs import check_one_phase
from streamflow.circuits.spice.netlist import Netlist
from streamflow.circuits.switched import Circuit
from streamflow.engine import Block, Operator, Source, StreamflowError
from streamflow.engine.errors import blaming, unknown
from streamflow.engine.operator import run_whole
from streamflow.fitting.fit import Posterior, fit_records
from streamflow.fitting.records import Recording, gate_edges, records_of
from streamflow.fitting.result import Fit, quantity
from streamflow.operators import Resample, Select

# A capture with a gate is held in memory up to this many rows.
MOST_ROWS = 1 << 23


def check_units(circuit: Circuit, source: Source, names: Sequence[str]) -> None:
    wanted = {"v_in": "V", "load": "ohm"} | {channel.name: channel.unit for channel in circuit.outputs}
    for name in names:
        if (unit := source.schema[name].unit) and wanted.get(name) and unit not in (wanted[name], "Ω"):
            raise StreamflowError(f"{name} is in {unit}, and the circuit's in {wanted[name]}: give --scale and --unit")


def _channels(circuit: Circuit, source: Source) -> list[str]:
    """The drive, the supply and the load where they are there, and the outputs."""
    schema, outputs = source.schema, [channel.name for channel in circuit.outputs]
    listed = f"It has {', '.join(schema.names[:24])}: --rename OLD=NEW maps them"
    drive = next((name for name in ("duty", "gate") if schema.find(name)), None)
    if drive is None:
        raise StreamflowError(f"it has no channel duty or gate. {listed}")
    if not any(schema.find(name) for name in outputs):
        raise StreamflowError(f"it has none of the circuit's outputs, {', '.join(outputs)}. {listed}")
    names = [drive, *(name for name in dict.fromkeys(["v_in", "load", *outputs]) if schema.find(name))]
    schema.require(*names)
    check_units(circuit, source, names)
    return names


def _first_rows(source: Source) -> list[Block]:
    blocks, rows = [], 0
    for block in blocks_of(source):
        blocks.append(block)
        if (rows := rows + len(block)) >= MOST_ROWS:
            break
    return blocks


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


def _read(circuit: Circuit, source: Source) -> tuple[Block, bool]:
    """The capture's channels that the circuit knows, and whether it was taken to one mean a period."""
    names, blocks = _channels(circuit, source), _first_rows(source)
    steps: Operator = Select(*names)
    capture = run_whole(steps, source.schema, blocks)
    if names[0] == "duty" and len(capture) > 1.5 * circuit.frequency * np.ptp(capture.time) > 0:
        return Resample(circuit.frequency, 1 / circuit.frequency)(_in_phase(capture, circuit.frequency)), True
    return capture, False


def _frequency(captures: Sequence[Block]) -> float | None:
    """That of the first gate, from the usual time between its rising edges."""
    for capture in (capture for capture in captures if "gate" in capture):
        edges, levels = gate_edges(capture.time, np.asarray(capture["gate"], float), capture.schema.rate is not None)
        if len(spans := np.diff(edges[1:][levels[1:] > 0])):
            return float(f"{1 / spans[np.abs(spans / np.quantile(spans, 0.5, method='lower') - 1) < 0.2].mean():.4g}")
    return None


def fit_blocks(
    circuit: Circuit, captures: Sequence[Block], labels: Sequence[str], fix: Sequence[str], **settings: Any
) -> tuple[Fit, Posterior]:
    """`settings` are those of `fit_records`."""
    if not circuit.dc_supply:
        raise StreamflowError(f"{type(circuit).__name__} makes its own supply, and a fit needs a DC one")
    known = ["v_in", "load", *circuit.component_values()]
    for name in (name for name in fix if name not in known):
        raise unknown("value to fix called", name, known)
    if isinstance(circuit, Netlist) and any("gate" in capture for capture in captures):
        check_one_phase(circuit.gates())
    records: list[Recording] = []
    notes, outputs = list(settings.pop("notes", ())), [channel.name for channel in circuit.outputs]
    for number, (capture, name) in enumerate(zip(captures, labels, strict=True)):
        with blaming(name):
            found, note = records_of(number, capture, outputs, circuit.frequency, 1 / len(captures))
        records += found
        notes += [f"{name}: {note}"] if note else []
    return fit_records(circuit, records, labels, fix, notes=notes, **settings)


def fit(captures: Any, circuit: CircuitLike, *, fix: str | Sequence[str] = ()) -> Fit:
    """Find the values with which a circuit, driven as in the captures, gives what was measured.

    Args:
        captures: A path, table, block or source, or a list of them, at any rate or with uneven rows. Each holds `duty`
            or `gate` and at least one of the circuit's outputs, and may hold `v_in` and `load`. A supply that is not
            there is fitted, and so is each capture's load.
        circuit: A `Circuit`, or what `load_circuit` takes. Its values are the starting ones, and may be a factor of
            two off. A loss that starts at zero is fitted if the data asks for it.
        fix: The names of values that stay as they are. Default: none.
    """
    start, sources = circuit_and_sensing(circuit)[0].with_resistive_load(), as_sources(captures)
    read, notes = [], []
    for source in sources:
        with blaming(label(source)):
            read.append(_read(start, source))
    blocks, averaged = [block for block, _ in read], any(averaged for _, averaged in read)
    with blaming("the gate"):
        frequency = _frequency(blocks)
    if frequency and abs(frequency / start.frequency - 1) > 0.01:
        start = start.with_values(frequency=frequency)
        notes.append(f"the gate switches at {quantity(frequency, 'Hz')}")
    instants = not averaged and any("duty" in block for block in blocks)
    return fit_blocks(
        start, blocks, [label(source) for source in sources], as_names(fix), instants=instants, notes=notes
    )[0]
