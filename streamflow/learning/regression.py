"""Fitting one baseline to some rows: by ridge regression, or with a network on what that leaves."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.learned.network import descend
from streamflow.learning.baseline import Baseline
from streamflow.learning.dataset import Dataset, inverse
from streamflow.learning.memory import impulse_responses, span
from streamflow.signals.axes import eigen_directions

PENALTIES = 10.0 ** np.arange(-9, 2)
# Impulse responses are smooth: over these shares of their length, in the priors that are tried.
SMOOTHNESS = (0.0, 0.5, 5.0)
# A network has twice the hidden units from this many rows on.
HIDDEN, MANY_ROWS, BATCH = 32, 50_000, 64
# The rate holds up to this many steps, and falls for longer runs.
LEARNING_RATE, USUAL_STEPS, DECAY = 0.01, 40_000, 0.003
# Directions with less variance than this (an input has 1) are not stretched further: they hold mostly noise.
WHITENING_FLOOR = 0.1
# A network sees the memory's first and last section at these sizes, so that it leans on old samples least.
NEWEST, OLDEST = 0.75, 0.25


@lru_cache
def prior_root(lags: int, poles: tuple[float, ...], smoothness: float) -> Array:
    """R such that R R' is the prior covariance of one input's weights, when its impulse response h has
    E h[i] h[j] = exp(-|i - j|/(smoothness*n)) over the n samples that the regressor spans."""
    basis, length = impulse_responses(lags, np.array(poles)), lags + span(np.array(poles))
    root = basis / (basis**2).sum(axis=1, keepdims=True)
    if smoothness:
        pole = np.exp(-1 / (smoothness * length))
        for age in range(root.shape[1] - 2, -1, -1):
            root[:, age] += pole * root[:, age + 1]
        root[:, 1:] *= np.sqrt(1 - pole**2)
    values, axes = eigen_directions(root @ root.T)
    return axes.T * np.sqrt(values / values[0])


class Regression:
    """Some of a data set's rows, and the statistics that every fit to them needs. `hidden` columns are not used.

    A fit uses the first `depth` sections of the memory, and has weights of 0 for the others.
    """

    def __init__(self, data: Dataset, target: Array, rows: Array | slice, hidden: Array | None = None) -> None:
        self._data, self._rows, self.target = data, rows, target[rows]
        z = data.regressors[rows]
        self.centre, self.level = z.mean(axis=0), float(self.target.mean())
        self.scale = inverse(data.spreads)[data.owners]
        if hidden is not None:
            self.scale[hidden] = 0.0
        self.trust = np.maximum(data.persistence, 0.03)[data.owners]
        z = (z - self.centre) * self.scale
        self.covariance, self.correlation = z.T @ z / len(z), z.T @ (self.target - self.level) / len(z)

    def ridges(self, depth: int) -> Array:
        """A column of weights for each of SMOOTHNESS and PENALTIES."""
        data, coefficients = self._data, []
        width = data.inputs * (data.lags + depth)
        for smoothness in SMOOTHNESS:
            prior = np.zeros((width, width))
            for own in (np.flatnonzero(data.owners[:width] == c) for c in range(data.inputs)):
                prior[np.ix_(own, own)] = prior_root(data.lags, tuple(data.poles[:depth]), smoothness)
            values, axes = eigen_directions(prior.T @ self.covariance[:width, :width] @ prior)
            back = prior @ axes.T
            coefficients.append(back @ ((self.correlation[:width] @ back)[:, None] / (values[:, None] + PENALTIES)))
        return self.scale[:, None] * np.pad(np.hstack(coefficients), ((0, len(self.scale) - width), (0, 0)))

    def errors(self, weights: Array) -> Array:
        """The rms error on these rows of each column of `weights`."""
        z = weights * inverse(self.scale)[:, None]
        explained = 2 * self.correlation @ z - ((self.covariance @ z) * z).sum(axis=0)
        return np.sqrt(np.maximum(self.target.var() - explained, 1e-14 * self.target.var()))

    def whitening(self, depth: int) -> Array:
        """Rows that decorrelate p - centre. An input that is only white noise is turned down, not blown up."""
        data = self._data
        sizes = np.append(np.ones(data.inputs * data.lags), np.repeat(np.geomspace(NEWEST, OLDEST, depth), data.inputs))
        width = len(sizes)
        values, axes = eigen_directions(self.covariance[:width, :width] * np.outer(sizes, sizes))
        rows = axes / np.sqrt(values + WHITENING_FLOOR)[:, None] * sizes * (self.scale * self.trust)[:width]
        return np.pad(rows, ((0, 0), (0, len(self.scale) - width)))

    def network(self, linear: Baseline, depth: int, steps: int, seed: Sequence[int]) -> Baseline:
        """`linear` plus a network fitted to what it leaves. The linear estimate is one of the network's inputs."""
        # A network would learn the errors of a memory that is not yet full by heart.
        full = self._data.is_full(depth)[self._rows]
        rows = np.flatnonzero(full | (full.mean() < 0.5))
        regressors, random = self._data.regressors[self._rows][rows], np.random.default_rng(seed)
        estimate = linear(regressors)
        view = np.vstack([self.whitening(depth), linear.weights / (float(self.target.std()) or 1.0)])
        x = np.ones((len(regressors), len(view) + 1), np.float32)
        x[:, :-1] = regressors @ view.T - view @ self.centre
        residual = self.target[rows] - estimate
        size = float(residual.std()) or 1.0
        hidden = HIDDEN if len(x) < MANY_ROWS else 2 * HIDDEN
        inner = random.normal(size=(x.shape[1], hidden)).astype(np.float32)
        inner[:-1] /= np.sqrt(x.var(axis=0).sum()) or 1.0
        outer = np.zeros((1, hidden), np.float32)
        elapsed = np.arange(steps) / steps
        rates = LEARNING_RATE * min(1.0, USUAL_STEPS / steps) * np.minimum(0.01 + 30 * elapsed, 1 - elapsed)
        batches = random.integers(len(x), size=(steps, BATCH), dtype=np.int32)
        descend(x, (residual / size).astype(np.float32)[:, None], batches, rates, DECAY, inner, outer)
        # The last unit is the network's own level, which must fade with it: ramp(0) = 1/2.
        inner[:, -1], outer[0, -1] = 0.0, 2 * outer[0, -1]
        sums = x @ inner
        low, high = sums.min(axis=0).astype(float), sums.max(axis=0).astype(float)
        return Baseline(
            self.centre,
            np.vstack([linear.weights, inner[:-1].T @ view]),
            np.concatenate([linear.biases, inner[-1]]),
            size * outer[0].astype(float),
            (low + high) / 2,
            inverse(high - low),
        )
