"""Resampling at any ratio."""

import math

import numpy as np

from streamflow.arrays import Array, frozen
from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.block import assemble
from streamflow.engine.checks import positive
from streamflow.engine.interpolation import interpolate, locate
from streamflow.engine.nodes import advise
from streamflow.kernels.signals.averaging import mean_at
from streamflow.signals.average import Average, window_weights
from streamflow.signals.centred import Centred

MOST_AT_ONCE = 1 << 25


class Resample(Centred):
    """Interpolate linearly at the times k/rate. Each is computed from its own k, so they never drift.

    It does not filter, so average before going down in rate. A flag is true where both of its neighbours are.

    Args:
        rate: The new samples a second.
        average: A window in seconds. The result is that of `Average(window) | Resample(rate)`, but much quicker, as
            only the means that are kept are computed. Default: no averaging.
    """

    lost_rows = "line"

    def __init__(self, rate: float, average: float | None = None) -> None:
        self._rate = positive("rate", rate)
        self._window = None if average is None else positive("average", average)

    def start(self, schema: Schema) -> Schema:
        if schema.rate and self._rate > MOST_AT_ONCE * schema.rate:
            raise StreamflowError(
                f"from {schema.rate:g} to {self._rate:g} Sa/s is over the limit of {MOST_AT_ONCE:,} samples for one"
            )
        self._first_pass: Average | None = None
        self._core, self._fringe, self.lookahead = 0, 0.0, 0.0
        if self._window and schema.rate:
            self._core, self._fringe = window_weights(self._window, schema.rate)
        elif self._window:
            self._first_pass = Average(self._window)
            self._first_pass.start(schema)
            self.lookahead = self._first_pass.lookahead
        self._reach = self._core + (self._fringe > 0)
        if schema.rate:
            self.lookahead = (self._reach + 1) / schema.rate
        self._tolerance = 1e-6 / max(self._rate, schema.rate or 1e3 * self._rate)
        self._input = schema
        self._forget()
        return schema.with_rate(self._rate)

    def _forget(self) -> None:
        super()._forget()
        self._next: int | None = None

    def _needed_from(self, held: Block, first: int) -> int:
        return first - 1 - self._reach

    def process(self, block: Block) -> Block | None:
        averaged = self._first_pass.process(block) if self._first_pass else block
        return super().process(averaged) if averaged else None

    def flush(self) -> Block | None:
        averaged = self._first_pass.flush() if self._first_pass else None
        parts = [part for part in (super().process(averaged) if averaged else None, super().flush()) if part]
        return Block.concat(parts) if parts else None

    def _compute(self, held: Block, first: int, last: int) -> Block | None:
        stamps = held.time[:last]
        if self._next is None:
            self._next = math.ceil((stamps[0] - self._tolerance) * self._rate)
        stop = math.floor((stamps[-1] + self._tolerance) * self._rate) + 1
        if stop - self._next > MOST_AT_ONCE:
            raise StreamflowError(f"{stop - self._next:,} samples at once is too many: is the time in seconds?")
        if stop <= self._next:
            return None
        time = np.arange(self._next, stop) / self._rate
        self._next = stop
        before, after, share = locate(stamps, time, self._tolerance)
        exact = not share.any()

        def values(x: Array) -> Array:
            if not self._reach or x.ndim > 1 or x.dtype.kind == "b":
                return x[before] if exact else interpolate(x, before, after, share)
            wanted = before if exact else np.concatenate([before, after])
            means, rows = mean_at(np.ascontiguousarray(x), wanted, self._core, self._fringe), np.arange(len(time))
            return means if exact else interpolate(means, rows, rows + len(time), share)

        columns = {name: frozen(values(x)) for name, x in held.columns.items()}
        for name, made in columns.items():
            if made.dtype.kind == "f" and made.ndim == 1 and np.isnan(made).any():
                self._watch_for_lone_readings(name, held[name][:last], before[~np.isnan(made)])
        return assemble(frozen(time), columns)

    def _watch_for_lone_readings(self, name: str, x: Array, kept: Array) -> None:
        """A reading with NaN on both sides is lost unless a new sample falls right on it."""
        lone = np.flatnonzero(~np.isnan(x[1:-1]) & np.isnan(x[:-2]) & np.isnan(x[2:])) + 1
        advice = f'{name} has single readings between NaN, which resampling drops: join it afterwards, with how="once"'
        if not np.isin(lone, kept).all():
            advise(self, advice)
