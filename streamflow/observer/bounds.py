"""The part of a model that comes from a circuit: its filter, and the margins that the filter's own doubts add."""

from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array, HeldOut
from streamflow.kernels.learned.estimates import with_margin
from streamflow.kernels.learned.regression import lagged
from streamflow.observer.design import Design


@dataclass(frozen=True)
class Readout:
    """How one target follows from the filter's `output`: as gain*output + offset, like the probe that it replaces."""

    output: float
    gain: float
    offset: float
    usual_std: float
    """The filter's standard deviation in training, which the direct filter's bounds hold already."""
    doubts: Array
    """For continuous and for discontinuous conduction, the matrix D of the variance f' D f that the uncertain values
    and sensors leave, with f = (1, the estimate, the filter's inputs)."""
    sigmas: float
    """The standard deviations that the bounds allow for."""


@dataclass(frozen=True)
class Physics:
    design: Design
    reads: Array
    """The places among the model's inputs of the filter's."""
    readings: list[Readout]


@dataclass(frozen=True)
class Filtered:
    """One target, as the filter sees it."""

    estimate: Array
    std: Array
    trusted: Array
    discontinuous: Array

    @classmethod
    def of(cls, design: Design, output: int, y: Array) -> "Filtered":
        """From the rows that a `Tracker` wrote."""
        count = len(design.outputs)
        estimate, std, trusted = (y[:, part * count + output] for part in range(3))
        return cls(estimate, std, trusted != 0, y[:, 3 * count + 2 * len(design.tracked)] != 0)


def movement(history: Array, design: Design, u: Array, estimate: Array) -> Array:
    """The direct filter's regressors: the last changes of the duty and of the estimate, which mean the same at any
    load. `history` (2, lags + 1) is as for `lagged`."""
    levels = lagged(history, np.column_stack([design.settings["duty_gain"] * u[:, 0], estimate]))
    levels = levels.reshape(len(u), *history.shape)
    return (levels[:, :, :-1] - levels[:, :, 1:]).reshape(len(u), -1)


def operating_points(u: Array, estimate: Array) -> Array:
    return np.column_stack([np.ones(len(u)), estimate, u])


def widened(residual: HeldOut, reading: Readout, filtered: Filtered, u: Array) -> HeldOut:
    """The filter's estimate plus the direct filter's of what it leaves, with bounds for the doubts of both."""
    points, estimate = operating_points(u, filtered.estimate), reading.gain * filtered.estimate + reading.offset
    forms = [((points @ doubts) * points).sum(axis=1) for doubts in reading.doubts]
    variance = np.where(filtered.discontinuous, forms[1], forms[0])
    variance += np.maximum(filtered.std**2 - reading.usual_std**2, 0.0)
    margin = reading.sigmas * reading.gain * np.sqrt(np.maximum(variance, 0.0))
    return HeldOut(*with_margin(estimate, *residual, margin))
