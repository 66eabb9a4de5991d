"""The smooth part of an estimator: a linear map, perhaps with a small network beside it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from streamflow.engine.block import Array
from streamflow.kernels.network import descend, respond
from streamflow.kernels.regression import affine
from streamflow.learning.dataset import Dataset, inverse, persistence, spreads
from streamflow.learning.pca import eigen_directions

Mapper = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

PENALTIES = 10.0 ** np.arange(-9, 1.5, 0.5)
SMOOTHNESS = (0.0, 0.9, 0.99)
HIDDEN, BATCH = 32, 64
LEARNING_RATE, DECAY = 0.01, 0.003
# Directions with less variance than this (an input has 1) are not stretched further: they hold mostly noise.
WHITENING_FLOOR = 0.1


@dataclass(frozen=True)
class Baseline:
    """f(p) = a[0] + outer . ramp(a[1:]), with a = weights @ (p - centre) + biases."""

    centre: Array
    weights: Array
    biases: Array
    outer: Array

    @classmethod
    def linear(cls, centre: Array, slope: Array, level: float) -> Baseline:
        return cls(centre, np.ascontiguousarray(slope[None]), np.array([level]), np.empty(0))

    @classmethod
    def none(cls, dimension: int) -> Baseline:
        return cls.linear(np.zeros(dimension), np.zeros(dimension), 0.0)

    def __call__(self, regressors: Array) -> Array:
        return respond(affine(regressors, self.centre, self.weights), self.biases, self.outer)

    def widened(self, columns: Array, centre: Array) -> Baseline:
        """The same function of a longer regressor, in which this one's entries are `columns`."""
        weights, centre = np.zeros((len(self.weights), len(centre))), centre.copy()
        weights[:, columns], centre[columns] = self.weights, self.centre
        return replace(self, centre=centre, weights=weights)

    def narrowed(self) -> tuple[Array | None, Baseline]:
        """The columns that it uses and the same function of those alone, where they are few."""
        columns = np.flatnonzero(self.weights.any(axis=0))
        if not 0 < 3 * len(columns) < len(self.centre):
            return None, self
        return columns, replace(self, centre=self.centre[columns], weights=self.weights.take(columns, axis=1))

    def gradients(self, regressors: Array) -> Array:
        a = affine(regressors, self.centre, self.weights)[:, 1:] + self.biases[1:]
        return self.weights[0] + (self.outer * (1 + a / np.sqrt(a * a + 1)) / 2) @ self.weights[1:]


