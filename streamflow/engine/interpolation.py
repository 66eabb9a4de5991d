"""Values between samples."""

import numpy as np

from streamflow.arrays import Array


def interpolate(values: Array, before: Array, after: Array, share: Array) -> Array:
    """values[before] + share * (values[after] - values[before]). A flag is true only if both of its samples are."""
    if values.dtype.kind == "b":
        return values[before] & values[after]
    low, weight = values[before], share.reshape(-1, *[1] * (values.ndim - 1))
    with np.errstate(invalid="ignore"):
        return np.where(weight == 0, low, low + weight * (values[after] - low))


def locate(stamps: Array, wanted: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """The samples on either side of each wanted time, and the share of the way. A near hit is taken as exact."""
    before = np.maximum(np.searchsorted(stamps, wanted + tolerance, side="right") - 1, 0)
    after = np.where(wanted - stamps[before] <= tolerance, before, np.minimum(before + 1, len(stamps) - 1))
    span = stamps[after] - stamps[before]
    return before, after, np.divide(wanted - stamps[before], span, out=np.zeros(len(wanted)), where=span > 0)
