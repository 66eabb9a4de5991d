"""The Kalman filter, linear and extended."""

import numpy as np

from streamflow.circuits import StateSpace
from streamflow.engine import Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.kernels.kalman import kalman
from streamflow.operators.state_filter import StateFilter

# Up to this many states, the kernel is compiled for the very size.
MOST_UNROLLED = 6


class ExtendedKalmanFilter(StateFilter):
    """The extended Kalman filter, in Joseph form, for any model. `state` and `covariance` are the latest."""

    __doc__ = f"{__doc__}\n\n    {StateFilter.__doc__}"

    def _reset(self) -> None:
        super()._reset()
        self.state, self.covariance = self._x0.copy(), self._P0.copy()
        # A state's size when it is near zero, for the step of a numerical Jacobian.
        typical = np.maximum(np.abs(self._x0), np.minimum(np.sqrt(np.diag(self._P0)), 1.0))
        size = (0,) * len(typical) if len(typical) <= MOST_UNROLLED else ()
        tables = self._discrete.table, self._discrete.code, self._discrete.margins
        model = size, *tables, self._Q, self._R, np.where(typical > 0, typical, 1.0)
        self._arguments = (*model, self.state, self.covariance, self._memory, self._delay, self._limit)

    def _run(self, u: Array, y: Array) -> tuple[int, int]:
        return kalman(*self._arguments, u, y)


class KalmanFilter(ExtendedKalmanFilter):
    """The linear Kalman filter: as `ExtendedKalmanFilter`, for a `StateSpace` model."""

    def start(self, schema: Schema) -> Schema:
        if not isinstance(self.model, StateSpace):
            raise StreamflowError(
                "needs a StateSpace: use ExtendedKalmanFilter, or an Averaged model's linearised(duty)"
            )
        return super().start(schema)
