"""What one browser tab sees of a live stream: its span, its trigger, and the samples that a pause holds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Block
from streamflow.sinks.page import packed
from streamflow.sinks.panels import MinMax, Panel

COLUMNS = 1200
# Noise must not trigger: a signal has to come from this share of its swing beyond the level.
HYSTERESIS = 0.1


@dataclass(frozen=True)
class ScopeSettings:
    """As the page sends them. `start` and `stop` are seconds from the trigger, or else from the newest sample.
    `arming` goes up whenever the page wants a new trigger."""

    start: float
    stop: float
    paused: bool = False
    arming: int = 0
    channel: str = ""
    level: float = 0.0
    rising: bool = True
    once: bool = False


def crossings(time: Array, values: Array, level: float, rising: bool, longest_step: float) -> Array:
    """The instants at which a signal passes the level, on the line between two samples."""
    excess = (values - level) if rising else (level - values)
    excess = np.where(np.isfinite(excess), excess, np.nan)
    margin = HYSTERESIS * np.fmax.reduce(-excess, initial=0.0)
    sure = np.flatnonzero((excess >= 0) | (excess < -margin))
    after = sure[1:][np.diff((excess[sure] >= 0).astype(int)) > 0]
    after = after[(time[after] - time[after - 1] <= longest_step) & (excess[after - 1] < 0)]
    share = excess[after] / (excess[after] - excess[after - 1])
    return time[after] - share * (time[after] - time[after - 1])


def _means(block: Block, name: str, longest_step: float) -> list[float | None]:
    """The mean and the rms over time."""
    x, steps = np.asarray(block[name], float), np.diff(block.time)
    with np.errstate(all="ignore"):
        used = np.isfinite(x[1:] + x[:-1]) & (steps <= longest_step)
        mean, square = ((y[1:] + y[:-1])[used] @ steps[used] / (2 * steps[used].sum()) for y in (x, x * x))
    return [float(y) if math.isfinite(y) else None for y in (mean, np.sqrt(square))]


def _between(block: Block, start: float, stop: float, margin: int = 0) -> Block:
    first, last = np.searchsorted(block.time, start), np.searchsorted(block.time, stop, "right")
    return block[max(0, int(first) - margin) : int(last) + margin]


class Scope:
    """`recent(seconds)` gives at least that much of the stream's end, where it is still held, or None."""

    def __init__(
        self, panels: Sequence[Panel], longest_step: float, recent: Callable[[float], Block | None], span: float
    ) -> None:
        self._panels, self._longest_step, self._recent = panels, longest_step, recent
        self.settings = ScopeSettings(-span, 0.0)
        self._shown: Block | None = None
        self._zero = 0.0  # the time from which the page counts
        self._searched = -math.inf  # no crossing up to this time is new
        self._arming, self._triggered, self._held = 0, False, False
        self._answered: ScopeSettings | None = None

    @property
    def caught(self) -> int | None:
        """The arming whose single trigger has come."""
        return self._arming if self._triggered and self.settings.once else None

    @property
    def state(self) -> str:
        if self.settings.paused or self.caught is not None:
            return "paused"
        return "running" if not self.settings.channel else "triggered" if self._triggered else "waiting for the trigger"

    def frame(self) -> dict[str, Any] | None:
        """The samples for the page, or None if it has them already."""
        settings = self.settings
        if settings.arming != self._arming:
            self._arming, self._triggered, self._held = settings.arming, False, False
            newest = self._recent(0.0)
            self._searched = newest.time[-1] if newest and settings.once else -math.inf
        fresh = self._hold() if self.state == "paused" else self._advance()
        if self._shown is None or not (fresh or settings != self._answered):
            return None
        self._answered, width = settings, settings.stop - settings.start
        start, stop = self._zero + settings.start, self._zero + settings.stop
        spare = width if self._held else 0.0  # so that a pan has something to show at once
        envelope = MinMax(self._panels, self._longest_step, 3 * COLUMNS if spare else COLUMNS)
        envelope.add(_between(self._shown, start - spare, stop + spare, margin=1))
        seen = _between(self._shown, start, stop)
        means = [[name, _means(seen, name, self._longest_step)] for panel in self._panels for name, _ in panel.lines]
        return packed(envelope, self._zero) | {"means": means}

    def _hold(self) -> bool:
        """Keep all that the buffer has, if what is on the screen is still within it."""
        if self._held or not (everything := self._recent(math.inf)):
            return False
        if self._shown is None:
            self._zero = float(everything.time[-1])
        if self._shown is None or everything.time[0] <= max(self._shown.time[0], self._zero + self.settings.start):
            self._shown = everything
        self._held = True
        return True

    def _advance(self) -> bool:
        settings, self._held = self.settings, False
        if not (newest := self._recent(0.0)):
            return False
        now, after = float(newest.time[-1]), max(settings.stop, 0.0)
        reach = after - min(settings.start, 0.0)
        unsearched = now - self._searched if math.isfinite(self._searched) else reach
        block = self._recent(reach + (max(unsearched, reach) if settings.channel else 0.0))
        assert block is not None
        if settings.channel:
            values = np.asarray(block[settings.channel], float)
            found = crossings(block.time, values, settings.level, settings.rising, self._longest_step)
            found = found[(found > self._searched) & (found <= now - after)]  # the rest of its picture has come
            self._searched = max(self._searched, now - after)
            if len(found):
                self._shown, self._zero, self._triggered = block, float(found[0 if settings.once else -1]), True
                if block.time[0] > self._zero + settings.start:  # its picture begins before what was searched
                    self._shown = self._recent(now - self._zero + reach)
            if self._triggered:
                return len(found) > 0
        self._shown, self._zero = block, now - after
        return True
