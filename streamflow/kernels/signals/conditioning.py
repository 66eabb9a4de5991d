"""Cleaning up scope traces."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import inline, kernel

# A gate's `state`: its level (NaN until known); the last finite sample and its time; when it last passed the
# threshold; and when this period began (NaN if that was not seen), when its gate fell, and its deadline.
LEVEL, VALUE, TIME, PASSED, ROSE, FELL, DEADLINE = range(7)


@inline
def _median(values: Array, count: int) -> float:
    for i in range(1, count):
        value, j = values[i], i
        while j and values[j - 1] > value:
            values[j] = values[j - 1]
            j -= 1
        values[j] = value
    return (values[(count - 1) // 2] + values[count // 2]) / 2


@inline
def _resolution(steps: Array, step: float) -> float:
    """The ADC's step, once a tenth of the samples have moved by just that. steps = (the least, its count, all)."""
    if 0 < step < 0.9 * steps[0]:
        steps[0], steps[1] = step, 0
    steps[1] += 0 < step < 1.1 * steps[0]
    steps[2] += 1
    return steps[0] if steps[1] > 4 + steps[2] / 10 else 0.0


@kernel
def hampel(
    x: Array, first: int, last: int, reach: int, threshold: float, least: float, steps: Array
) -> tuple[Array, int]:
    """x[first:last], with each sample that is far from the median of its window replaced by that; and their number.

    Far is more than `least`, more than `threshold` times 1.4826 times the median distance from the median, and more
    than 2.5 steps of the ADC: on a quantised trace that median distance is often 0.
    """
    out, window, replaced = x[first:last].copy(), np.empty(2 * reach + 1), 0
    for i in range(first, last):
        floor = max(least, 2.5 * _resolution(steps, abs(x[i] - x[i - 1]) if i else 0.0))
        count = 0
        for j in range(max(0, i - reach), min(len(x), i + reach + 1)):
            window[count] = x[j]
            count += np.isfinite(x[j])
        if count < 3 or not np.isfinite(x[i]):
            continue
        middle = _median(window, count)
        if abs(x[i] - middle) > floor:
            for j in range(count):
                window[j] = abs(window[j] - middle)
            if abs(x[i] - middle) > threshold * 1.4826 * _median(window, count):
                out[i - first], replaced = middle, replaced + 1
    return out, replaced


@kernel
def measure_gate(
    time: Array, x: Array, first: int, band: float, longest: float, smooth: bool, state: Array, out: Array
) -> int:
    """Follow x[first:] across zero with hysteresis +-band, and fill out = (duty, frequency) for each finished period.

    Until then a sample's duty holds the gate's level. With `smooth`, an edge is placed between two samples by
    interpolation. Returns how many samples are finished.
    """
    done = 0
    for i in range(first, len(x)):
        t, rising = time[i], False
        if np.isnan(state[DEADLINE]):
            state[DEADLINE] = t + longest
        if np.isfinite(x[i]):
            if np.isfinite(state[VALUE]) and (x[i] > 0) != (state[VALUE] > 0):
                state[PASSED] = t - smooth * (t - state[TIME]) * x[i] / (x[i] - state[VALUE])
            if abs(x[i]) > band:
                rising = state[LEVEL] == 0 and x[i] > 0
                if state[LEVEL] == 1 and x[i] < 0:
                    state[FELL] = state[PASSED]
                state[LEVEL] = x[i] > 0
            state[VALUE], state[TIME] = x[i], t
        else:  # an edge may have been missed
            state[ROSE] = np.nan
        out[0, i], out[1, i] = state[LEVEL] if np.isfinite(x[i]) else np.nan, 0.0
        if t > state[DEADLINE]:  # not switching: the levels stand
            done = i + 1
        if rising:
            period = state[PASSED] - state[ROSE]
            for j in range(done, i):
                out[0, j], out[1, j] = (state[FELL] - state[ROSE]) / period, 1 / period
            done, state[ROSE], state[DEADLINE] = i, state[PASSED], t + longest
    return done
