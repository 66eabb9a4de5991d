"""Streaming estimation for switched power converters."""

import logging
from typing import Any

from streamflow.engine import (
    Block,
    Channel,
    CompiledOperator,
    Feedback,
    Graph,
    Operator,
    Report,
    RunContext,
    RunError,
    SampleOperator,
    Schema,
    Sink,
    Source,
    Stream,
    StreamflowError,
    plugin,
)
from streamflow.engine.text import one_line

__version__ = "0.1.0"

__all__ = [
    "Block",
    "Channel",
    "CompiledOperator",
    "Feedback",
    "Graph",
    "Operator",
    "Report",
    "RunContext",
    "RunError",
    "SampleOperator",
    "Schema",
    "Sink",
    "Source",
    "Stream",
    "StreamflowError",
    "plugin",
    "read",
]


def read(path: Any, **options: Any) -> Block:
    """A whole capture, in any format, as one block. What was skipped, assumed or repaired is logged as a warning.

    Args:
        path: A file, a folder of Parquet files or a frame; or a list of them, to be joined side by side.
        options: Those of `streamflow.sources.Replay`, such as `start`, `stop`, `rename` and `scale`. Default: none.
    """
    from streamflow.sources import Replay

    source = Replay(path, **options)
    block = source.read()
    for note in source.notes:
        logging.getLogger("streamflow").warning("note: %s", one_line(note))
    return block
