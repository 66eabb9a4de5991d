"""From captures to a model."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.engine import Block, Channel, Operator, Source, StreamflowError
from streamflow.engine.errors import blaming, one_of, positive, whole
from streamflow.engine.operator import run_blocks, run_whole
from streamflow.engine.schema import same_rate
from streamflow.kernels.gpu import BACKENDS, BackendError, require_cupy
from streamflow.learning import Model
from streamflow.learning.dataset import FEWEST_ROWS, LONGEST_REGRESSOR, build_dataset
from streamflow.learning.fit import METHODS, Settings, fit
from streamflow.learning.pca import check_keep
from streamflow.operators import Average, Resample, Select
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
    """The named channels, averaged and resampled just as `DirectFilter.prepared` will."""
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


def ripple(sources: Sequence[Source], target: str, average: float) -> float:
    """The paper's epsilon: the largest gap between the raw target and its average."""
    largest = 0.0
    for source in sources:
        steps = Select(target) | (lambda b: {f"{target} raw": b[target]}) | Average(average, [target])
        for block in run_blocks(steps, source.schema, blocks_of(source)):
            gaps = np.abs(block[target] - block[f"{target} raw"])
            largest = float(gaps.max(initial=largest, where=np.isfinite(gaps)))
    return largest


def _shared_channel(name: str, sources: Sequence[Source]) -> Channel:
    units = {source.schema[name].unit for source in sources} - {""}
    if len(units) > 1:
        raise StreamflowError(f"the captures disagree on the unit of {name!r} ({', '.join(sorted(units))}): scale them")
    return Channel(name, "".join(units))


def train(
    captures: Any,
    inputs: Sequence[str],
    target: str | Sequence[str],
    *,
    lags: int = 20,
    average: float | None = None,
    rate: float | None = None,
    method: str = "auto",
    coverage: float | None = None,
    pca: float | None = None,
    epsilon: float | None = None,
    max_regressors: int = 100_000,
    seed: int = 0,
    backend: str = "auto",
    progress: Callable[[str, float], None] = lambda task, done: None,
) -> Model:
    """Learn to estimate each `target` from the last `lags` samples of the `inputs`.

    `captures` is a path, table, block or source, or a list of them. Each is first averaged over `average` seconds
    and resampled to `rate`, where given. `method` is auto, paper, network or linear. `coverage` (default 0.99) is
    the share of unseen samples that the bounds should hold; the paper's method takes `pca` and `epsilon` instead.
    """
    input_names, target_names = as_names(inputs), as_names(target)
    names = [*input_names, *target_names]
    if not input_names or not target_names:
        raise StreamflowError("give at least one input and one target")
    if twice := [name for name in names if names.count(name) > 1]:
        raise StreamflowError(f"{twice[0]!r} is named twice among the inputs and targets")
    if (dimension := whole("lags", lags) * len(input_names)) > LONGEST_REGRESSOR:
        raise StreamflowError(
            f"{lags:,} lags of {len(input_names)} input(s) are over the limit of {LONGEST_REGRESSOR:,} in all: "
            "use fewer lags, at a lower rate"
        )
    _check_method(method, coverage, pca, epsilon, dimension, backend)
    average = None if average is None else positive("average", average)
    rate = None if rate is None else positive("rate", rate)

    sources, prepared = as_sources(captures), list[Block]()
    for source in sources:
        progress(f"Reading {label(source)}", 0.2 * len(prepared) / len(sources))
        prepared.append(prepare(source, names, average, rate))
        if len(prepared[-1]) < lags:
            raise StreamflowError(
                f"{label(source)} is too short: {len(prepared[-1])} samples, fewer than the window of {lags} lags"
            )
    rates = [capture.schema.require_rate() for capture in prepared]
    if not same_rate(max(rates), min(rates)):
        raise StreamflowError(f"the captures differ in rate ({min(rates):g} to {max(rates):g} Sa/s): give --rate")
    channels = [_shared_channel(name, sources) for name in names]
    data = build_dataset(
        prepared, input_names, target_names, lags, whole("max_regressors", max_regressors, FEWEST_ROWS)
    )

    epsilons = [epsilon] * len(target_names)
    if method == "paper" and epsilon is None and average:
        epsilons = [ripple(sources, name, average) or None for name in target_names]
    settings = Settings(method, coverage or 0.99, pca, epsilons, whole("seed", seed, 0), backend)
    given, wanted = channels[: len(input_names)], channels[len(input_names) :]
    heads, support, report = fit(data, given, wanted, settings, lambda task, done: progress(task, 0.2 + 0.8 * done))
    slowest = min(source.schema.rate or np.inf for source in sources)
    return Model(method, given, int(lags), rate or rates[0], average, rate is not None, heads, support, report, slowest)


def _check_method(
    method: str, coverage: float | None, pca: float | None, epsilon: float | None, dimension: int, backend: str
) -> None:
    if one_of("method", method, METHODS) != "paper" and (pca, epsilon) != (None, None):
        raise StreamflowError(f"pca and epsilon belong to --method paper; the method {method} chooses its own")
    if coverage is not None and method == "paper":
        raise StreamflowError("the paper's bounds follow from epsilon and are not calibrated: leave coverage out")
    if coverage is not None and not 0 < coverage < 1:
        raise StreamflowError(f"coverage is a share between 0 and 1, such as 0.99, not {coverage!r}")
    if pca is not None:
        check_keep(pca, dimension)
    if epsilon is not None:
        positive("epsilon", epsilon, zero=True)
    if one_of("backend", backend, BACKENDS) == "gpu":
        try:
            require_cupy()
        except BackendError as error:
            raise StreamflowError(str(error)) from error
