"""The host side of `bounds.cu`, through CuPy."""

import logging
import threading
import timeit
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from importlib.resources import files
from typing import Any, get_args

import numpy as np

from streamflow.arrays import Array
from streamflow.choices import Backend

log = logging.getLogger("streamflow")
THREADS, TILE, CHUNK = 128, 8, 64
# Queries a launch, and the blocks that it takes to keep a large device busy.
LAUNCH, BLOCKS = 4096, 512
BACKENDS = get_args(Backend)
C_TYPES = {"float32": "float", "float64": "double"}


class BackendError(RuntimeError):
    """The GPU was asked for and cannot be used."""


@contextmanager
def attempting(backend: str) -> Iterator[None]:
    """Whatever goes wrong on the device, such as no NVRTC or no memory, is an error for `gpu`. For `auto` the body is
    left, and the caller goes on with the CPU."""
    try:
        yield
    except BackendError:
        if backend == "gpu":
            raise
    except Exception as error:
        if backend == "gpu":
            raise BackendError(f"the gpu backend failed ({error!r}): use the cpu backend") from error
        log.warning("the GPU failed (%r), so the CPU is used", error)


def source(precision: str) -> str:
    settings = {"REAL": C_TYPES[precision], "THREADS": THREADS, "TILE": TILE, "CHUNK": CHUNK}
    defines = "".join(f"#define {name} {value}\n" for name, value in settings.items())
    return defines + files(__package__).joinpath("bounds.cu").read_text()


def require_cupy() -> Any:
    try:
        import cupy
    except ImportError as error:
        raise BackendError(
            'the gpu backend needs CuPy and a CUDA device: pip install ".[gpu]" (".[gpu13]" for CUDA 13), '
            "or use the cpu backend"
        ) from error
    try:
        if cupy.cuda.runtime.getDeviceCount() == 0:
            raise RuntimeError("none is present")
    except RuntimeError as error:
        raise BackendError(f"the gpu backend found no CUDA device ({error}): use the cpu backend") from error
    return cupy


class GpuData:
    """A data set resident on the GPU, with pinned buffers for queries and results."""

    def __init__(self, points: Array, targets: Array, precision: str) -> None:
        cupy = self._cupy = require_cupy()
        self._real = np.dtype(precision).type
        self.count, self._dimension = points.shape
        # In float32, removing a common offset keeps the digits where the points differ.
        single = precision == "float32"
        self._centre = points.mean(axis=0) if single else np.zeros(self._dimension)
        self._level = float(targets.mean()) if single else 0.0
        self._data = (
            cupy.asarray(np.ascontiguousarray((points - self._centre).T, self._real)),
            cupy.asarray((targets - self._level).astype(self._real)),
            np.int32(self.count),
            np.int32(self._dimension),
        )
        self._kernels = {n: cupy.RawKernel(source(precision), n) for n in ("bounds_many", "bounds_one", "steepest")}
        self._queries, self._host_queries = self._buffers(LAUNCH * self._dimension)
        self._results, self._host_results = self._buffers(2 * (LAUNCH + 2 * BLOCKS * TILE))
        self._lock = threading.Lock()

    def _buffers(self, size: int) -> tuple[Any, Array]:
        pinned = self._cupy.cuda.alloc_pinned_memory(size * np.dtype(self._real).itemsize)
        return self._cupy.empty(size, self._real), np.frombuffer(pinned, self._real, size)

    def _fetch(self, size: int) -> Array:
        return self._results[:size].get(out=self._host_results[:size])

    def bounds(self, queries: Array, gamma: float) -> tuple[Array, Array]:
        """max(x_i - gamma*d) and min(x_i + gamma*d) for each query."""
        least = np.empty((len(queries), 2))
        for start in range(0, len(queries), LAUNCH):
            batch = queries[start : start + LAUNCH]
            tiles = -(-len(batch) // TILE)
            slices = max(1, min(-(-self.count // THREADS), BLOCKS // tiles))
            with self._lock:
                self._host_queries[: batch.size] = (batch - self._centre).ravel()
                self._queries[: batch.size].set(self._host_queries[: batch.size])
                arguments = (*self._data, self._queries, np.int32(len(batch)), self._real(gamma), self._results)
                self._kernels["bounds_one" if len(batch) == 1 else "bounds_many"](
                    (slices, tiles), (THREADS,), arguments
                )
                least[start : start + LAUNCH] = self._fetch(len(batch) * slices * 2).reshape(-1, slices, 2).min(axis=1)
        least[~np.isfinite(queries).all(axis=1)] = np.nan
        return self._level - least[:, 1], self._level + least[:, 0]

    def gamma_star(self, epsilon: float, rows: int | None = None) -> float:
        """Over the first `rows` points, or all. Short launches stay clear of a display driver's watchdog."""
        gamma, rows = 0.0, min(rows or self.count, self.count)
        for start in range(0, rows, LAUNCH):
            blocks = -(-min(LAUNCH, rows - start) // TILE)
            with self._lock:
                arguments = (*self._data, np.int32(start), self._real(epsilon), self._results)
                self._kernels["steepest"]((blocks,), (THREADS,), arguments)
                gamma = max(gamma, float(self._fetch(blocks).max()))
        return gamma


def open_device(backend: str, points: Array, targets: Array, precision: str) -> GpuData | None:
    """The data on a GPU; None for `cpu`, and for `auto` on a machine with no usable device."""
    if backend not in BACKENDS:
        raise ValueError(f"backend must be auto, cpu or gpu, not {backend!r}")
    if precision not in C_TYPES:
        raise ValueError(f"precision must be float64 or float32, not {precision!r}")
    with attempting(backend):
        return None if backend == "cpu" else GpuData(points, targets, precision)
    return None


def seconds(work: Callable[[], Any]) -> float:
    """The best of three, so that compiling does not count."""
    return min(timeit.repeat(work, number=1, repeat=3))


def break_even(on_cpu: Callable[[Array], Any], on_gpu: Callable[[Array], Any], points: Array) -> float:
    """The smallest batch from which the GPU is faster at every size measured; infinity if there is none."""
    # Midpoints of neighbours stand in for real queries: the points themselves are too easy for the tree.
    run = np.resize(points[:2049], (2049, points.shape[1]))
    queries, smallest = (run[1:] + run[:-1]) / 2, np.inf
    for size in (2048, 64, 1):
        if seconds(partial(on_gpu, queries[:size])) >= seconds(partial(on_cpu, queries[:size])):
            break
        smallest = size
    return smallest


def wins_gamma(device: GpuData, epsilon: float, on_cpu: Callable[[], Any], cpu_rows: int) -> bool:
    """Whether the GPU takes less time a point. Its first rows are its longest: twice the average."""
    rows = min(LAUNCH, device.count)
    return seconds(partial(device.gamma_star, epsilon, rows)) / rows / 2 < seconds(on_cpu) / cpu_rows
