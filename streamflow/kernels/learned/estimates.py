"""The last steps of a model: from a baseline or a circuit's filter, and the bounds on what it leaves, to the outputs.

A row of outputs has the arrays `estimate`, `lower`, `upper` and `trusted`, with an entry a target, and `tracked`.
"""

from typing import Any

import numpy as np

from streamflow.kernels.jit import copy, fill, push, routine, shared
from streamflow.kernels.learned.trust import CROSSED, FADED, FAMILIAR
from streamflow.kernels.stepping.fields import Fields

# With less of its network left than this, an estimate is not the one that the bounds were calibrated for.
LEAST_SHARE = 0.5


@shared
def corrected(base: Any, lower: Any, upper: Any, blend: float) -> tuple[Any, Any, Any]:
    """A baseline's output and the bounds on its residual, as an estimate with bounds. Of numbers or of arrays."""
    correction = (lower + upper) / 2
    if blend != 1:
        correction = np.minimum(np.maximum(blend * correction, lower), upper)
    return base + correction, base + lower, base + upper


@shared
def with_margin(base: Any, estimate: Any, lower: Any, upper: Any, margin: Any) -> tuple[Any, Any, Any]:
    """`base` plus an estimate of its residual, with bounds for the doubts of both."""
    centre = base + estimate
    return centre, centre - np.hypot(estimate - lower, margin), centre + np.hypot(upper - estimate, margin)


@routine
def conclude(head: Fields, verdict: Fields, u: Fields, y: Fields) -> None:
    """One target of a learned model."""
    estimate, lower, upper = corrected(u.baseline.value, u.bounds.lower, u.bounds.upper, head.blend)
    n, faded = head.number, not u.baseline.share >= LEAST_SHARE
    y.estimate[n] = estimate
    y.lower[n] = estimate + verdict.widening * (lower - estimate)
    y.upper[n] = estimate + verdict.widening * (upper - estimate)
    y.trusted[n] = verdict.is_familiar and not faded and y.lower[n] <= y.upper[n]
    if verdict.found == FAMILIAR and not y.trusted[n]:
        verdict.found = FADED if faded else CROSSED


@routine
def sort_inputs(settings: Fields, _: Fields, u: Fields, y: Fields) -> None:
    """Put a model's inputs in the order of its circuit's filter: as y.values, and as that filter's y.row."""
    for i in range(len(y.values)):
        y.values[i] = u.sample[settings.reads[i]] if np.isfinite(u.sample[settings.reads[i]]) else np.nan
    y.row.duty = y.values[0]
    copy(y.values[1:], y.row.supply)
    copy(y.values[1 + len(y.row.supply) :], y.row.measured)


@routine
def follow(reading: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """The regressor of a circuit's residual: the last changes of the duty, and then those of the estimate."""
    lags = len(y.regressor) // 2
    for c, level in enumerate((reading.duty_gain * u.inputs.values[0], u.filtered.estimate[reading.output])):
        level = level if np.isfinite(level) else np.nan
        push(y.regressor[c * lags : (c + 1) * lags], level - state.levels[c])
        state.levels[c] = level


@routine
def doubt(reading: Fields, room: Fields, u: Fields, y: Fields) -> None:
    """One target as the circuit's filter sees it, and the margin for that filter's doubts. See `physics.Readout`."""
    f, n = room.point, reading.output
    f[0], f[1] = 1.0, u.filtered.estimate[n]
    copy(u.inputs.values, f[2:])
    variance = np.maximum(u.filtered.std[n] ** 2 - reading.usual_std**2, 0.0)
    for i in range(len(f)):
        for j in range(len(f)):
            variance += f[i] * reading.doubts[int(u.filtered.discontinuous != 0), i, j] * f[j]
    y.estimate, y.trusted = reading.gain * f[1] + reading.offset, u.filtered.trusted[n]
    y.margin = reading.sigmas * reading.gain * np.sqrt(np.maximum(variance, 0.0))


@routine
def conclude_circuit(head: Fields, _: Fields, u: Fields, y: Fields) -> None:
    """One target of a model with a circuit."""
    estimate, lower, upper = corrected(u.baseline.value, u.bounds.lower, u.bounds.upper, head.blend)
    n = head.number
    y.estimate[n], y.lower[n], y.upper[n] = with_margin(u.seen.estimate, estimate, lower, upper, u.seen.margin)
    y.trusted[n] = u.seen.trusted != 0 and lower <= upper and y.lower[n] <= y.upper[n]


@routine
def settle(_: Fields, state: Fields, filtered: Fields, y: Fields) -> None:
    """The filter's first estimates are little more than guesses, and are withheld."""
    copy(filtered.tracked, y.tracked)
    if state.unsettled:
        state.unsettled -= 1
        for values in (y.estimate, y.lower, y.upper, y.tracked):
            fill(values, np.nan)
        fill(y.trusted, 0.0)


@routine
def tally(_: Fields, counts: Fields, verdict: Fields, y: Fields) -> None:
    """Count the rows that are not trusted: in `rows`, those with an estimate and those without, and in `causes`, by
    the verdict and the input at fault."""
    for trusted in y.trusted:
        if not trusted:
            counts.rows[int(np.isnan(y.estimate[0]))] += 1
            counts.causes[verdict.found, verdict.culprit] += 1
            return
