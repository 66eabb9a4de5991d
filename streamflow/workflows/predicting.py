"""A model on a whole capture, with no graph."""

from collections.abc import Sequence
from typing import Any

from streamflow.captures import as_sources, blocks_of
from streamflow.engine import Block, Schema, Source
from streamflow.engine.operator import run_whole
from streamflow.learning import Model
from streamflow.operators import Estimator, Rename
from streamflow.operators.estimators.steady_points import SteadyPoints
from streamflow.sources import Replay


def out_of_the_way(schema: Schema, names: Sequence[str]) -> dict[str, str]:
    """A recording may hold the estimates of an earlier model. They stay, under these new names."""
    taken, suffix = [name for name in names if name in schema], "_recorded"
    while any(name + suffix in schema for name in taken):
        suffix += "_before"
    return {name: name + suffix for name in taken}


def predict(model: Model, data: Any, rate: float | None, averaged: bool | None, steady: bool) -> Block:
    """See `Model.predict`."""
    source = as_sources([data], steady)[0] if rate is None or isinstance(data, Source) else Replay(data, rate=rate)
    estimator = SteadyPoints(model) if steady else Estimator(model)
    earlier = Rename(out_of_the_way(source.schema, [channel.name for channel in estimator.writes]))
    steps = estimator.prepared(source.schema, averaged) if isinstance(estimator, Estimator) else estimator
    return run_whole(earlier | steps, source.schema, blocks_of(source))
