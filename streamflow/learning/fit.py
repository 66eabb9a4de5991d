"""From a data set to the parts of a model."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from streamflow.engine import Channel
from streamflow.engine.block import Array
from streamflow.kernels.regression import affine
from streamflow.learning import paper
from streamflow.learning.baseline import Baseline, Mapper, Search, clearly_below, fold_errors
from streamflow.learning.cones import (
    Cones,
    HeldOut,
    calibrate,
    calibration_level,
    combine,
    held_out_bounds,
    learn_metric,
)
from streamflow.learning.dataset import Dataset
from streamflow.learning.head import Head
from streamflow.learning.report import TargetReport, TrainingReport, importance, remarks
from streamflow.learning.scores import score
from streamflow.learning.support import Support, learn_support

METHODS = ("auto", "paper", "network", "linear")


@dataclass(frozen=True)
class Settings:
    method: str
    coverage: float
    pca: float | None
    epsilons: Sequence[float | None]
    """For each target, with the paper's method. None takes it from the target's noise."""
    seed: int
    backend: str


def _auto(
    data: Dataset, target: Array, search: Search, coverage: float, spread: Mapper
) -> tuple[str, Baseline, Baseline, Cones, HeldOut]:
    best = search.best()
    smooth = search.refit(best.kind)
    metric = learn_metric(data, smooth, search.whole.whitening())
    cones, held_out = calibrate(data, target, best.by_fold, smooth, metric, coverage, spread)

    # With no baseline and steep cones the filter looks up its nearest neighbours: a cheap test of whether that pays.
    points = affine(data.regressors, cones.centre, np.ascontiguousarray(metric[:8]))
    steep = 10 * float(target.std()) / (float(points[:, 0].std()) or 1.0)
    looked_up = np.add(*held_out_bounds(data, points, [target] * len(data.folds), steep)) / 2
    errors = fold_errors(data, target, held_out.estimate)
    if search.beats_linear(looked_up) and clearly_below(fold_errors(data, target, looked_up), errors):
        none = Baseline.none(metric.shape[1])
        plain, plain_held_out = calibrate(data, target, [none] * len(data.folds), none, metric, coverage, spread)
        if clearly_below(fold_errors(data, target, plain_held_out.estimate), errors):
            return "none", none, smooth, plain, plain_held_out
    return best.kind, smooth, smooth, cones, held_out


def fit_head(
    data: Dataset, column: int, channel: Channel, inputs: Sequence[Channel], settings: Settings, spread: Mapper
) -> tuple[Head, TargetReport]:
    target, dimension = np.ascontiguousarray(data.targets[:, column]), data.regressors.shape[1]
    # The paper's method wants only gradients, and a briefly trained network has smoother ones.
    search = Search(data, target, settings.seed, spread, effort=0.1 if settings.method == "paper" else 1.0)
    if settings.method == "auto":
        kind, baseline, smooth, cones, held_out = _auto(data, target, search, settings.coverage, spread)
    elif settings.method == "paper":
        kind, baseline, smooth = "none", Baseline.none(dimension), search.refit("network")
        given = settings.epsilons[column]
        epsilon = paper.noise_bound(target) if given is None else given
        cones, held_out = paper.design(data, target, smooth, epsilon, settings.pca, settings.backend)
    else:
        kind = settings.method
        estimate = (search.linear if kind == "linear" else search.network()).held_out
        half = np.quantile(np.abs(target - estimate), calibration_level(settings.coverage), method="higher")
        baseline = smooth = search.refit(kind)
        cones, held_out = Cones.constant(dimension, float(half)), combine(estimate, -half, half, 0.0)
    report = TargetReport(
        channel,
        score(target, held_out.estimate, held_out.lower, held_out.upper),
        score(target, search.linear.held_out),
        "linear + network" if kind == "network" else kind,
        len(cones.metric) if len(cones.points) > 1 else 0,
        cones.gamma,
        cones.epsilon,
        importance(data, smooth, inputs),
        target,
        held_out,
    )
    return Head(channel, baseline, cones), report


@contextmanager
def side_by_side() -> Iterator[Mapper]:
    """The matrices are small, so whole fits run side by side; one BLAS thread also keeps the result repeatable."""
    with threadpool_limits(1), ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        yield lambda work, items: list(pool.map(work, items))


def fit(
    data: Dataset,
    inputs: Sequence[Channel],
    targets: Sequence[Channel],
    settings: Settings,
    progress: Callable[[str, float], None],
) -> tuple[list[Head], Support, TrainingReport]:
    """`progress` is told the task at hand and the share that is done."""
    heads, reports = [], []
    with side_by_side() as spread:
        for column, channel in enumerate(targets):
            progress(f"Learning {channel.name}", column / (len(targets) + 0.5))
            head, report = fit_head(data, column, channel, inputs, settings, spread)
            heads.append(head)
            reports.append(report)
        progress("Learning what is familiar", len(targets) / (len(targets) + 0.5))
        support = learn_support(data, settings.seed, spread)
    return heads, support, TrainingReport(len(data.targets), data.held_out, reports, *remarks(data, inputs, reports))
