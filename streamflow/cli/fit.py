"""streamflow fit"""

from pathlib import Path
from typing import Annotated

from streamflow.cli.circuits import CIRCUIT, Changes, Fixed, Steady, chosen_circuit
from streamflow.cli.console import progress_bar, say, tell
from streamflow.cli.options import FileRate, PlotFile, check_outputs, items, text_option
from streamflow.cli.reading import Captures, Reading


def fit(
    files: Captures,
    *,
    circuit: Annotated[str, text_option(f"The circuit and its starting values: {CIRCUIT}", "CIRCUIT")],
    changes: Changes = None,
    fix: Fixed = None,
    steady: Steady = False,
    out: Annotated[Path | None, text_option("Write the values to this JSON file.", "FILE")] = None,
    plot: PlotFile = None,
    rate: FileRate = None,
    reading: Reading,
) -> None:
    """Find a circuit's values, and how sure they are, from captures.

    A capture holds duty or gate and outputs of the circuit, such as v_out and i_l, and may hold v_in, and load or
    i_out. With a duty, give the switching frequency: --set frequency=50k.
    """
    from streamflow import workflows
    from streamflow.captures import label
    from streamflow.sinks.figures import figure_format
    from streamflow.sinks.writers import check_ending
    from streamflow.workflows.figures import draw_fit

    start = chosen_circuit(circuit, changes)
    sources = [reading.open(capture, rate, otherwise=1.0 if steady else None) for capture in reading.captures(files)]
    if out:
        check_ending(out, (".json", ".txt"))
    if plot:
        figure_format(plot)
    inputs = [path for source in sources for path in source.files]
    check_outputs([out, plot], [*inputs, *([] if circuit.endswith(".json") else [Path(circuit)])])
    with progress_bar() as show:
        show("Fitting", None)
        found = workflows.fit(sources, start, fix=items(fix), steady=steady)
    for source in sources:
        for note in source.notes:
            say(f"note: {label(source)}: {note}")
    tell(found)
    if out:
        found.save(out)
    if plot:
        draw_fit(found, plot)
    if out or plot:
        tell(f"wrote {' and '.join(str(path) for path in (out, plot) if path)}")
