"""What the Kalman and particle filters share: a model, its channels, and what happens when it diverges."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamflow.circuits.dynamics import Dynamics, covariance, matrix
from streamflow.engine import Block, Channel, SampleOperator, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import positive, unknown
from streamflow.engine.nodes import advise
from streamflow.engine.report import NOTE
from streamflow.kernels import dynamics as dyn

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
# By default a filter predicts across this many lost rows, and never across more than the second number.
USUAL_GAP, LONGEST_GAP = 1000, 10_000_000
NO_STEPS = np.empty(0)


def _variances(R: Any, measured: Sequence[str]) -> tuple[Array, dict[int, str]]:
    """R, with 1 in place of each variance that a channel gives; and those channels by their measurement."""
    entries = [R] * len(measured) if isinstance(R, str) else R
    if not isinstance(entries, list | tuple) or not any(isinstance(entry, str) for entry in entries):
        return covariance("R", R, len(measured), definite=True), {}
    fixed = [1.0 if isinstance(entry, str) else entry for entry in entries]
    return covariance("R", fixed, len(measured), definite=True), {
        a: e for a, e in enumerate(entries) if isinstance(e, str)
    }


class StateFilter(SampleOperator):
    """For each state `x`, add `x_est` and `x_std`; for each measured channel `z`, add `z_innovation`.

    Each row is first predicted, and then corrected. A missing measurement means predict only; a missing input keeps
    its last value. The run's summary says whether the innovations had their stated size. Innovations that stay far
    beyond it are counted and warned of, and so is discontinuous conduction in an `Averaged` model.

    A covariance is given as a matrix, its diagonal, or one variance for all, in the squares of the units.

    Args:
        model: A `StateSpace`, `Equations` or `Averaged`. A continuous one takes uneven time steps too.
        R: The measurements' covariance. In place of a variance, a channel's name takes it from each row.
        Q: The covariance that the states gain in a row. Default: an `Averaged` model's own, or 0 with `Q_density`.
        Q_density: For a continuous model, the covariance that they gain in a second, which suits uneven steps.
            Default: none.
        x0: The states before the first row. Default: the model's operating point or rest, or 0.
        P0: Their covariance. Default: 1.
        angles: The measured channels that are angles in radians, and may wrap. Default: none.
        delay: 0 (the default) predicts a row from its own inputs, 1 from those of the row before, 0.5 from their mean.
        longest_gap: The seconds of lost rows across which it predicts. A longer gap returns it to x0 and P0.
            Default: 1,000 rows, or any length with uneven stamps.
        limit: It has diverged when ten innovations in a row exceed so many standard deviations, or a number is no
            longer finite. Default: 100.
        restart: Whether a divergence is a counted row of NaN and a fresh start. Default: it is an error.
    """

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
        self._x0, self._restart = model._start() if x0 is None else matrix("x0", x0, n), restart
        self._longest = (
            longest_gap if longest_gap in (None, np.inf) else positive("longest_gap", longest_gap, zero=True)
        )
        self._settings, self._watch = np.zeros(1, dyn.SETTINGS), np.zeros(1, dyn.WATCH)
        self._settings["delay"], self._settings["limit"] = delay, limit if limit == np.inf else positive("limit", limit)
        self._tallies = self._watch.view(float)[-len(EVENTS) :]

        self.reads = [*model.inputs, *model.measured, *variances.values()]
        self._sensors = np.zeros((2, len(model.measured)), np.int64)
        self._sensors[dyn.VARIANCE_COLUMN, list(variances)] = range(len(self.reads) - len(variances), len(self.reads))
        self._variances = [(len(model.inputs) + a, self._sensors[dyn.VARIANCE_COLUMN, a]) for a in variances]
        for name in [angles] if isinstance(angles, str) else angles:
            if name not in model.measured:
                raise unknown("measured channel", name, model.measured)
            self._sensors[dyn.IS_ANGLE, model.measured.index(name)] = 1

    def start(self, schema: Schema) -> Schema:
        model, nothing = self.model, np.zeros_like(self._P0)
        continuous = model._continuous() if self._density is not None or not (schema.rate or model.rate) else None
        if continuous is None and self._density is not None:
            raise StreamflowError("Q_density needs a continuous model: give Q, the covariance for a row")
        self._rate, self._is_continuous = schema.rate, continuous is not None
        if continuous is None or model.rate:
            self._rate = schema.require_rate(model.rate)
        self._discrete = continuous or model._discrete(schema.require_rate(), self._x0)
        Q = self._given_Q
        if Q is None and self._density is None:
            if self._rate is None:
                raise StreamflowError(
                    "with uneven stamps, give the process noise: Q_density for a second, or Q for a row"
                )
            Q = model._noise(self._rate)
        self._noises = np.array([nothing if part is None else part for part in (Q, self._density)])
        self.writes = [
            *(Channel(f"{state.name}_{part}", state.unit) for part in ("est", "std") for state in model.states),
            *(Channel(f"{name}_innovation", schema[name].unit) for name in model.measured),
        ]
        self._rows, self._time, self._steps, self._verdict = 0, np.inf, NO_STEPS, ""
        self._watch[:] = 0
        self._reset()
        return super().start(schema)

    def _reset(self) -> None:
        self._watch[["strikes", "power", "bias", "previous"]], self._stale = 0, False
        self._last = np.full(len(self.model.inputs), np.nan)
        self._shared = self._noises, self._R, self._sensors, self._settings, self._watch, self._last

    def _run(self, steps: Array, u: Array, y: Array) -> tuple[int, int]:
        """Filter some or all of the rows. Returns how many, and the kernel's reason for stopping."""
        raise NotImplementedError

    def warm(self) -> None:
        self._run(NO_STEPS, np.empty((0, len(self.reads))), np.empty((0, len(self.writes))))

    def process(self, block: Block) -> Block:
        if len(block):
            if self._stale:
                self._cross_gap(block.time.item(0) - self._time)
            if self._rate is None:
                fresh = self._stale or self._time == np.inf
                self._steps = np.diff(block.time, prepend=block.time[0] if fresh else self._time)
            self._time = block.time.item(-1)
        return super().process(block)

    def _cross_gap(self, seconds: float) -> None:
        """Go on after a gap, unless that is too long. `seconds` are those since the last row."""
        rate = self._rate
        if seconds <= 0:
            return
        if rate is None:
            self._stale = seconds > (np.inf if self._longest is None else self._longest)
        elif (lost := round(seconds * rate) - 1) <= (
            USUAL_GAP if self._longest is None else min(self._longest * rate + 1e-6, LONGEST_GAP)
        ):
            self._stale, missing = False, {event: self.counts[event] for event, _, _ in list(EVENTS.values())[:2]}
            for left in range(lost, 0, -USUAL_GAP):
                rows = min(left, USUAL_GAP)
                self.step(np.full((rows, len(self.reads)), np.nan), np.empty((rows, len(self.writes))))
            self.counts.subtract({event: self.counts[event] - before for event, before in missing.items()})
            self.counts["lost rows bridged"] += max(lost, 0)
        if self._stale:
            self.counts["restarts after a long gap"] += 1

    def _steps_before(self, rows: int) -> Array:
        """The seconds before each row, for a continuous model."""
        if self._rate is not None:
            return np.full(rows, 1 / self._rate)
        if len(self._steps) != rows:
            raise StreamflowError("in a feedback loop, a filter needs evenly spaced samples")
        return self._steps

    def step(self, u: Array, y: Array) -> None:
        if self._stale:
            self._reset()
        for reading, variance in self._variances:
            if ((u[:, variance] <= 0) & np.isfinite(u[:, reading])).any():
                raise StreamflowError(f"{self.reads[variance]} is a variance, and must be above 0 or NaN")
        steps = self._steps_before(len(u)) if self._is_continuous else NO_STEPS
        while True:
            done, reason = self._run(steps, u, y)
            self._rows += done
            if any(tallies := self._tallies.tolist()):
                self._report(tallies)
            if reason:
                self._stopped(reason, u[done])
                y[done], done, self._rows = np.nan, done + 1, self._rows + 1
            if done == len(u):
                return
            steps, u, y = steps[done:], u[done:], y[done:]

    def _report(self, tallies: list[float]) -> None:
        self._tallies[:] = 0
        for (event, advice, passing), number in zip(EVENTS.values(), tallies, strict=True):
            before = self.counts[event]
            if number:
                self.counts[event] += int(number)
            if advice and before < passing <= self.counts[event]:
                advise(self, advice)

    def _stopped(self, reason: int, row: Array) -> None:
        where = f"at sample {self._rows:,}" + (f" ({self._rows / self._rate:.6g} s in)" if self._rate else "")
        if reason == dyn.BAD_DUTY:
            raise StreamflowError(f"the duty is {row[0]:g} {where}, but must lie between 0 and 1")
        if reason == dyn.MODEL_FAILED:
            failure = self._discrete.failures.pop() if self._discrete.failures else None
            cause = repr(failure) if failure else "it raised an exception or returned the wrong shape"
            raise StreamflowError(f"a function of the model failed {where}: {cause}") from failure
        if not self._restart:
            cause = "its state or covariance is no longer finite and positive"
            if reason == dyn.INCONSISTENT:
                cause = (
                    f"{dyn.MOST_STRIKES} innovations in a row exceed {self._settings['limit'][0]:g} standard deviations"
                )
            raise StreamflowError(f"diverged {where}: {cause}. Check the model, Q and R, or give restart=True")
        self.counts["divergences"] += 1
        self._reset()

    def flush(self) -> None:
        self._stale = True  # the last state stays readable until more samples come
        if (seen := self._watch[0])["first_squares"]:
            self.counts.pop(self._verdict, None)
            size, alike = np.sqrt(seen["squares"] / seen["innovations"]), seen["first_products"] / seen["first_squares"]
            self._verdict = (
                f"{NOTE}{self.name}: the innovations' rms is {size:.3g} of their stated size, and the correlation of "
                f"neighbours {alike:.2f}; with the right model, Q and R these are 1 and 0"
            )
            self.counts[self._verdict] = 0  # it is shown, but is no event
