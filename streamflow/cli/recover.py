"""streamflow recover"""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.console import tell


def recover(path: Annotated[Path, typer.Argument(metavar="X.parquet", help="The recording, or its folder.")]) -> None:
    """Make the file of a recording that was killed or ran out of disk."""
    from streamflow import sinks

    for file, rows in sinks.recover(path).items():
        tell(f"recovered {rows:,} rows into {file}" if rows else f"the journal of {file} held no rows, and is removed")
