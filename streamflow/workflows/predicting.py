"""A model on a whole capture, with no graph."""

from collections.abc import Sequence
from typing import Any

from streamflow.captures import blocks_of
from streamflow.engine import Block, Schema, Source
from streamflow.engine.operator import run_whole
from streamflow.learning import Model
from streamflow.operators import Estimator, Rename
from streamflow.sources import Replay


def out_of_the_way(schema: Schema, names: Sequence[str]) -> dict[str, str]:
    """A recording may hold the estimates of an earlier model. They stay, under these new names."""
    taken, suffix = [name for name in names if name in schema], "_recorded"
    while any(name + suffix in schema for name in taken):
        suffix += "_before"
    return {name: name + suffix for name in taken}


def predict(model: Model, data: Any, rate: float | None, averaged: bool | None) -> Block:
    """See `Model.predict`."""
    source, estimator = data if isinstance(data, Source) else Replay(data, rate=rate), Estimator(model)
    earlier = Rename(out_of_the_way(source.schema, [channel.name for channel in estimator.writes]))
    return run_whole(earlier | estimator.prepared(source.schema, averaged), source.schema, blocks_of(source))
