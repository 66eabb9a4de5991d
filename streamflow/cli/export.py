"""streamflow export"""

import re
from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.console import progress_bar, tell
from streamflow.cli.options import text_option
from streamflow.workflows.defaults import MAX_FLASH

UNITS = {"": 1, "k": 1000, "m": 1000**2, "ki": 1024, "mi": 1024**2}


def _bytes(text: str) -> int:
    parts = re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*([km]i?)?b?\s*", str(text), re.IGNORECASE)
    if not parts:
        raise typer.BadParameter(f"{text!r} is not a size such as 20000, 64kB or 32KiB.")
    return round(float(parts[1]) * UNITS[(parts[2] or "").lower()])


def export(
    model: Annotated[Path, typer.Argument(help="The model file that `train` wrote.")],
    *,
    out: Annotated[Path, text_option("The folder for the C files, or a file that ends in .fmu.", "FOLDER|X.fmu")],
    name: Annotated[
        str | None, text_option("What the files and functions begin with (default: the model's).", "NAME")
    ] = None,
    max_flash: Annotated[
        int, typer.Option(help="The most bytes of code and tables, such as 32kB.", metavar="SIZE", parser=_bytes)
    ] = MAX_FLASH,
    capture: Annotated[
        Path | None, text_option("Judge and self-test on this capture, not on training data.", "FILE")
    ] = None,
) -> None:
    """Write a model as C99 for a microcontroller, with a self-test; or as an FMU for Simulink and PLECS."""
    from streamflow import workflows

    with progress_bar() as show:
        show("Exporting", None)
        summary = workflows.export(model, out, name=name, max_flash=max_flash, capture=capture)
    tell(summary)
    tell(f"wrote {', '.join(map(str, summary.files))}")
