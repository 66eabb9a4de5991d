"""the direct filter's kernels on the reference case (N = 10,000, dimension 60), on one thread unless said"""

from concurrent.futures import ThreadPoolExecutor
from time import perf_counter

import numba
import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.measure import race, show
from streamflow.engine.block import Array
from streamflow.kernels import BoundsIndex, gamma_star
from streamflow.kernels.gpu import BackendError
from streamflow.operators import DirectFilter
from streamflow.workflows import reference, train
from tests.learning.cases import INPUTS, TARGET, prepared, rows, sepic


@numba.njit
def scalar_loop(points: Array, targets: Array, gamma: float, queries: Array) -> Array:
    out = np.empty((2, len(queries)))
    for k in range(len(queries)):
        low, high = -np.inf, np.inf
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


def single_samples(name: str, estimator: DirectFilter) -> None:
    test, times = sepic()[1], []
    estimator.start(test.schema)
    estimator.warm()
    for k in range(len(test)):
        sample, began = test[k : k + 1], perf_counter()
        estimator.process(sample)
        times.append(1e6 * (perf_counter() - began))
    for label, share in (("p50", 0.5), ("p99", 0.99), ("worst", 1)):
        show(f"one sample through the whole operator, {name}: {label}", float(np.quantile(times, share)), "us")


def main() -> None:
    model = train(reference.capture(2.0, 1), INPUTS, TARGET, average=50e-6, rate=5e3, method="paper")
    cones = model._heads[0].cones
    points, targets, gamma = cones.points, cones.values, cones.gamma
    queries = (rows([sepic()[1]])[0] - cones.centre) @ cones.metric.T
    more, more_targets = rows([prepared(reference.capture(2.0, seed)) for seed in (1, *range(11, 20))])
    more = (more - cones.centre) @ cones.metric.T

    def index(points: Array, targets: Array, gamma: float, threads: int = 1, backend: str = "cpu") -> BoundsIndex:
        return BoundsIndex(points, targets, gamma=gamma, epsilon=0, threads=threads, backend=backend)

    with threadpool_limits(1):
        one, two, few = index(points, targets, gamma), index(points, targets, gamma, 2), queries[::15].copy()
        error = np.abs(np.array(one.bounds(queries))[:, ::15] - scalar_loop(points, targets, gamma, few)).max()
        ours, loop, blas = race(
            lambda: one.bounds(queries),
            lambda: scalar_loop(points, targets, gamma, few),
            lambda: blas_bounds(points, targets, gamma, few),
        )
        ours, loop, blas = ours / len(queries), loop / len(few), blas / len(few)
        show("an estimate", 1e6 * ours, "us")
        show("largest difference from the formula", error, most=1e-9)
        show("against a compiled scalar loop", loop / ours, "x", least=150)
        show("against a BLAS distance matrix", blas / ours, "x", least=25)
        many = np.tile(queries, (10, 1))
        show(
            "two threads against one",
            np.divide(*race(lambda: one.bounds(many), lambda: two.bounds(many), rounds=15)),
            "x",
            least=1.7,
        )
        with ThreadPoolExecutor(2) as pool:
            alone, pair = race(lambda: one.bounds(many), lambda: list(pool.map(one.bounds, (many, many))), rounds=15)
        show("what this machine allows: two independent one-thread searches", 2 * alone / pair, "x")
        steeper = 1.02 * gamma_star(more, more_targets, epsilon=cones.epsilon, backend="cpu")
        large = index(more, more_targets, steeper)
        show(
            "time with ten times the data, at its own gamma",
            np.divide(*race(lambda: large.bounds(queries), lambda: one.bounds(queries))),
            "x",
            most=3,
        )

        cloud, asked = np.split(np.random.default_rng(0).normal(size=(11_024, 60)), [10_000])
        values = np.random.default_rng(1).normal(size=10_000)
        dense = index(cloud, values, slope := gamma_star(cloud, values, epsilon=0, backend="cpu"))
        show(
            "unstructured data, against BLAS",
            np.divide(*race(lambda: blas_bounds(cloud, values, slope, asked), lambda: dense.bounds(asked))),
            "x",
            least=1,
        )

        found = []
        theirs, ours = race(
            lambda: found.append(blas_gamma(more, more_targets, cones.epsilon)),
            lambda: found.append(gamma_star(more, more_targets, epsilon=cones.epsilon, threads=1, backend="cpu")),
            rounds=1,
        )
        np.testing.assert_allclose(*found, rtol=1e-7)
        show("gamma* at N = 100,000, against all pairs by BLAS", theirs / ours, "x", least=10)

    single_samples("paper", DirectFilter(model, backend="cpu"))
    single_samples("default", DirectFilter(train(sepic()[0], INPUTS, TARGET), backend="cpu"))
    try:
        device = index(points, targets, gamma, backend="gpu")
    except BackendError as error:
        return print(f"  GPU not measured: {error}")
    show(
        "GPU: largest difference from the CPU",
        np.abs(np.subtract(device.bounds(queries), one.bounds(queries))).max(),
        most=1e-9,
    )
    for size in (1, len(queries)):
        batch = queries[:size]
        cpu, gpu = race(lambda batch=batch: one.bounds(batch), lambda batch=batch: device.bounds(batch), rounds=20)
        show(f"GPU against one CPU thread, {size} at a time", cpu / gpu, "x")