class Problem:
    """Some of a data set's rows, and the statistics that every fit to them needs. `hidden` columns are not used."""

    def __init__(self, data: Dataset, target: Array, rows: Array | slice, hidden: Array | None = None) -> None:
        self._data, self._rows, self.target = data, rows, target[rows]
        windows = data.windows[rows]
        regressors = windows.reshape(len(windows), -1)
        self.centre, self.level = regressors.mean(axis=0), float(self.target.mean())
        self.scale = np.repeat(inverse(spreads(windows)), data.lags)
        if hidden is not None:
            self.scale[hidden] = 0.0
        self.trust = np.repeat(np.maximum(persistence(windows), 0.03), data.lags)
        z = (regressors - self.centre) * self.scale
        self.covariance, self.correlation = z.T @ z / len(z), z.T @ (self.target - self.level) / len(z)

    def ridges(self, smoothness: float) -> list[Baseline]:
        """A fit for each of PENALTIES. The weights of lags i and j of one input have prior correlation
        smoothness^|i - j|, since impulse responses are smooth."""
        lag = np.arange(self._data.lags)
        root = np.linalg.cholesky(smoothness ** np.abs(lag[:, None] - lag))
        prior = block_diag(*[root] * (len(self.centre) // len(lag)))
        values, axes = eigen_directions(prior.T @ self.covariance @ prior)
        pull, back = axes @ prior.T @ self.correlation, self.scale[:, None] * prior @ axes.T
        return [Baseline.linear(self.centre, back @ (pull / (values + p)), self.level) for p in PENALTIES]

    def whitening(self) -> Array:
        """Rows that decorrelate p - centre. An input that is only white noise is turned down, not blown up."""
        values, axes = eigen_directions(self.covariance)
        return axes / np.sqrt(values + WHITENING_FLOOR)[:, None] * self.scale * self.trust

    def network(self, linear: Baseline, steps: int, seed: Sequence[int]) -> Baseline:
        """`linear` plus a network fitted to what it leaves."""
        regressors, random, whitening = self._data.regressors[self._rows], np.random.default_rng(seed), self.whitening()
        x = np.ones((len(regressors), len(whitening) + 1), np.float32)
        x[:, :-1] = (regressors - self.centre) @ whitening.T
        residual = self.target - linear(regressors)
        size = float(residual.std()) or 1.0
        inner = random.normal(size=(x.shape[1], HIDDEN)).astype(np.float32)
        inner[:-1] /= np.sqrt(x.var(axis=0).sum()) or 1.0
        outer = np.zeros((1, HIDDEN), np.float32)
        elapsed = np.arange(steps) / steps
        rates = LEARNING_RATE * np.minimum(0.01 + 30 * elapsed, 1 - elapsed)
        batches = random.integers(len(x), size=(steps, BATCH), dtype=np.int32)
        descend(x, (residual / size).astype(np.float32)[:, None], batches, rates, DECAY, inner, outer)
        return Baseline(
            self.centre,
            np.vstack([linear.weights, inner[:-1, :-1].T @ whitening]),
            np.concatenate([linear.biases + size * float(outer[0, -1]), inner[-1, :-1]]),
            size * outer[0, :-1].astype(float),
        )


def mean_of(members: Sequence[Baseline]) -> Baseline:
    """The mean of networks that share a centre, as one wider network."""
    return Baseline(
        members[0].centre,
        np.vstack([np.mean([m.weights[0] for m in members], axis=0), *(m.weights[1:] for m in members)]),
        np.concatenate([[np.mean([m.biases[0] for m in members])], *(m.biases[1:] for m in members)]),
        np.concatenate([m.outer for m in members]) / len(members),
    )


@dataclass(frozen=True)
class Candidate:
    """One kind of baseline, fitted once for each fold. `held_out` has each row's estimate by the fit that missed it."""

    kind: str
    by_fold: Sequence[Baseline]
    held_out: Array


def fold_errors(data: Dataset, target: Array, estimate: Array) -> Array:
    return np.array([np.mean((target[fold.held] - estimate[fold.held]) ** 2) for fold in data.folds])


def clearly_below(errors: Array, others: Array) -> bool:
    """Whether the mean of `errors` is below that of `others` by more than its own standard error."""
    return bool(errors.mean() + errors.std(ddof=1) / np.sqrt(len(errors)) < others.mean())


class Search:
    """Fits baselines for one target on every fold. Of two that score alike, the simpler one wins."""

    def __init__(
        self, data: Dataset, target: Array, seed: int, spread: Mapper, hidden: Array | None = None, effort: float = 1.0
    ) -> None:
        self._data, self._target, self._seed, self._spread = data, target, seed, spread
        self._settings = seed, spread, hidden, effort
        self._steps = int(effort * np.clip(2 * len(target), 4_000, 60_000))
        self._problems = [Problem(data, target, fold.train, hidden) for fold in data.folds]
        self.whole = Problem(data, target, slice(None), hidden)

        fits = {s: [problem.ridges(s) for problem in self._problems] for s in SMOOTHNESS}
        errors = {key: np.empty(len(data.folds)) for key in product(SMOOTHNESS, range(len(PENALTIES)))}
        for f, fold in enumerate(data.folds):
            centred, problem = data.regressors[fold.held] - self._problems[f].centre, self._problems[f]
            for s, k in errors:
                errors[s, k][f] = np.mean((target[fold.held] - problem.level - centred @ fits[s][f][k].weights[0]) ** 2)
        smoothness, best = min(errors, key=lambda key: errors[key].mean())
        penalty = max(
            k for k in range(len(PENALTIES)) if not clearly_below(errors[smoothness, best], errors[smoothness, k])
        )
        self.linear = self._candidate("linear", [ridges[penalty] for ridges in fits[smoothness]])
        self._whole_linear = self.whole.ridges(smoothness)[penalty]

    def _candidate(self, kind: str, by_fold: Sequence[Baseline]) -> Candidate:
        held_out = np.empty(len(self._target))
        for fold, baseline in zip(self._data.folds, by_fold, strict=True):
            held_out[fold.held] = baseline(self._data.regressors[fold.held])
        return Candidate(kind, by_fold, held_out)

    def network(self) -> Candidate:
        def fit(f: int) -> Baseline:
            return self._problems[f].network(self.linear.by_fold[f], self._steps, [self._seed, f])

        return self._candidate("network", self._spread(fit, range(len(self._problems))))

    def beats_linear(self, held_out: Array) -> bool:
        """Whether these held-out estimates show that a linear map is not enough.

        They must beat it on every fold, and overall beat even its fit to all the data: a fold can lack a whole
        operating point, which the linear map pays for there but not in the end.
        """
        ours, theirs = (fold_errors(self._data, self._target, e) for e in (held_out, self.linear.held_out))
        fitted = fold_errors(self._data, self._target, self.whole.ridges(0.0)[0](self._data.regressors))
        return bool((ours < theirs).all() and ours.mean() < fitted.mean())

    def best(self) -> Candidate:
        network = self.network()
        needed = self.beats_linear(network.held_out)
        if not needed and self._data.by_capture:
            # Captures at different operating points ask the network to extrapolate; their stretches do not.
            split = replace(self._data, split_captures=True)
            needed = Search(split, self._target, *self._settings).best().kind == "network"
        return network if needed else self.linear

    def refit(self, kind: str, members: int = 2) -> Baseline:
        """That kind of baseline on all rows."""
        if kind == "linear":
            return self._whole_linear

        def fit(member: int) -> Baseline:
            return self.whole.network(self._whole_linear, 2 * self._steps, [self._seed, 100 + member])

        return mean_of(self._spread(fit, range(members)))
