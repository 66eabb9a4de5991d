"""The non-causal moving average."""

import math
from collections.abc import Sequence

import numpy as np

from streamflow.arrays import Array, frozen
from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.checks import positive
from streamflow.kernels.signals.averaging import mean_over_time, sliding_mean
from streamflow.signals.centred import Centred, chosen_floats

MOST_WINDOW = 1 << 26


def window_weights(window: float, rate: float) -> tuple[int, float]:
    """Whole samples on each side of the centre, and the weight of the next one. A sample stands for one step."""
    if window * rate > MOST_WINDOW:
        raise StreamflowError(
            f"a window of {window:g} s at {rate:g} Sa/s is over the limit of {MOST_WINDOW:,} samples: resample first"
        )
    side = max(0.0, round((window * rate - 1) / 2, 9))
    return math.floor(side), side % 1


class Average(Centred):
    """Replace each channel by its mean over t +- window/2: zero phase, with a look-ahead of half the window.

    Uneven samples are weighted by time. At the ends and at gaps the window shrinks on both sides, so the phase stays
    zero. Flags and vectors pass unchanged.

    Args:
        window: In seconds. One switching period removes the ripple.
        channels: Those to average. Default: all.
    """

    lost_rows = "line"

    def __init__(self, window: float, channels: Sequence[str] | None = None) -> None:
        self._window, self._channels = positive("window", window), channels

    def start(self, schema: Schema) -> Schema:
        self._names, self._rate = chosen_floats(schema, self._channels), schema.rate
        self.lookahead = self._window / 2
        if schema.rate:
            self._core, self._fringe = window_weights(self._window, schema.rate)
            self._reach = self._core + (self._fringe > 0)
            self.lookahead = self._reach / schema.rate
        self._input = schema
        self._forget()
        return schema

    def _ready(self, held: Block) -> int:
        if self._rate:
            return super()._ready(held)
        return int(np.searchsorted(held.time + self.lookahead, held.time[-1]))

    def _needed_from(self, held: Block, first: int) -> int:
        if self._rate:
            return super()._needed_from(held, first)
        return int(np.searchsorted(held.time, held.time[first] - self.lookahead)) - 2

    def _compute(self, held: Block, first: int, last: int) -> Block:
        def mean(x: Array) -> Array:
            if self._rate:
                return self._even_mean(x, first, last)
            return mean_over_time(held.time, x, first, last, self.lookahead)

        return held[first:last].add({name: frozen(mean(np.ascontiguousarray(held[name]))) for name in self._names})

    def _even_mean(self, x: Array, first: int, last: int) -> Array:
        out, reach = np.empty(last - first), self._reach
        a, b = max(first, reach), min(last, len(x) - reach)
        if a < b:
            inner = x[a - reach : b + reach]
            sliding_mean(inner, self._position + a - reach, self._core, self._fringe, out[a - first : b - first])
        if first < reach or last > len(x) - reach:
            middle = (len(x) + 1) // 2
            head = np.arange(first, min(last, reach, middle))
            tail = np.arange(max(first, len(x) - reach, middle), last)
            with np.errstate(invalid="ignore"):
                for rows, room, inward in ((head, head, x), (tail, len(x) - 1 - tail, x[::-1])):
                    out[rows - first] = np.cumsum(inward[: 2 * reach])[2 * room] / (2 * room + 1)
        return out
