"""What a run did."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from streamflow.engine.display import html_table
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

    @property
    def events(self) -> str:
        return ", ".join(f"{event}: {count:,}" for event, count in self.counts.items() if not event.startswith(NOTE))


@dataclass(frozen=True)
class Report:
    """What a run did. Print it for a table, or look a node up: `report["Average"].seconds`.

    Attributes:
        nodes: For each, its `name`, `samples_in`, `samples_out`, `dropped`, `gaps`, `seconds` and `counts`.
        seconds: How long the run took, in s.
        samples: How many the sources gave.
        gaps: How many were found in the sources.
        progress: The share of the sources that is done, from 0 to 1. Default: not known.
        interrupted: Whether Ctrl-C, SIGTERM or `Graph.stop` stopped the run. Default: false.
        cut_short: Whether Ctrl-C, SIGTERM or a cancellation stopped a source before its end. Default: false.
    """

    nodes: Sequence[NodeReport]
    seconds: float
    samples: int
    gaps: int
    progress: float | None = None
    interrupted: bool = False
    cut_short: bool = False

    @property
    def dropped(self) -> int:
        """The samples that all nodes together have dropped."""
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
            lines.append(
                f"{node.name:<{width}} {node.samples_in:>11,} {node.samples_out:>11,} {node.dropped:>8,} "
                f"{node.gaps:>5,} {node.seconds:>8.3f}  {node.events}".rstrip()
            )
        return "\n".join(map(one_line, [*lines, *self._notes()]))

    def _repr_html_(self) -> str:
        rows = [
            [
                n.name,
                *(f"{x:,}" for x in (n.samples_in, n.samples_out, n.dropped, n.gaps)),
                f"{n.seconds:.3f}",
                n.events,
            ]
            for n in self.nodes
        ]
        caption = f"{'Stopped after ' * self.interrupted}{self.samples:,} samples in {self.seconds:.1f} s"
        return html_table(caption, ["node", "in", "out", "dropped", "gaps", "seconds", "events"], rows, self._notes())

    def _notes(self) -> list[str]:
        return [event for node in self.nodes for event in node.counts if event.startswith(NOTE)]


class RunError(StreamflowError):
    """A node failed. Every sink has been closed.

    Args:
        errors: What each failing node raised.
        report: How far the run got.
    """

    def __init__(self, errors: Sequence[BaseException], report: Report) -> None:
        super().__init__("\n".join(map(str, errors)))
        self.errors, self.report = errors, report

    def __reduce__(self) -> tuple[type, tuple[Sequence[BaseException], Report]]:
        return RunError, (self.errors, self.report)
