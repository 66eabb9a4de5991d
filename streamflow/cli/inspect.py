"""streamflow inspect"""

import json
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from streamflow.cli.circuits import Changes, changed_values
from streamflow.cli.console import print_table, run_graph, tell
from streamflow.cli.options import FileRate, TracesFile, flag
from streamflow.cli.reading import Captures, Reading
from streamflow.engine import Block, Graph, RunContext, Sink

NETLISTS = (".cir", ".net", ".sp", ".spi", ".spice", ".ckt", ".asc", ".kicad_sch")


class Statistics(Sink):
    def open(self, context: RunContext) -> None:
        self.span: list[float] = []
        self._totals = {name: np.array([np.inf, -np.inf, 0, 0, 0]) for name in self.schema.names}

    def write(self, block: Block) -> None:
        self.span = [*(self.span[:1] or [float(block.time[0])]), float(block.time[-1])]
        for name, totals in self._totals.items():
            x = np.asarray(block[name], float)
            finite = x[np.isfinite(x)]
            totals[:2] = finite.min(initial=totals[0]), finite.max(initial=totals[1])
            totals[2:] += finite.sum(), finite.size, x.size - finite.size

    def channels(self) -> list[dict[str, Any]]:
        found = []
        for name, totals in self._totals.items():
            low, high, total, count, missing = totals.tolist()
            numbers = (
                {"min": low, "max": high, "mean": total / count} if count else dict.fromkeys(("min", "max", "mean"))
            )
            found.append({"name": name, "unit": self.schema[name].unit, **numbers, "missing": int(missing)})
        return found


def _inspect_netlist(file: str, changes: list[str] | None, as_json: bool) -> None:
    from streamflow.circuits import load_circuit
    from streamflow.circuits.spice.netlist import Netlist, describe

    circuit = load_circuit(file, **changed_values(changes))
    assert isinstance(circuit, Netlist)
    facts = {**describe(circuit), "notes": circuit.stage.notes}
    if as_json:
        tell(json.dumps({"version": 1, "files": [file], "format": "netlist", **facts}, indent=2))
        return
    rows = [["" if number else heading, line] for heading, lines in facts.items() for number, line in enumerate(lines)]
    print_table(["netlist", file], rows, left=2)


def inspect(
    files: Captures,
    *,
    as_json: Annotated[bool, flag("--json", "Print JSON instead of a table.")] = False,
    plot: TracesFile = None,
    rate: FileRate = None,
    changes: Changes = None,
    reading: Reading,
) -> None:
    """Say how a file is understood: channels, units, rate, duration, range, gaps, and what was skipped.

    Several files are taken as the channels of one capture. Of a SPICE netlist, say its gates, supply, load, states
    and values.
    """
    if len(files) == 1 and Path(files[0]).suffix.lower() in NETLISTS and not plot:
        return _inspect_netlist(files[0], changes, as_json)
    if changes:
        raise typer.BadParameter("--set is for one netlist.")
    graph, source, statistics = Graph(), reading.open(files, rate), Statistics()
    stream = graph.source(source).to(statistics)
    if plot:
        from streamflow.sinks import Plot

        stream.to(Plot(plot, title=", ".join(files)))
    report = run_graph(graph, "Reading")
    if report.interrupted:
        raise KeyboardInterrupt
    (start, end), rate, channels = statistics.span, source.schema.rate, statistics.channels()
    if as_json:
        facts = {"version": 1, "files": files, "format": source.format, "samples": report.samples, "rate": rate}
        facts |= {
            "start": start,
            "end": end,
            "duration": end - start,
            "origin": source.schema.origin,
            "gaps": report.gaps,
        }
        tell(json.dumps({**facts, "channels": channels, "notes": source.notes}, indent=2))
        return
    tell(
        f"{', '.join(files)}: {source.format}, {report.samples:,} samples "
        + (f"at {rate:.7g} Sa/s" if rate else "at uneven times")
    )
    tell(f"from {start:.9g} s to {end:.9g} s: duration {end - start:.9g} s, {report.gaps:,} gaps\n")
    numbers = ("min", "max", "mean")
    lines = [
        [c["name"], c["unit"], *("-" if c[n] is None else f"{c[n]:.6g}" for n in numbers), f"{c['missing']:,}"]
        for c in channels
    ]
    print_table(["channel", "unit", *numbers, "missing"], lines, left=2)
    for number, note in enumerate(source.notes):
        tell(f"{'' if number else chr(10)}note: {note}")
