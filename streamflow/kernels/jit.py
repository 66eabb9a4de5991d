"""How every CPU kernel is compiled."""

import gc
import logging
import re
from collections.abc import Callable
from functools import cache, partial, reduce
from hashlib import sha256
from pathlib import Path
from typing import Any, TypeVar, cast, overload

import numba
import numba.extending
import numpy as np
from numba.core import event

from streamflow.arrays import Array

Function = TypeVar("Function", bound=Callable[..., Any])
Integer: Any = np.int64
"""Integer(0) keeps numba from compiling a callee again for that constant."""
Entry = Any
"""One entry of a structured array, whose fields a kernel reads by name."""
Size = tuple[int, ...]
"""An entry for each row of a small array. Their number is then a constant, so the compiler unrolls the loops."""
# Enough freedom to vectorise sums. NaN and infinity still spread, but np.isfinite of a sum may be optimised away.
REORDER = {"reassoc", "contract", "nsz"}
FOLDER = Path(__file__).parent


class _Listener(event.Listener):
    """Logs each function as numba begins on it, so that a command can show why it is waiting.

    Meanwhile the garbage collector rests: it would go through numba's many objects again and again.
    """

    def __init__(self) -> None:
        self._collecting: list[bool] = []  # before each of the functions that are under way

    def on_start(self, happened: event.Event) -> None:
        function = happened.data["dispatcher"].py_func
        self._collecting.append(gc.isenabled())
        if str(function.__module__).startswith("streamflow.") and "<" not in function.__qualname__:
            gc.disable()
            logging.getLogger("streamflow.compiling").debug("%s", function.__name__.strip("_"))

    def on_end(self, happened: event.Event) -> None:
        if self._collecting and self._collecting.pop():
            gc.enable()


event.register("numba:compile", _Listener())


@cache
def _sources(module: str) -> str:
    """A digest of a module of this package and of those that it imports, however indirectly."""
    path = FOLDER.joinpath(*module.split(".")[__name__.count(".") :]).with_suffix(".py")
    if not (module.startswith(f"{__package__}.") and path.is_file()):
        return ""
    text = path.read_text("utf-8")
    imports = re.findall(r"^from (\S+) import (\([^)]*\)|.*)", text, re.MULTILINE)
    names = {f"{parent}.{name}" for parent, listed in imports for name in re.findall(r"\w+", listed)}
    others = sorted((names | {parent for parent, _ in imports}) - {module})
    return sha256("".join([text, *map(_sources, others)]).encode()).hexdigest()


@overload
def kernel(function: Function, **options: Any) -> Function: ...
@overload
def kernel(**options: Any) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, **options: Any) -> Any:
    """`numba.njit` without the GIL, cached on disk wherever a cache folder is writable."""
    if function is None:
        return lambda function: kernel(function, **options)
    # Left unset, these two would be taken from whichever caller is compiled first.
    options = {
        "nogil": True,
        "error_model": "numpy",
        "_nrt": True,
        "fastmath": False,
        "no_cfunc_wrapper": True,
        **options,
    }
    try:
        compiled = numba.njit(**{"cache": True, **options})(function)
    except RuntimeError:
        return numba.njit(**{**options, "cache": False})(function)
    # numba watches a kernel's own file only, so after a `git pull` it would run old callees and old constants.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = getattr(index, "_source_stamp", None), _sources(function.__module__)
        index._load_index = partial(_unless_outdated, index._load_index)
    return compiled


def _unless_outdated(load: Callable[[], Any]) -> Any:
    """An earlier release's cache may name a class that is gone, and numba reads that before it checks the age."""
    try:
        return load()
    except (AttributeError, ImportError):
        return {}


@overload
def routine(function: Function) -> Function: ...
@overload
def routine(*, allocates: bool = False, **options: Any) -> Callable[[Function], Function]: ...
def routine(function: Any = None, *, allocates: bool = False, **options: Any) -> Any:
    """A kernel that only compiled code calls. Unless it `allocates`, its arrays need no reference counts, which would
    cost more than a small routine's arithmetic."""
    return kernel(function, _nrt=allocates, no_cpython_wrapper=True, **options)


def inline(function: Function) -> Function:
    """A helper that is merged into its callers."""
    return cast(Function, numba.njit(inline="always", error_model="numpy")(function))


def shared(function: Function) -> Function:
    """A plain function that kernels may call too."""
    return cast(Function, numba.extending.register_jitable(error_model="numpy")(function))


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Machine code by hand. Callers leave out the definition's first argument."""
    return numba.extending.intrinsic(definition)


@intrinsic
def keep_small(_: Any) -> Any:
    """Tell LLVM not to unroll or vectorise the function that calls this. Where loops are a few turns long, that gains
    nothing, and is a good part of the time to compile."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.function.attributes.add("optsize")

    return numba.void(), build


@intrinsic
def flat_rows(_: Any, array: Any) -> Any:
    """array.reshape(len(array), -1) of a contiguous array, at no cost: numba's own reshape calls into C."""
    flat = array.copy(ndim=2)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        whole, view = context.make_array(array)(context, builder, args[0]), context.make_array(flat)(context, builder)
        rows, *others = (builder.extract_value(whole.shape, axis) for axis in range(array.ndim))
        width = reduce(builder.mul, others)
        shape, strides = [rows, width], [builder.mul(width, whole.itemsize), whole.itemsize]
        context.populate_array(
            view, data=whole.data, shape=shape, strides=strides, itemsize=whole.itemsize, meminfo=None
        )
        return view._getvalue()

    return flat(array), build


# numba's slice assignments take seconds to compile, and these loops do not.


@inline
def fill(values: Array, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@inline
def copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@inline
def push(line: Array, newest: float) -> None:
    """Shift a delay line, whose first entry is its newest."""
    for i in range(len(line) - 1, 0, -1):
        line[i] = line[i - 1]
    line[0] = newest
