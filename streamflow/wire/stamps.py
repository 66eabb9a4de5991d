"""A board's own time stamps, such as millis() or micros(), as steps in sample periods."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.signals.stamps import follow_stamps, new_state

TICKS_A_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}
# The last digit of seconds that were printed: Arduino gives two decimals unless told otherwise.
PRINTED_SECONDS = (1e-2, 1e-3, 1e-4, 0.0)


class Stamps:
    """The values in `column`, which wrap after `wrap` of `unit`. Time keeps to the grid of `rate` while they allow."""

    def __init__(self, column: int, unit: str, wrap: float, rate: float) -> None:
        self.column = column
        self._wrap, self._rate, self._tick = wrap, rate, rate / TICKS_A_SECOND[unit]
        self._resolutions = list(PRINTED_SECONDS) if unit == "s" else [1.0]  # those still possible, coarsest first
        self.modulus = wrap * self._tick
        """The periods after which the stamp wraps."""
        self._last: float | None = None
        self._state = new_state()
        # The steps so far, breaks apart: by the stamps, and in whole periods.
        self._periods = self._expected = 0.0

    def steps(self, stamps: Array, counted: Array) -> tuple[Array, Array]:
        """Each frame's step, and whether its stamp fell. `counted` is the step by the counter, or the damage seen."""
        first = stamps[0] - 1 / self._tick if self._last is None else self._last
        ticks, self._last = np.diff(stamps, prepend=first), stamps.item(-1)
        with np.errstate(over="ignore"):
            single = stamps.astype(np.float32)
        rounding = np.maximum(self._resolution(stamps), np.where(single == stamps, np.spacing(np.abs(single)), 0.0))
        fell = ticks < -rounding
        periods = np.minimum(np.where(fell, ticks % self._wrap, ticks) * self._tick, 2.0**40)
        steps = follow_stamps(periods, counted, rounding * self._tick, self._state)
        usual = periods < 10 + rounding * self._tick
        self._periods += float(periods[usual].sum())
        self._expected += float(np.rint(steps[usual]).sum())
        return steps, fell

    def _resolution(self, stamps: Array) -> Array:
        """For each stamp, the coarsest resolution that it and all before it allow."""
        resolution, start = np.full(len(stamps), self._resolutions[-1]), 0
        while len(self._resolutions) > 1:
            digit = self._resolutions[0]
            finer = np.flatnonzero(np.abs((stamps[start:] + digit / 2) % digit - digit / 2) > digit / 100)
            stop = start + int(finer[0]) if len(finer) else len(stamps)
            resolution[start:stop], start = digit, stop
            if not len(finer):
                break
            del self._resolutions[0]
        return resolution

    @property
    def wrong_rate(self) -> float | None:
        """The frames a second by the stamps, if that is not the rate given."""
        off = abs(self._periods - self._expected) > max(10, 1e-3 * self._expected) and self._periods > 0
        return self._rate * self._expected / self._periods if off else None
