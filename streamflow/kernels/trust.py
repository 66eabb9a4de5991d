"""The tests that a learned model's inputs must pass for its estimate to be trusted."""

from typing import NamedTuple

import numpy as np

from streamflow.kernels.jit import Array, kernel, routine

# What `judge` finds. Where several tests fail, it names the first.
FAMILIAR, NO_WINDOW, OUT_OF_RANGE, DRIFT, JUMP, FAR, FILLING = range(7)
# Errors are clipped at this many of their usual size, so that a lasting change counts and a spike does not.
CLIP = 3.0
# A slow mean begins as if it had seen this many errors of 0, so that it can speak early, but not of one sample.
HEAD_START = 16.0


class Limits(NamedTuple):
    """`low` and `high` are for each input. `jump`, `shift` and `size` are for each watched input: they bound its
    prediction's error, and the running means of that error and of its size, over `quick` and over `slow` samples."""

    low: Array
    high: Array
    radius: float
    watched: Array
    jump: Array
    shift: Array
    size: Array
    quick: float
    slow: float
    filling: int
    """Full windows that go by until the model's memory is full too."""


MEANS = np.dtype([(name, float) for name in ("quick_shift", "quick_size", "slow_shift", "slow_size", "seen")])


@routine
def _strains(limits: Limits, means: Array, w: int, error: float) -> tuple[float, float]:
    """Take the next error of watched input w into its running means. Its shift and size, as shares of their limits."""
    own, clipped = means[w], min(max(error, -CLIP), CLIP)
    own.quick_shift += (clipped - own.quick_shift) / limits.quick
    own.quick_size += (abs(clipped) - own.quick_size) / limits.quick
    if limits.slow:
        own.seen = min(max(own.seen, HEAD_START) + 1, limits.slow)
        own.slow_shift += (clipped - own.slow_shift) / own.seen
        own.slow_size += (abs(clipped) - own.slow_size) / own.seen
    shift, size = max(abs(own.quick_shift), abs(own.slow_shift)), max(own.quick_size, own.slow_size)
    return shift / limits.shift[w], size / limits.size[w]


@routine
def _first_outside(limits: Limits, window: Array) -> int:
    """The first input with a sample out of its range, or -1."""
    lags = len(window) // len(limits.low)
    for c in range(len(limits.low)):
        outside = 0
        for j in range(c * lags, (c + 1) * lags):
            outside += (window[j] < limits.low[c]) | (window[j] > limits.high[c])
        if outside:
            return c
    return -1


@kernel
def judge(
    limits: Limits, means: Array, age: Array, windows: Array, distances: Array, errors: Array
) -> tuple[Array, Array, Array]:
    """For each row: what was found, on which input, and the strain: the largest shift as a share of its limit.

    `errors` (rows, watched) are in units of their usual size. `means` and `age`, the full windows in a row, are kept
    from call to call.
    """
    found, culprit = np.zeros(len(windows), np.int64), np.zeros(len(windows), np.int64)
    strain = np.zeros(len(windows))
    for k in range(len(windows)):
        if np.isnan(distances[k]):
            found[k], age[0] = NO_WINDOW, 0
            continue
        age[0] += 1
        found[k] = FAR if distances[k] > limits.radius else FILLING if age[0] <= limits.filling else FAMILIAR
        worst = 1.0
        for w in range(len(limits.watched)):
            shift, size = _strains(limits, means, w, errors[k, w])
            strain[k] = max(strain[k], shift)
            if max(shift, size) > worst:
                found[k], culprit[k], worst = DRIFT, limits.watched[w], max(shift, size)
            elif abs(errors[k, w]) > limits.jump[w] and found[k] != DRIFT:
                found[k], culprit[k] = JUMP, limits.watched[w]
        outside = _first_outside(limits, windows[k])
        if outside >= 0:
            found[k], culprit[k] = OUT_OF_RANGE, outside
    return found, culprit, strain


@kernel
def running_means(errors: Array, memory: float) -> Array:
    """The sizes of the quick shift and size (2, rows) that `judge` would see in one input's `errors`."""
    out, shift, size = np.empty((2, len(errors))), 0.0, 0.0
    for k in range(len(errors)):
        clipped = min(max(errors[k], -CLIP), CLIP)
        shift, size = shift + (clipped - shift) / memory, size + (abs(clipped) - size) / memory
        out[0, k], out[1, k] = abs(shift), size
    return out
