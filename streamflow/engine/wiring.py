"""From the declared graph to connected stages."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

from streamflow.engine.errors import StreamflowError, blaming
from streamflow.engine.feedback import Feedback, LoopStage, Return
from streamflow.engine.join import Join, JoinStage
from streamflow.engine.nodes import Node, Sink, Source
from streamflow.engine.operator import Operator, started
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Schema
from streamflow.engine.stages import Inlet, OperatorStage, Port, Stage


@dataclass(eq=False)
class Vertex:
    """A node at its place in a graph."""

    name: str
    node: Node
    schema: Schema
    parents: Sequence[Vertex] = ()
    lookahead: float = 0.0
    fed_by: tuple[Vertex, str] | None = None
    loop: list[Vertex] = field(default_factory=list)
    """For a feedback edge, the operators from it to where it is fed."""

    @property
    def live(self) -> bool:
        return self.node.live if isinstance(self.node, Source) else any(parent.live for parent in self.parents)


def same_file(a: Path, b: Path) -> bool:
    return a.resolve() == b.resolve() or (a.exists() and b.exists() and os.path.samefile(a, b))


def check_files(vertices: Sequence[Vertex]) -> None:
    for writer in (vertex for vertex in vertices if isinstance(vertex.node, Sink)):
        for other in vertices:
            for path in writer.node.files if other is not writer else ():
                if any(same_file(path, used) for used in other.node.files):
                    use = "writes too" if isinstance(other.node, Sink) else "reads as its input"
                    raise StreamflowError(
                        f"{writer.name} would overwrite {path}, which {other.name} {use}: choose another output"
                    )


def loops(vertices: Sequence[Vertex]) -> list[list[Vertex]]:
    """The rows of operators that must run a sample at a time. Loops that overlap make one row."""
    rows: list[list[Vertex]] = []
    for vertex in vertices:
        if isinstance(vertex.node, Feedback) and not vertex.loop:
            raise StreamflowError(f"{vertex.name} is never fed: close its loop with stream.feed(feedback, channel)")
        if vertex.loop:
            members = {*vertex.loop}.union(*(row for row in rows if vertex in row))
            row = [other for other in vertices if other in members]
            if any(later.parents[0] is not earlier for earlier, later in pairwise(row)):
                raise StreamflowError(f"{vertex.name}: loops that share operators must lie along one branch")
            rows = [other for other in rows if vertex not in other] + [row]
    return rows


def wire(
    vertices: Sequence[Vertex], reports: dict[Vertex, NodeReport], outlet: Callable[[Vertex], Port]
) -> dict[Vertex, Inlet]:
    """Start every operator afresh and connect the stages. Returns each source's inlet."""
    rows = loops(vertices)
    looped = {vertex for row in rows for vertex in row}
    stages: dict[Vertex, Stage] = {}
    for vertex in vertices:
        node, report, inputs = vertex.node, reports[vertex], [stages[parent] for parent in vertex.parents]
        if isinstance(node, Source):
            stages[vertex] = Inlet(report, vertex.schema)
        elif isinstance(node, Join):
            stages[vertex] = join = JoinStage(report, node)
            inputs[0].connect(join.left)
            inputs[1].connect(join.right)
        elif isinstance(node, Operator):
            if vertex.live:
                with blaming(vertex.name):
                    node.warm()
            started(node, inputs[0].schema, vertex.name)
            if vertex in looped:
                stages[vertex] = Stage(report, vertex.schema)
            else:
                stages[vertex] = OperatorStage(report, node, inputs[0].schema, vertex.schema)
                inputs[0].connect(stages[vertex])
        else:
            inputs[0].connect(outlet(vertex))
    for row in rows:
        operators = [vertex.node for vertex in row if isinstance(vertex.node, Operator)]
        returns = [
            Return(vertex.node, row.index(vertex.fed_by[0]), vertex.fed_by[1])
            for vertex in row
            if isinstance(vertex.node, Feedback) and vertex.fed_by
        ]
        head = stages[row[0].parents[0]]
        head.connect(LoopStage(operators, head.schema, [stages[vertex] for vertex in row], returns))
    return {vertex: stage for vertex, stage in stages.items() if isinstance(stage, Inlet)}
