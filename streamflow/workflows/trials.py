"""Training an estimator on some captures and scoring it on others."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import pyarrow as pa

from streamflow.captures import prepare
from streamflow.choices import Backend
from streamflow.engine import Block, Operator, Source, StreamflowError
from streamflow.learning import score
from streamflow.operators import Estimator
from streamflow.workflows.training import ripple, train

Row = dict[str, Any]
# A lone capture is cut here: the first part trains, the rest tests.
TRAINING_SHARE = 0.7
MOST_SPLITS = 10


@dataclass(frozen=True)
class Prepared:
    """A capture after averaging and resampling, with the paper's epsilon from before it."""

    name: str
    table: pa.Table
    epsilon: float | None

    @classmethod
    def of(
        cls, name: str, source: Source, names: Sequence[str], average: float | None, rate: float | None
    ) -> "Prepared":
        """The last of `names` is the target."""
        table = prepare(source, names, average, rate).to_arrow()
        return cls(name, table, ripple([source], names[-1], average) or None if average else None)


@dataclass(frozen=True)
class Split:
    """The last column of every table is the target, and the others after `time` are the inputs."""

    training: Sequence[Prepared]
    tests: Sequence[Prepared]

    @property
    def inputs(self) -> list[str]:
        return list(self.tests[0].table.column_names[1:-1])

    @property
    def target(self) -> str:
        return str(self.tests[0].table.column_names[-1])

    @cached_property
    def identity(self) -> str:
        digest = hashlib.sha256(repr(len(self.training)).encode())
        for capture in (*self.training, *self.tests):
            digest.update(repr((capture.name, capture.epsilon, capture.table.column_names)).encode())
            for column in capture.table.columns:
                digest.update(np.asarray(column).tobytes())
        return digest.hexdigest()


def splits(captures: Sequence[Prepared]) -> list[Split]:
    """Each capture in turn is tested, after training on the others. Many captures are tested in groups."""
    if not captures:
        raise StreamflowError("no capture could be read")
    if len(captures) > 1:
        count = min(len(captures), MOST_SPLITS)
        group = [number * count // len(captures) for number in range(len(captures))]

        def members(held: int, inside: bool) -> list[Prepared]:
            return [capture for capture, own in zip(captures, group, strict=True) if (own == held) == inside]

        return [Split(members(held, False), members(held, True)) for held in range(count)]
    (only,) = captures
    cut = math.ceil(TRAINING_SHARE * len(only.table))
    return [Split([Prepared(only.name, only.table[:cut], only.epsilon)], [Prepared(only.name, only.table[cut:], None)])]


def learn(split: Split, backend: Backend = "auto", **settings: Any) -> Estimator:
    if settings.get("method") == "paper":
        settings["epsilon"] = max(capture.epsilon or 0.0 for capture in split.training) or None
    model = train(
        [capture.table for capture in split.training], split.inputs, split.target, backend=backend, **settings
    )
    return Estimator(model, backend=backend, threads=1)


def examine(estimator: Callable[[Block], Block] | Operator, split: Split, skip: int) -> list[Row]:
    """A row of scores for each test capture, without its first `skip` samples, and the time an estimate."""
    rows, target = [], split.target
    estimator(Block.from_arrow(split.tests[0].table[: 4 * skip + 100]))  # compiling is not timed
    for capture in split.tests:
        block, began = Block.from_arrow(capture.table), perf_counter()
        result = estimator(block)[skip:]
        microseconds = 1e6 * (perf_counter() - began) / len(block)
        bounds = [result[target + end] for end in ("_lower", "_upper", "_trusted") if target + end in result]
        s = score(result[target], result[f"{target}_est"], *bounds)
        scores = {"rae": s.rae, "rrse": s.rrse, "rwce": s.rwce, "coverage": s.coverage, "half_width": s.half_width}
        scores |= {"trusted": s.trusted, "trusted_coverage": s.trusted_coverage}
        rows.append({"run": capture.name, **scores, "microseconds": microseconds})
    return rows
