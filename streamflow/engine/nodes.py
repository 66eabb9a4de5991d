"""The edges of a graph: sources and sinks."""

from __future__ import annotations

import itertools
import logging
import threading
from collections import Counter, deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from streamflow.engine.block import Block, as_block, labelled
from streamflow.engine.errors import StreamflowError
from streamflow.engine.report import NOTE, Report
from streamflow.engine.schema import Schema

log = logging.getLogger("streamflow")


class Node:
    """What sources, operators and sinks share. No subclass has to call `super().__init__()`."""

    @cached_property
    def name(self) -> str:
        """How errors and the report call this node. It can be assigned."""
        return type(self).__name__

    @cached_property
    def counts(self) -> Counter[str]:
        """Events worth reporting, such as `counts["damaged frames"] += 1`."""
        return Counter()

    @property
    def files(self) -> Iterable[Path]:
        """The files that this node reads or writes, so that an output cannot replace an input."""
        return ()


def advise(node: Node, advice: str) -> None:
    """Warn once, and leave the same words below the report."""
    if not node.counts[note := f"{NOTE}{node.name}: {advice}"]:
        log.warning("%s: %s", node.name, advice)
        node.counts[note] = 1


class Edge(Node):
    @cached_property
    def stopping(self) -> threading.Event:
        """Set when the run is asked to stop. Wait on it instead of sleeping."""
        return threading.Event()


class Source(Edge):
    """Gives a `schema` and yields `blocks()`, from a plain or an async generator."""

    schema: Schema
    """A live source that learns its `origin` as it runs replaces this before it yields its first block."""
    live: bool = False
    """True if the data cannot wait, as from a bench."""
    progress: float | None = None
    """The share of the stream given so far, where known."""

    @cached_property
    def _after_holes(self) -> deque[float]:
        """Uneven stamps cannot show a hole. A source that knows of one adds the time after it, before yielding."""
        return deque()

    def blocks(self) -> Iterator[Block] | AsyncIterator[Block]:
        """Yield the stream's blocks, in order of time."""
        raise NotImplementedError(f"{type(self).__name__} must define blocks()")

    def flush(self) -> Iterable[Block]:
        """Samples that were received but not yet yielded when the run was stopped."""
        return ()

    def read(self) -> Block:
        """The whole of a finite, synchronous source as one block, with no graph."""
        blocks = self.blocks()
        if self.live or not isinstance(blocks, Iterable):
            raise StreamflowError(f"{self.name} is live or asynchronous: run it in a graph")
        every = list(blocks)
        return labelled(Block.concat(every), self.schema) if every else Block.empty(self.schema)


@dataclass(frozen=True)
class RunContext:
    """What a sink learns about the run as it opens.

    Attributes:
        live: Whether its stream comes from a source that cannot wait.
        started: When the run began, in Unix seconds.
        report: A function that returns the figures of the run so far.
    """

    live: bool
    started: float
    report: Callable[[], Report]

    @property
    def cut_short(self) -> bool:
        """Whether this stream has an end and was interrupted before it, so that an earlier output should stay."""
        return not self.live and self.report().cut_short


class Sink(Edge):
    """Takes blocks in `write`. `open`, `write`, `close` and `abort` may be plain or async."""

    schema: Schema
    """The stream's. Its `origin` is that of this run from the first `write` on."""
    overflow: Literal["block", "drop_oldest", "auto"] = "block"
    """What a full queue does. `auto` blocks unless the source is live."""
    capacity: int = 1 << 18
    """The queue's length in samples. A wide stream's queue is shorter: at most 64 MB."""
    linger: float = 0.0
    """Seconds to gather samples between two writes."""

    def start(self, schema: Schema) -> None:
        """Check the stream as the graph is built.

        Args:
            schema: The stream's. It is also `self.schema`.
        """

    def open(self, context: RunContext) -> Awaitable[None] | None:
        """Acquire files and connections. No source starts before every sink is open.

        Args:
            context: What is known of the run.
        """
        return None

    def write(self, block: Block) -> Awaitable[None] | None:
        """Take the next samples.

        Args:
            block: All that have gathered since the last call.
        """
        raise NotImplementedError(f"{type(self).__name__} must define write()")

    def close(self) -> Awaitable[None] | None:
        """Finish after the last block."""
        return None

    def abort(self) -> Awaitable[None] | None:
        """Finish after a failure upstream or in `write`. By default the same as `close`."""
        return self.close()


class IterableSource(Source):
    """A generator function or an iterable of blocks or tables. The first one gives the schema."""

    def __init__(self, blocks: Iterable[Any] | Callable[[], Iterable[Any]]) -> None:
        if hasattr(blocks, "__arrow_c_stream__") or isinstance(blocks, Mapping):  # one table, and not its columns
            blocks = [blocks]
        self.name = getattr(blocks, "__name__", "Source")
        self._again = blocks if callable(blocks) else lambda: blocks
        made = self._again()
        if not isinstance(made, Iterable) or isinstance(made, str):
            raise StreamflowError(f"a source is a Source or yields blocks; for a file, write Replay({made!r})")
        items = iter(made)
        first = next(items, None)
        if first is None:
            raise StreamflowError(f"{self.name} gave no block, so its channels are unknown")
        self.schema = as_block(first).schema
        self._peeked: Iterable[Any] | None = itertools.chain([first], items)

    def blocks(self) -> Iterator[Block]:
        items, self._peeked = self._peeked or self._again(), None
        for item in items:
            yield as_block(item)


class FunctionSink(Sink):
    def __init__(self, function: Callable[[Block], Any]) -> None:
        self.name = getattr(function, "__name__", "Sink")
        self._function = function

    def write(self, block: Block) -> Any:
        return self._function(block)
