"""Declaring a graph. Every `|` and `.to()` is checked on the spot."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Iterable, Sequence
from concurrent import futures
from typing import Any, Literal

from streamflow.engine.block import Block
from streamflow.engine.checks import integer, one_of
from streamflow.engine.display import svg_graph
from streamflow.engine.errors import StreamflowError, blaming
from streamflow.engine.feedback import Feedback
from streamflow.engine.join import Join
from streamflow.engine.nodes import FunctionSink, IterableSource, Node, Sink, Source
from streamflow.engine.operator import Operator, links, started
from streamflow.engine.report import Report
from streamflow.engine.runner import Runner, stop_on_signals
from streamflow.engine.schema import Schema
from streamflow.engine.wiring import Vertex, check_files
from streamflow.engine.workers import on_daemon_thread

JOIN_WAIT = 2.0


class Graph:
    """Sources, operators and sinks, and the means to run them."""

    def __init__(self) -> None:
        self._vertices: list[Vertex] = []
        self._runner: Runner | None = None

    def source(self, source: Source | Iterable[Any] | Callable[[], Iterable[Any]]) -> Stream:
        """Add a source, and return its stream.

        Args:
            source: A `Source`, a block or frame, or a generator function or iterable of blocks.
        """
        node = source if isinstance(source, Source) else IterableSource(source)
        name = self._name(node)
        if not isinstance(getattr(node, "schema", None), Schema):
            raise StreamflowError(f"{name}: a source needs a `schema` attribute that is a Schema")
        return self._add(Vertex(name, node, node.schema))

    def run(self, progress: Callable[[Report], None] | None = None) -> Report:
        """Run to the end of the sources, or until Ctrl-C, SIGTERM or `stop`. Raises `RunError` if a node fails.

        Returns once every sink is flushed and closed. A second Ctrl-C waits for nothing: it raises KeyboardInterrupt,
        and recordings stay in their journals.

        Args:
            progress: Called with the report so far, ten times a second. Default: none.
        """
        runner = self._new_runner()
        # A thread of its own lets this work inside a running loop too, as in Jupyter.
        with stop_on_signals(runner):
            result = on_daemon_thread("runner", asyncio.run, runner.run(progress))
            while not futures.wait([result], timeout=0.1).done:  # Windows delivers Ctrl-C only between waits
                pass
            return result.result()

    async def run_async(self, progress: Callable[[Report], None] | None = None) -> Report:
        """As `run`, on the caller's loop. Cancelling it stops the run and still closes the sinks.

        Args:
            progress: Called with the report so far, ten times a second. Default: none.
        """
        runner = self._new_runner()
        with stop_on_signals(runner):
            return await runner.run(progress)

    def stop(self) -> None:
        """Ask the run to finish cleanly. Safe from any thread, and from inside a node."""
        if self._runner is not None:
            self._runner.interrupt(on_purpose=True)

    def _repr_svg_(self) -> str:
        number = {vertex: i for i, vertex in enumerate(self._vertices)}
        kinds = ["sink" if isinstance(v.node, Sink) else "operator" if v.parents else "source" for v in number]
        nodes = [
            (v.name, kind, [number[parent] for parent in v.parents]) for v, kind in zip(number, kinds, strict=True)
        ]
        return svg_graph(nodes, [(number[v.fed_by[0]], number[v]) for v in number if v.fed_by])

    def _new_runner(self) -> Runner:
        if self._runner is not None and not self._runner.finished.is_set():
            raise StreamflowError("this graph is already running")
        if not self._vertices:
            raise StreamflowError("the graph is empty: begin with graph.source(...)")
        self._runner = Runner(self._vertices)
        return self._runner

    def _name(self, node: Node) -> str:
        if any(vertex.node is node for vertex in self._vertices):
            raise StreamflowError(f"{node.name} is in this graph already, and a node holds state: make a second one")
        twins = sum(vertex.node.name == node.name for vertex in self._vertices)
        return f"{node.name}#{twins + 1}" if twins else node.name

    def _add(self, vertex: Vertex) -> Stream:
        check_files(vertex, self._vertices)
        self._vertices.append(vertex)
        return Stream(self, vertex)


def is_live(graph: Graph) -> bool:
    """Whether it has a source that cannot wait, and so no end of its own."""
    return any(vertex.live for vertex in graph._vertices)


class Stream:
    """A node's output, as `Graph.source` and `stream | operator` return it. Use it more than once to fan out.

    Args:
        graph: The graph that it belongs to.
        vertex: The node's place in that graph.
    """

    def __init__(self, graph: Graph, vertex: Vertex) -> None:
        self._graph, self._vertex = graph, vertex

    @property
    def schema(self) -> Schema:
        """The stream's channels and rate."""
        return self._vertex.schema

    def _repr_svg_(self) -> str:
        return self._graph._repr_svg_()

    @property
    def lookahead(self) -> float:
        """Seconds by which this stream trails its sources."""
        return self._vertex.lookahead

    def __or__(self, operator: Operator | Callable[[Block], Any]) -> Stream:
        stream = self
        for link in links(operator):
            name = self._graph._name(link)
            schema = started(link, stream.schema, name)
            stream = self._graph._add(Vertex(name, link, schema, [stream._vertex], stream.lookahead + link.lookahead))
        return stream

    def to(self, *sinks: Sink | Callable[[Block], Any]) -> Stream:
        """Send this stream to sinks, and return it.

        Args:
            sinks: Each a `Sink`, or a function that takes a block.
        """
        for sink in sinks:
            if not isinstance(sink, Sink) and (isinstance(sink, Operator | type) or not callable(sink)):
                raise StreamflowError(f"{sink!r} is not a sink: give one such as Parquet(path), or a function")
            node = sink if isinstance(sink, Sink) else FunctionSink(sink)
            name = self._graph._name(node)
            with blaming(name):
                one_of("overflow", node.overflow, ("block", "drop_oldest", "auto"))
                integer("capacity", node.capacity)
                node.schema = self.schema
                node.start(self.schema)
            self._graph._add(Vertex(name, node, self.schema, [self._vertex]))
        return self

    def join(
        self,
        other: Stream,
        *,
        channels: Sequence[str] | None = None,
        suffix: str = "",
        how: Literal["linear", "hold", "once"] = "linear",
        wait: float | None = None,
    ) -> Stream:
        """Add `other`'s channels at this stream's times. They are NaN, and counted, where `other` has no samples.

        Args:
            other: A stream of the same graph. Where both know their origin, they are aligned by Unix time.
            channels: The channels to take. Default: all.
            suffix: Added to their names. Default: none.
            how: "linear" (the default) interpolates, and "hold" takes the last value. "once" gives each of its samples
                to the first of this stream's that is not earlier, and leaves NaN between, so that a filter counts it
                once.
            wait: Seconds after which the join goes on without a live `other` that has fallen silent.
                Default: 2 s, plus two of its steps and its look-ahead.
        """
        step = 1 / other.schema.rate if other.schema.rate else other.schema.max_gap or 0.0
        wait = JOIN_WAIT + 2 * step + other.lookahead if wait is None else wait
        with blaming("Join"):
            if other._graph is not self._graph:
                raise StreamflowError("the two streams belong to different graphs")
            join = Join(self.schema, other.schema, channels, suffix, how, wait)
        lookahead = max(self.lookahead, other.lookahead + (1 / other.schema.rate if other.schema.rate else 0.0))
        parents = [self._vertex, other._vertex]
        return self._graph._add(Vertex(self._graph._name(join), join, join.schema, parents, lookahead))

    def feed(self, feedback: Feedback, channel: str) -> Stream:
        """Close a loop, and return this stream.

        Args:
            feedback: Where the loop begins, earlier in this row of operators.
            channel: The channel of this stream that it is to give back, delayed.
        """
        with blaming(feedback.name):
            self.schema.require(channel)
            loop = [self._vertex]
            while loop[0].node is not feedback:
                if not isinstance(loop[0].node, Operator):
                    raise StreamflowError("it must come earlier in this same row of operators, after any join")
                loop.insert(0, loop[0].parents[0])
            if loop[0].loop:
                raise StreamflowError("it is fed already")
        loop[0].loop, loop[0].fed_by = loop, (self._vertex, channel)
        return self
