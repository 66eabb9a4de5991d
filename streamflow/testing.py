"""Help for testing nodes of your own: the contract that every operator passes, and a broker to publish to."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from streamflow.engine import Block, Operator
from streamflow.engine.block import as_block, check_block
from streamflow.engine.errors import import_extra
from streamflow.wire.broker import local_broker

__all__ = ["check_operator", "local_broker"]


def check_operator(make: Callable[[], Operator], data: Any, *, tolerance: float = 1e-9, examples: int = 25) -> None:
    """Raise AssertionError unless an operator keeps the contract. It needs hypothesis, and is seeded.

    However the input is cut into blocks, the output is the same; empty blocks do no harm; the input is not modified;
    the output has the declared channels and rising times, and trails by no more than `lookahead`; and after `flush`,
    `start` or `warm` the operator is as new.

    Args:
        make: A function that returns a new operator, such as its class.
        data: A block, table or dict of arrays, with no gap.
        tolerance: How far two outputs may differ, as a share of the largest. Default: 1e-9.
        examples: How many ways of cutting to try. Default: 25.
    """
    hypothesis = import_extra("hypothesis", "test")
    block = as_block(data)
    before = {name: block[name].copy() for name in ("time", *block.columns)}
    operator = make()
    schema = operator.start(block.schema)

    def run(operator: Operator, cuts: Sequence[int]) -> Block:
        parts: list[Block | None] = []
        for start, stop in pairwise([0, *cuts, len(block)]):
            parts.append(operator.process(block[start:stop]))
        due = block.time[-1] - operator.lookahead - 1e-9 * np.ptp(block.time)
        rest = operator.flush()
        assert not rest or rest.time[0] >= due, (
            f"it held samples back for longer than its lookahead of {operator.lookahead} s"
        )
        assert not operator.flush(), "a second flush gave samples again"
        ready = [part for part in (*parts, rest) if part]
        for part in ready:
            check_block(part, schema)
        return Block.concat([Block.empty(schema), *ready])

    def compare(found: Block, cause: str) -> None:
        assert len(found) == len(whole), f"{cause}: {len(found)} samples instead of {len(whole)}"
        for name in ("time", *schema.names):
            expected = np.asarray(whole[name], float)
            size = np.abs(expected).max(initial=0.0, where=np.isfinite(expected))
            message = f"{cause}: {name} differs"
            np.testing.assert_allclose(np.asarray(found[name], float), expected, 0, tolerance * size, err_msg=message)

    whole = run(operator, [])
    assert len(whole), "it gave no output for this data, so there is nothing to check"
    assert (np.diff(whole.time) > 0).all(), "its times do not rise"
    compare(run(operator, []), "after flush")
    operator.process(block[: len(block) // 2])
    operator.start(block.schema)
    operator.warm()
    operator.start(block.schema)
    compare(run(operator, [0, 0, len(block)]), "after start, with empty blocks")

    strategies = hypothesis.strategies

    @hypothesis.settings(
        max_examples=examples, deadline=None, derandomize=True, database=None, report_multiple_bugs=False
    )
    @hypothesis.example(list(range(1, min(len(block), 300))))
    @hypothesis.given(strategies.lists(strategies.integers(0, len(block)), max_size=12).map(sorted))
    def any_chunking(cuts: list[int]) -> None:
        fresh = make()
        fresh.start(block.schema)
        compare(run(fresh, cuts), "cut into blocks")

    any_chunking()
    for name, values in before.items():
        np.testing.assert_array_equal(block[name], values, f"it modified its input {name}")
