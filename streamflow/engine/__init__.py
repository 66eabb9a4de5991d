"""Blocks, nodes, graphs and the runner. Import the public names from `streamflow` itself."""

from streamflow.engine.block import Block
from streamflow.engine.compiled import CompiledOperator
from streamflow.engine.errors import StreamflowError
from streamflow.engine.feedback import Feedback
from streamflow.engine.graph import Graph, Stream
from streamflow.engine.nodes import RunContext, Sink, Source
from streamflow.engine.operator import Operator, SampleOperator
from streamflow.engine.plugins import plugin
from streamflow.engine.report import Report, RunError
from streamflow.engine.schema import Channel, Schema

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
]
