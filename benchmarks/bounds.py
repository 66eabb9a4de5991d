"""the direct filter's kernels on the reference case, on one thread unless said"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from time import perf_counter

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import best_times, faster, show, the_time
from rigs.learning import INPUTS, TARGET, prepared, rows, sepic
from streamflow.arrays import Array
from streamflow.kernels import BoundsIndex, gamma_star
from streamflow.kernels.direct.gpu import BackendError
from streamflow.learning import Model
from streamflow.learning.cones import LipschitzBounds
from streamflow.learning.memory import Recall
from streamflow.learning.model import parts_of
from streamflow.operators import Estimator
from streamflow.workflows import reference, train

TILE = 64


@numba.njit(fastmath=True, error_model="numpy")
def tile_by_tile(columns: Array, targets: Array, gamma: float, queries: Array) -> Array:
    """The formula with every freedom to vectorise. `columns` holds the points in tiles (tiles, dimension, TILE)."""
    out, squares = np.empty((2, len(queries))), np.empty(TILE)
    low, high = np.empty(TILE), np.empty(TILE)
    for k in range(len(queries)):
        low[:], high[:] = -1e300, 1e300
        for t in range(len(columns)):
            squares[:] = 0.0
            for j in range(columns.shape[1]):
                for i in range(TILE):
                    squares[i] += (columns[t, j, i] - queries[k, j]) ** 2
            for i in range(TILE):
                reach = gamma * np.sqrt(squares[i])
                low[i], high[i] = max(low[i], targets[t, i] - reach), min(high[i], targets[t, i] + reach)
        out[0, k], out[1, k] = low.max(), high.min()
    return out


@numba.njit(fastmath=True, error_model="numpy")
def row_by_row(points: Array, targets: Array, gamma: float, queries: Array) -> Array:
    """The same, vectorised along each point's coordinates, which suits many of those."""
    out = np.empty((2, len(queries)))
    for k in range(len(queries)):
        low, high = -1e300, 1e300
        for i in range(len(points)):
            squares = 0.0
            for j in range(points.shape[1]):
                squares += (points[i, j] - queries[k, j]) ** 2
            reach = gamma * np.sqrt(squares)
            low, high = max(low, targets[i] - reach), min(high, targets[i] + reach)
        out[0, k], out[1, k] = low, high
    return out


def distances(rows: Array, points: Array, norms: Array) -> Array:
    squares = (-2 * rows) @ points.T
    squares += norms
    squares += np.einsum("ij,ij->i", rows, rows)[:, None]
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def blas_bounds(points: Array, targets: Array, gamma: float, queries: Array) -> Array:
    out, norms = np.empty((2, len(queries))), np.einsum("ij,ij->i", points, points)
    for start in range(0, len(queries), 64):
        reach = distances(queries[start : start + 64], points, norms)
        reach *= gamma
        out[:, start : start + 64] = (targets - reach).max(axis=1), (targets + reach).min(axis=1)
    return out


def blas_gamma(points: Array, targets: Array, epsilon: float) -> float:
    gamma, norms = 0.0, np.einsum("ij,ij->i", points, points)
    for start in range(0, len(points), 64):
        excess = np.abs(targets[start : start + 64, None] - targets[start:]) - 2 * epsilon
        apart = distances(points[start : start + 64], points[start:], norms[start:])
        gamma = max(gamma, float((excess / (apart + 1e-300)).max()))
    return gamma


def single_samples(name: str, estimator: Estimator) -> None:
    test = sepic()[1]
    samples, times, in_block = [test[k : k + 1] for k in range(len(test))], [], []
    estimator.start(test.schema)
    estimator.warm()
    for _ in range(5):
        in_block += best_times(lambda: estimator.process(test), rounds=2)
        for sample in samples:
            began = perf_counter()
            estimator.process(sample)
            times.append(perf_counter() - began)
    usual, rare = np.quantile(times, [0.5, 0.99])
    show(f"one sample through Estimator.process, {name}: p50", 1e6 * usual, "us")
    the_time("  against its cost in a block", usual, float(np.median(in_block)) / len(test), at_most=10)
    the_time("  its p99 against its p50", rare, usual, at_most=3)


