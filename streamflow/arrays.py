"""The array types that every package uses."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""Of any kind, as a channel may be of floats or of flags."""
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]
"""Like `map`, and perhaps on several threads."""


class HeldOut(NamedTuple):
    """Estimates with their bounds, on rows that training kept aside."""

    estimate: Array
    lower: Array
    upper: Array


def frozen(array: Array) -> Array:
    """Give up an array that nobody else holds, so that a block takes it without a copy."""
    array.setflags(write=False)
    return array


def median(values: Array) -> float:
    """As np.median, whose first call imports numpy.ma. That takes longer than reading a small file."""
    if not len(values) or np.isnan(values).any():
        return float("nan")
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return float(np.partition(values, middle)[middle].mean())
