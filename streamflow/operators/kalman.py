"""The Kalman filter, linear, extended and unscented."""

from typing import Any

import numpy as np

from streamflow.circuits import StateSpace
from streamflow.circuits.dynamics import Dynamics
from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import positive
from streamflow.kernels.factored import expand, factor
from streamflow.kernels.kalman import kalman
from streamflow.operators.state_filter import StateFilter

# Up to this many states, the kernel is compiled for the very size.
MOST_UNROLLED = 6
NO_RECORDS = np.empty((0, 4, 1, 1))


class ExtendedKalmanFilter(StateFilter):
    """The extended Kalman filter, for any model. `state` and `covariance` are the latest."""

    __doc__ = f"{__doc__}\n\n    {StateFilter.__doc__}"

    _records = NO_RECORDS

    def _reset(self) -> None:
        super()._reset()
        n, model = len(self._x0), self._discrete
        self.state, self._factors = self._x0.copy(), (np.empty((n, n)), np.empty(n))
        factor(self._P0, *self._factors)
        size = (0,) * n if n <= MOST_UNROLLED else ()
        self._arguments = size, model.table, model.code, model.margins, *self._shared, self.state, *self._factors

    @property
    def covariance(self) -> Array:
        return np.asarray(expand(*self._factors))

    def _run(self, steps: Array, u: Array, y: Array) -> tuple[int, int]:
        records = self._records
        return kalman(*self._arguments, steps, records[len(records) - len(u) :] if len(records) else records, u, y)

    def _process_with_records(self, block: Block) -> tuple[Block, Array]:
        """As `process`, and for each row what a `Smoother` needs in order to go back from it."""
        n = len(self._x0)
        if self._stale:  # lost rows are not recorded
            self._cross_gap(block.time.item(0) - self._time)
            self._time = np.inf if self._stale else self._time
        self._records = records = np.zeros((len(block), 4, n, n))
        try:
            return self.process(block), records
        finally:
            self._records = NO_RECORDS

    def log_likelihood(self, data: Any, rate: float | None = None) -> float:
        """Of a capture's measurements, given the model and the noises. `data` and `rate` are as when it is called."""
        self._settings["weighs"] = True
        try:
            self(data, rate)
        finally:
            self._settings["weighs"] = False
        seen = self._watch[0]
        return float(-(seen["squares"] + seen["log_variances"] + seen["innovations"] * np.log(2 * np.pi)) / 2)


class UnscentedKalmanFilter(ExtendedKalmanFilter):
    """The unscented Kalman filter, which needs no Jacobian and allows for a model's curvature.

    The sigma points are drawn anew before each correction. The other settings are those of `ExtendedKalmanFilter`.

    Args:
        model: As there.
        alpha: With n states, the points lie alpha*sqrt(n + kappa) standard deviations out. Default: 1.
        beta: The weight of the tails, at least alpha^2. Default: 2, which suits a normal distribution.
        kappa: Default: 0.
    """

    def __init__(
        self, model: Dynamics, *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0, **settings: Any
    ) -> None:
        super().__init__(model, **settings)
        self._settings["reach"] = positive("alpha", alpha) * np.sqrt(positive("n + kappa", len(model.states) + kappa))
        self._settings["tails"] = positive("beta - alpha^2", beta - alpha**2, zero=True)


class KalmanFilter(ExtendedKalmanFilter):
    """The linear Kalman filter: as `ExtendedKalmanFilter`, for a `StateSpace` model."""

    def start(self, schema: Schema) -> Schema:
        if not isinstance(self.model, StateSpace):
            raise StreamflowError(
                "needs a StateSpace: use ExtendedKalmanFilter, or an Averaged model's linearised(duty)"
            )
        return super().start(schema)
