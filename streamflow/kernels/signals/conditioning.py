"""Cleaning up scope traces."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import inline, kernel
from streamflow.kernels.stepping.fields import Fields


def new_gate() -> Fields:
    """What `measure_gate` remembers. Each is NaN until it is known, and times are in seconds."""
    return Fields(
        level=np.nan,
        value=np.nan,  # the last finite sample
        time=np.nan,  # and its time
        passed=np.nan,  # when the signal last passed the threshold
        rose=np.nan,  # when this period began
        fell=np.nan,
        deadline=np.nan,  # with no turn-on by then, it is not switching
    )


def new_steps() -> Fields:
    """What `hampel` remembers of the steps between samples: the least, how many were of that size, and all."""
    return Fields(least=np.inf, alike=0, count=0)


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
def _resolution(steps: Fields, step: float) -> float:
    """The ADC's step, once a tenth of the samples have moved by just that."""
    if 0 < step < 0.9 * steps.least:
        steps.least, steps.alike = step, 0
    steps.alike += 0 < step < 1.1 * steps.least
    steps.count += 1
    return steps.least if steps.alike > 4 + steps.count / 10 else 0.0


@kernel
def hampel(
    x: Array, first: int, last: int, reach: int, threshold: float, least: float, steps: Fields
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
    time: Array, x: Array, first: int, band: float, longest: float, smooth: bool, state: Fields, out: Array
) -> int:
    """Follow x[first:] across zero with hysteresis +-band, and fill out = (duty, frequency) for each finished period.

    Until then a sample's duty holds the gate's level. With `smooth`, an edge is placed between two samples by
    interpolation. Returns how many samples are finished.
    """
    done = 0
    for i in range(first, len(x)):
        t, rising = time[i], False
        if np.isnan(state.deadline):
            state.deadline = t + longest
        if np.isfinite(x[i]):
            if np.isfinite(state.value) and (x[i] > 0) != (state.value > 0):
                state.passed = t - smooth * (t - state.time) * x[i] / (x[i] - state.value)
            if abs(x[i]) > band:
                rising = state.level == 0 and x[i] > 0
                if state.level == 1 and x[i] < 0:
                    state.fell = state.passed
                state.level = x[i] > 0
            state.value, state.time = x[i], t
        else:  # an edge may have been missed
            state.rose = np.nan
        out[0, i], out[1, i] = state.level if np.isfinite(x[i]) else np.nan, 0.0
        if t > state.deadline:  # not switching: the levels stand
            done = i + 1
        if rising:
            period = state.passed - state.rose
            for j in range(done, i):
                out[0, j], out[1, j] = (state.fell - state.rose) / period, 1 / period
            done, state.rose, state.deadline = i, state.passed, t + longest
    return done