def against_the_formula(name: str, cones: LipschitzBounds, queries: Array) -> None:
    points, targets, gamma, few = cones.points, cones.values, cones.gamma, queries[::15].copy()
    index = BoundsIndex(points, targets, gamma=gamma, epsilon=0, threads=1, backend="cpu")
    padded = np.resize(np.arange(len(points)), (-(-len(points) // TILE), TILE))
    loops = [
        partial(row_by_row, points, targets, gamma, few),
        partial(tile_by_tile, points[padded].transpose(0, 2, 1).copy(), targets[padded], gamma, few),
    ]
    error = max(np.abs(np.array(index.bounds(few)) - loop()).max() for loop in loops)
    ours, blas, *plain = best_times(
        partial(index.bounds, queries), partial(blas_bounds, points, targets, gamma, few), *loops, rounds=9
    )
    show(f"{name}, N = {len(points):,} in {points.shape[1]} dimensions: an estimate", 1e6 * ours / len(queries), "us")
    show("  largest difference from the formula", error, at_most=1e-9)
    faster("  against the quicker of two vectorised loops", ours / len(queries), min(plain) / len(few), at_least=100)
    faster("  against a BLAS distance matrix", ours / len(queries), blas / len(few))


def places(model: Model) -> Array:
    """Where the test capture's regressors lie for the model's search."""
    test, cones = sepic()[1], parts_of(model).heads[0].cones
    regressors = Recall(len(INPUTS), model.lags, parts_of(model).memory)(
        np.column_stack([test[name] for name in INPUTS])
    )
    return (regressors[np.isfinite(regressors).all(axis=1)] - cones.centre) @ cones.metric.T


def main() -> None:
    model = train(reference.capture(2.0, 1), INPUTS, TARGET, average=50e-6, rate=5e3, method="paper")
    default, cones, queries = train(sepic()[0], INPUTS, TARGET), parts_of(model).heads[0].cones, places(model)
    points, targets, gamma = cones.points, cones.values, cones.gamma
    more, more_targets = rows([prepared(reference.capture(2.0, seed)) for seed in (1, *range(11, 20))])
    more = (more - cones.centre) @ cones.metric.T

    def index(points: Array, targets: Array, gamma: float, threads: int = 1, backend: str = "cpu") -> BoundsIndex:
        return BoundsIndex(points, targets, gamma=gamma, epsilon=0, threads=threads, backend=backend)

    with threadpool_limits(1):
        against_the_formula("the paper's method", cones, queries)
        against_the_formula("the default method", parts_of(default).heads[0].cones, places(default))
        one, two = index(points, targets, gamma), index(points, targets, gamma, 2)
        many = np.tile(queries, (10, 1))
        faster(
            "two threads against one", *best_times(lambda: two.bounds(many), lambda: one.bounds(many), rounds=15), 1.7
        )
        with ThreadPoolExecutor(2) as pool:
            alone, pair = best_times(
                lambda: one.bounds(many), lambda: list(pool.map(one.bounds, (many, many))), rounds=15
            )
        faster("what this machine allows: two independent one-thread searches", pair, 2 * alone)
        large = index(more, more_targets, 1.02 * gamma_star(more, more_targets, epsilon=cones.epsilon, backend="cpu"))
        times = best_times(lambda: large.bounds(queries), lambda: one.bounds(queries))
        the_time("with ten times the data, at its own gamma", *times, at_most=3)

        cloud, asked = np.split(np.random.default_rng(0).normal(size=(11_024, 60)), [10_000])
        values = np.random.default_rng(1).normal(size=10_000)
        dense = index(cloud, values, slope := gamma_star(cloud, values, epsilon=0, backend="cpu"))
        times = best_times(lambda: dense.bounds(asked), lambda: blas_bounds(cloud, values, slope, asked))
        faster("unstructured data, against BLAS", *times, at_least=1)

        found = []
        theirs, ours = best_times(
            lambda: found.append(blas_gamma(more, more_targets, cones.epsilon)),
            lambda: found.append(gamma_star(more, more_targets, epsilon=cones.epsilon, threads=1, backend="cpu")),
            rounds=1,
        )
        np.testing.assert_allclose(*found, rtol=1e-7)
        faster("gamma* at N = 100,000, against all pairs by BLAS", ours, theirs, at_least=10)

    single_samples("paper", Estimator(model, backend="cpu"))
    single_samples("default", Estimator(default, backend="cpu"))
    try:
        device = index(points, targets, gamma, backend="gpu")
    except BackendError as error:
        return print(f"  GPU not measured: {error}")
    show(
        "GPU: largest difference from the CPU",
        np.abs(np.subtract(device.bounds(queries), one.bounds(queries))).max(),
        at_most=1e-9,
    )
    for size in (1, len(queries)):
        batch = queries[:size]
        cpu, gpu = best_times(
            lambda batch=batch: one.bounds(batch), lambda batch=batch: device.bounds(batch), rounds=20
        )
        faster(f"GPU against one CPU thread, {size} at a time", gpu, cpu)
