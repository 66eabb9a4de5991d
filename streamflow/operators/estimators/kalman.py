"""The Kalman filter, linear, extended and unscented."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.circuits import StateSpace
from streamflow.circuits.dynamics import Dynamics
from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.checks import positive
from streamflow.kernels.filters.factored import expand, factors_of
from streamflow.kernels.filters.kalman import kalman, new_workspace
from streamflow.operators.estimators.state_filter import StateFilter

# Up to this many states, the kernel is compiled for the very size.
MOST_UNROLLED = 6
NO_RECORDS = np.empty((0, 4, 1, 1))


class ExtendedKalmanFilter(StateFilter):
    """The extended Kalman filter, for any model. `state` and `covariance` are the latest.

    For each state `x`, add `x_est` and `x_std`; for each measured channel `z`, add `z_innovation`.

    Each row is first predicted, and then corrected. A missing measurement means predict only; a missing input keeps
    its last value. The run's summary says whether the innovations had their stated size. Innovations that stay far
    beyond it are counted and warned of, and so is discontinuous conduction in an `Averaged` model.

    A covariance is given as a matrix, its diagonal, or one variance for all, in the squares of the units.

    Args:
        model: A `StateSpace`, `Equations` or `Averaged`, or your own `Dynamics`.
            A continuous one takes uneven time steps too.
        R: The measurements' covariance, in the squares of their units. In place of a variance, a channel's name takes
            it from each row.
        Q: The covariance that the states gain in a row. Default: an `Averaged` model's own, or 0 with `Q_density`.
        Q_density: For a continuous model, the covariance that they gain in a second, which suits uneven steps.
            Default: none.
        x0: The states before the first row. Default: the model's operating point or rest, or 0.
        P0: Their covariance. Default: 1.
        angles: The measured channels that are angles in radians, and may wrap. Default: none.
        delay: In rows: 0 (the default) predicts a row from its own inputs, 1 from those of the row before, 0.5 from
            their mean.
        longest_gap: The seconds of lost rows across which it predicts. A longer gap returns it to x0 and P0.
            Default: 1,000 rows, or any length with uneven stamps.
        limit: It has diverged when ten innovations in a row exceed so many standard deviations, or a number is no
            longer finite. Default: 100.
        restart: Whether a divergence is a counted row of NaN and a fresh start. Default: it is an error.
    """

    kernel = staticmethod(kalman)
    _sigma_points = dict(reach=0.0, tails=0.0)  # with no reach, it takes Jacobians
    _weighs = False

    def _add_own_values(self) -> None:
        n, (U, D), (noise_U, noise_D) = len(self._x0), factors_of(self._P0), factors_of(self.settings["Q"])
        factors = dict(U=U, D=D, noise_U=noise_U, noise_D=noise_D)
        size = (0,) * n if n <= MOST_UNROLLED else ()
        own = dict(size=size, weighs=self._weighs, records=NO_RECORDS, first_recorded=0)
        self.settings = {**self.settings, **self._sigma_points, **own}
        workspace = new_workspace(n, len(self.model.measured))
        self.initial_state = {
            **self.initial_state,
            **factors,
            "x": self._x0,
            "held_for": np.nan,
            "workspace": workspace,
        }

    @property
    def state(self) -> Array:
        """The latest estimate of the states."""
        return np.asarray(self._machine.state.x)

    @state.setter
    def state(self, value: ArrayLike) -> None:
        self._machine.state.x[:] = value

    @property
    def covariance(self) -> Array:
        """The covariance of the latest estimate's error."""
        return np.asarray(expand(self._machine.state.U, self._machine.state.D))

    def _process_with_records(self, block: Block) -> tuple[Block, Array]:
        """As `process`, and for each row what a `Smoother` needs in order to go back from it."""
        n, settings = len(self._x0), self._machine.settings
        settings.records, settings.first_recorded = np.zeros((len(block), 4, n, n)), self._watch.rows
        try:
            return self.process(block), settings.records
        finally:
            settings.records = NO_RECORDS

    def log_likelihood(self, data: Any, rate: float | None = None) -> float:
        """The logarithm of how likely a capture's measurements are, given the model and the noises.

        Args:
            data: A block, table, data frame or dict of arrays.
            rate: Samples a second. Default: from its time.
        """
        self._weighs = True
        try:
            self(data, rate)
        finally:
            self._weighs = False
        seen = self._watch
        return float(-(seen.squares + seen.log_variances + seen.innovations * np.log(2 * np.pi)) / 2)


class UnscentedKalmanFilter(ExtendedKalmanFilter):
    """The unscented Kalman filter, which needs no Jacobian and allows for a model's curvature.

    The sigma points are drawn anew before each correction.

    Args:
        model: A `StateSpace`, `Equations` or `Averaged`.
        alpha: With n states, the points lie alpha*sqrt(n + kappa) standard deviations out. Default: 1.
        beta: The weight of the tails, with no unit: at least alpha^2. Default: 2, which suits a normal distribution.
        kappa: Spreads the points further, as a number of states. It has no unit. Default: 0.
        settings: Those of `ExtendedKalmanFilter`, of which `R` is needed.
    """

    def __init__(
        self, model: Dynamics, *, alpha: float = 1.0, beta: float = 2.0, kappa: float = 0.0, **settings: Any
    ) -> None:
        super().__init__(model, **settings)
        reach = positive("alpha", alpha) * np.sqrt(positive("n + kappa", len(model.states) + kappa))
        self._sigma_points = dict(reach=reach, tails=positive("beta - alpha^2", beta - alpha**2, zero=True))


class KalmanFilter(ExtendedKalmanFilter):
    """The linear Kalman filter: as `ExtendedKalmanFilter`, for a model that is a `StateSpace` or gives one."""

    __doc__ = f"{__doc__}\n\n    " + str(ExtendedKalmanFilter.__doc__).partition("\n\n")[2].lstrip()

    def start(self, schema: Schema) -> Schema:
        if not isinstance(self.model.at_rate(schema.rate) if schema.rate else self.model, StateSpace):
            raise StreamflowError(
                "needs a StateSpace: use ExtendedKalmanFilter, or an Averaged model's linearised(duty)"
            )
        return super().start(schema)
