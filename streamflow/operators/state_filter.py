"""What the Kalman and particle filters share: a model, its channels, and what happens when it diverges."""

import logging

import numpy as np
from numpy.typing import ArrayLike

from streamflow.circuits.dynamics import Dynamics, covariance, matrix
from streamflow.engine import Channel, SampleOperator, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import positive
from streamflow.engine.report import NOTE
from streamflow.kernels import dynamics as dyn

log = logging.getLogger("streamflow")
# In the order of the kernel's tallies, each with what to say once it is more than passing.
EVENTS = {
    "missing inputs": "",
    "missing measurements": "",
    "samples in discontinuous conduction": "the converter is in discontinuous conduction, where an averaged model is "
    "wrong, and so are the estimates and their std; use CircuitFilter",
    "samples with innovations beyond their stated size": "the innovations are far beyond their stated size, so the "
    "estimates and their std are not to be believed; check the model, Q and R, or if the load moves use CircuitFilter",
}
PASSING = 20


class StateFilter(SampleOperator):
    """For each state `x`, add `x_est` and `x_std`; for each measured channel `z`, add `z_innovation`.

    Q, R and P0 are covariances: a matrix, its diagonal, or one variance. Each row is first predicted from its own
    inputs, or with `delay=1` from those of the row before (0.5 takes their mean), and then corrected. A missing
    measurement means predict only; a missing input keeps its last value. A gap returns the filter to x0 and P0.

    It has diverged when a number is no longer finite, or ten innovations in a row exceed `limit` standard
    deviations. That is an error, or with `restart` a row of NaN, a count and a fresh start.

    A Kalman filter warns of, and counts, innovations that stay far beyond their stated size, and discontinuous
    conduction in an `Averaged` model.
    """

    lost_rows = "nan"

    def __init__(
        self,
        model: Dynamics,
        *,
        R: ArrayLike,
        Q: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        P0: ArrayLike = 1.0,
        delay: float = 0.0,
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
        self._R, self._P0 = covariance("R", R, len(model.measured), definite=True), covariance("P0", P0, n)
        self._given_Q = None if Q is None else covariance("Q", Q, n)
        self._x0 = model._start() if x0 is None else matrix("x0", x0, n)
        self._delay, self._restart = float(delay), restart
        self._limit = limit if limit == np.inf else positive("limit", limit)
        self._memory = np.zeros(dyn.INPUTS + len(model.inputs))
        self._tallies = self._memory[dyn.MISSING_INPUTS : dyn.MISFITS + 1]
        self.reads = [*model.inputs, *model.measured]

    def start(self, schema: Schema) -> Schema:
        model = self.model
        self._rate = schema.require_rate(model.rate)
        self._Q = model._noise(self._rate) if self._given_Q is None else self._given_Q
        self._discrete = model._discrete(self._rate, self._x0)
        self.writes = [
            *(Channel(f"{state.name}_{part}", state.unit) for part in ("est", "std") for state in model.states),
            *(Channel(f"{name}_innovation", schema[name].unit) for name in model.measured),
        ]
        self._rows = 0
        self._reset()
        return super().start(schema)

    def _reset(self) -> None:
        self._memory[: dyn.INPUTS], self._memory[dyn.INPUTS :], self._stale = 0.0, np.nan, False

    def _run(self, u: Array, y: Array) -> tuple[int, int]:
        """Filter some or all of the rows. Returns how many, and the kernel's reason for stopping."""
        raise NotImplementedError

    def warm(self) -> None:
        self._run(np.empty((0, len(self.reads))), np.empty((0, len(self.writes))))

    def step(self, u: Array, y: Array) -> None:
        if self._stale:
            self._reset()
        while True:
            done, reason = self._run(u, y)
            self._rows += done
            if any(tallies := self._tallies.tolist()):
                self._report(tallies)
            if reason:
                self._stopped(reason, u[done])
                y[done], done, self._rows = np.nan, done + 1, self._rows + 1
            if done == len(u):
                return
            u, y = u[done:], y[done:]

    def _report(self, tallies: list[float]) -> None:
        self._tallies[:] = 0
        for (event, advice), number in zip(EVENTS.items(), tallies, strict=True):
            before = self.counts[event]
            self.counts[event] += int(number)
            if advice and before < PASSING <= self.counts[event]:
                log.warning("%s: %s", self.name, advice)
                self.counts[f"{NOTE}{self.name}: {advice}"] = 1

    def _stopped(self, reason: int, row: Array) -> None:
        where = f"at sample {self._rows:,} ({self._rows / self._rate:.6g} s in)"
        if reason == dyn.BAD_DUTY:
            raise StreamflowError(f"the duty is {row[0]:g} {where}, but must lie between 0 and 1")
        if reason == dyn.MODEL_FAILED:
            failure = self._discrete.failures.pop() if self._discrete.failures else None
            cause = repr(failure) if failure else "it raised an exception or returned the wrong shape"
            raise StreamflowError(f"a function of the model failed {where}: {cause}") from failure
        if not self._restart:
            cause = "its state or covariance is no longer finite and positive"
            if reason == dyn.INCONSISTENT:
                cause = f"{dyn.MOST_STRIKES} innovations in a row exceed {self._limit:g} standard deviations"
            raise StreamflowError(f"diverged {where}: {cause}. Check the model, Q and R, or give restart=True")
        self.counts["divergences"] += 1
        self._reset()

    def flush(self) -> None:
        self._stale = True  # the last state stays readable until more samples come
