"""The part of CuPy that the host code uses, with kernels compiled by g++ against cuda_on_cpu.h."""

import ctypes
import re
import subprocess
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from rigs.support import tool

GUARD = 64


class DeviceArray:
    """Not a NumPy array, so the host code cannot touch it by mistake. NaN on both sides shows a stray access."""

    def __init__(self, values, guarded):
        self._values, self._guarded = values, guarded

    def __getitem__(self, key):
        assert key.stop <= len(self._values), "the device buffer is too short"
        return DeviceArray(self._values[key], self._guarded)

    def set(self, host):
        assert (host.dtype, host.shape) == (self._values.dtype, self._values.shape)
        self._values[...] = host

    def get(self, out):
        assert (out.dtype, out.shape) == (self._values.dtype, self._values.shape)
        out[...] = self._values
        return out


def empty(size, dtype):
    guarded = np.full(size + 2 * GUARD, np.nan, dtype)
    return DeviceArray(guarded[GUARD:-GUARD], guarded)


def asarray(host):
    array = empty(host.size, host.dtype)
    array.set(host.ravel(order="K"))
    return array


@cache
def _library(source):
    exports = "".join(f"EXPORT({name})\n" for name in re.findall(r"__global__ void (\w+)", source))
    with tempfile.TemporaryDirectory() as folder:
        command = [
            tool("g++"),
            "-std=c++20",
            "-O2",
            "-shared",
            "-fPIC",
            "-pthread",
            "-x",
            "c++",
            "-o",
            f"{folder}/k.so",
        ]
        header = Path(__file__).with_name("cuda_on_cpu.h")
        subprocess.run([*command, "-include", header, "-"], input=source + exports, text=True, check=True)
        return ctypes.CDLL(f"{folder}/k.so")


launches = []


def RawKernel(source, name):
    def launch(grid, block, arguments):
        arrays = [a for a in arguments if isinstance(a, DeviceArray)]
        assert all(isinstance(a, DeviceArray | np.generic) for a in arguments), "a host array or an untyped number"
        cells = [np.array(a._values.ctypes.data if isinstance(a, DeviceArray) else a) for a in arguments]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        getattr(_library(source), f"launch_{name}")(*(*grid, 1)[:2], block[0], pointers)
        assert all(np.isnan(a._guarded[:GUARD]).all() and np.isnan(a._guarded[-GUARD:]).all() for a in arrays)
        launches.append(name)

    return launch


cuda = SimpleNamespace(alloc_pinned_memory=bytearray, runtime=SimpleNamespace(getDeviceCount=lambda: 1))
