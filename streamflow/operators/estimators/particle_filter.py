"""The particle filter."""

from typing import Any

import numpy as np

from streamflow.circuits.dynamics import Dynamics
from streamflow.engine.checks import integer
from streamflow.kernels.filters.dynamics import NO_NOISE
from streamflow.kernels.filters.particles import new_workspace, particle_filter, square_root
from streamflow.operators.estimators.state_filter import StateFilter

# Random numbers are drawn about this many at a time.
DRAW = 1 << 16


class ParticleFilter(StateFilter):
    """A bootstrap particle filter, which resamples when under half of its particles count.

    It adds the channels that `ExtendedKalmanFilter` adds. A cloud that collapses to a particle or two is counted and
    warned of.

    Args:
        model: A `StateSpace`, `Equations` or `Averaged`.
        particles: How many. Default: 50.
        seed: The same seed gives the same estimates. Default: 0.
        settings: Those of `ExtendedKalmanFilter`, of which `R` is needed.
    """

    kernel = staticmethod(particle_filter)

    def __init__(self, model: Dynamics, *, particles: int = 50, seed: int = 0, **settings: Any) -> None:
        super().__init__(model, **settings)
        self._count, self._seed = integer("particles", particles, 2, 1 << 24), integer("seed", seed, 0)

    def _add_own_values(self) -> None:
        count, n = self._count, len(self._x0)
        self._random = np.random.default_rng(self._seed)
        first_root, noise_root = np.empty((n, n)), np.empty((n, n))
        square_root(self._P0, first_root, np.empty(n))
        square_root(self.settings["Q"], noise_root, np.empty(n))
        particles = self._x0 + self._random.standard_normal((count, n)) @ first_root.T
        self._after_first_draw, rows = self._random.bit_generator.state, max(1, DRAW // (particles.size + 1))
        self.initial_state = {
            **self.initial_state,
            **dict(particles=particles, weights=np.full(count, 1 / count), root=noise_root),
            **dict(noise=np.empty((rows, particles.size + 1)), noise_used=rows),
            "workspace": new_workspace(count, n, len(self.model.measured)),
        }

    def _reset(self) -> None:
        super()._reset()
        self._random.bit_generator.state = self._after_first_draw

    def _handle_status(self, code: int) -> bool:
        if code != NO_NOISE:
            return super()._handle_status(code)
        self._random.standard_normal(out=self._machine.state.noise)
        self._machine.state.noise_used = 0
        return True
