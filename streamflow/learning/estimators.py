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
from streamflow.kernels.trust import FAMILIAR
from streamflow.learning.cones import HeldOut, combine
from streamflow.learning.head import Head
from streamflow.learning.memory import Memory, Recall, span
from streamflow.learning.monitor import CROSSED, FADED, Monitor
from streamflow.learning.physics import Filtered, Physics, movement, widened
from streamflow.learning.support import Support

PARTS = ("est", "lower", "upper", "trusted")
# With less of its network left than this, an estimate is not the one that the bounds were calibrated for.
LEAST_SHARE = 0.5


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

    def _estimate(self, number: int, regressors: Array) -> tuple[HeldOut, Array]:
        """One target's estimate and bounds, and the share of its network that has not faded."""
        head = self._heads[number]
        lower, upper = self._indexes[number].bounds(affine(regressors, head.cones.centre, head.cones.metric))
        base, share = head.baseline.with_share(regressors)
        return combine(base, lower, upper, head.cones.blend), share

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
        length = lags + (span(memory.poles) if memory else 0)
        self._monitor = Monitor(support, [channel.name for channel in inputs], lags, length, threads)
        self._recall = Recall(len(inputs), lags, memory)

    def reset(self) -> None:
        self._recall.forget()
        self._monitor.forget()

    def _fill(self, u: Array, y: Array) -> None:
        regressors = self._recall(u)
        found, culprit, widening = self._monitor(regressors)
        familiar = found == FAMILIAR
        for number in range(len(self._heads)):
            (estimate, lower, upper), share = self._estimate(number, regressors)
            wider = HeldOut(
                estimate, estimate + widening * (lower - estimate), estimate + widening * (upper - estimate)
            )
            self._write(y, number, wider, familiar & (share >= LEAST_SHARE))
            if not y[:, 4 * number + 3].all():
                own = np.where(share < LEAST_SHARE, FADED, np.where(lower > upper, CROSSED, FAMILIAR))
                found = np.where(found == FAMILIAR, own, found)
        if found.any():
            self._counts.update(self._monitor.causes(found, culprit))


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
        u[np.isinf(u)] = np.nan
        tracked = self._tracker(u)
        for number, reading in enumerate(self._physics.readings):
            filtered = Filtered.of(design, int(reading.output), tracked)
            residual, _ = self._estimate(number, movement(self._histories[number], design, u, filtered.estimate))
            familiar = filtered.trusted & (residual.lower <= residual.upper)
            self._write(y, number, widened(residual, reading, filtered, u), familiar)
        y[:, 4 * len(self._heads) :] = tracked[:, 3 * len(design.outputs) :][:, : len(design.tracked)]
        if self._unsettled:  # the filter's first estimates are little more than guesses
            y[: self._unsettled] = [0.0 if channel.dtype is bool else np.nan for channel in self.writes]
            self._unsettled = max(self._unsettled - len(y), 0)
