"""Choosing a baseline on held-out rows: its penalty, whether it has a network, and how far back it looks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array, Mapper
from streamflow.learning.baseline import Baseline, mean_of
from streamflow.learning.dataset import Dataset
from streamflow.learning.regression import Regression

# The shares of the network that are tried, and what each must gain to be worth having, in nepers of error.
SHARES, NETWORK_GAIN = (0.0, 0.5, 1.0), 0.03
# Where whole captures speak against the network, their stretches overrule them only if every fold gains this.
DECISIVE = 0.2
# A longer memory keeps a stream untrusted for longer, so it too must gain this.
MEMORY_GAIN = 0.1
# A held-out loss is uncertain by about this many nepers.
LOSS_STD = 0.3
# A penalty may raise the error on the fitted rows by this factor.
SPOILED = 1.1


@dataclass(frozen=True)
class Candidate:
    """One kind of baseline, fitted once for each fold. `held_out` has each row's estimate by the fit that missed it."""

    share: float
    """Of the network: 0 for a linear map."""
    by_fold: Sequence[Baseline]
    held_out: Array


def fold_errors(data: Dataset, target: Array, estimate: Array) -> Array:
    return np.array([np.mean((target[fold.held] - estimate[fold.held]) ** 2) for fold in data.folds])


def clearly_below(errors: Array, others: Array) -> bool:
    """Whether the mean of `errors` is below that of `others` by more than its own standard error."""
    return bool(errors.mean() + errors.std(ddof=1) / np.sqrt(len(errors)) < others.mean())


def loss(errors: Array) -> Array:
    """One number, in nepers, for each column of `errors` (folds, fits): halfway between their mean, which a fold that
    holds the only transient decides alone, and their geometric mean, which forgives failing on that fold."""
    return (np.log(errors.mean(axis=0)) + np.log(errors).mean(axis=0)) / 2


