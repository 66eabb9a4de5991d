"""A network with one hidden layer of soft ramps, ramp(a) = (a + sqrt(a^2 + 1))/2.

The slope is ramp(a)/sqrt(a^2 + 1). It needs only a square root, so it vectorises, and it can follow a kink.
"""

import numpy as np

from streamflow.arrays import Array, Floats
from streamflow.kernels.jit import REORDER, inline, kernel, routine
from streamflow.kernels.stepping.fields import Fields

f32 = np.float32
# The network has half of its say where its units are, rms, this share of their spans outside them.
HALF_FADED = 0.04


@routine(fastmath=REORDER)
def _output(network: Fields, sums: Floats) -> tuple[float, float]:
    """a[0] + share*outer . ramp(a[1:]), with a = sums + biases; and that share of the network.

    In training, each hidden unit's a spanned 1/narrowness round `middle`. The share is 1 there, and falls as the
    units leave their spans, until only the linear term is left.
    """
    total = excess = 0.0
    for h in range(len(network.outer)):
        a = sums[h + 1] + network.biases[h + 1]
        total += network.outer[h] * (a + np.sqrt(a * a + 1))
        excess += max(abs(a - network.middle[h]) * network.narrowness[h] - 0.5, 0.0) ** 2
    share = 1 / (1 + (excess / (max(len(network.outer), 1) * HALF_FADED**2)) ** 2)
    return sums[0] + network.biases[0] + share * total / 2, share


@routine
def respond(network: Fields, _: Fields, u: Fields, y: Fields) -> None:
    """The step from the units' sums in u.place to y.value and y.share."""
    y.value, y.share = _output(network, u.place)


@kernel
def responses(network: Fields, sums: Floats) -> Array:
    out = np.empty(len(sums))
    for k in range(len(sums)):
        out[k] = _output(network, sums[k])[0]
    return out


@inline
def _adamw(weights: Array, gradient: Array, moments: Array, rate: float, decay: float) -> None:
    w, g, mean, square = weights.ravel(), gradient.ravel(), moments[0], moments[1]
    for i in range(len(w)):
        mean[i] = f32(0.9) * mean[i] + f32(0.1) * g[i]
        # The small constant keeps `square` out of the slow subnormal range.
        square[i] = f32(0.995) * square[i] + f32(0.005) * g[i] * g[i] + f32(1e-20)
        w[i] -= f32(rate) * (mean[i] / np.sqrt(square[i]) + f32(decay) * w[i])


@kernel(fastmath=True)
def descend(x: Array, y: Array, batches: Array, rates: Array, decay: float, inner: Array, outer: Array) -> None:
    """Fit y = outer . ramp(x @ inner) by AdamW on the squared error: one step for each row of `batches`.

    All float32. The last column of x is 1, and the last hidden unit is replaced by 1: they carry the biases.
    """
    size, hidden = batches.shape[1], inner.shape[1]
    rows, sums = np.empty((size, x.shape[1]), f32), np.empty((size, hidden), f32)
    derivatives, gradient = np.empty(hidden, f32), np.empty(hidden, f32)
    inner_gradient, outer_gradient = np.empty_like(inner), np.empty_like(outer)
    inner_moments, outer_moments = np.zeros((2, inner.size), f32), np.zeros((2, outer.size), f32)
    for step in range(len(batches)):
        for b in range(size):
            for j in range(x.shape[1]):
                rows[b, j] = x[batches[step, b], j]
        np.dot(rows, inner, sums)
        outer_gradient[:] = 0
        for b in range(size):
            for h in range(hidden):
                root = np.sqrt(sums[b, h] * sums[b, h] + f32(1))
                sums[b, h] = (sums[b, h] + root) * f32(0.5)
                derivatives[h], gradient[h] = sums[b, h] / root, 0
            sums[b, hidden - 1], derivatives[hidden - 1] = 1, 0
            for o in range(len(outer)):
                error = -y[batches[step, b], o]
                for h in range(hidden):
                    error += outer[o, h] * sums[b, h]
                for h in range(hidden):
                    outer_gradient[o, h] += error * sums[b, h]
                    gradient[h] += error * outer[o, h]
            for h in range(hidden):
                sums[b, h] = gradient[h] * derivatives[h]
        np.dot(rows.T, sums, inner_gradient)
        _adamw(inner, inner_gradient, inner_moments, rates[step], decay)
        _adamw(outer, outer_gradient, outer_moments, rates[step], decay)
