"""A filter's Q and R, from a capture."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.captures import as_sources
from streamflow.circuits.dynamics import Dynamics
from streamflow.engine import StreamflowError
from streamflow.engine.checks import covariance
from streamflow.operators import ExtendedKalmanFilter

# The search stays within this many decades of the first guesses.
DECADES = 12


@dataclass(frozen=True)
class Noises:
    """Covariances for a filter. `Q_spread` and `R_spread` are the factors by which each variance is uncertain, as one
    standard deviation: 1.05 is 5 %, and infinity says that the capture does not show it."""

    Q: Array
    R: Array
    Q_spread: Array
    R_spread: Array
    log_likelihood: float


class _Trial(ExtendedKalmanFilter):
    """Gives no advice: most noises that are tried are wrong, and the filter would say so of each."""

    name = ExtendedKalmanFilter.__name__

    def _after_samples(self) -> None:
        pass


def _uncertainty_factors(loss: Any, best: Array) -> Array:
    """From the curvature of the negative log-likelihood in the logarithms of the variances."""
    steps = 0.05 * np.eye(len(best))
    curvature = np.array(
        [
            [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
            for b in steps
        ]
    )
    values, axes = np.linalg.eigh(curvature / (4 * 0.05**2))
    deviations = np.sqrt(axes**2 @ (1 / np.maximum(values, 1e-4)))
    return np.where(deviations < 3, np.exp(np.minimum(deviations, 3)), np.inf)


def fit_noise(
    model: Dynamics, capture: Any, *, R: Any, Q: Any = None, Q_density: Any = None, **settings: Any
) -> Noises:
    """The Q and R under which a capture's measurements are most likely.

    Args:
        model: A `StateSpace`, `Equations` or `Averaged`.
        capture: A path, table, block or source.
        R: A first guess of the measurements' covariance. Each variance is fitted, and the correlations stay.
        Q: The same for what the states gain in a row. A variance of 0 stays so. Default: none, for `Q_density`.
        Q_density: The same for what they gain in a second. The result's `Q` is then that. Default: none.
        settings: The other settings of `ExtendedKalmanFilter`, such as `x0` and `P0`.
    """
    from scipy.optimize import minimize

    data, n = as_sources(capture)[0].read(), len(model.states)
    settings["limit"] = np.inf
    if (Q is None) == (Q_density is None):
        raise StreamflowError("give a first guess of either Q or Q_density")
    kind = "Q" if Q_density is None else "Q_density"
    guesses = (
        covariance(kind, Q if Q_density is None else Q_density, n),
        covariance("R", R, len(model.measured), definite=True),
    )
    free = np.concatenate([np.diag(guess) for guess in guesses]) > 0

    def noises(logs: Array) -> list[Array]:
        scales = np.ones(len(free))
        scales[free] = np.exp(logs / 2)
        return [guess * np.outer(own, own) for guess, own in zip(guesses, np.split(scales, [n]), strict=True)]

    def likelihood(logs: Array, estimator: type[ExtendedKalmanFilter] = _Trial) -> float:
        own: dict[str, Any] = dict(zip((kind, "R"), noises(logs), strict=True))
        return estimator(model, **own, **settings).log_likelihood(data)

    def loss(logs: Array) -> float:
        try:
            return -likelihood(logs)
        except StreamflowError:  # it diverged
            return 1e100

    best, reach = np.zeros(free.sum()), (-DECADES * np.log(10), DECADES * np.log(10))
    if not likelihood(best):
        raise StreamflowError(f"the capture holds no measurement of {', '.join(model.measured)}")
    # A variance that is far too small has no gradient, so each is first searched over its whole range.
    for direction in (np.ones(len(best)), *np.eye(len(best)), *np.eye(len(best))):
        tried = [np.clip(best + step * direction, *reach) for step in np.linspace(*reach, 25)]
        best = min([best, *tried], key=loss)
    best = minimize(loss, best, method="L-BFGS-B", bounds=[reach] * len(best), options={"eps": 1e-5}).x
    factors = np.ones(len(free))
    factors[free] = _uncertainty_factors(loss, best)
    found_Q, found_R = noises(best)
    return Noises(found_Q, found_R, factors[:n], factors[n:], likelihood(best, ExtendedKalmanFilter))
