"""Operators: synchronous objects that turn blocks into blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine.block import Block, as_block, assemble, describe, labelled, stack, unstack
from streamflow.engine.errors import StreamflowError, blaming
from streamflow.engine.lost_rows import Bridging, Treatment
from streamflow.engine.nodes import Node
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Channel, Schema
from streamflow.engine.stages import Collector, Inlet, OperatorStage, Stage


class Operator(Node):
    """Turns the blocks of a stream into other blocks. Join operators with `|`, or call one on a whole capture.

    A subclass defines `process`, and `start` and `flush` if it adds channels or keeps history. However the input is cut
    into blocks, the output must be the same: `streamflow.testing.check_operator` tests that.
    """

    lookahead: float = 0.0
    """Seconds by which the output trails the input. It is known after `start`."""
    lost_rows: Treatment = "restart"
    """Where `max_gap` lets rows of an even stream be absent: "restart" flushes the operator there, and "nan" or "line"
    gives it rows of NaN or of straight lines in their place, which are then left out of its output."""
    _bridging: Bridging | None = None
    """Set for a filter, which predicts across gaps."""

    def start(self, schema: Schema) -> Schema:
        """Check the input, forget all history and return the output's schema.

        Args:
            schema: The input's.
        """
        return schema

    def process(self, block: Block) -> Block | None:
        """Take the next samples, and return those that are ready.

        Args:
            block: They follow the last ones, with no gap.
        """
        raise NotImplementedError(f"{type(self).__name__} must define process()")

    def flush(self) -> Block | None:
        """Return what is held back and forget all history. Called at every gap and at the end."""
        return None

    def _release_all(self) -> Block | None:
        """Return what is held back, and keep the history. A filter does so at a gap between uneven stamps."""
        return None

    def warm(self) -> None:
        """Compile what `process` needs. Called before a live source starts, between two calls of `start`."""

    def __call__(self, data: Any, rate: float | None = None) -> Block:
        """Run on a whole capture, with no graph.

        Args:
            data: A block, table, data frame or dict of arrays.
            rate: Samples a second. Default: from its time.
        """
        block = as_block(data, rate)
        return run_whole(self, block.schema, [block])

    def __or__(self, other: Operator | Callable[[Block], Any]) -> Operator:
        return Chain([*links(self), *links(other)])


class SampleOperator(Operator):
    """An operator that turns each sample of the channels `reads` into one of the channels `writes`, at once.

    Set both by the end of `start`, and define `step`. In a feedback loop it needs no block for each sample, but still a
    call of Python: a `CompiledOperator` is quicker.
    """

    reads: Sequence[str] = ()
    writes: Sequence[Channel] = ()

    def start(self, schema: Schema) -> Schema:
        if not all(isinstance(channel, Channel) for channel in self.writes):
            raise StreamflowError('writes must be a list of channels, such as [sf.Channel("y")]')
        schema.require(*self.reads)
        return schema.add(*self.writes)

    def step(self, u: Array, y: Array) -> None:
        """Fill `y` from `u`. Both have a row for each sample, or none.

        Args:
            u: A column for each of `reads`.
            y: A column for each of `writes`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step()")

    def warm(self) -> None:
        self.step(np.empty((0, len(self.reads))), np.empty((0, len(self.writes))))

    def process(self, block: Block) -> Block:
        y = np.empty((len(block), len(self.writes)))
        if len(block):
            self.step(stack(block, self.reads), y)
        return assemble(block.time, {**block.columns, **unstack(y, self.writes)})


class FunctionOperator(Operator):
    """A stateless function that returns a block, or a dict of channels to add."""

    def __init__(self, function: Callable[[Block], Any]) -> None:
        self.name = getattr(function, "__name__", "function")
        self._function = function

    def start(self, schema: Schema) -> Schema:
        return schema.with_channels(describe(self.process(Block.empty(schema)), schema))

    def process(self, block: Block) -> Block:
        result = self._function(block)
        if not isinstance(result, Block | dict):
            raise StreamflowError(f"returned a {type(result).__name__}; return a Block or a dict of channels")
        return result if isinstance(result, Block) else block.add(result)


class Chain(Operator):
    """Operators in a row, as `a | b` makes. A graph takes it apart again."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators = operators

    def start(self, schema: Schema) -> Schema:
        self._schemas = [schema]
        for operator in self.operators:
            self._schemas.append(started(operator, self._schemas[-1]))
        self.lookahead = sum(operator.lookahead for operator in self.operators)
        self._connect()
        return self._schemas[-1]

    def _connect(self) -> None:
        self._inlet, self._output = Inlet(NodeReport("input"), self._schemas[0]), Collector()
        last: Stage = self._inlet
        for operator, made in zip(self.operators, self._schemas[1:], strict=True):
            stage = OperatorStage(NodeReport(operator.name), operator, last.schema, made)
            last.connect(stage)
            last = stage
        last.connect(self._output)

    def _ready(self) -> Block | None:
        blocks = self._output.take()
        return Block.concat(blocks) if blocks else None

    def process(self, block: Block) -> Block | None:
        self._inlet.push(block)
        return self._ready()

    def flush(self) -> Block | None:
        self._inlet.end()
        rest = self._ready()
        self._connect()
        return rest


def links(item: Operator | Callable[[Block], Any]) -> Sequence[Operator]:
    """The single operators in anything that may follow a `|`."""
    if isinstance(item, Chain):
        return item.operators
    if isinstance(item, Operator):
        return [item]
    if isinstance(item, type):
        raise StreamflowError(f"{item.__name__} is a class: write {item.__name__}(...)")
    if not callable(item):
        raise StreamflowError(f"a {type(item).__name__} is not an operator; a sink goes in .to(...)")
    return [FunctionOperator(item)]


def started(operator: Operator, schema: Schema, name: str | None = None) -> Schema:
    with blaming(name or operator.name):
        output = operator.start(schema)
        if not isinstance(output, Schema):
            raise StreamflowError("start() must return the output's Schema")
    operator.counts.clear()
    return output


def run_blocks(operator: Operator, schema: Schema, blocks: Iterable[Block]) -> Iterator[Block]:
    """Stream blocks through an operator as a graph would. The first block yielded is empty and bears the schema."""
    chain = Chain(links(operator))
    made = chain.start(schema)
    yield Block.empty(made)
    yield from (labelled(ready, made) for block in blocks if (ready := chain.process(block)))
    if rest := chain.flush():
        yield labelled(rest, made)


def run_whole(operator: Operator, schema: Schema, blocks: Iterable[Block]) -> Block:
    return Block.concat(list(run_blocks(operator, schema, blocks)))
