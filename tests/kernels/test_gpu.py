"""These run on a CUDA device where there is one, and otherwise run the same source and host code on CPU threads."""

import ctypes
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from rigs.support import brute_bounds, brute_gamma
from streamflow.kernels import BoundsIndex, gamma_star
from streamflow.kernels.direct import gpu
from tests.kernels import cupy_on_cpu


@pytest.fixture
def device(monkeypatch):
    try:
        gpu.require_cupy()
    except gpu.BackendError:
        monkeypatch.setitem(sys.modules, "cupy", cupy_on_cpu)


def data(count, dimension, queries):
    random = np.random.default_rng(count)
    return (
        20 + random.normal(size=(count, dimension)),
        random.normal(size=count),
        20 + random.normal(size=(queries, dimension)),
    )


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-9), ("float32", 1e-4)])
@pytest.mark.parametrize("sizes", [(1, 1, 1), (127, 3, 9), (129, 60, 1), (300, 65, 11), (130, 131, 3)])
def test_bounds_equal_the_formula(device, sizes, precision, tolerance):
    points, targets, queries = data(*sizes)
    found = BoundsIndex(points, targets, gamma=1.5, epsilon=0.1, backend="gpu", precision=precision).bounds(queries)
    np.testing.assert_allclose(found, brute_bounds(points, targets, queries, 1.5, 0.1), rtol=0, atol=tolerance)


def test_several_launches_and_several_tiles_of_points_a_block(device, monkeypatch):
    monkeypatch.setattr(gpu, "LAUNCH", 16)
    monkeypatch.setattr(gpu, "BLOCKS", 4)
    points, targets, queries = data(700, 5, 33)
    queries[4, 2] = np.nan
    found = BoundsIndex(points, targets, gamma=1.5, epsilon=0, backend="gpu").bounds(queries)
    np.testing.assert_allclose(found, brute_bounds(points, targets, queries, 1.5, 0), rtol=0, atol=1e-9)
    assert gamma_star(points[:141], targets[:141], epsilon=0.1, backend="gpu") == pytest.approx(
        brute_gamma(points[:141], targets[:141], 0.1)
    )


@pytest.mark.parametrize("sizes", [(2, 1), (133, 70), (259, 4)])
def test_gamma_star_equals_all_pairs(device, sizes):
    points, targets, _ = data(*sizes, 0)
    assert gamma_star(points, targets, epsilon=0.01, backend="gpu") == pytest.approx(
        brute_gamma(points, targets, 0.01), rel=1e-12
    )
    points[-1] = points[0]
    assert gamma_star(points, targets, epsilon=0, backend="gpu") == np.inf


@pytest.mark.parametrize(
    ("gpu_seconds", "launched"), [([9], []), ([0, 0, 9], ["bounds_many"]), ([0, 0, 0], ["bounds_one", "bounds_many"])]
)
def test_auto_takes_the_gpu_only_for_the_batch_sizes_at_which_it_wins(monkeypatch, gpu_seconds, launched):
    monkeypatch.setitem(sys.modules, "cupy", cupy_on_cpu)
    times = iter(gpu_seconds)
    monkeypatch.setattr(gpu, "seconds", lambda work: next(times) if work.func.__name__ == "_on_gpu" else 1)
    points, targets, queries = data(50, 3, 64)
    index = BoundsIndex(points, targets, gamma=1, epsilon=0)
    cupy_on_cpu.launches.clear()
    index.bounds(queries[:1]), index.bounds(queries)
    assert cupy_on_cpu.launches == launched


def test_gpu_with_no_device_is_an_error_and_auto_is_not(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", cupy_on_cpu)
    monkeypatch.setattr(cupy_on_cpu.cuda.runtime, "getDeviceCount", lambda: 0)
    with pytest.raises(RuntimeError, match="no CUDA device"):
        BoundsIndex([[0]], [0], gamma=1, epsilon=0, backend="gpu")
    assert BoundsIndex([[0]], [0], gamma=1, epsilon=0).bounds([2]) == (-2, 2)
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(RuntimeError, match="needs CuPy"):
        gamma_star([[0]], [0], epsilon=0, backend="gpu")


@pytest.mark.parametrize("part", ["empty", "RawKernel", "launch"])
def test_auto_goes_on_with_the_cpu_whatever_fails(monkeypatch, part):
    def fail(*_):
        raise MemoryError("the device is full")

    monkeypatch.setitem(sys.modules, "cupy", cupy_on_cpu)
    monkeypatch.setattr(cupy_on_cpu, *(("RawKernel", lambda *_: fail) if part == "launch" else (part, fail)))
    points, targets, queries = data(50, 3, 4)
    expected = brute_bounds(points, targets, queries, 1, 0)
    np.testing.assert_allclose(BoundsIndex(points, targets, gamma=1, epsilon=0).bounds(queries), expected)
    assert gamma_star(points, targets, epsilon=0) == pytest.approx(brute_gamma(points, targets, 0))
    monkeypatch.setattr(gpu, "break_even", lambda *_: 1)  # as if it failed only later
    np.testing.assert_allclose(BoundsIndex(points, targets, gamma=1, epsilon=0).bounds(queries), expected)
    with pytest.raises(gpu.BackendError, match="device is full"):
        BoundsIndex(points, targets, gamma=1, epsilon=0, backend="gpu").bounds(queries)


@pytest.mark.skipif(sys.platform != "linux", reason="NVRTC is installed on Linux only")
@pytest.mark.parametrize("precision", ["float32", "float64"])
@pytest.mark.parametrize("architecture", [53, 62, 72, 87, 75, 86, 89, 90])  # Jetson Nano, TX2, Xavier, Orin; desktops
@pytest.mark.slow
def test_nvrtc_compiles_the_shipped_source(architecture, precision):
    folder = Path(next(iter(find_spec("nvidia.cuda_nvrtc").submodule_search_locations))) / "lib"
    ctypes.CDLL(str(next(folder.glob("libnvrtc-builtins.so.*"))))
    nvrtc, program, size = ctypes.CDLL(str(folder / "libnvrtc.so.12")), ctypes.c_void_p(), ctypes.c_size_t()
    assert (
        nvrtc.nvrtcCreateProgram(ctypes.byref(program), gpu.source(precision).encode(), b"bounds.cu", 0, None, None)
        == 0
    )
    status = nvrtc.nvrtcCompileProgram(
        program, 1, (ctypes.c_char_p * 1)(f"--gpu-architecture=sm_{architecture}".encode())
    )

    def fetch(what):
        getattr(nvrtc, f"nvrtcGet{what}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{what}")(program, buffer)
        return buffer.raw

    assert status == 0, fetch("ProgramLog").decode()
    binary = fetch("CUBIN")
    assert all(name in binary for name in (b"bounds_many", b"bounds_one", b"steepest"))
