"""Streaming estimation for switched power converters."""

from streamflow.engine import (
    Block,
    Channel,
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

__version__ = "0.1.0"

__all__ = [
    "Block",
    "Channel",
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
]