class BaselineSearch:
    """Fits baselines for one target on every fold. `hidden` columns are not used; `effort` scales a network's steps."""

    def __init__(
        self, data: Dataset, target: Array, seed: int, mapper: Mapper, hidden: Array | None = None, effort: float = 1.0
    ) -> None:
        self._data, self._target, self._seed, self._mapper = data, target, seed, mapper
        self._settings = seed, mapper, hidden, effort
        self._steps = int(effort * np.clip(2 * len(target), 4_000, 60_000))
        self._floor = 1e-9 * float(np.abs(target).max()) + 1e-300
        rows = [*(fold.train for fold in data.folds), slice(None)]
        self._problems: list[Regression] = mapper(lambda some: Regression(data, target, some, hidden), rows)
        self.whole = self._problems[-1]
        self._ridges: dict[int, tuple[list[Array], Array]] = {}

    def _ridges_at(self, depth: int) -> tuple[list[Array], Array]:
        """Each problem's weights for every prior and penalty, and the loss of each on held-out rows."""
        if depth not in self._ridges:
            coefficients, errors = self._mapper(lambda problem: problem.ridges(depth), self._problems), []
            for fold, problem, weights in zip(self._data.folds, self._problems, coefficients, strict=False):
                estimates = (self._data.regressors[fold.held] - problem.centre) @ weights + problem.level
                errors.append(np.sqrt(np.mean((self._target[fold.held, None] - estimates) ** 2, axis=0)))
            self._ridges[depth] = coefficients, loss(np.array(errors) + self._floor)
        return self._ridges[depth]

    def _linear_maps(self, depth: int) -> list[Baseline]:
        """One for each problem. A few folds cannot single out a penalty, so the plausible ones are averaged.

        A fold that must extrapolate, or holds the only transient, is best served by a flat line; but the model will
        have that fold's data. So a penalty that spoils the fit to all the rows is out, whatever the folds say.
        """
        by_depth, losses = zip(*(self._ridges_at(d) for d in self._data.depths if d <= depth), strict=True)
        coefficients = [np.hstack(own) for own in zip(*by_depth, strict=True)]
        fitted = self.whole.errors(coefficients[-1]) + self._floor
        freedom = max(1 - self._data.inputs * (self._data.lags + depth) / len(self._target), 0.01)
        behind = np.where(fitted <= SPOILED * fitted.min() / freedom, np.concatenate(losses), np.inf)
        shares = np.exp(-(((behind - behind.min()) / LOSS_STD) ** 2))
        pairs = zip(self._problems, coefficients, strict=True)
        return [Baseline.linear(problem.centre, own @ shares / shares.sum(), problem.level) for problem, own in pairs]

    def _candidate(self, share: float, by_fold: Sequence[Baseline]) -> Candidate:
        held_out = np.empty(len(self._target))
        for fold, baseline in zip(self._data.folds, by_fold, strict=True):
            held_out[fold.held] = baseline(self._data.regressors[fold.held])
        return Candidate(share, by_fold, held_out)

    def candidates(self, shares: Sequence[float], depth: int) -> list[Candidate]:
        """The linear map with each of these shares of a network."""
        linears = self._linear_maps(depth)[:-1]

        def fit(f: int) -> Baseline:
            return self._problems[f].network(linears[f], depth, self._steps, [self._seed, f])

        pairs = list(zip(linears, self._mapper(fit, range(len(linears))) if any(shares) else linears, strict=True))
        return [self._candidate(share, [mean_of(pair, [1 - share, share]) for pair in pairs]) for share in shares]

    def errors(self, *held_out: Array) -> Array:
        """Mean absolute errors (folds, estimates), which a few samples unlike any other do not decide."""
        sizes = np.abs(np.column_stack(held_out) - self._target[:, None])
        return np.array([sizes[fold.held].mean(axis=0) for fold in self._data.folds]) + self._floor

    def _gains(self, found: Sequence[Candidate]) -> Array:
        """What each gains on the first, in nepers: (folds, candidates)."""
        errors = self.errors(*(candidate.held_out for candidate in found))
        return np.log(errors[:, :1] / errors)

    def best(self, shares: Sequence[float], depth: int) -> Candidate:
        """A network fades where it fails, so it is kept if it wins on the median fold."""
        found = self.candidates(shares, depth)
        chosen = int((np.median(self._gains(found), axis=0) - NETWORK_GAIN * np.array(shares)).argmax())
        if chosen == 0 and len(found) > 1 and self._data.by_capture:
            # Captures at different operating points ask the network to extrapolate; their stretches do not.
            split = BaselineSearch(replace(self._data, split_captures=True), self._target, *self._settings)
            least = split._gains(split.candidates(shares, depth)).min(axis=0)
            chosen = int(least.argmax()) if least.max() > DECISIVE else 0
        return found[chosen]

    def fitted_error(self, candidate: Candidate) -> float:
        """The rms error on the rows that each fold was fitted to, on the mean fold."""
        pairs = zip(self._data.folds, candidate.by_fold, strict=True)
        errors = [(self._target - baseline(self._data.regressors))[fold.train].std() for fold, baseline in pairs]
        return float(np.mean(errors)) + self._floor

    def depth(self, shares: Sequence[float]) -> tuple[int, Array]:
        """The sections of memory that pay, and the logarithms of their held-out and fitted errors. Ever more are
        tried, until two steps in a row have gained nothing on a model that is of some use.

        They must help on the fitted rows too: where folds extrapolate, held-out errors alone can fall by luck.
        """
        chosen, least, idle = 0, np.full(2, np.inf), 0
        for depth in self._data.depths:
            found = self.candidates(shares, depth)
            held_out = loss(self.errors(*(candidate.held_out for candidate in found))).min()
            own = np.array([held_out, np.log(self.fitted_error(found[-1]))])
            if (own < least - MEMORY_GAIN).all():
                chosen, least, idle = depth, own, 0
            elif (idle := idle + 1) >= 2 and least[1] < np.log(self._target.std() / 2 + self._floor):
                break
        return chosen, least

    def refit(self, share: float, depth: int, members: int = 2) -> Baseline:
        """That kind of baseline on all rows."""
        linear = self._linear_maps(depth)[-1]
        if not share:
            return linear

        def fit(member: int) -> Baseline:
            return self.whole.network(linear, depth, 2 * self._steps, [self._seed, 100 + member])

        return mean_of([linear, *self._mapper(fit, range(members))], [1 - share, *[share / members] * members])
