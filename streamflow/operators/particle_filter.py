"""The particle filter."""

from typing import Any

import numpy as np

from streamflow.circuits.dynamics import Dynamics
from streamflow.engine.block import Array
from streamflow.engine.errors import whole
from streamflow.kernels.particles import particle_filter
from streamflow.operators.state_filter import StateFilter

# Random numbers are drawn about this many at a time.
DRAW = 1 << 16


def square_root(covariance: Array) -> Array:
    """A matrix S with S S' = covariance, which may be singular."""
    values, vectors = np.linalg.eigh(covariance)
    return np.ascontiguousarray(vectors * np.sqrt(np.maximum(values, 0.0)))


class ParticleFilter(StateFilter):
    """A bootstrap filter that resamples when under half of its `particles` count. It is repeatable for a `seed`.

    A cloud that collapses to a particle or two is counted and warned of.
    The other settings and the channels are those of `ExtendedKalmanFilter`.
    """

    def __init__(self, model: Dynamics, *, particles: int = 50, seed: int = 0, **settings: Any) -> None:
        super().__init__(model, **settings)
        self._count, self._seed = whole("particles", particles, 2, 1 << 24), whole("seed", seed, 0)

    def _reset(self) -> None:
        super()._reset()
        self._random = np.random.default_rng(self._seed)
        particles = self._x0 + self._random.standard_normal((self._count, len(self._x0))) @ square_root(self._P0).T
        model = self._discrete.table, self._discrete.code, *self._shared, square_root(self._noises[0])
        self._arguments, self._draws = (*model, particles, np.full(self._count, 1 / self._count)), particles.size + 1

    def _run(self, steps: Array, u: Array, y: Array) -> tuple[int, int]:
        rows = min(len(u), max(1, DRAW // self._draws))
        noise = self._random.standard_normal((rows, self._draws))
        return particle_filter(*self._arguments, noise, steps[:rows], u[:rows], y[:rows])
