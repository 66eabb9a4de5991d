"""What came before a regressor's window, in a few numbers that grow coarser with age.

The window's oldest sample runs down a chain of all-pass sections, each a delay of (1 + a)/(1 - a) samples for slow
signals. A section with the pole a holds one number s, and passes on t:

    s' = a s + (1 - a) t            t' = (1 + a) s - a t

The numbers are means of ever older samples, and their impulse responses are orthogonal (the Takenaka-Malmquist basis).
"""

from typing import NamedTuple

import numpy as np

from streamflow.kernels.jit import Array, inline, kernel


class Chain(NamedTuple):
    """Before a stream began, each input is taken to have stood at usual + carry*(its first window's mean - usual); or
    at that mean itself if it began at rest, with a standard deviation under `calm`."""

    poles: Array
    usual: Array
    carry: Array
    calm: Array


@inline
def _level_before(chain: Chain, c: int, window: Array) -> float:
    mean = window.sum() / len(window)
    variance = 0.0
    for x in window:
        variance += (x - mean) ** 2 / len(window)
    return mean if variance <= chain.calm[c] ** 2 else chain.usual[c] + chain.carry[c] * (mean - chain.usual[c])


@kernel
def remember(chain: Chain, held: Array, windows: Array) -> Array:
    """Each row of `windows`, followed by the numbers `held` (sections, inputs) after it. Those are NaN at first.

    A sample that is missing is bridged by the mean of those before it.
    """
    sections, inputs = held.shape
    width = windows.shape[1]
    lags, out = width // inputs, np.empty((len(windows), width + held.size))
    for k in range(len(windows)):
        for j in range(width):
            out[k, j] = windows[k, j]
        for c in range(inputs):
            if np.isnan(held[0, c]):
                held[:, c] = _level_before(chain, c, windows[k, c * lags : (c + 1) * lags])
            passed = windows[k, (c + 1) * lags - 1]
            if np.isnan(passed):
                passed = held[0, c]
            for s in range(sections):
                a, old = chain.poles[s], held[s, c]
                held[s, c], passed = old + (1 - a) * (passed - old), old + a * (old - passed)
                out[k, width + s * inputs + c] = held[s, c]
    return out
