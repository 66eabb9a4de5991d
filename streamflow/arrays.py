"""The array types that every package uses."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
"""Of any kind, as a channel may be of floats or of flags."""
Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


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
