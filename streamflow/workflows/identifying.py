"""From a capture to a transfer function."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.captures import as_sources, example_of, label, prepare
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.checks import integer
from streamflow.engine.errors import blaming
from streamflow.engine.text import one_line
from streamflow.fitting.transfer import Response, ResponseFit, fit_response

MOST_ROWS, ROWS_A_POLE = 10_000, 25
# A model whose simulation is off by over this RRSE, in %, does not explain the data.
POOR = 30.0
# Means of several samples stand in for them only while every pole turns by under this many radians in one.
SLOW = 0.3


@dataclass(frozen=True)
class TransferFunction:
    """H(s) = numerator(s)/denominator(s) * exp(-s*delay), with s in rad/s and the highest powers first.

    `resonance`, in Hz, and `damping` are those of the least damped pair of poles, each with its standard deviation.
    With a single pole, they are its corner frequency and NaN. `gain` is H(0); `rrse` is the simulation's error, in %.
    `delay` is the dead time, in s, with the standard deviation `delay_std`. It is 0 if a row's input led up to that
    row, and one row's time if the input acts after it.
    """

    input: Channel
    output: Channel
    numerator: Array
    denominator: Array
    delay: float
    gain: float
    resonance: float
    resonance_std: float
    damping: float
    damping_std: float
    rrse: float
    remarks: Sequence[str]
    _samples: Array = field(repr=False)
    """Rows of the time, the input, the output and its simulation."""
    delay_std: float = np.nan

    def __call__(self, frequency: ArrayLike) -> Array:
        """The complex response at these frequencies, in Hz."""
        s = 2j * np.pi * np.asarray(frequency, float)
        return np.polyval(self.numerator, s) / np.polyval(self.denominator, s) * np.exp(-s * self.delay)

    def __str__(self) -> str:
        def polynomial(terms: Array) -> str:
            powers = ["", " s", *(f" s^{k}" for k in range(2, len(terms)))][: len(terms)][::-1]
            return " + ".join(f"{c:.5g}{s}" for c, s in zip(terms, powers, strict=True)).replace("+ -", "- ")

        unit = f" {self.output.unit or '1'}/{self.input.unit}" if self.input.unit else f" {self.output.unit}".rstrip()
        late = f" * exp(-{self.delay:.3g} s)" * bool(self.delay)
        ratio, kind = (
            f"({polynomial(self.numerator)}) / ({polynomial(self.denominator)})",
            "corner" if np.isnan(self.damping) else "resonance",
        )
        lines = [
            f"{self.output.name}/{self.input.name} = {ratio.replace(polynomial(np.full(1, np.nan)), 'unknown')}{late}",
            f"{kind:<11}{self.resonance:.5g} +- {self.resonance_std:.2g} Hz",
            *[f"damping    {self.damping:.4g} +- {self.damping_std:.2g}"] * (not np.isnan(self.damping)),
            *[f"dead time  {self.delay:.4g} +- {self.delay_std:.2g} s"] * bool(self.delay),
            f"DC gain    {self.gain:.4g}{unit}",
            f"its simulation of the capture has an RRSE of {self.rrse:.2g} %",
        ]
        return "\n".join(map(one_line, [*lines, *self.remarks]))


def _means(samples: Array, step: int) -> Array:
    return samples[: len(samples) // step * step].reshape(-1, step, samples.shape[1]).mean(axis=1)


def _polynomials(found: Response, rate: float) -> tuple[Array, Array]:
    """In rad/s, with the denominator's last term 1. The numerator is NaN if the input's part is not known."""
    denominator = np.poly(found.poles).real
    above, below = (p / rate ** np.arange(len(p))[::-1] / denominator[-1] for p in (found.numerator, denominator))
    return above if above.any() else np.full(1, np.nan), below


def _ambiguity(fit: ResponseFit, rate: float, least_delay: float) -> list[str]:
    if fit.rival is None:
        return []
    kind, delay = "with" if fit.rival.right_half_plane_zeros else "without", (fit.rival.delay - least_delay) / rate
    return [
        f"warning: the capture does not tell a dead time from a right-half-plane zero: a model {kind} such a zero, and "
        f"with a dead time of {delay:.3g} s, fits as well. Move the input further or faster"
    ]


def identify(
    capture: Any, input: str, output: str, *, order: int = 2, average: float | None = None, rate: float | None = None
) -> TransferFunction:
    """Fit the small-signal transfer function from one channel to another, about the capture's operating point.

    Args:
        capture: A path, table, block or source. Its longest stretch with no gap or NaN is used.
        input: The channel that drives, such as the duty. If it hardly moves, only the poles are found.
        output: The channel that answers.
        order: The number of poles, up to 8. Default: 2.
        average: First average over this many seconds, to remove switching ripple. Default: none.
        rate: Then resample to this many samples a second. Default: none.
    """
    source, names = as_sources(capture)[0], [input, output]
    if input == output:
        raise StreamflowError(f"the input and the output are both {input!r}")
    whole_capture, order = prepare(source, names, average, rate), integer("order", order, maximum=8)
    rate = whole_capture.schema.require_rate()
    usable = whole_capture[np.isfinite(whole_capture[input] + whole_capture[output])]
    with blaming(label(source)):
        run = example_of([usable], names, len(usable)) if len(usable) else usable
        if len(run) < ROWS_A_POLE * order:
            raise StreamflowError(f"{len(run)} samples in a row are too few: order {order} needs {ROWS_A_POLE * order}")
        if np.ptp(run[output]) <= 1e-9 * np.abs(run[output]).max():
            raise StreamflowError(f"{output} does not move: record with steps or a PRBS on the input")

    step = -(-len(run) // MOST_ROWS)
    while True:
        used = example_of([run], names, step * MOST_ROWS)
        samples = _means(np.column_stack([used.time, stack(used, names)]), step)
        least_delay = (1 - 1 / step) / 2  # a mean of the output stands for the middle of its rows, not for the last
        fit = fit_response(samples[:, 1], samples[:, 2], order, least_delay)
        found, stds = fit.response, fit.shape_std
        pair = 2 * int(found.shape[1 : order // 2 * 2 : 2].argmin()) if order > 1 else 0
        natural, rrse = np.exp(found.shape[pair]), 100 * found.errors.std() / samples[:, 2].std()
        if step == 1 or (natural < SLOW and rrse < POOR):
            break
        step = max(1, step // 5)

    rate, damping = rate / step, np.exp(found.shape[pair + 1]) if order > 1 else np.nan
    numerator, denominator = _polynomials(found, rate)
    remarks = [f"note: {len(used):,} of {len(whole_capture):,} samples were used"] * (len(used) < len(whole_capture))
    if not found.numerator.any():
        remarks.append(
            f"warning: {input} explains little, so these are the poles of a transient that was under way, with any "
            "controller's part in it, and the gain is unknown. Record with steps or a PRBS on it"
        )
    if rrse > POOR:
        remarks.append(
            "warning: the model does not explain the data, so its figures mean little. Average any ripple away, move "
            "the input further, keep the load and the supply still, or raise the order"
        )
    elif stds[pair] > 0.1 or natural > 1.5:
        remarks.append("warning: the capture does not determine the poles: it may be too short, too slow or too calm")
    else:
        remarks += _ambiguity(fit, rate, least_delay)
    if damping > 1:
        remarks.append("note: the poles are real, so nothing rings; the resonance is their geometric mean")
    resonance = natural * rate / (2 * np.pi)
    return TransferFunction(
        input=whole_capture.schema[input],
        output=whole_capture.schema[output],
        numerator=numerator,
        denominator=denominator,
        delay=max(float(found.delay) - least_delay, 0.0) / rate,
        delay_std=fit.delay_std / rate,
        gain=float(numerator[-1]),
        resonance=float(resonance),
        resonance_std=float(resonance * stds[pair]),
        damping=float(damping),
        damping_std=float(damping * stds[min(pair + 1, order - 1)]),
        rrse=float(rrse),
        remarks=remarks,
        _samples=np.column_stack([samples, samples[:, 2] - found.errors]),
    )
