"""The part of a model that comes from a circuit: its filter, and what bounds the filter's errors."""

from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.learned.regression import lagged
from streamflow.observer.design import Design
from streamflow.observer.envelope import Envelope


@dataclass(frozen=True)
class Readout:
    """How one target follows from the filter's `output`: as gain*output + offset, like the probe that it replaces."""

    output: float
    gain: float
    offset: float
    usual_std: float
    """The filter's standard deviation in training, which the residual's bounds hold already."""
    covariances: Array
    """For continuous and for discontinuous conduction, the error covariance C. The uncertain values and sensors leave
    the variance f' C f, with f = (1, the estimate, the duty's running mean, the filter's other inputs)."""
    sigmas: float
    """The standard deviations that the bounds allow for."""


@dataclass(frozen=True)
class Physics:
    design: Design
    reads: Array
    """The places among the model's inputs of the filter's."""
    readings: list[Readout]
    envelope: Envelope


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


def movement(design: Design, u: Array, estimate: Array, lags: int) -> Array:
    """The regressors of the filter's residual: the last changes of the duty and of the estimate, which mean the
    same at any load. A missing duty keeps its last value."""
    seen = np.maximum.accumulate(np.isfinite(u[:, 0]) * np.arange(len(u)))
    signals = np.column_stack([design.settings["duty_gain"] * u[seen, 0], estimate])
    levels = lagged(np.full((2, lags + 1), np.nan), signals).reshape(len(u), 2, lags + 1)
    return (levels[:, :, :-1] - levels[:, :, 1:]).reshape(len(u), -1)
