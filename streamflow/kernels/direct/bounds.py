"""The direct filter's bounds and its smallest consistent Lipschitz constant."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.choices import Backend
from streamflow.kernels.direct import gpu
from streamflow.kernels.direct.search import dense_bounds, new_workspace, pruned_bounds, search, steepest_pair
from streamflow.kernels.direct.tree import build_tree
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import Step, new_row

BATCH = 512
PROBES = 8
# Past this share of leaves opened, reading all of them for four queries at once is quicker.
DENSE_SHARE = 0.4
SMALL = 32


def _data(regressors: ArrayLike, targets: ArrayLike) -> tuple[Array, Array]:
    points, values = np.ascontiguousarray(regressors, float), np.ascontiguousarray(targets, float)
    if points.ndim != 2 or 0 in points.shape:
        raise ValueError(f"regressors must be a matrix with one row a sample, not of shape {points.shape}")
    if values.shape != points.shape[:1]:
        raise ValueError(f"{len(points)} regressors need as many targets, not an array of shape {values.shape}")
    if not (np.isfinite(points).all() and np.isfinite(values).all()):
        raise ValueError("regressors and targets must be finite: remove the rows with NaN or infinity")
    return points, values


def _non_negative(name: str, value: float) -> float:
    if not 0 <= value < np.inf:
        raise ValueError(f"{name} must be finite and not negative, not {value!r}")
    return float(value)


def _thread_count(threads: int | None) -> int:
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if threads < 1:
        raise ValueError(f"threads must be at least 1, not {threads!r}")
    return threads


def _in_threads(work: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    if threads == 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


class BoundsIndex:
    """The direct filter's bounds, exact to rounding, with distances in the Euclidean norm.

        upper(p) = min_i (x_i + epsilon + gamma*|p - p_i|)
        lower(p) = max_i (x_i - epsilon - gamma*|p - p_i|)

    Args:
        regressors: The points p_i, a row each.
        targets: The value x_i at each.
        gamma: The steepest slope, in the targets' unit over the regressors'.
        epsilon: The largest noise, in the targets' unit.
        threads: Default: every core.
        backend: "cpu", "gpu" or "auto" (the default). That takes a GPU only for the batch sizes at which a short
            measurement finds it faster, and goes on with the CPU if it fails.
        precision: "float64" (the default), or "float32" to let a GPU trade exactness for speed.
    """

    def __init__(
        self,
        regressors: ArrayLike,
        targets: ArrayLike,
        *,
        gamma: float,
        epsilon: float,
        threads: int | None = None,
        backend: Backend = "auto",
        precision: Literal["float64", "float32"] = "float64",
    ) -> None:
        points, values = _data(regressors, targets)
        self._gamma, self._epsilon = _non_negative("gamma", gamma), _non_negative("epsilon", epsilon)
        self._threads = _thread_count(threads)
        self._tree = Fields(
            **build_tree(points, values, self._gamma)._asdict(), gamma=self._gamma, epsilon=self._epsilon
        )
        self._range = values.max(), values.min()
        self._workspaces: list[Fields] = []  # those that no thread is using
        self._device = gpu.open_device(backend, points, values, precision)
        self._backend, self._gpu_from = backend, 0.0 if backend == "gpu" else np.inf
        if self._device is not None and backend == "auto":
            with gpu.attempting(backend):
                self._gpu_from = gpu.break_even(self._on_cpu, self._on_gpu, points)

    def bounds(self, queries: ArrayLike) -> tuple[Array, Array]:
        """(lower, upper) for each query. Both are NaN for one that is not finite.

        Args:
            queries: A point p in each row, or a single one.
        """
        rows = np.ascontiguousarray(queries, float)
        dimension = self._tree.points.shape[1]
        if rows.ndim not in (1, 2) or rows.shape[-1] != dimension:
            raise ValueError(f"queries must have {dimension} columns like the regressors, not shape {rows.shape}")
        # numba compiles again for a read-only array.
        matrix = (rows if rows.flags.writeable else rows.copy()).reshape(-1, dimension)
        lower, upper = self._on_gpu_or_cpu(matrix) if len(matrix) >= self._gpu_from else self._on_cpu(matrix)
        lower -= self._epsilon
        upper += self._epsilon
        return (lower, upper) if rows.ndim == 2 else (lower[0], upper[0])

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_workspaces": []}

    def _as_step(self, u: Fields) -> Step:
        return Step(search, self._tree, new_workspace(self._tree), u, new_row(["lower", "upper"]))

    def _on_gpu_or_cpu(self, queries: Array) -> tuple[Array, Array]:
        with gpu.attempting(self._backend):
            return self._on_gpu(queries)
        self._gpu_from = np.inf
        return self._on_cpu(queries)

    def _on_gpu(self, queries: Array) -> tuple[Array, Array]:
        assert self._device is not None
        return self._device.bounds(queries, self._gamma)

    def _pruned(self, queries: Array, lower: Array, upper: Array) -> int:
        try:
            workspace = self._workspaces.pop()
        except IndexError:
            workspace = new_workspace(self._tree)
        opened = pruned_bounds(self._tree, workspace, queries, lower, upper)
        self._workspaces.append(workspace)
        return opened

    def _on_cpu(self, queries: Array) -> tuple[Array, Array]:
        if self._gamma == 0:
            usable = np.where(np.isfinite(queries).all(axis=1), 0.0, np.nan)
            return usable + self._range[0], usable + self._range[1]
        lower, upper = np.empty(len(queries)), np.empty(len(queries))
        if len(queries) <= PROBES:
            self._pruned(queries, lower, upper)
            return lower, upper

        def batch(start: int) -> None:
            head, rest = slice(start, start + PROBES), slice(start + PROBES, start + BATCH)
            opened = self._pruned(queries[head], lower[head], upper[head])
            if len(self._tree.leaves) > SMALL and opened > DENSE_SHARE * PROBES * len(self._tree.leaves):
                dense_bounds(self._tree, queries[rest], lower[rest], upper[rest])
            else:
                self._pruned(queries[rest], lower[rest], upper[rest])

        _in_threads(batch, range(0, len(queries), BATCH), self._threads if len(queries) >= 2 * BATCH else 1)
        return lower, upper


class BoundsSearch:
    """An index at work on `u.place`: by its `step` for one sample, or by `index.bounds` for `batch` samples or more,
    which then gain from threads or a GPU."""

    def __init__(self, index: BoundsIndex, u: Fields) -> None:
        self.index, self.step, self.batch = index, index._as_step(u), min(BATCH // 2, index._gpu_from)


def gamma_star(
    regressors: ArrayLike, targets: ArrayLike, *, epsilon: float, threads: int | None = None, backend: Backend = "auto"
) -> float:
    """gamma* = max over pairs of (|x_i - x_j| - 2*epsilon)/|p_i - p_j|, and at least 0. Exact, in O(N) memory.

    It is infinite if two equal regressors have targets more than 2*epsilon apart.

    Args:
        regressors: The points p_i, a row each.
        targets: The value x_i at each.
        epsilon: The largest noise, in the targets' unit.
        threads: Default: every core.
        backend: "cpu", "gpu" or "auto" (the default).
    """
    points, values = _data(regressors, targets)
    epsilon, threads = _non_negative("epsilon", epsilon), _thread_count(threads)
    device = gpu.open_device(backend, points, values, "float64")
    if device is not None and backend == "gpu":
        with gpu.attempting(backend):
            return device.gamma_star(epsilon)
    tree = Fields(**build_tree(points, values, 0.0)._asdict(), gamma=0.0, epsilon=epsilon)
    rows = np.arange(len(points))
    # A scattered sample first: it finds a slope near the final one, which prunes the full pass.
    sample = rows[:: max(1, len(rows) // 256)].copy()
    gamma = steepest_pair(tree, epsilon, sample, 0.0)
    again = partial(steepest_pair, tree, epsilon, sample, gamma)
    with gpu.attempting(backend):
        if device is not None and gpu.wins_gamma(device, epsilon, again, len(sample) * threads):
            return device.gamma_star(epsilon)
    found = [gamma]

    def batch(start: int) -> None:
        found.append(steepest_pair(tree, epsilon, rows[start : start + 4 * BATCH], max(found)))

    _in_threads(batch, range(0, len(rows), 4 * BATCH), threads)
    return float(max(found))
