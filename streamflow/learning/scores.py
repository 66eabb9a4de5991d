"""How far estimates are from the truth."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from streamflow.engine import StreamflowError
from streamflow.engine.block import Array


@dataclass(frozen=True)
class Scores:
    """RAE, RRSE and RWCE are 100*|x - estimate|/|x - mean(x)| in the 1-, 2- and infinity-norm.

    `coverage` is the percentage of samples inside their bounds, and `half_width` the bounds' mean half-width.
    Samples where the truth or the estimate is not finite are left out; `samples` counts the rest.
    """

    rae: float
    rrse: float
    rwce: float
    samples: int
    coverage: float = float("nan")
    half_width: float = float("nan")


class Tally:
    """Adds up the scores block by block. The truth's own mean must be known first."""

    def __init__(self, mean: float) -> None:
        self._mean, self._samples = mean, 0
        self._errors, self._spread, self._bounds = np.zeros(3), np.zeros(3), np.zeros(2)

    def add(self, truth: Array, estimate: Array, lower: Array, upper: Array) -> None:
        usable = np.isfinite(truth) & np.isfinite(estimate)
        x, low, high = truth[usable], lower[usable], upper[usable]
        for norms, size in ((self._errors, np.abs(x - estimate[usable])), (self._spread, np.abs(x - self._mean))):
            norms[:] = norms[0] + size.sum(), norms[1] + size @ size, size.max(initial=norms[2])
        self._bounds += ((low <= x) & (x <= high)).sum(), (high - low).sum() / 2
        self._samples += len(x)

    def scores(self) -> Scores:
        rae, squares, rwce = np.divide(self._errors, self._spread, out=np.full(3, np.nan), where=self._spread > 0)
        inside, half = self._bounds / (self._samples or np.nan)
        coverage = 100 * inside if np.isfinite(half) else np.nan
        rae, rrse, rwce = (float(100 * ratio) for ratio in (rae, np.sqrt(squares), rwce))
        return Scores(rae, rrse, rwce, self._samples, float(coverage), float(half))


def score(truth: ArrayLike, estimate: ArrayLike, lower: ArrayLike = np.nan, upper: ArrayLike = np.nan) -> Scores:
    x, guess = np.asarray(truth, float), np.asarray(estimate, float)
    if x.shape != guess.shape or x.ndim != 1:
        raise StreamflowError(f"truth and estimate must be equally long, not of shapes {x.shape} and {guess.shape}")
    usable = np.isfinite(x) & np.isfinite(guess)
    tally = Tally(float(x[usable].mean()) if usable.any() else 0.0)
    tally.add(x, guess, *(np.broadcast_to(np.asarray(bound, float), x.shape) for bound in (lower, upper)))
    return tally.scores()
