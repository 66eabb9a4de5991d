"""How every CPU kernel is compiled."""

import re
from collections.abc import Callable
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numba
import numba.extending
from numpy.typing import NDArray

Array = NDArray[Any]
Record = Any
"""One entry of a structured array, whose fields a kernel reads by name."""
# Enough freedom to vectorise sums. NaN and infinity still spread, but np.isfinite of a sum may be optimised away.
REORDER = {"reassoc", "contract", "nsz"}
FOLDER = Path(__file__).parent


@cache
def _sources(module: str) -> str:
    """A digest of a file of kernels and of those that it imports, however indirectly."""
    if not (path := FOLDER / f"{module}.py").is_file():
        return ""
    text = path.read_text("utf-8")
    imports = " ".join(re.findall(r"^from .*", text, re.MULTILINE))
    siblings = sorted(set(re.findall(r"\w+", imports)) - {module})
    return sha256("".join([text, *map(_sources, siblings)]).encode()).hexdigest()


def kernel(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """`numba.njit` without the GIL, cached on disk wherever a cache folder is writable."""
    if function is None:
        return lambda function: kernel(function, **options)
    options = {"nogil": True, "error_model": "numpy", **options}
    try:
        compiled = numba.njit(**{"cache": True, **options})(function)
    except RuntimeError:
        return numba.njit(**{**options, "cache": False})(function)
    # numba watches a kernel's own file only, so after a `git pull` it would run old callees and old constants.
    if index := getattr(getattr(compiled, "_cache", None), "_cache_file", None):
        index._source_stamp = getattr(index, "_source_stamp", None), _sources(function.__module__.rpartition(".")[2])
    return compiled


def routine(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """A kernel that only other kernels call, and that allocates nothing. Its arrays then need no reference counts,
    which would otherwise cost more than a small routine's arithmetic."""
    return kernel(function, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)


def inline(function: Callable[..., Any]) -> Any:
    """A helper that is merged into its callers."""
    return numba.njit(inline="always", error_model="numpy")(function)


def intrinsic(definition: Callable[..., Any]) -> Any:
    """Machine code by hand. Callers leave out the definition's first argument."""
    return numba.extending.intrinsic(definition)
