"""From captures to a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamflow.captures import as_names, as_sources, blocks_of, example_of, label, prepare
from streamflow.choices import Backend, Method
from streamflow.circuits.catalogue import CircuitLike, circuit_and_sensing
from streamflow.circuits.switched import as_fitted
from streamflow.circuits.tables import channels_of
from streamflow.engine import Block, Channel, Schema, Source, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.checks import integer, one_of, positive
from streamflow.engine.names import spelling
from streamflow.engine.operator import run_blocks
from streamflow.engine.schema import same_rate
from streamflow.kernels.direct.gpu import BACKENDS, BackendError, require_cupy
from streamflow.learning import Fit, Model
from streamflow.learning.calibration import LAGS
from streamflow.learning.dataset import FEWEST_ROWS, LONGEST_REGRESSOR, build_dataset
from streamflow.learning.from_circuit import CircuitTraining
from streamflow.learning.from_data import METHODS, Settings, fit
from streamflow.learning.memory import WINDOW
from streamflow.learning.model import with_parts
from streamflow.learning.report import useless_bounds
from streamflow.operators import Average, Select
from streamflow.signals.axes import check_keep

EXAMPLE_ROWS = 4000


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
    circuit: CircuitLike | Fit | None = None,
    track: str | Sequence[str] = "load",
    fix: str | Sequence[str] = (),
    steady: bool = False,
    lags: int | None = None,
    average: float | None = None,
    rate: float | None = None,
    method: Method = "auto",
    coverage: float | None = None,
    pca: float | None = None,
    epsilon: float | None = None,
    max_regressors: int = 100_000,
    seed: int = 0,
    backend: Backend = "auto",
    progress: Callable[[str, float], None] = lambda task, done: None,
) -> Model:
    """Learn to estimate each target from the inputs, with bounds.

    Args:
        captures: A path, table, block or source, or a list of them.
        inputs: The channels to estimate from.
        target: The channel or channels to estimate.
        circuit: The converter, as `fit` takes it. Its values are fitted and its filter is the baseline, so the model
            holds at other loads and supplies. The inputs are then `duty` or `gate`, `v_in` and outputs of the circuit.
            Default: none, and the model is learned from the data alone.
        track: With a circuit, the values to follow: "load" (the default), components by name, or "none".
        fix: With a circuit, the values that are not fitted. Default: none.
        steady: With a circuit, whether the captures are tables in which each row is a steady operating point, as in an
            efficiency sweep. Fast captures may be among them. Default: only a log whose rows are over 1,000 periods
            apart is such a table.
        lags: The samples of each input that a model with no circuit looks at. Default: 20, and a memory of what came
            before them, whose length is chosen on held-out data. The paper's method has no such memory.
        average: First average over this many seconds. Default: none, or with a circuit one period of a fast capture.
        rate: Then resample to this many samples a second. Default: none, or with a circuit one row a period.
        method: "auto" (the default), "paper", "network" or "linear".
        coverage: The share of unseen samples that the bounds should hold. Default: 0.99. Not for the paper's method.
        pca: For the paper's method, a number of components or a share of the variance. Default: no projection.
        epsilon: For the paper's method, the bound on the target's noise, in its unit. Default: from the data.
        max_regressors: Larger captures are thinned to this many. Default: 100,000.
        seed: The same seed gives the same model. Default: 0.
        backend: Where gamma* is searched: "cpu", "gpu" or "auto" (the default).
        progress: Is told the task at hand and the share that is done. Default: nobody.
    """
    input_names, target_names = as_names(inputs), as_names(target)
    names = [*input_names, *target_names]
    if not input_names or not target_names:
        raise StreamflowError("give at least one input and one target")
    _check_distinct(names)
    remembers, lags = lags is None and method != "paper", WINDOW if lags is None else integer("lags", lags)
    if (dimension := lags * len(input_names)) > LONGEST_REGRESSOR:
        raise StreamflowError(
            f"{lags:,} lags of {len(input_names)} input(s) are over the limit of {LONGEST_REGRESSOR:,} in all: "
            "use fewer lags, at a lower rate"
        )
    _check_method(method, coverage, pca, epsilon, dimension, backend)
    average = None if average is None else positive("average", average)
    rate = None if rate is None else positive("rate", rate)

    sources, prepared = as_sources(captures, steady), list[Block]()
    _check_distinct([sources[0].schema.find(name) or name for name in names])
    physical = None
    if circuit is not None:
        if method != "auto":
            raise StreamflowError(f"with a circuit, the filter is the baseline: leave out the method {method}")
        start = as_fitted(circuit_and_sensing(circuit)[0])
        known = ["duty", "gate", "v_in", "load", *(output.name for output in channels_of(start))]
        names = [_as_in_circuit(name, known, sources[0].schema) for name in names]
        input_names, target_names = names[: len(input_names)], names[len(input_names) :]
        physical = CircuitTraining(
            start, sources, input_names, target_names, track, as_names(fix), average, rate, steady
        )
        average, rate = physical.average, physical.rate
    elif as_names(track) != ["load"] or fix or steady:
        raise StreamflowError("track, fix and steady need a circuit: give one with --circuit")
    fast = physical.fast if physical else sources
    for source in fast:
        progress(f"Reading {label(source)}", 0.2 * len(prepared) / len(sources))
        prepared.append(prepare(source, names, average, rate))
        if len(prepared[-1]) < lags:
            raise StreamflowError(
                f"{label(source)} is too short: {len(prepared[-1])} samples, fewer than the window of {lags} lags"
            )
    rates = [capture.schema.require_rate() for capture in prepared] or [rate or 0.0]
    if not same_rate(max(rates), min(rates)):
        raise StreamflowError(f"the captures differ in rate ({min(rates):g} to {max(rates):g} Sa/s): give --rate")
    channels = [_shared_channel(name, sources) for name in names]
    build = partial(build_dataset, prepared, input_names, target_names, lags)
    if fast:  # so that captures that cannot be learned from are refused before a circuit is fitted
        build(FEWEST_ROWS, 0)
    most = integer("max_regressors", max_regressors, FEWEST_ROWS)

    epsilons = [epsilon] * len(target_names)
    if method == "paper" and epsilon is None and average:
        epsilons = [ripple(sources, name, average) or None for name in target_names]
    settings = Settings(method, coverage or 0.99, pca, epsilons, integer("seed", seed, 0), backend, most, remembers)
    given, wanted = channels[: len(input_names)], channels[len(input_names) :]
    slowest, model_rate = min((source.schema.rate or np.inf for source in fast), default=np.inf), rate or rates[0]

    def learning(task: str, done: float) -> None:
        progress(task, 0.2 + 0.8 * done)

    if physical is None:
        heads, support, memory, report = fit(build, given, wanted, settings, learning)
        failures = list(useless_bounds(report.targets))
        report = replace(report, warnings=[*report.warnings, *failures], failures=failures)
        model = Model(method, given, lags, model_rate, average, bool(rate), heads, support, report, slowest, memory)
        return with_parts(model, example=stack(example_of(prepared, names, EXAMPLE_ROWS + model.memory), names))
    heads, physics, report = physical.run(prepared, build, given, wanted, settings, learning)
    # Rows of means can be made from any faster capture, but single samples are tied to their place in the period.
    window = None if physics.design.instants else average or physics.design.net.period
    model = Model("circuit", given, LAGS, model_rate, window, window is not None, heads, physics, report, slowest)
    return with_parts(model, example=stack(example_of(prepared, names, EXAMPLE_ROWS), names) if fast else None)


def _check_distinct(names: Sequence[str]) -> None:
    if twice := [name for name in names if names.count(name) > 1]:
        raise StreamflowError(f"{twice[0]!r} is named twice among the inputs and targets")


def _as_in_circuit(name: str, known: Sequence[str], schema: Schema) -> str:
    """The circuit's spelling of a name, unless the capture has another channel that is spelled so."""
    own = spelling("channel", name, known)
    return own if own and schema.find(own) == schema.find(name) else name


def _check_method(
    method: Method, coverage: float | None, pca: float | None, epsilon: float | None, dimension: int, backend: Backend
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
