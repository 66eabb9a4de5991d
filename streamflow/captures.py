"""Captures as the workflows take them."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from streamflow.engine import Block, Operator, Source, StreamflowError
from streamflow.engine.errors import blaming
from streamflow.engine.operator import run_whole
from streamflow.engine.schema import same_rate
from streamflow.signals.average import Average
from streamflow.signals.channels import Select
from streamflow.signals.resample import Resample
from streamflow.sources import Replay


def as_sources(captures: Any) -> list[Source]:
    """One or several captures, each a path, a table, a block or a source."""
    listed = captures if isinstance(captures, list | tuple) else [captures]
    if not listed:
        raise StreamflowError("give at least one capture")
    return [capture if isinstance(capture, Source) else Replay(capture) for capture in listed]


def label(source: Source) -> str:
    return str(next(iter(source.files), Path(source.name)))


def as_names(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def blocks_of(source: Source) -> Iterable[Block]:
    blocks = source.blocks()
    if source.live or not isinstance(blocks, Iterator):
        raise StreamflowError("a live or asynchronous source never ends: record it first")
    return blocks


def prepare(source: Source, names: Sequence[str], average: float | None, rate: float | None) -> Block:
    """The named channels, averaged and resampled just as `Estimator.prepared` will."""
    with blaming(label(source)):
        source.schema.require(*names)
        steps: Operator = Select(*names)
        found = source.schema.rate
        if rate and not (found and same_rate(found, rate)):
            if found and found < rate:
                raise StreamflowError(f"its rate is {found:g} Sa/s, below the {rate:g} Sa/s asked for: lower --rate")
            steps |= Resample(rate, average)
        elif found is None:
            raise StreamflowError("its samples are too few or unevenly spaced to show a rate: give one with --rate")
        elif average:
            steps |= Average(average)
    return run_whole(steps, source.schema, blocks_of(source))
