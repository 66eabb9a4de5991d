"""Online identification by the partial-update Kalman filter."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamflow.circuits.dynamics import matrix
from streamflow.engine import Channel, SampleOperator, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import one_of, positive, whole
from streamflow.engine.nodes import advise
from streamflow.kernels import arx
from streamflow.kernels.evidence import EVIDENCE, PASSING

KINDS = {"full": arx.FULL, "m-max": arx.M_MAX, "m-min": arx.M_MIN}
FOR_EVER = -1
OVERSAMPLED = (
    "from one sample to the next the output changes mostly by noise, which gives wrong poles. Average and resample to "
    "about twenty times the resonance, or use `streamflow identify`. Signals in units far from volts need scaling too"
)


@dataclass(frozen=True)
class Schedule:
    """Seconds of the full filter, then of M-Max; then the estimate is held and `excite` goes false.

    With `every`, it wakes after each such pause for `m_min` seconds of M-Min. After a change of the plant, M-Max
    finds the new poles quickly. With `resume` = "m-max", as in the paper, that is all, and the b coefficients keep
    their old values; with "full" the whole schedule follows a quarter of `full` later.
    """

    full: float = 10e-3
    m_max: float = 15e-3
    every: float | None = None
    m_min: float = 5e-3
    resume: str = "full"

    def __post_init__(self) -> None:
        for name in ("full", "m_max", "m_min", *(() if self.every is None else ("every",))):
            positive(name, getattr(self, name))
        one_of("resume", self.resume, ("full", "m-max"))


class Arx(SampleOperator):
    """Track y(k) = -a1 y(k-1) - ... + b1 u(k-delay) + b2 u(k-delay-1) + ... + c, with y = `output` and u = `input`.

    Adds the coefficients, with c as `constant_term`; `prediction_error`, `resonance`, `damping`, `dc_gain`; and three
    flags: `settled` (the data has determined the coefficients), `excite` (the filter wants a test signal on the
    input) and `changed`. Behind a `Plant`, whose row holds the duty that led up to it, give `delay=0`.

    `constant` says whether there is a c, which any operating point needs where the output is not simply in proportion
    to the input. By default the full update has it. The partial ones choose by size, so they take the paper's raw
    form, which suits a buck only; do not remove the means for them.

    `update` is "full"; "m-max" or "m-min", which update the `partial` coefficients with the largest or smallest
    regressors; or a `Schedule`. `prefilter` averages that many samples of both signals. The filter starts from
    `initial` with covariance g*I; r is the measurement's variance, and a larger one makes it track less eagerly.
    With `detect`, an error of that many times its usual
    size is a change of the plant: the samples that straddle it are skipped and the covariance is reset.
    """

    def __init__(
        self,
        output: str = "v_out",
        input: str = "duty",
        *,
        na: int = 2,
        nb: int = 2,
        delay: int = 1,
        update: str | Schedule = "full",
        partial: int | None = None,
        prefilter: int = 1,
        detect: float | None = None,
        initial: ArrayLike | None = None,
        g: float = 1e6,
        r: float = 0.095,
        constant: bool | None = None,
    ) -> None:
        self._constant = update == "full" if constant is None else bool(constant)
        if self._constant and update != "full":
            raise StreamflowError('a constant term needs update="full": the partial updates choose by size')
        self._na, n = na, whole("na", na, most=1000) + whole("nb", nb, most=1000)
        self._update = update if isinstance(update, Schedule) else one_of("update", update, KINDS)
        if partial is not None and whole("partial", partial) > n:
            raise StreamflowError(f"partial is {partial}, but there are only {n} coefficients")
        self._initial = np.zeros(n) if initial is None else matrix("initial", initial, n)
        threshold = np.inf if detect is None else positive("detect", detect)
        sizes = na, whole("delay", delay, 0, 1 << 20), partial or n // 2, whole("prefilter", prefilter, most=1 << 20)
        self._settings = np.array(
            [*sizes, positive("g", g), positive("r", r), threshold, 0, 0, 0, self._constant], float
        )
        self._longest = max(n + 1 + delay, prefilter)
        self._names = [*(f"a{i + 1}" for i in range(na)), *(f"b{i + 1}" for i in range(nb))]
        self.reads = [output, input]

    def start(self, schema: Schema) -> Schema:
        rate, plan = schema.require_rate(), self._update
        if isinstance(plan, Schedule):
            spans = [(arx.FULL, plan.full), (arx.M_MAX, plan.m_max), (arx.HOLD, plan.every), (arx.M_MIN, plan.m_min)]
            spans.insert(0, (arx.M_MAX, plan.full / 4))  # only after a change
            phases = [(kind, FOR_EVER if span is None else max(1, round(span * rate))) for kind, span in spans]
            self._settings[[arx.RESUME, arx.REPEAT]] = 2 if plan.resume == "m-max" else 0, 3
        else:
            phases = [(KINDS[plan], FOR_EVER)]
        self._phases, self._settings[arx.RATE] = np.array(phases, np.int64), rate
        self.writes = [
            *map(Channel, self._names),
            Channel("prediction_error", schema[self.reads[0]].unit),
            *(Channel("resonance", "Hz"), Channel("damping"), Channel("dc_gain")),
            *(Channel(flag, dtype=bool) for flag in ("settled", "excite", "changed")),
            Channel("constant_term", schema[self.reads[0]].unit),
        ]
        self.flush()
        return super().start(schema)

    def step(self, u: Array, y: Array) -> None:
        arx.identify(*self._arguments, u, y)
        n, state = len(self._names), self._state
        if self._na > 2:
            arx.dominant_resonance(self._na, self._settings[arx.RATE], self._resonance, y, n)
        if state[arx.CHANGES] or state[arx.MISSING]:
            self.counts.update({"changes": int(state[arx.CHANGES]), "missing samples": int(state[arx.MISSING])})
            state[arx.CHANGES] = state[arx.MISSING] = 0
        if self._oversampled[0] > PASSING:
            advise(self, OVERSAMPLED)

    def flush(self) -> None:
        n, lines, self._state = len(self._names) + self._constant, np.zeros((5, self._longest)), np.zeros(10)
        self._state[arx.PHASE] = isinstance(self._update, Schedule)
        # Taken from the first sample, the signals are far less like the constant.
        self._state[[arx.OUTPUT_LEVEL, arx.INPUT_LEVEL]] = np.nan if self._constant else 0.0
        self._resonance, evidence = np.array([0, np.nan, np.nan]), np.zeros(1, EVIDENCE)
        evidence["holds"], self._oversampled = True, evidence["oversampled"]
        lines[0, n - 1], lines[4] = self._constant, self._settings[arx.G]
        estimate = np.pad(self._initial, (0, int(self._constant))), np.zeros((n, n)), np.arange(n)
        self._arguments = self._settings, self._phases, self._state, evidence, *estimate, lines
