"""Estimates that later measurements have a say in too."""

from collections import Counter

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Block, Operator, Schema, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.checks import positive
from streamflow.kernels.filters.smoothing import smooth
from streamflow.operators.estimators.kalman import ExtendedKalmanFilter

MOST_BYTES = 2 << 30


class Smoother(Operator):
    """Run a Kalman filter, and smooth its `x_est` and `x_std` with what follows (Rauch, Tung and Striebel).

    The innovations stay the filter's. With even stamps, it smooths across the gaps that the filter predicts across.

    Args:
        kalman: A `KalmanFilter`, `ExtendedKalmanFilter` or `UnscentedKalmanFilter`.
        lag: The seconds that each estimate waits for and sees ahead. Default: the whole capture, which is then held
            in memory.
    """

    lost_rows = "nan"

    def __init__(self, kalman: ExtendedKalmanFilter, lag: float | None = None) -> None:
        if not isinstance(kalman, ExtendedKalmanFilter):
            raise StreamflowError(f"Smoother takes a Kalman filter, not a {type(kalman).__name__}")
        self._kalman, self._lag = kalman, None if lag is None else positive("lag", lag)
        self._bridging = kalman._bridging

    @property
    def counts(self) -> Counter[str]:  # type: ignore[override]
        return self._kalman.counts

    def start(self, schema: Schema) -> Schema:
        self._held: list[tuple[Block, Array]] = []
        self._count, self._rows, self.lookahead = 0, np.iinfo(np.int32).max, np.inf
        if self._lag is not None:
            rate = schema.require_rate()
            self._rows = min(max(1, round(self._lag * rate)), self._rows)
            self.lookahead = self._rows / rate
        return self._kalman.start(schema)

    def warm(self) -> None:
        self._kalman.warm()
        smooth(np.empty((0, 4, 1, 1)), np.empty((0, 3)), 1, 0)

    def process(self, block: Block) -> Block | None:
        if not block:
            return None
        self._held.append(self._kalman._process_with_records(block))
        self._count += len(block)
        if self._count * self._held[0][1][0].nbytes > MOST_BYTES:
            raise StreamflowError(f"smoothing {self._count:,} samples at once takes over 2 GB: give a shorter lag")
        return self._release(self._count - self._rows)

    def _release(self, count: int) -> Block | None:
        if count <= 0:
            return None
        blocks, parts = zip(*self._held, strict=True)
        held, records, names = Block.concat(blocks), np.concatenate(parts), [c.name for c in self._kalman.writes]
        smoothed = smooth(records, stack(held, names), self._rows, count)
        self._held, self._count = [(held[count:], records[count:])] * (count < len(held)), len(held) - count
        return held[:count].add(dict(zip(names, smoothed.T, strict=True)))

    def _release_all(self) -> Block | None:
        return self._release(self._count)

    def flush(self) -> Block | None:
        self._kalman.flush()
        return self._release_all()
