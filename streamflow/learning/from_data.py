"""From a data set to the parts of a model."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import get_args

import numpy as np
from threadpoolctl import threadpool_limits

from streamflow.arrays import Array, HeldOut, Mapper
from streamflow.choices import Backend, Method
from streamflow.engine import Channel
from streamflow.kernels.learned.regression import affine
from streamflow.learning import paper
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import (
    LipschitzBounds,
    calibrate,
    calibration_level,
    combine,
    held_out_bounds,
    learn_metric,
)
from streamflow.learning.dataset import Dataset
from streamflow.learning.memory import COARSE, FINE, Ladder, Memory, span
from streamflow.learning.parts import Head
from streamflow.learning.regression import Regression
from streamflow.learning.report import TargetReport, TrainingReport, importance, remarks
from streamflow.learning.scores import score
from streamflow.learning.selection import SHARES, BaselineSearch, loss
from streamflow.learning.support import Support, learn_support

METHODS = get_args(Method)
NETWORK_SHARES = {"auto": SHARES, "network": (1.0,), "linear": (0.0,)}
# The memory is chosen on at most this many regressors, with networks that are trained for this share of the time.
SCOUTING_ROWS, SCOUTING_EFFORT = 30_000, 0.3
# Looking up neighbours cannot extrapolate at all, so it must gain this many nepers on a baseline, and win
# on three folds in four.
LOOKUP_GAIN = 0.15
# A memory of single samples is dear. It is tried where the coarse one leaves this share of the target's std, has at
# most so many numbers, and must gain so many nepers.
WANTING, MOST_FINE, FINE_GAIN = 0.04, 500, 0.5
# The rows of a memory's filling are false if they raise the others' error by this factor.
SPOILT_BY_STARTS = 1.5
LIGHT_PENALTY = 2


@dataclass(frozen=True)
class Settings:
    method: str
    coverage: float
    pca: float | None
    epsilons: Sequence[float | None]
    """For each target, with the paper's method. None takes it from the target's noise."""
    seed: int
    backend: Backend
    most: int
    """Regressors to learn from."""
    remembers: bool
    """Whether to choose a memory of what came before the window."""


Builder = Callable[[int, int, Ladder], Dataset]
"""Makes the data set, given the most regressors, and the most sections of which memory."""


def _kind(baseline: Baseline) -> str:
    return "linear + network" if len(baseline.outer) else "linear" if baseline.weights.any() else "none"


def _auto(
    data: Dataset, target: Array, search: BaselineSearch, depth: int, coverage: float, mapper: Mapper
) -> tuple[Baseline, Baseline, LipschitzBounds, HeldOut]:
    """The baseline, a smooth stand-in for it where there is none, the direct filter, and their held-out estimates."""
    best = search.best(SHARES, depth)
    smooth = search.refit(best.share, depth)
    metric = learn_metric(data, smooth, search.whole.whitening(depth))
    cones, held_out = calibrate(data, target, best.by_fold, smooth, metric, coverage, mapper)

    # With no baseline and steep cones the filter looks up its nearest neighbours: a cheap test of whether that pays.
    points = affine(data.regressors, cones.centre, np.ascontiguousarray(metric[:8]))
    steep = 10 * float(target.std()) / (float(points[:, 0].std()) or 1.0)
    looked_up = np.add(*held_out_bounds(data, points, [target] * len(data.folds), steep)) / 2

    # A held-out capture can be a whole operating point, which a linear map pays for there but not in the end.
    linear_error = np.std(target - search.refit(0.0, depth)(data.regressors)) if data.by_capture else np.inf

    def wins(estimate: Array) -> bool:
        errors = search.errors(held_out.estimate, estimate)
        often = 4 * (errors[:, 1] > errors[:, 0]).sum() <= len(errors)
        return bool(often and np.diff(loss(errors))[0] < -LOOKUP_GAIN and np.std(target - estimate) < linear_error)

    if wins(looked_up):
        none = Baseline.none(metric.shape[1])
        plain, plain_held_out = calibrate(data, target, [none] * len(data.folds), none, metric, coverage, mapper)
        if wins(plain_held_out.estimate):
            return none, smooth, plain, plain_held_out
    return smooth, smooth, cones, held_out


def _without_false_starts(data: Dataset) -> Dataset:
    """A memory that is still filling holds a guess. Where that guess was so wrong that those rows spoil the fit,
    they are left out. Otherwise they are kept, for they may hold the only transient."""
    full = data.is_full(data.depth)
    if full.all():
        return data
    for target in np.ascontiguousarray(data.targets.T):
        every, later = (Regression(data, target, rows) for rows in (slice(None), np.flatnonzero(full)))
        fitted = [problem.ridges(data.depth)[:, LIGHT_PENALTY] for problem in (every, later)]
        errors = target - every.level - (data.regressors - every.centre) @ fitted[0]
        if np.sqrt(np.mean(errors[full] ** 2)) > SPOILT_BY_STARTS * later.errors(fitted[1][:, None])[0]:
            return data.only(full)
    return data


def choose_memory(build: Builder, settings: Settings, mapper: Mapper) -> tuple[Dataset, list[int]]:
    """The data set with the longest memory that any target needs, and the sections that each one does."""
    if not settings.remembers:
        data = build(settings.most, 0, COARSE)
        return data, [0] * data.targets.shape[1]

    def scout(ladder: Ladder, depth: int, shares: Sequence[float]) -> tuple[list[int], Array, Dataset]:
        """Also the held-out and fitted errors, as logarithms of a share of the target's std."""
        data = _without_false_starts(build(min(settings.most, SCOUTING_ROWS), depth, ladder))
        targets = np.ascontiguousarray(data.targets.T)
        found = [BaselineSearch(data, x, settings.seed, mapper, effort=SCOUTING_EFFORT).depth(shares) for x in targets]
        errors = np.array([own for _, own in found]) - np.log(targets.std(axis=1)[:, None] + 1e-300)
        return [depth for depth, _ in found], errors, data

    ladder, (depths, errors, data) = COARSE, scout(COARSE, len(COARSE.poles), NETWORK_SHARES[settings.method])
    if errors[:, 1].max() > np.log(WANTING) and (most := MOST_FINE // data.inputs) >= FINE.depths[1]:
        fine_depths, fine_errors, _ = scout(FINE, most, [0.0])
        # So many weights can also fit a few captures by luck, which shows as a held-out error far over the fitted one.
        holds = (fine_errors[:, 0] - fine_errors[:, 1] < FINE_GAIN).all()
        if max(fine_depths) and holds and ((errors - fine_errors).sum(axis=0) > FINE_GAIN).all():
            ladder, depths = FINE, fine_depths
    data = _without_false_starts(build(settings.most, max(depths), ladder))
    return data, [min(depth, data.depth) for depth in depths]


def fit_head(
    data: Dataset,
    column: int,
    depth: int,
    channel: Channel,
    inputs: Sequence[Channel],
    settings: Settings,
    mapper: Mapper,
) -> tuple[Head, TargetReport]:
    target, dimension = np.ascontiguousarray(data.targets[:, column]), data.regressors.shape[1]
    # The paper's method wants only gradients, and a briefly trained network has smoother ones.
    search = BaselineSearch(data, target, settings.seed, mapper, effort=0.1 if settings.method == "paper" else 1.0)
    if settings.method == "auto":
        baseline, smooth, cones, held_out = _auto(data, target, search, depth, settings.coverage, mapper)
    elif settings.method == "paper":
        baseline, smooth = Baseline.none(dimension), search.refit(1.0, depth)
        given = settings.epsilons[column]
        epsilon = paper.noise_bound(target) if given is None else given
        cones, held_out = paper.design(data, target, smooth, epsilon, settings.pca, settings.backend)
    else:
        only = search.best(NETWORK_SHARES[settings.method], depth)
        half = np.quantile(np.abs(target - only.held_out), calibration_level(settings.coverage), method="higher")
        baseline = smooth = search.refit(only.share, depth)
        cones, held_out = LipschitzBounds.constant(dimension, float(half)), combine(only.held_out, -half, half, 0.0)
    report = TargetReport(
        channel,
        score(target, held_out.estimate, held_out.lower, held_out.upper),
        score(target, search.best([0.0], depth).held_out),
        _kind(baseline),
        len(cones.metric) if len(cones.points) > 1 else 0,
        cones.gamma,
        cones.epsilon,
        importance(data, smooth, inputs),
        target,
        held_out,
        data.time,
        data.capture,
        cones.blend,
    )
    return Head(channel, baseline, cones), report


@contextmanager
def side_by_side() -> Iterator[Mapper]:
    """The matrices are small, so whole fits run side by side; one BLAS thread also keeps the result repeatable."""
    with threadpool_limits(1), ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        yield lambda work, items: list(pool.map(work, items))


def fit(
    build: Builder,
    inputs: Sequence[Channel],
    targets: Sequence[Channel],
    settings: Settings,
    progress: Callable[[str, float], None],
) -> tuple[list[Head], Support, Memory | None, TrainingReport]:
    """`progress` is told the task at hand and the share that is done."""
    heads, reports = [], []
    with side_by_side() as mapper:
        progress("Choosing the memory", 0.0)
        data, depths = choose_memory(build, settings, mapper)
        for column, (channel, depth) in enumerate(zip(targets, depths, strict=True)):
            progress(f"Learning {channel.name}", (column + 0.5) / (len(targets) + 1))
            head, report = fit_head(data, column, depth, channel, inputs, settings, mapper)
            heads.append(head)
            reports.append(report)
        progress("Learning what is familiar", (len(targets) + 0.5) / (len(targets) + 1))
        support = learn_support(data.shortened(0), settings.seed, settings.method == "auto", mapper)
    warnings, notes = remarks(data, inputs, reports, len(inputs) > 1 and len(support.watched) > 0)
    memory = data.lags + span(data.poles) if settings.remembers else None
    whole = TrainingReport(len(data.targets), data.held_out, reports, warnings, notes, memory=memory)
    return heads, support, data.memory, whole
