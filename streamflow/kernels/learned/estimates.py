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
# By the time that the flag falls outside a circuit's envelope, the bounds have grown by this many times their width.
WIDENING = 2.0
# The envelope and the error covariances take the duty's mean over about so many rows.
DUTY_WINDOW = 16


@shared
def corrected(base: Any, lower: Any, upper: Any, blend: float) -> tuple[Any, Any, Any]:
    """A baseline's output and the bounds on its residual, as an estimate with bounds. Of numbers or of arrays."""
    correction = (lower + upper) / 2
    if blend != 1:
        correction = np.minimum(np.maximum(blend * correction, lower), upper)
    return base + correction, base + lower, base + upper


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
        level = level if np.isfinite(level) else state.levels[c]
        push(y.regressor[c * lags : (c + 1) * lags], level - state.levels[c])
        state.levels[c] = level


@routine
def locate(envelope: Fields, place: Fields, u: Fields, _: Fields) -> None:
    """Find the operating point, and how far it is `outside` the envelope: 0 within it, and from 1 on too far."""
    duty = envelope.duty_gain * u.inputs.values[0] + envelope.duty_offset
    if -0.1 <= duty <= 1.1:
        place.duty = duty if np.isnan(place.duty) else place.duty + (duty - place.duty) / DUTY_WINDOW
    supply = u.inputs.row.supply[0] if len(u.inputs.row.supply) else envelope.limits[0, 1]
    conductance = 1 / u.filtered.tracked[0] if envelope.tracks_load else 0.0
    conductance *= abs(u.filtered.estimate[envelope.across]) if envelope.in_amps else 1.0
    place.outside = 1 - envelope.modes[int(u.filtered.discontinuous != 0)]
    for k, x in enumerate((min(max(place.duty, 0.0), 1.0), supply, conductance)):
        for side, beyond in enumerate((envelope.limits[0, k] - x, x - envelope.limits[1, k])):
            if beyond * envelope.steepness[side, k] > place.outside:
                place.outside = min(beyond * envelope.steepness[side, k], 1.0)
    place.widened += 0 < place.outside < 1
    place.refused += place.outside == 1


@routine
def margin(reading: Fields, workspace: Fields, u: Fields, y: Fields) -> None:
    """One target as the circuit's filter sees it, and the margin for its errors. See `observer.bounds.Readout`."""
    f, n = workspace.point, reading.output
    copy(u.inputs.values, f[2:])
    f[0], f[1], f[2] = 1.0, u.filtered.estimate[n], (u.place.duty - reading.duty_offset) / reading.duty_gain
    variance = np.maximum(u.filtered.std[n] ** 2 - reading.usual_std**2, 0.0)
    for i in range(len(f)):
        for j in range(len(f)):
            variance += f[i] * reading.covariances[int(u.filtered.discontinuous != 0), i, j] * f[j]
    y.estimate, y.trusted = reading.gain * f[1] + reading.offset, u.filtered.trusted[n] != 0 and u.place.outside < 1
    y.margin = reading.sigmas * reading.gain * np.sqrt(np.maximum(variance, 0.0))
    y.widening = 1 + WIDENING * u.place.outside


@routine
def conclude_circuit(head: Fields, _: Fields, u: Fields, y: Fields) -> None:
    """One target of a model with a circuit. The bounds on the filter's residual and its margin add in squares."""
    estimate, lower, upper = corrected(u.baseline.value, u.bounds.lower, u.bounds.upper, head.blend)
    n = head.number
    y.estimate[n] = u.seen.estimate + estimate
    y.lower[n] = y.estimate[n] - u.seen.widening * np.hypot(estimate - lower, u.seen.margin)
    y.upper[n] = y.estimate[n] + u.seen.widening * np.hypot(upper - estimate, u.seen.margin)
    y.trusted[n] = u.seen.trusted != 0 and lower <= upper and y.lower[n] <= y.upper[n]


@routine
def settle(settings: Fields, state: Fields, filtered: Fields, y: Fields) -> None:
    """The filter's first estimates are little more than guesses, and are withheld. After the tracked values may come
    the load's current."""
    for j in range(len(y.tracked)):
        is_current = j == len(filtered.tracked)
        y.tracked[j] = filtered.estimate[settings.across] / filtered.tracked[0] if is_current else filtered.tracked[j]
    if state.withheld:
        state.withheld -= 1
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
