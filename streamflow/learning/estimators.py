"""A model at work on consecutive rows of numbers."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from streamflow.circuits.tracker import Tracker
from streamflow.engine import Channel
from streamflow.engine.block import Array
from streamflow.kernels import BoundsIndex
from streamflow.kernels.regression import affine
from streamflow.kernels.tracking import SETTLING
from streamflow.learning.cones import HeldOut, combine
from streamflow.learning.head import Head
from streamflow.learning.memory import Memory, Recall
from streamflow.learning.physics import Filtered, Physics, movement, widened
from streamflow.learning.support import Monitor, Support

PARTS = ("est", "lower", "upper", "trusted")


class Estimator:
    """Fills a row of `writes` for each row of the model's inputs, and adds what happens to `counts`."""

    def __init__(self, heads: Sequence[Head], counts: Counter[str], backend: str, threads: int | None) -> None:
        self._heads, self._counts = heads, counts
        self._indexes = [
            BoundsIndex(c.points, c.values, gamma=c.gamma, epsilon=c.epsilon, threads=threads, backend=backend)
            for c in (head.cones for head in heads)
        ]
        self.writes = [
            Channel(f"{t.name}_{part}", dtype=bool) if part == "trusted" else Channel(f"{t.name}_{part}", t.unit)
            for t in (head.target for head in heads)
            for part in PARTS
        ]

    def reset(self) -> None:
        raise NotImplementedError

    def _fill(self, u: Array, y: Array) -> None:
        raise NotImplementedError

    def step(self, u: Array, y: Array) -> None:
        self._fill(u, y)
        if doubted := len(y) - int(y[:, 3 : 4 * len(self._heads) : 4].all(axis=1).sum()):
            missing = int(np.isnan(y[:, 0]).sum())
            self._counts.update({"no estimate": missing, "untrusted": doubted - missing})

    def _estimate(self, number: int, regressors: Array) -> HeldOut:
        head = self._heads[number]
        lower, upper = self._indexes[number].bounds(affine(regressors, head.cones.centre, head.cones.metric))
        return combine(head.baseline(regressors), lower, upper, head.cones.blend)

    @staticmethod
    def _write(y: Array, number: int, found: HeldOut, familiar: Array) -> None:
        for column, values in enumerate((found.estimate, found.lower, found.upper), 4 * number):
            y[:, column] = values
        y[:, 4 * number + 3] = familiar & (found.lower <= found.upper)


class Learned(Estimator):
    def __init__(
        self,
        heads: Sequence[Head],
        support: Support,
        inputs: Sequence[Channel],
        lags: int,
        memory: Memory | None,
        counts: Counter[str],
        backend: str,
        threads: int | None,
    ) -> None:
        super().__init__(heads, counts, backend, threads)
        self._monitor, self._recall = Monitor(support, threads), Recall(len(inputs), lags, memory)
        self._width = len(support.low)

    def reset(self) -> None:
        self._recall.forget()
        self._monitor.forget()

    def _fill(self, u: Array, y: Array) -> None:
        regressors = self._recall(u)
        familiar = self._monitor(np.ascontiguousarray(regressors[:, : self._width]))
        for number in range(len(self._heads)):
            self._write(y, number, self._estimate(number, regressors), familiar)


class OnCircuit(Estimator):
    """The circuit's filter, and the direct filter on what that leaves."""

    def __init__(
        self,
        heads: Sequence[Head],
        physics: Physics,
        lags: int,
        counts: Counter[str],
        backend: str,
        threads: int | None,
    ) -> None:
        super().__init__(heads, counts, backend, threads)
        self._physics, self._tracker = physics, Tracker(physics.design, counts)
        self._histories = np.empty((len(heads), 2, lags + 1))
        self.writes += [Channel(f"{value.name}_est", value.unit) for value in physics.design.tracked]

    def reset(self) -> None:
        self._histories[:] = np.nan
        self._tracker.reset()
        self._unsettled = SETTLING - 1

    def _fill(self, u: Array, y: Array) -> None:
        design, u = self._physics.design, u.take(self._physics.reads, axis=1)
        tracked = self._tracker(u)
        for number, reading in enumerate(self._physics.readings):
            filtered = Filtered.of(design, int(reading.output), tracked)
            residual = self._estimate(number, movement(self._histories[number], design, u, filtered.estimate))
            familiar = filtered.trusted & (residual.lower <= residual.upper)
            self._write(y, number, widened(residual, reading, filtered, u), familiar)
        y[:, 4 * len(self._heads) :] = tracked[:, 3 * len(design.outputs) :][:, : len(design.tracked)]
        if self._unsettled:  # the filter's first estimates are little more than guesses
            y[: self._unsettled] = [0.0 if channel.dtype is bool else np.nan for channel in self.writes]
            self._unsettled = max(self._unsettled - len(y), 0)
