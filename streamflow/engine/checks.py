"""Checks of arguments. Each returns the value in its working form, or raises an error that names the argument."""

import math
import numbers
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Floats
from streamflow.engine.errors import StreamflowError

T = TypeVar("T")


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a float if it is finite and above zero (or zero, where allowed)."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise StreamflowError(f"{name} must be {'zero or ' if zero else ''}a positive number, not {value!r}")
    return float(value)


def integer(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < minimum:
        raise StreamflowError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    if int(value) > maximum:
        raise StreamflowError(f"{name} is {value:,}, over the limit of {maximum:,}")
    return int(value)


def interval(name: str, value: Any) -> tuple[float, float]:
    """Return `value` as (low, high) if it is two numbers in that order."""
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise StreamflowError(f"{name} must be two numbers, the smaller first, not {value!r}")
    return low, high


def one_of(name: str, value: T, choices: Iterable[Any]) -> T:
    options = list(choices)
    if value not in options:
        raise StreamflowError(f"{name} must be one of {', '.join(map(str, options))}, not {value!r}")
    return value


def matrix(name: str, value: ArrayLike, *shape: int) -> Floats:
    """`value` as a finite array of that shape. A single row or column may be given flat."""
    try:
        array = np.array(value, float)
    except (TypeError, ValueError) as error:
        raise StreamflowError(f"{name} must be an array of numbers: {error}") from error
    if array.squeeze().shape != tuple(size for size in shape if size != 1):
        raise StreamflowError(f"{name} must have shape {shape}, not {array.shape}")
    if not np.isfinite(array).all():
        raise StreamflowError(f"{name} must be finite")
    return np.ascontiguousarray(array.reshape(shape))


def covariance(name: str, value: ArrayLike, size: int, *, definite: bool = False) -> Floats:
    """A symmetric matrix with no negative eigenvalue, from itself, its diagonal or one variance for all."""
    if np.ndim(value) < 2:
        value = np.diag(matrix(name, np.full(size, value) if np.ndim(value) == 0 else value, size))
    array = matrix(name, value, size, size)
    spread = np.sqrt(np.abs(np.diag(array)))
    spread[spread == 0] = 1.0
    scaled = array / np.outer(spread, spread)
    if not np.allclose(scaled, scaled.T, rtol=0, atol=1e-9) or np.linalg.eigvalsh(scaled)[0] < (
        1e-14 if definite else -1e-9
    ):
        raise StreamflowError(f"{name} must be symmetric and positive {'definite' if definite else 'semi-definite'}")
    return (array + array.T) / 2
