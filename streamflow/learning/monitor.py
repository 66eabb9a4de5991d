"""Applying a model's `Support` to a stream, and saying in words which test fails."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamflow.engine.block import Array
from streamflow.kernels import trust
from streamflow.kernels.regression import affine
from streamflow.learning.support import Support, nearest

# The verdicts that follow the kernel's are about one target's estimate.
FADED, CROSSED = trust.FILLING + 1, trust.FILLING + 2
CAUSES = {
    trust.OUT_OF_RANGE: "{} is out of its trained range",
    trust.DRIFT: "{} has drifted from its prediction",
    trust.JUMP: "{} jumped from its prediction",
    trust.FAR: "no training sample is near",
    trust.FILLING: "the memory is filling",
    FADED: "the network is outside its data",
    CROSSED: "the bounds cross",
}


def limits_of(support: Support, lags: int, memory: int) -> trust.Limits:
    low, high, (jump, shift, size) = support.low[::lags].copy(), support.high[::lags].copy(), support.limits
    means = support.memory, support.slow_memory
    return trust.Limits(low, high, support.radius, support.watched // lags, jump, shift, size, *means, memory - lags)


class Monitor:
    """For a model with these `inputs`, a window of `lags`, and a `memory` of so many samples in all."""

    def __init__(self, support: Support, inputs: Sequence[str], lags: int, memory: int, threads: int | None) -> None:
        self._support, self._inputs, self._index = support, inputs, nearest(support.points, threads)
        self._limits = limits_of(support, lags, memory)
        self._means, self._age = np.zeros(len(support.watched), trust.MEANS), np.zeros(1, np.int64)
        self._predictors = [predictor.narrowed() for predictor in support.predictors]

    def forget(self) -> None:
        self._means[:] = self._age[:] = 0

    def __call__(self, regressors: Array) -> tuple[Array, Array, Array]:
        """Each row's verdict, the input at fault, and the factor by which to widen its bounds.

        A small change of the plant moves the truth before any test is sure of it, so the bounds grow with the strain.
        """
        support = self._support
        windows = np.ascontiguousarray(regressors[:, : len(support.low)])
        errors = np.empty((len(windows), len(support.predictors)))
        for c, (columns, predictor) in enumerate(self._predictors):
            seen = windows if columns is None else windows.take(columns, axis=1)
            errors[:, c] = (windows[:, support.watched[c]] - predictor(seen)) / support.usual[c]
        distances = self._index.bounds(affine(windows, support.centre, support.axes))[1]
        found, culprit, strain = trust.judge(self._limits, self._means, self._age, windows, distances, errors)
        return found, culprit, 1 + support.widening * strain**2

    def causes(self, found: Array, culprit: Array) -> Counter[str]:
        """How many rows each test has flagged."""
        counted, causes = np.bincount(found * len(self._inputs) + culprit), Counter[str]()
        for code in np.flatnonzero(counted).tolist():
            verdict, c = divmod(code, len(self._inputs))
            if verdict in CAUSES:
                causes[f"untrusted as {CAUSES[verdict].format(self._inputs[c])}"] += int(counted[code])
        return causes
