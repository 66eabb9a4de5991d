"""streamflow identify"""

from typing import Annotated

import typer

from streamflow.cli.console import say, tell
from streamflow.cli.options import PlotFile, check_outputs, text_option
from streamflow.cli.reading import Captures, Preparing


def identify(
    files: Captures,
    *,
    input: Annotated[str, text_option("The channel that drives, such as the duty.", "NAME")],
    output: Annotated[str, text_option("The channel that answers.", "NAME")],
    order: Annotated[int, typer.Option(help="The number of poles.")] = 2,
    plot: PlotFile = None,
    reading: Preparing,
) -> None:
    """Find a capture's transfer function, resonance, damping and gain. --plot draws its Bode plot.

    Several files are the channels of one capture.
    """
    from streamflow import workflows
    from streamflow.sinks.figures import figure_format
    from streamflow.workflows.signal_figures import draw_bode

    source = reading.source(files)
    if plot:
        figure_format(plot)
    check_outputs([plot], source.files)
    found = workflows.identify(source, input, output, order=order, average=reading.average, rate=reading.rate)
    for note in source.notes:
        say(f"note: {note}")
    tell(found)
    if plot:
        draw_bode(found, plot)
        tell(f"wrote {plot}")
