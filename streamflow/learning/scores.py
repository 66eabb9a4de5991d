"""How far estimates are from the truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.engine import StreamflowError


@dataclass(frozen=True)
class Scores:
    """How good an estimate is. The errors are relative to those of always guessing the mean, so 100 % is no better.

    Attributes:
        rae: The relative absolute error, in %: the mean of |error| over that of |truth - its mean|.
        rrse: The root relative squared error, in %: the rms error over the truth's standard deviation.
        rwce: The relative worst-case error, in %: the largest |error| over the largest |truth - its mean|.
        samples: How many were scored. Those where the truth or the estimate is not finite are left out.
        coverage: The percentage of them inside their bounds. Default: NaN, with no bounds.
        half_width: The bounds' mean half-width, in the truth's unit. Default: NaN.
        trusted: The percentage that is trusted. Default: NaN, with no flag.
        trusted_coverage: The coverage among those, in %. Default: NaN.
    """

    rae: float
    rrse: float
    rwce: float
    samples: int
    coverage: float = float("nan")
    half_width: float = float("nan")
    trusted: float = float("nan")
    trusted_coverage: float = float("nan")


class ScoreTally:
    """Adds up the scores block by block, in bounded memory.

    RAE needs each true value's distance from their final mean. Past `most` samples, that one sum is taken from a
    random share of them; the other scores stay exact.
    """

    def __init__(self, most: float = np.inf) -> None:
        self._most, self._share, self._random = most, 1.0, np.random.default_rng(0)
        self._samples, self._mean, self._squares, self._range = 0, 0.0, 0.0, (np.inf, -np.inf)
        self._errors, self._bounds, self._kept, self._size = np.zeros(3), np.zeros(4), [np.empty(0)], 0

    def add(self, truth: Array, estimate: Array, lower: Array, upper: Array, trusted: Array) -> None:
        usable = np.isfinite(truth) & np.isfinite(estimate)
        x, low, high = truth[usable], lower[usable], upper[usable]
        if not len(x):
            return
        norms, size = self._errors, np.abs(x - estimate[usable])
        norms[:] = norms[0] + size.sum(), norms[1] + size @ size, size.max(initial=norms[2])
        inside, flags = (low <= x) & (x <= high), trusted[usable]
        self._bounds += inside.sum(), (high - low).sum() / 2, flags.sum(), flags @ inside
        shift, total = x.mean() - self._mean, self._samples + len(x)
        self._squares += len(x) * (x.var() + shift**2 * self._samples / total)
        self._mean, self._samples = self._mean + shift * len(x) / total, total
        self._range = x.min(initial=self._range[0]), x.max(initial=self._range[1])
        self._keep(x)

    def _keep(self, x: Array) -> None:
        self._kept.append(x if self._share == 1 else x[self._random.random(len(x)) < self._share])
        self._size += len(self._kept[-1])
        if self._size > self._most or len(self._kept) > 1000:
            kept = np.concatenate(self._kept)
            if self._size > self._most:
                kept, self._share = kept[self._random.random(len(kept)) < 0.5], self._share / 2
            self._kept, self._size = [kept], len(kept)

    @property
    def rms(self) -> float:
        """The error's, in the truth's unit."""
        return float(np.sqrt(self._errors[1] / (self._samples or np.nan)))

    def scores(self) -> Scores:
        distances = np.abs(np.concatenate(self._kept) - self._mean).sum() * self._samples / max(self._size, 1)
        low, high = self._range
        spread = np.array([distances, self._squares, max(high - self._mean, self._mean - low)]) * (high > low or np.nan)
        rae, squares, rwce = self._errors / spread
        inside, half, trusted, both = (100 * self._bounds / (self._samples or np.nan)).tolist()
        coverage, held = (inside, 100 * both / (trusted or np.nan)) if np.isfinite(half) else (np.nan, np.nan)
        rae, rrse, rwce = (float(100 * ratio) for ratio in (rae, np.sqrt(squares), rwce))
        return Scores(rae, rrse, rwce, self._samples, coverage, half / 100, trusted, held)


def score(
    truth: ArrayLike,
    estimate: ArrayLike,
    lower: ArrayLike = np.nan,
    upper: ArrayLike = np.nan,
    trusted: ArrayLike = np.nan,
) -> Scores:
    """Compare an estimate with the truth.

    Args:
        truth: A value for each sample.
        estimate: The same, in the same unit.
        lower: The lower bounds. Default: none.
        upper: The upper bounds. Default: none.
        trusted: The flag for each sample. Default: none.
    """
    x, guess = np.asarray(truth, float), np.asarray(estimate, float)
    if x.shape != guess.shape or x.ndim != 1:
        raise StreamflowError(f"truth and estimate must be equally long, not of shapes {x.shape} and {guess.shape}")
    tally = ScoreTally()
    tally.add(x, guess, *(np.broadcast_to(np.asarray(bound, float), x.shape) for bound in (lower, upper, trusted)))
    return tally.scores()
