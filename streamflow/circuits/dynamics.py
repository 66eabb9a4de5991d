"""What a filter needs of a model, and the linear state-space model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import matrix, positive
from streamflow.engine.schema import same_rate


def hold(A: Array, B: Array, step: float) -> Array:
    """[F, G] side by side, with x(t + step) = F x(t) + G u for dx/dt = A x + B u and u held."""
    from scipy.linalg import expm

    top = np.hstack([A, B])
    return expm(np.vstack([top, np.zeros((B.shape[1], top.shape[1]))]) * step)[: len(A)]


@dataclass(frozen=True)
class Discrete:
    """A model at one rate, as `kernels.filters.dynamics` takes it. `failures` collects what its own code raised."""

    table: Array
    code: Array = field(default_factory=lambda: np.zeros(4, np.int64))
    failures: list[BaseException] = field(default_factory=list)
    keep_alive: Any = None
    margins: Array = field(default_factory=lambda: np.zeros((2, 0, 1)))
    """The model holds while (margins[0] + duty*margins[1]) @ (x, u, 1) is not negative."""


class Dynamics:
    """What a filter takes as its model: x(k) = f(x(k-1), u) and z = h(x(k), u).

    `StateSpace`, `Equations` and `Averaged` are such models. A class of your own defines `at_rate`, and may give the
    filter's defaults by `initial_state` and `process_noise`. It then needs evenly spaced samples.

    Args:
        states: A name for each, or a `Channel` to give its unit too.
        inputs: The stream's channels for u.
        measured: The stream's channels for z.
    """

    rate: float | None = None
    """The one rate at which the model holds, if there is one."""

    def __init__(self, states: Sequence[str | Channel], inputs: Sequence[str], measured: Sequence[str]) -> None:
        states, inputs, measured = ([n] if isinstance(n, str) else list(n) for n in (states, inputs, measured))  # type: ignore[assignment]
        self.states = [Channel(state) if isinstance(state, str) else state for state in states]
        self.inputs, self.measured = list(inputs), list(measured)
        if not self.states or not self.measured:
            raise StreamflowError("a model needs at least one state and one measured channel")

    def at_rate(self, rate: float) -> "Dynamics":
        """The `StateSpace` or `Equations` for one sample, with this model's states, inputs and measurements.

        Args:
            rate: The stream's samples a second.
        """
        if type(self)._discrete is Dynamics._discrete:
            raise StreamflowError(f"{type(self).__name__} must define at_rate(rate)")
        return self

    def initial_state(self) -> Array:
        """The states with which a filter starts, unless it is given `x0`."""
        return np.zeros(len(self.states))

    def process_noise(self, rate: float) -> Array:
        """The covariance that the states gain in a row, unless a filter is given `Q`.

        Args:
            rate: The stream's samples a second.
        """
        raise StreamflowError("give the process noise Q: only an Averaged model has a default")

    def _discrete(self, rate: float, x0: Array) -> Discrete:
        raise NotImplementedError

    def _continuous(self) -> Discrete | None:
        """The model with dx/dt in place of the next state, if it has that form."""
        return None


def _at_rate(model: Dynamics, rate: float) -> Dynamics:
    step = model.at_rate(rate)
    if (
        not isinstance(step, Dynamics)
        or _shape(step) != _shape(model)
        or (step.rate and not same_rate(step.rate, rate))
    ):
        raise StreamflowError(
            "at_rate must return a model for that rate, with the same states, inputs and measurements"
        )
    return step


def in_discrete_time(model: Dynamics, rate: float, x0: Array) -> Discrete:
    return _at_rate(model, rate)._discrete(rate, x0)


def in_continuous_time(model: Dynamics, rate: float | None) -> Discrete | None:
    return (_at_rate(model, rate) if rate else model)._continuous()


def _shape(model: Dynamics) -> tuple[list[str], ...]:
    return [state.name for state in model.states], model.inputs, model.measured


class StateSpace(Dynamics):
    """A linear model: x(k) = A x(k-1) + B u and z = C x(k) + D u.

    Args:
        A: A row and a column for each state.
        B: A row for each state and a column for each input, or None.
        C: A row for each measurement and a column for each state.
        D: A row for each measurement and a column for each input. Default: zeros.
        states: A name for each, or a `Channel` to give its unit too.
        inputs: The stream's channels for u. Default: none.
        measured: The stream's channels for z.
        rate: The samples a second at which the model holds. Default: any.
        continuous: Whether it is dx/dt = A x + B u instead, with t in seconds. That is held exactly over each sample.
            Default: false.
        about: An operating point (x, u, z). The equations are then for deviations from it, while the streams carry
            whole values. Default: zero.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike | None,
        C: ArrayLike,
        D: ArrayLike | None = None,
        *,
        states: Sequence[str | Channel],
        inputs: Sequence[str] = (),
        measured: Sequence[str],
        rate: float | None = None,
        continuous: bool = False,
        about: tuple[ArrayLike, ArrayLike, ArrayLike] | None = None,
    ) -> None:
        super().__init__(states, inputs, measured)
        n, p, m = len(self.states), len(self.inputs), len(self.measured)
        self.A, self.C = matrix("A", A, n, n), matrix("C", C, m, n)
        self.B = np.zeros((n, p)) if B is None else matrix("B", B, n, p)
        self.D = np.zeros((m, p)) if D is None else matrix("D", D, m, p)
        self.rate, self.continuous = None if rate is None else positive("rate", rate), continuous
        point = about or (np.zeros(n), np.zeros(p), np.zeros(m))
        self.about = [matrix("about", part, size) for part, size in zip(point, (n, p, m), strict=True)]

    def _discrete(self, rate: float, x0: Array) -> Discrete:
        return self._affine(transition(self, rate), self.about[0])

    def _continuous(self) -> Discrete | None:
        return self._affine(np.hstack([self.A, self.B]), np.zeros(len(self.A))) if self.continuous else None

    def _affine(self, dynamics: Array, at_rest: Array) -> Discrete:
        """Rows on (x, u, 1), whose constants make `dynamics` give `at_rest` at the operating point."""
        gains, (x, u, z) = np.vstack([dynamics, np.hstack([self.C, self.D])]), self.about
        return Discrete(np.column_stack([gains, np.r_[at_rest, z] - gains @ np.r_[x, u]])[None].copy())

    def initial_state(self) -> Array:
        return self.about[0]


def transition(model: StateSpace, rate: float) -> Array:
    """[A, B] side by side, for one sample."""
    return hold(model.A, model.B, 1 / rate) if model.continuous else np.hstack([model.A, model.B])
