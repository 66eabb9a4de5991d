"""The tests that a learned model's inputs must pass for its estimate to be trusted."""

import numpy as np

from streamflow.arrays import Array, Floats
from streamflow.kernels.jit import inline, kernel, routine
from streamflow.kernels.stepping.fields import Fields

# What `judge` finds. Where several tests fail, it names the first. The last two are about one target's estimate.
FAMILIAR, NO_WINDOW, OUT_OF_RANGE, DRIFT, JUMP, FAR, FILLING, FADED, CROSSED = range(9)
# Errors are clipped at this many of their usual size, so that a lasting change counts and a spike does not.
CLIP = 3.0
# A slow mean begins as if it had seen this many errors of 0, so that it can speak early, but not of one sample.
HEAD_START = 16.0
MEANS = np.dtype([(name, float) for name in ("quick_shift", "quick_size", "slow_shift", "slow_size", "seen")])


@routine
def compare(watched: Fields, _: Fields, u: Fields, evidence: Fields) -> None:
    """How far a watched input's newest sample is from its prediction, in units of the usual error."""
    evidence.errors[watched.number] = (u.window.regressor[watched.column] - u.predicted.value) / watched.usual


@routine
def check_range(limits: Fields, _: Fields, u: Fields, evidence: Fields) -> None:
    """Find the first input with a sample out of its range, or -1."""
    evidence.outside = -1
    for c in range(len(limits.low)):
        outside = 0
        for x in u.regressor[c * limits.lags : (c + 1) * limits.lags]:
            outside += (x < limits.low[c]) | (x > limits.high[c])
        if outside:
            evidence.outside = c
            return


@inline
def _follow(shift: float, size: float, error: float, memory: float) -> tuple[float, float]:
    """Move the running means of the clipped error, and of its size, on by one sample."""
    clipped = min(max(error, -CLIP), CLIP)
    return shift + (clipped - shift) / memory, size + (abs(clipped) - size) / memory


@inline
def _strains(limits: Fields, means: Array, w: int, error: float) -> tuple[float, float]:
    """Take the next error of watched input w into its running means. Its shift and size, as shares of their limits."""
    own = means[w]
    own.quick_shift, own.quick_size = _follow(own.quick_shift, own.quick_size, error, limits.quick)
    if limits.slow:
        own.seen = min(max(own.seen, HEAD_START) + 1, limits.slow)
        own.slow_shift, own.slow_size = _follow(own.slow_shift, own.slow_size, error, own.seen)
    shift, size = max(abs(own.quick_shift), abs(own.slow_shift)), max(own.quick_size, own.slow_size)
    return shift / limits.shift[w], size / limits.size[w]


@routine
def judge(limits: Fields, state: Fields, u: Fields, verdict: Fields) -> None:
    """What is found, on which input, and by what factor the bounds are to widen.

    A small change of the plant moves the truth before any test is sure of it. So the bounds grow with the strain,
    which is the largest shift as a share of its limit.
    """
    distance, errors = u.nearest.upper, u.evidence.errors
    found, culprit, strain, worst = NO_WINDOW, 0, 0.0, 1.0
    state.age = 0 if np.isnan(distance) else state.age + 1
    if state.age:
        found = FAR if distance > limits.radius else FILLING if state.age <= limits.filling else FAMILIAR
        for w in range(len(errors)):
            shift, size = _strains(limits, state.means, w, errors[w])
            strain = max(strain, shift)
            if max(shift, size) > worst:
                found, culprit, worst = DRIFT, limits.watched[w], max(shift, size)
            elif abs(errors[w]) > limits.jump[w] and found != DRIFT:
                found, culprit = JUMP, limits.watched[w]
        if u.evidence.outside >= 0:
            found, culprit = OUT_OF_RANGE, int(u.evidence.outside)
    verdict.is_familiar, verdict.found, verdict.culprit = found == FAMILIAR, found, culprit
    verdict.widening = 1 + limits.widening * strain**2


@kernel
def running_means(errors: Floats, memory: float) -> Array:
    """The sizes of the quick shift and size (2, rows) that `judge` would see in one input's `errors`."""
    out, shift, size = np.empty((2, len(errors))), 0.0, 0.0
    for k in range(len(errors)):
        shift, size = _follow(shift, size, errors[k], memory)
        out[0, k], out[1, k] = abs(shift), size
    return out
