"""streamflow convert"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.console import conclude, run_graph, say
from streamflow.cli.options import FileRate, TracesFile, Window, flag, items, number_option, text_option
from streamflow.cli.reading import Captures, Reading
from streamflow.engine import Graph, StreamflowError

if TYPE_CHECKING:
    from streamflow.sources import Replay


def _gate_levels(source: "Replay", channel: str) -> dict[str, Any]:
    """A threshold half-way between the gate's two levels, with 30 % of their distance as hysteresis."""
    from streamflow.captures import NotSwitching, gate_levels

    source.schema.require(channel)
    try:
        low, high = gate_levels(block[channel] for block in source.blocks())
    except NotSwitching:
        raise StreamflowError(
            f"{channel} does not switch between two levels: give its threshold with --threshold"
        ) from None
    say(f"note: the threshold of {channel} is {(low + high) / 2:.4g}; --threshold sets another")
    return {"threshold": (low + high) / 2, "hysteresis": 0.3 * (high - low)}


def convert(
    files: Captures,
    *,
    out: Annotated[Path, text_option("A .parquet, .csv, .mat or .arrow file to write.", "FILE")],
    despike: Annotated[list[str] | None, text_option("Remove spikes from these channels.", "A,B,...")] = None,
    gate: Annotated[str | None, text_option("Add duty and frequency from this gate signal.", "NAME")] = None,
    threshold: Annotated[float | None, number_option("The gate's threshold (default: half-way).")] = None,
    inverted: Annotated[bool, flag("--inverted", "The switch is on while the gate is low.")] = False,
    average: Window = None,
    resample: Annotated[float | None, number_option("Then resample to this rate.", "RATE")] = None,
    keep: Annotated[str | None, text_option("Write only these channels.", "A,B,...")] = None,
    plot: TracesFile = None,
    rate: FileRate = None,
    reading: Reading,
) -> None:
    """Write a capture anew: `time` in seconds, then its channels. Several files are joined side by side."""
    from streamflow.sinks import Plot
    from streamflow.sinks.record import recorder

    if gate is None and (threshold is not None or inverted):
        raise typer.BadParameter("--threshold and --inverted belong to --gate.")
    graph, source = Graph(), reading.open(files, rate)
    stream = graph.source(source)
    if despike or gate or keep or average is not None or resample is not None:
        from streamflow.operators import Average, Despike, Gate, Resample, Select

        if despike:
            stream |= Despike(items(despike))
        if gate:
            stream |= Gate(
                gate,
                inverted=inverted,
                **(_gate_levels(source, gate) if threshold is None else {"threshold": threshold}),
            )
        if keep:
            stream |= Select(*items(keep))
        if resample is not None:
            stream |= Resample(resample, average)
        elif average is not None:
            stream |= Average(average)
    stream.to(recorder(out, journal=False), *([Plot(plot)] if plot else []))
    report = run_graph(graph, "Converting")
    conclude(report, [] if report.cut_short else [f"wrote {out}"])
