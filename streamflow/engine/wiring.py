"""From the declared graph to connected stages."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from streamflow.engine.errors import StreamflowError, blaming
from streamflow.engine.feedback import Feedback, LoopStage, Return
from streamflow.engine.join import Join, JoinStage, origin_shift
from streamflow.engine.nodes import Node, Sink, Source
from streamflow.engine.operator import Operator, started
from streamflow.engine.output import file_keys
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Schema
from streamflow.engine.stages import Consumer, Inlet, OperatorStage, Stage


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

    @property
    def root(self) -> Vertex:
        """The source whose clock this stream is on."""
        return self.parents[0].root if self.parents else self


def check_files(added: Vertex, vertices: Sequence[Vertex]) -> None:
    """Raise if a sink would write a file that another node uses."""
    keys = {key: path for path in added.node.files for key in file_keys(path)}
    for other in vertices if keys else ():
        writer, user = (added, other) if isinstance(added.node, Sink) else (other, added)
        if isinstance(writer.node, Sink):
            for path in (keys[key] for used in other.node.files for key in file_keys(used) if key in keys):
                use = "writes too" if isinstance(user.node, Sink) else "reads as its input"
                raise StreamflowError(
                    f"{writer.name} would overwrite {path}, which {user.name} {use}: choose another output"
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
    vertices: Sequence[Vertex],
    reports: dict[Vertex, NodeReport],
    outlet: Callable[[Vertex], Consumer],
    origin: Callable[[Vertex], float | None],
) -> dict[Vertex, Stage]:
    """Start every operator afresh and connect the stages. `origin` gives a stream's origin once it has begun."""
    rows = loops(vertices)
    looped = {vertex for row in rows for vertex in row}
    stages: dict[Vertex, Stage] = {}
    for vertex in vertices:
        node, report, inputs = vertex.node, reports[vertex], [stages[parent] for parent in vertex.parents]
        if isinstance(node, Source):
            stages[vertex] = Inlet(report, vertex.schema, node._after_holes)
        elif isinstance(node, Join):
            stages[vertex] = join = _join_stage(report, node, vertex.parents, origin)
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
        head.connect(loop := LoopStage(operators, head.schema, [stages[vertex] for vertex in row], returns))
        if row[0].live:
            loop.warm()
    return stages


def _join_stage(
    report: NodeReport, join: Join, sides: Sequence[Vertex], origin: Callable[[Vertex], float | None]
) -> JoinStage:
    left, right = sides
    # A capture that is played beside a bench starts with it, whenever it was recorded.
    shift = (lambda: origin_shift(origin(left), origin(right))) if left.root.live and right.root.live else None
    return JoinStage(report, join, (left.live, right.live), shift)
