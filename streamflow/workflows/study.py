"""The jobs of `compare` and `sweep`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path
from typing import Any

from streamflow.captures import blocks_of, prepare
from streamflow.choices import Backend
from streamflow.circuits import Circuit
from streamflow.engine import Block, Operator, Source, StreamflowError
from streamflow.engine.operator import run_whole
from streamflow.engine.schema import same_rate
from streamflow.learning import score
from streamflow.learning.memory import WINDOW
from streamflow.operators import Estimator, ExtendedKalmanFilter, ParticleFilter, Select
from streamflow.workflows import reference
from streamflow.workflows.batch import Job, file_identity
from streamflow.workflows.trials import Prepared, Row, Split, examine, learn

LEARNED: dict[str, dict[str, Any]] = {
    "DF": {"method": "paper"},
    "DF+PCA": {"method": "paper", "pca": 13},
    "default": {"method": "auto"},
    "network": {"method": "network"},
    "linear": {"method": "linear"},
}
FILTERS = {"EKF": ExtendedKalmanFilter, "PF": ParticleFilter}
# The variances that are tried for each filter: of the currents, of the voltages, and of the measurement.
TUNINGS = list(product((1e-7, 1e-5, 1e-3), (1e-7, 1e-5, 1e-3), (5e-5, 2e-3, 1e-1)))


@lru_cache(maxsize=1)
def paper_split(data_set: str, runs: int, seconds: float, seed: int) -> Split:
    names, (training, test) = [*reference.INPUTS, reference.TARGET], reference.DWELLS[data_set]
    settings, first = (names, reference.AVERAGE, reference.RATE), 1000 * (10 * seed + int(data_set[2:]))
    tests = [
        Prepared(str(run), prepare(reference.capture(seconds, first + run, test), *settings).to_arrow(), None)
        for run in range(1, runs + 1)
    ]
    return Split([Prepared.of("training", reference.capture(2.0, first, training), *settings)], tests)


def tuned_filter(name: str, split: Split) -> Operator:
    """The filter with the exact component values, and the noise settings that do best on the training capture."""
    training = Block.from_arrow(split.training[0].table)

    def make(tuning: tuple[float, float, float]) -> Operator:
        current, voltage, R = tuning
        Q = [current, current, voltage, voltage]
        return FILTERS[name](reference.sepic_equations(), Q=Q, R=R, x0=reference.at_rest(), P0=1e-4, delay=0.5)

    def error(tuning: tuple[float, float, float]) -> float:
        try:
            return score(training[split.target], make(tuning)(training)[f"{split.target}_est"]).rrse
        except StreamflowError:  # it diverged
            return float("inf")

    return make(min(TUNINGS, key=error))


def _at_models_rate(estimator: Estimator, capture: Prepared) -> Prepared:
    """Training with a circuit takes a fast capture to one row a period, and so must its test."""
    block = Block.from_arrow(capture.table)
    if same_rate(block.schema.require_rate(), estimator.model.rate):
        return capture
    return replace(capture, table=estimator.preparation(block.schema)(block).to_arrow())


def _compare(
    split: Split | tuple[str, int, float, int],
    data_set: str,
    name: str,
    lags: int | None,
    seed: int,
    backend: Backend,
    circuit: Circuit | None = None,
) -> list[Row]:
    split = split if isinstance(split, Split) else paper_split(*split)
    window = lags or WINDOW
    if name in FILTERS:
        estimator = tuned_filter(name, split)
    elif circuit is not None:
        estimator = learn(split, backend, circuit=circuit, lags=lags, seed=seed)
        split = Split([], [_at_models_rate(estimator, capture) for capture in split.tests])
    else:
        settings = {key: min(v, window * len(split.inputs)) if key == "pca" else v for key, v in LEARNED[name].items()}
        estimator = learn(split, backend, lags=lags, seed=seed, **settings)
    return [{"data_set": data_set, "estimator": name, **row} for row in examine(estimator, split, window - 1)]


def paper_jobs(
    data_sets: Sequence[str],
    estimators: Sequence[str],
    runs: int,
    seconds: float,
    lags: int | None,
    seed: int,
    backend: Backend,
) -> list[Job]:
    works = [
        partial(_compare, (data_set, runs, seconds, seed), data_set, name, lags, seed, backend)
        for data_set, name in product(data_sets, estimators)
    ]
    return [Job(" ".join(work.args[1:3]), work, repr(work.args)) for work in works]


def capture_jobs(
    splits: Sequence[Split],
    estimators: Sequence[str],
    lags: int | None,
    seed: int,
    backend: Backend,
    circuit: Circuit | None = None,
) -> list[Job]:
    jobs = []
    for split, name in product(splits, estimators):
        work = partial(_compare, split, "captures", name, lags, seed, backend, circuit)
        jobs.append(Job(f"{name} on {split.tests[0].name}", work, repr((split.identity, work.args[1:]))))
    return jobs


def _score_model(path: Path, name: str, source: Callable[[], Source], backend: Backend) -> list[Row]:
    estimator, capture = Estimator.load(path, backend=backend, threads=1), source()
    model = estimator.model
    steps = estimator.preparation(capture.schema)
    table = run_whole(
        Select(*(c.name for c in (*model.inputs, model.targets[0]))) | steps, capture.schema, blocks_of(capture)
    )
    split = Split([], [Prepared(name, table.to_arrow(), None)])
    return [{"data_set": "captures", "estimator": path.name, **row} for row in examine(estimator, split, 0)]


def model_job(path: Path, files: Sequence[str], source: Callable[[], Source], backend: Backend) -> Job:
    """Score a trained model's first target on the capture in `files`, which `source` opens."""
    work = partial(_score_model, path, files[0], source, backend)
    return Job(
        f"{path} on {files[0]}", work, repr((getattr(source, "args", None), file_identity([path, *map(Path, files)])))
    )


def _sweep(split: Split, lags: int, most: int, pca: int | None, skip: int, seed: int, backend: Backend) -> list[Row]:
    estimator = learn(split, backend, method="paper", lags=lags, max_regressors=most, pca=pca, seed=seed)
    assert estimator.model.report is not None
    setting = {"lags": lags, "n": most, "regressors": estimator.model.report.regressors, "pca": pca}
    return [{**setting, "dimension": pca or lags * len(split.inputs), **row} for row in examine(estimator, split, skip)]


def sweep_jobs(
    split: Split, lags: Sequence[int], sizes: Sequence[int], pcas: Sequence[int | None], seed: int, backend: Backend
) -> list[Job]:
    """Sizes beyond the data, and projections that would keep every dimension, become one job each."""
    available = sum(len(capture.table) for capture in split.training)
    settings = dict.fromkeys(
        (m, min(size, available), pca if pca and pca < m * len(split.inputs) else None)
        for m, size, pca in product(lags, sizes, pcas)
    )
    works = [partial(_sweep, split, *setting, max(lags) - 1, seed, backend) for setting in settings]
    return [Job("lags {}, N {}, PCA {}".format(*w.args[1:4]), w, repr((split.identity, w.args[1:]))) for w in works]
