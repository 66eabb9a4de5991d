"""What came before a regressor's window, in a few numbers that grow coarser with age.

The window's oldest sample runs down a chain of all-pass sections, each a delay of (1 + a)/(1 - a) samples for slow
signals. A section with the pole a holds one number s, and passes on t:

    s' = a s + (1 - a) t            t' = (1 + a) s - a t

The numbers are means of ever older samples, and their impulse responses are orthogonal (the Takenaka-Malmquist basis).
"""

import numpy as np

from streamflow.arrays import Floats
from streamflow.kernels.jit import inline, push, routine
from streamflow.kernels.stepping.fields import Fields


@inline
def _level_before(chain: Fields, c: int, window: Floats) -> float:
    """Before a stream began, an input is taken to have stood at usual + carry*(its first window's mean - usual); or
    at that mean itself if it began at rest, with a standard deviation under `calm`."""
    mean = variance = 0.0
    for x in window:
        mean += x
    mean /= len(window)
    for x in window:
        variance += (x - mean) ** 2 / len(window)
    return mean if variance <= chain.calm[c] ** 2 else chain.usual[c] + chain.carry[c] * (mean - chain.usual[c])


@inline
def _pass_on(poles: Floats, held: Floats, passed: float) -> None:
    """A sample that is missing is bridged by the mean of those before it."""
    passed = held[0] if np.isnan(passed) else passed
    for s in range(len(poles)):
        a, old = poles[s], held[s]
        held[s], passed = old + (1 - a) * (passed - old), old + a * (old - passed)


@routine
def recall(chain: Fields, _: Fields, u: Fields, y: Fields) -> None:
    """Move y.regressor on by u.sample. It holds each input's window, newest first, and then each section's number for
    every input. It is all NaN at first."""
    inputs, lags = len(u.sample), chain.lags
    for c in range(inputs):
        window, held = y.regressor[c * lags : (c + 1) * lags], y.regressor[inputs * lags + c :: inputs]
        push(window, u.sample[c] if np.isfinite(u.sample[c]) else np.nan)
        if len(held):
            if np.isnan(held[0]):
                held[0] = _level_before(chain, c, window)
                for s in range(1, len(held)):
                    held[s] = held[0]
            _pass_on(chain.poles, held, window[lags - 1])
