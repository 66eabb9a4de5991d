"""Online identification by the partial-update Kalman filter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from streamflow.engine import Channel, CompiledOperator, Schema, StreamflowError
from streamflow.engine.checks import integer, matrix, one_of, positive
from streamflow.engine.nodes import advise
from streamflow.kernels.control import arx
from streamflow.kernels.control.evidence import NO_EVIDENCE, PASSING

KINDS = {"full": arx.FULL, "m-max": arx.M_MAX, "m-min": arx.M_MIN}
FOR_EVER = -1
OVERSAMPLED = (
    "from one sample to the next the output changes mostly by noise, which gives wrong poles. Average and resample to "
    "about twenty times the resonance, or use `streamflow identify`. Signals in units far from volts need scaling too"
)


@dataclass(frozen=True)
class Schedule:
    """When an `Arx` updates what: every coefficient, then M-Max, and then none, when `excite` goes false.

    After a change of the plant, M-Max finds the new poles quickly.

    Attributes:
        full: The seconds for which every coefficient is updated. Default: 10 ms.
        m_max: The seconds of M-Max that follow. Default: 15 ms.
        every: The seconds of each pause, after which it wakes for M-Min. Default: it does not wake.
        m_min: The seconds that it then stays awake. Default: 5 ms.
        resume: What follows a change of the plant. "full" (the default) is M-Max for a quarter of `full`, and then the
            whole schedule. "m-max" is M-Max alone, as in the paper, so the b coefficients keep their old values.
    """

    full: float = 10e-3
    m_max: float = 15e-3
    every: float | None = None
    m_min: float = 5e-3
    resume: Literal["full", "m-max"] = "full"

    def __post_init__(self) -> None:
        for name in ("full", "m_max", "m_min", *(() if self.every is None else ("every",))):
            positive(name, getattr(self, name))
        one_of("resume", self.resume, ("full", "m-max"))


class Arx(CompiledOperator):
    """Track a transfer function: y(k) = -a1 y(k-1) - ... + b1 u(k-delay) + b2 u(k-delay-1) + ... + c.

    Adds the coefficients, with c as `constant_term`; `prediction_error`, `resonance` (Hz), `damping` and `dc_gain`; and
    three flags: `settled` (the data has determined the coefficients), `excite` (the filter wants a test signal on the
    input) and `changed`.

    Args:
        output: The channel y. Default: "v_out".
        input: The channel u. Default: "duty".
        na: The number of a coefficients, and so of poles. Default: 2.
        nb: The number of b coefficients. Default: 2.
        delay: In samples. Behind a `Plant`, whose row holds the duty that led up to it, give 0. Default: 1.
        update: "full" (the default) updates every coefficient. "m-max" and "m-min" update those with the largest or the
            smallest regressors, so leave the signals' means in. A `Schedule` goes from one to another.
        partial: How many coefficients such a partial update takes. Default: half.
        prefilter: Average so many samples of both signals first. Default: 1.
        detect: An error of so many times its usual size is a change of the plant. The samples that straddle it are
            skipped, and the covariance is reset. Default: no detection.
        initial: The first guess of (a, b). Default: zeros.
        g: The variance of each coefficient's first guess, in the square of its unit. Default: 1e6.
        r: The measurement's variance, in the square of y's unit. A larger one makes it track less eagerly. Default:
            0.095, which suits volts.
        constant: Whether there is a c, as is needed unless y is simply in proportion to u. Default: only with the full
            update. The partial ones cannot have it, and so suit only a buck.
    """

    input_fields, events = ["output", "input"], {"changes": "changes", "missing": "missing samples"}

    def __init__(
        self,
        output: str = "v_out",
        input: str = "duty",
        *,
        na: int = 2,
        nb: int = 2,
        delay: int = 1,
        update: Literal["full", "m-max", "m-min"] | Schedule = "full",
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
        n = integer("na", na, maximum=1000) + integer("nb", nb, maximum=1000)
        self._update = update if isinstance(update, Schedule) else one_of("update", update, KINDS)
        if partial is not None and integer("partial", partial) > n:
            raise StreamflowError(f"partial is {partial}, but there are only {n} coefficients")
        guess = np.zeros(n) if initial is None else matrix("initial", initial, n)
        delay, prefilter = integer("delay", delay, 0, 1 << 20), integer("prefilter", prefilter, maximum=1 << 20)
        self.settings = {
            **dict(na=int(na), nb=int(nb), delay=delay, constant=self._constant, partial=int(partial or n // 2)),
            **dict(g=positive("g", g), r=positive("r", r)),
            "threshold": np.inf if detect is None else positive("detect", detect),
            "straddling": int(max(na, nb + delay - 1)) + prefilter - 1,  # samples whose regressor reaches over a break
        }
        size = n + self._constant
        self.initial_state = {
            "theta": np.pad(guess, (0, size - n)),
            "phi": np.pad(np.zeros(n), (0, size - n), constant_values=1),
            "order": np.arange(size),  # the first `size` of these are being updated, and P is their covariance
            "size": 0,
            "P": np.zeros((size, size)),
            "idle": np.full(size, float(g)),  # the variances of the others
            "work": np.zeros((2, size)),
            **dict(raw_outputs=np.zeros(prefilter), raw_inputs=np.zeros(prefilter), inputs=np.zeros(nb + delay)),
            # Taken from the first sample, the signals are far less like the constant.
            **dict.fromkeys(("output_level", "input_level"), np.nan if self._constant else 0.0),
            "unbroken": 0,  # samples since a break
            "updates": 0,  # since the last restart
            "phase": int(isinstance(update, Schedule)),
            "elapsed": 0,  # samples into the phase
            "power": 0.0,  # the prediction error's mean square
            "evidence": NO_EVIDENCE,
            **dict(rows=0, resonance=np.nan, damping=np.nan, changes=0, missing=0),
        }
        self.reads = [output, input]
        self.output_fields = [("a", na), ("b", nb), "error", "resonance", "damping", "dc_gain"]
        self.output_fields += ["settled", "excite", "changed", "constant_term"]

    def start(self, schema: Schema) -> Schema:
        rate, plan, (na, nb) = schema.require_rate(), self._update, (self.settings["na"], self.settings["nb"])
        resume = repeat = 0  # the phases that follow a change of the plant, and the last phase
        if isinstance(plan, Schedule):
            spans = [(arx.FULL, plan.full), (arx.M_MAX, plan.m_max), (arx.HOLD, plan.every), (arx.M_MIN, plan.m_min)]
            spans.insert(0, (arx.M_MAX, plan.full / 4))  # only after a change
            phases = [(kind, FOR_EVER if span is None else max(1, round(span * rate))) for kind, span in spans]
            resume, repeat = 2 if plan.resume == "m-max" else 0, 3
        else:
            phases = [(KINDS[plan], FOR_EVER)]
        self.settings = {
            **self.settings,
            **dict(rate=rate, phases=np.array(phases, arx.PHASE), resume=resume, repeat=repeat),
        }
        self.writes = [
            *(Channel(f"{letter}{i + 1}") for letter, count in (("a", na), ("b", nb)) for i in range(count)),
            Channel("prediction_error", schema[self.reads[0]].unit),
            *(Channel("resonance", "Hz"), Channel("damping"), Channel("dc_gain")),
            *(Channel(flag, dtype=bool) for flag in ("settled", "excite", "changed")),
            Channel("constant_term", schema[self.reads[0]].unit),
        ]
        return super().start(schema)

    def _kernels(self) -> Sequence[Callable[..., Any]]:
        return [arx.identify, arx.dominant_resonance] if self.settings["na"] > 2 else [arx.identify]

    def _after_samples(self) -> None:
        if self._machine.state.evidence.oversampled > PASSING:
            advise(self, OVERSAMPLED)
