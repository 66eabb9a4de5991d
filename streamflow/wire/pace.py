"""How a board's frames keep step with this computer's clock.

A frame arrives some time after it was taken, never before. So the frames that arrive earliest for their number show
the board's clock best, and a backlog or a burst, which only ever delays frames, does not disturb it.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

# The promptest frame of each such stretch of seconds is remembered; the last few stretches tell the present.
STRETCH, RECENT = 0.25, 8
MOST_MARKS = 128
# A clock is called off once watched for this long, if wrong by this share and by the lesser of these seconds, or by
# any share and the greater. A crystal is within 1e-4.
WATCH, SHARE, LEAST_DRIFT, MOST_DRIFT = 5.0, 3e-4, 0.015, 0.5


class Mark(NamedTuple):
    """A frame's number, and when it arrived in seconds."""

    number: float
    when: float


class Interval(NamedTuple):
    first: Mark
    promptest: Mark


class Pace:
    def __init__(self, rate: float) -> None:
        self._nominal = 1 / rate
        self.period = self._nominal
        """Seconds between frames: as measured, if that is sure and near the rate given."""
        self.wrong_rate: float | None = None
        """The frames a second that really come, if that is surely not the rate given."""
        self._recent: deque[Interval] = deque(maxlen=RECENT)
        self._marks: list[Mark] = []
        self._stretches, self._stride = 0, 1
        self._last = Mark(0.0, 0.0)

    def see(self, mark: Mark) -> None:
        self._last = mark
        if not self._recent or mark.when - self._recent[-1].first.when > STRETCH:
            self._keep()
            self._recent.append(Interval(mark, mark))
        elif mark.when < self._projected(self._recent[-1].promptest, mark.number):
            self._recent[-1] = Interval(self._recent[-1].first, mark)

    def taken(self, number: float) -> float:
        """When a recent frame would have arrived with the least delay."""
        return min(self._projected(stretch.promptest, number) for stretch in self._recent)

    @property
    def real_time(self) -> bool:
        """Whether frames have lately come no faster than a board takes them, unlike a replay."""
        first, last = self._recent[0].first, self._last
        return last.when - first.when > max(0.04, 0.8 * (last.number - first.number) * self.period)

    def _projected(self, mark: Mark, number: float) -> float:
        return mark.when + (number - mark.number) * self.period

    def _keep(self) -> None:
        self._stretches += 1
        if not self._recent or self._stretches % self._stride:
            return
        self._marks.append(self._recent[-1].promptest)
        if len(self._marks) > MOST_MARKS:
            self._marks, self._stride = self._marks[::2], 2 * self._stride
        if len(self._marks) >= RECENT:
            self._measure()

    def _measure(self) -> None:
        """Slopes over a quarter of the run each: one step in the delay spoils too few of them to pass for drift."""
        numbers, when = np.array(self._marks).T
        apart = len(when) // 4
        periods = np.sort((when[apart:] - when[:-apart]) / (numbers[apart:] - numbers[:-apart]))
        low, period, high = (float(periods[len(periods) * quarter // 4]) for quarter in (1, 2, 3))
        span, share = when[-1] - when[0], abs(period / self._nominal - 1)
        # A backlog that drains slowly looks like a fast clock, but over the whole run it gains nothing.
        delay = when - numbers * self._nominal
        gained = (delay[-apart:].min() - delay[:apart].min()) / (numbers[-apart] - numbers[0])
        sure = not low <= self._nominal <= high and gained / (period - self._nominal) > 0.5
        self.period = period if sure and share < 0.1 and span > WATCH / 2 else self._nominal
        off = sure and span > WATCH and share * span > (LEAST_DRIFT if share > SHARE else MOST_DRIFT)
        self.wrong_rate = 1 / period if off else None
