"""streamflow run"""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.console import conclude, run_graph
from streamflow.engine import Graph, StreamflowError
from streamflow.engine.graph import is_live


def run(file: Annotated[Path, typer.Argument(metavar="GRAPH.py", help="A Python file that defines `graph`.")]) -> None:
    """Run the graph that a Python file declares. Its relative paths are those of the working directory."""
    if not file.is_file():
        raise StreamflowError(f"{file}: no such file")
    sys.path.insert(0, str(file.resolve().parent))  # as for a script, its neighbours can be imported
    try:
        graph = runpy.run_path(str(file), run_name="__graph__").get("graph")
    except SyntaxError as error:
        raise StreamflowError(f"{error.filename}, line {error.lineno}: {error.msg}") from error
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
        kind = "" if isinstance(error, StreamflowError) else f"{type(error).__name__}: "
        raise StreamflowError(f"{file}{f', line {lines[-1]}' if lines else ''}: {kind}{error}") from error
    if not isinstance(graph, Graph):
        raise StreamflowError(f"{file} must define `graph`, as in graph = streamflow.Graph()")
    conclude(run_graph(graph, file.name), endless=is_live(graph))
