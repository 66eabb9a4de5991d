"""What the Kalman and particle filters share: a model, its channels, and what happens when it diverges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.circuits.dynamics import Dynamics, in_continuous_time, in_discrete_time
from streamflow.engine import Channel, CompiledOperator, Schema, StreamflowError
from streamflow.engine.checks import covariance, matrix, positive
from streamflow.engine.errors import unknown
from streamflow.engine.lost_rows import Bridging
from streamflow.engine.nodes import advise
from streamflow.engine.report import NOTE
from streamflow.kernels.filters import dynamics as dyn
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import restore

# The kernel's tallies: what each counts, what to say once it is more than passing, and from how many on.
EVENTS = {
    "missing_inputs": ("missing inputs", "", 0),
    "missing_measurements": ("missing measurements", "", 0),
    "outside_model": (
        "samples in discontinuous conduction",
        "the converter is in discontinuous conduction, where an averaged model is wrong, and so are the estimates and "
        "their std; use CircuitFilter",
        20,
    ),
    "misfits": (
        "samples with innovations beyond their stated size",
        "the innovations are far beyond their stated size, so the estimates and their std are not to be believed; "
        "check the model, Q and R, or if the load moves use CircuitFilter",
        20,
    ),
    "collapses": (
        "samples at which the cloud had collapsed",
        "the cloud has collapsed to a particle or two, after which the std is too small and the estimate may be stuck; "
        "give more particles, a narrower P0 or a larger Q, or use UnscentedKalmanFilter",
        1,
    ),
}


def _variances(R: Any, measured: Sequence[str]) -> tuple[Array, dict[int, str]]:
    """R, with 1 in place of each variance that a channel gives; and those channels by their measurement."""
    entries = [R] * len(measured) if isinstance(R, str) else R
    if not isinstance(entries, list | tuple) or not any(isinstance(entry, str) for entry in entries):
        return covariance("R", R, len(measured), definite=True), {}
    fixed = [1.0 if isinstance(entry, str) else entry for entry in entries]
    return covariance("R", fixed, len(measured), definite=True), {
        a: e for a, e in enumerate(entries) if isinstance(e, str)
    }


class StateFilter(CompiledOperator):
    """`ExtendedKalmanFilter` describes the channels and the settings."""

    lost_rows = "nan"

    def __init__(
        self,
        model: Dynamics,
        *,
        R: ArrayLike | str | Sequence[float | str],
        Q: ArrayLike | None = None,
        Q_density: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike = 1.0,
        angles: str | Sequence[str] = (),
        delay: float = 0.0,
        longest_gap: float | None = None,
        limit: float = 100.0,
        restart: bool = False,
    ) -> None:
        if not isinstance(model, Dynamics):
            raise StreamflowError(
                f"a filter takes a StateSpace, Equations or Averaged model, not a {type(model).__name__}"
            )
        if not 0 <= delay <= 1:
            raise StreamflowError(f"delay is a share of a sample, from 0 to 1, not {delay!r}")
        self.model, n = model, len(model.states)
        (self._R, variances), self._P0 = _variances(R, model.measured), covariance("P0", P0, n)
        self._given_Q = None if Q is None else covariance("Q", Q, n)
        self._density = None if Q_density is None else covariance("Q_density", Q_density, n)
        self._x0, self._restart = matrix("x0", model.initial_state() if x0 is None else x0, n), restart
        self._bridging = Bridging(
            longest_gap if longest_gap in (None, np.inf) else positive("longest_gap", longest_gap, zero=True)
        )
        self._tuning = {"delay": float(delay), "limit": limit if limit == np.inf else positive("limit", limit)}
        self.reads = [*model.inputs, *model.measured, *variances.values()]
        self._variance_of, self._is_angle = np.full(len(model.measured), -1), np.zeros(len(model.measured), np.int64)
        self._variance_of[list(variances)] = range(len(variances))
        for name in [angles] if isinstance(angles, str) else angles:
            if name not in model.measured:
                raise unknown("measured channel", name, model.measured)
            self._is_angle[model.measured.index(name)] = 1

    def start(self, schema: Schema) -> Schema:
        model, nothing = self.model, np.zeros_like(self._P0)
        continuous = (
            in_continuous_time(model, schema.rate)
            if self._density is not None or not (schema.rate or model.rate)
            else None
        )
        if continuous is None and self._density is not None:
            raise StreamflowError("Q_density needs a continuous model: give Q, the covariance for a row")
        self._rate = schema.rate
        if continuous is None or model.rate:
            self._rate = schema.require_rate(model.rate)
        self._discrete = continuous or in_discrete_time(model, schema.require_rate(), self._x0)
        Q = self._given_Q
        if Q is None and self._density is None:
            if self._rate is None:
                raise StreamflowError(
                    "with uneven stamps, give the process noise: Q_density for a second, or Q for a row"
                )
            Q = covariance("its process noise", model.process_noise(self._rate), len(model.states))
        self.writes = [
            *(Channel(f"{state.name}_{part}", state.unit) for part in ("est", "std") for state in model.states),
            *(Channel(f"{name}_innovation", schema[name].unit) for name in model.measured),
        ]
        n, p, m, table = len(model.states), len(model.inputs), len(model.measured), self._discrete.table
        self._needs_time, self._verdict = self._rate is None, ""
        self._watch = Fields(**dyn.RUNNING_MEANS, **dyn.SUMS, **dyn.COUNTS)
        variances = len(self.reads) - p - m
        self.input_fields = [("inputs", p), ("measured", m), ("variances", variances), ("time", int(self._needs_time))]
        self.output_fields = [("estimate", n), ("std", n), ("innovation", m)]
        self.settings = {
            **self._tuning,
            **dict(table=table, code=self._discrete.code, margins=self._discrete.margins),
            **dict(continuous=continuous is not None, step=1 / (self._rate or np.nan)),
            **dict(Q=nothing if Q is None else Q, density=nothing if self._density is None else self._density),
            **dict(R=self._R, variance_of=self._variance_of, is_angle=self._is_angle),
        }
        self.initial_state = {
            **dict(u=np.zeros(p), last_inputs=np.full(p, np.nan), time=np.nan, watch=self._watch),
            **dict(rates=table[0], matrix=table[0]),  # the model at this row's duty, and that over this row's step
        }
        self._add_own_values()
        return super().start(schema)

    def _add_own_values(self) -> None:
        """Add to `settings` and `initial_state` what this kind of filter needs."""
        raise NotImplementedError

    def _reset(self) -> None:
        super()._reset()
        restore(self._watch, dyn.RUNNING_MEANS)

    def _after_samples(self) -> None:
        for name, (event, advice, passing) in EVENTS.items():
            if number := getattr(self._watch, name):
                setattr(self._watch, name, 0)
                self.counts[event] += number
                if advice and self.counts[event] >= passing:
                    advise(self, advice)

    def _handle_status(self, code: int) -> bool:
        self._after_samples()
        machine, row = self._machine, self._watch.rows - 1
        where = f"at sample {row:,}" + (f" ({row / self._rate:.6g} s in)" if self._rate else "")
        if code == dyn.BAD_VARIANCE:
            name = self.reads[int(np.argmax(machine.u.variances <= 0)) - len(machine.u.variances)]
            raise StreamflowError(f"{name} is a variance, and must be above 0 or NaN")
        if code == dyn.BAD_DUTY:
            raise StreamflowError(f"the duty is {machine.u.inputs[0]:g} {where}, but must lie between 0 and 1")
        if code == dyn.MODEL_FAILED:
            failure = self._discrete.failures.pop() if self._discrete.failures else None
            cause = repr(failure) if failure else "it raised an exception or returned the wrong shape"
            raise StreamflowError(f"a function of the model failed {where}: {cause}") from failure
        if not self._restart:
            cause = "its state or covariance is no longer finite and positive"
            if code == dyn.INCONSISTENT:
                cause = f"{dyn.MOST_STRIKES} innovations in a row exceed {self._tuning['limit']:g} standard deviations"
            raise StreamflowError(f"diverged {where}: {cause}. Check the model, Q and R, or give restart=True")
        self.counts["divergences"] += 1
        time = machine.state.time
        self._reset()
        machine.state.time = time
        for name in machine.y:
            getattr(machine.y, name).fill(np.nan)
        return False

    def flush(self) -> None:
        super().flush()
        if (seen := getattr(self, "_watch", None)) is not None and seen.first_squares:
            self.counts.pop(self._verdict, None)
            size, alike = np.sqrt(seen.squares / seen.innovations), seen.first_products / seen.first_squares
            self._verdict = (
                f"{NOTE}{self.name}: the innovations' rms is {size:.3g} of their stated size, and the correlation of "
                f"neighbours {alike:.2f}; with the right model, Q and R these are 1 and 0"
            )
            self.counts[self._verdict] = 0  # it is shown, but is no event
