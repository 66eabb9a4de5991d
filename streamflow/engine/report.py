"""What a run did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from streamflow.engine.errors import StreamflowError, unknown
from streamflow.engine.text import one_line

# A count whose name begins so is a remark, and is printed below the table.
NOTE = "note: "


@dataclass(slots=True)
class NodeReport:
    name: str
    samples_in: int = 0
    samples_out: int = 0
    dropped: int = 0
    gaps: int = 0
    seconds: float = 0.0
    counts: Mapping[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Report:
    """Samples in and out, drops, gaps and time for each node: `report["Average"].seconds`."""

    nodes: Sequence[NodeReport]
    seconds: float
    samples: int
    """Given by the sources."""
    gaps: int
    """Found in the sources."""
    progress: float | None = None
    interrupted: bool = False
    """The run was stopped by Ctrl-C, SIGTERM or `Graph.stop`."""
    cut_short: bool = False
    """Ctrl-C, SIGTERM or a cancellation stopped a source that has an end, before that end."""

    @property
    def dropped(self) -> int:
        return sum(node.dropped for node in self.nodes)

    def __getitem__(self, name: str) -> NodeReport:
        for node in self.nodes:
            if node.name == name:
                return node
        raise unknown("node", name, (node.name for node in self.nodes))

    def __str__(self) -> str:
        width = max((len(node.name) for node in self.nodes), default=4)
        lines = [f"{'node':<{width}} {'in':>11} {'out':>11} {'dropped':>8} {'gaps':>5} {'seconds':>8}"]
        for node in self.nodes:
            events = ", ".join(
                f"{event}: {count:,}" for event, count in node.counts.items() if not event.startswith(NOTE)
            )
            lines.append(
                f"{node.name:<{width}} {node.samples_in:>11,} {node.samples_out:>11,} {node.dropped:>8,} "
                f"{node.gaps:>5,} {node.seconds:>8.3f}  {events}".rstrip()
            )
        notes = [event for node in self.nodes for event in node.counts if event.startswith(NOTE)]
        return "\n".join(map(one_line, [*lines, *notes]))


class RunError(StreamflowError):
    """A node failed. Every sink has been closed; `report` says how far the run got."""

    def __init__(self, errors: Sequence[BaseException], report: Report) -> None:
        super().__init__("\n".join(map(str, errors)))
        self.errors, self.report = errors, report

    def __reduce__(self) -> tuple[type, tuple[Sequence[BaseException], Report]]:
        return RunError, (self.errors, self.report)
