"""A model written as Python functions."""

import ctypes
import logging
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.circuits.dynamics import Discrete, Dynamics
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import positive
from streamflow.kernels.filters.dynamics import SIGNATURE

log = logging.getLogger("streamflow")
Function = Callable[[Array, Array], ArrayLike]
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int32, *[ctypes.POINTER(ctypes.c_double)] * 3)


class Equations(Dynamics):
    """A model as Python functions of the arrays x (the states) and u (the inputs).

    Each function is compiled if numba can, which fixes the globals that it reads, and is otherwise called as it is.

    Args:
        f: The next states: x(k) = f(x(k-1), u).
        h: The measurements: z = h(x(k), u).
        F: The Jacobian df/dx. Default: by central differences.
        H: The Jacobian dh/dx. Default: the same.
        states: A name for each, or a `Channel` to give its unit too.
        inputs: The stream's channels for u. Default: none.
        measured: The stream's channels for z.
        rate: The samples a second at which the model holds. Default: any.
    """

    def __init__(
        self,
        f: Function,
        h: Function,
        F: Function | None = None,
        H: Function | None = None,
        *,
        states: Sequence[str | Channel],
        inputs: Sequence[str] = (),
        measured: Sequence[str],
        rate: float | None = None,
    ) -> None:
        super().__init__(states, inputs, measured)
        n, m = len(self.states), len(self.measured)
        self._functions = {"f": (f, (n,)), "h": (h, (m,)), "F": (F, (n, n)), "H": (H, (m, n))}
        self.rate = None if rate is None else positive("rate", rate)
        self._made: Discrete | None = None

    def _discrete(self, rate: float, x0: Array) -> Discrete:
        if self._made is None:
            n, p, code = len(self.states), len(self.inputs), np.zeros(4, np.int64)
            failures: list[BaseException] = []
            wrappers = []
            for i, (name, (function, shape)) in enumerate(self._functions.items()):
                if function is not None:
                    _try_out(name, function, x0, p, shape)
                    size = int(np.prod(shape))
                    compiled = _compiled(name, function, n, p, size)
                    wrappers.append(compiled or _interpreted(function, n, p, size, failures))
                    code[i] = ctypes.cast(compiled.ctypes if compiled else wrappers[-1], ctypes.c_void_p).value or 0
            self._made = Discrete(np.zeros((1, 1, 1)), code, failures, wrappers)
        return self._made


def _try_out(name: str, function: Function, x0: Array, inputs: int, shape: tuple[int, ...]) -> None:
    try:
        with np.errstate(all="ignore"):
            found = np.asarray(function(x0.copy(), np.full(inputs, 0.5)), float)
    except (ArithmeticError, ValueError):
        return  # this synthetic input may be outside its domain
    except Exception as error:
        raise StreamflowError(f"{name}(x, u) failed on {len(x0)} states and {inputs} inputs: {error!r}") from error
    if found.squeeze().shape != tuple(size for size in shape if size != 1):
        raise StreamflowError(f"{name}(x, u) must return shape {shape}, not {found.shape}")


def _compiled(name: str, function: Function, n: int, p: int, size: int) -> Any:
    def wrapper(x: Any, u: Any, out: Any) -> int:
        try:
            # Copies, so that a function may work in place.
            result = np.asarray(inner(numba.carray(x, n).copy(), numba.carray(u, p).copy())).ravel()
        except Exception:
            return 1
        for i in range(min(size, len(result))):
            out[i] = result[i]
        return len(result) != size

    try:
        with warnings.catch_warnings(action="ignore"):
            inner = numba.njit(getattr(function, "py_func", function), boundscheck=True, error_model="numpy")
            return numba.cfunc(SIGNATURE)(wrapper)
    except Exception:
        log.info("numba cannot compile the model's %s(x, u), so it runs as Python, more slowly", name)
        return None


def _interpreted(function: Function, n: int, p: int, size: int, failures: list[BaseException]) -> Any:
    def wrapper(x: Any, u: Any, out: Any) -> int:
        try:
            result = np.asarray(function(np.array(x[:n]), np.array(u[:p])), float).reshape(size)
            ctypes.memmove(out, result.tobytes(), 8 * size)
        except BaseException as error:
            failures[:] = [error]
            return 1
        return 0

    return _CALLBACK(wrapper)
