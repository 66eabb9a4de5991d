"""streamflow inspect"""

import json
from typing import Annotated, Any

import numpy as np

from streamflow.cli.console import print_table, run_graph, tell
from streamflow.cli.options import FileRate, PlotFile, flag
from streamflow.cli.reading import Captures, Reading
from streamflow.engine import Block, Graph, RunContext, Sink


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


def inspect(
    files: Captures,
    *,
    as_json: Annotated[bool, flag("--json", "Print JSON instead of a table.")] = False,
    plot: PlotFile = None,
    rate: FileRate = None,
    reading: Reading,
) -> None:
    """Say how a file is understood: channels, units, rate, duration, range, gaps, and what was skipped.

    Several files are taken as the channels of one capture.
    """
    from streamflow.sinks import Plot

    graph, source, statistics = Graph(), reading.open(files, rate), Statistics()
    graph.source(source).to(statistics, *([Plot(plot, title=", ".join(files))] if plot else []))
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
