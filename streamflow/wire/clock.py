"""The time of each frame of a live source, from its counter and its arrival together.

The counter is exact but wraps and restarts; arrival is never ambiguous but may be late. Where the two disagree, frames
are held for a moment: a backlog catches up, while after a real break the frames stay late. Nothing here reads a clock.
"""

from collections import Counter
from typing import NamedTuple, Self

import numpy as np

from streamflow.arrays import Array
from streamflow.engine.schema import GAP_STEPS
from streamflow.wire.pace import Mark, Pace

# All in seconds. The delay that USB and the scheduler usually add, and the least that arrival can resolve.
LATENCY, RESOLUTION = 0.04, 0.01
# How far the counter may be from the arrival times and still be believed, and the share of a break added to that.
TOLERANCE, DRIFT = 0.1, 0.02
# Frames in doubt are held for this long, and while a backlog is catching up for at most that long.
HOLD, LONGEST_HOLD = 0.25, 10.0
# With no sign of loss, a silence is a gap from this length; or from that one, if frames then come at no steady pace.
PAUSE, LONG_PAUSE = 0.25, 3.0
# In a replay, a counter that falls has wrapped only if no more than this was lost.
LONGEST_LOSS = 60.0


class Arrivals(NamedTuple):
    """Frames as they came, with one entry a frame in each array."""

    values: Array
    steps: Array
    """Sample periods since the frame before: the fewest that its counter, stamp or the damage seen allow."""
    fell: Array
    """Whether the counter or stamp is below the one before."""
    announced: Array
    """Whether a message came before it."""
    broken: Array
    """Whether bytes may be missing before it, as when the port was reopened."""
    since: Array
    when: Array
    """It reached this computer between `since` and `when`, in seconds. They are far apart if nobody was reading."""

    def part(self, rows: slice) -> Self:
        return type(self)(*(column[rows] for column in self))


class Sequel(NamedTuple):
    """What the frames from a doubtful one onwards show."""

    taken: float
    """When the doubtful frame would have arrived with the least delay."""
    steady: bool
    """They come at the board's pace."""
    cut: bool
    """Another break follows within the same backlog, so that `taken` is only an upper bound."""
    settled: bool
    """Waiting would show no more."""


class Doubt(NamedTuple):
    """The step to a doubtful frame in periods: by the frame itself, and by the arrivals, give or take `slack`."""

    step: float
    least: float
    likely: float
    most: float
    slack: float
    silence: float
    """The seconds for which the port was seen empty before it, beyond the usual."""
    fell: bool
    announced: bool


class FrameClock:
    """Numbers frames in sample periods from the first, so that each one lost leaves a hole.

    `modulus` is the periods after which the counter or stamp wraps, or 0 if there is none.
    """

    def __init__(self, counts: Counter[str], rate: float, modulus: float) -> None:
        self._counts, self._rate, self._modulus = counts, rate, modulus
        self.pace = Pace(rate)
        self.origin: float | None = None
        """When the first frame was taken, on the clock of the arrivals."""
        self._held: Arrivals | None = None
        # Of the last frame that was numbered.
        self._number, self._since, self._when = -1.0, 0.0, 0.0

    def number(self, new: Arrivals, now: float) -> tuple[Array, Array]:
        """The numbers and values of the frames whose time is settled. All that came before `now` has been given."""
        frames = new if self._held is None else Arrivals(*map(np.concatenate, zip(self._held, new, strict=True)))
        self._held, count = None, len(frames.steps)
        if not count:
            return frames.steps, frames.values
        if self.origin is None:
            self._begin(frames)
        # The usual read, of a few frames in sequence and on time, is worth a short cut.
        prompt = frames.when.item(-1) - self._since <= LATENCY
        if prompt and frames.steps.tolist().count(1.0) == count and True not in frames.broken.tolist():
            return self._advance(frames.steps, frames.since, frames.when), frames.values
        jumps, doubts = self._doubts(frames)
        steps, numbers, done = frames.steps.copy(), np.empty(count), 0
        for at in [*doubts.tolist(), count]:
            if at > done:
                numbers[done:at] = self._advance(steps[done:at], frames.since[done:at], frames.when[done:at])
            done = at
            if at < count:
                following = np.searchsorted(jumps, at, "right")
                step = self._decide(frames, at, int(jumps[following]) if following < len(jumps) else count, now)
                if step is None:
                    self._held = frames.part(slice(at, None))
                    break
                steps[at] = step
        fresh = steps[:done] > 0
        self._counts["repeated frames"] += done - int(fresh.sum())
        self._counts["lost frames"] += int(np.maximum(np.rint(steps[:done]) - 1, 0).sum())
        return numbers[:done][fresh], frames.values[:done][fresh]

    def _begin(self, frames: Arrivals) -> None:
        frames.steps[0], frames.broken[0] = 1, False
        self._since = self._when = frames.when[0]
        together = np.logical_and.accumulate((frames.since <= frames.since[0]) & (frames.steps <= 1 + self._rate))
        together[0] = True
        self.origin = float((frames.when - (np.cumsum(frames.steps) - 1) / self._rate)[together].min())

    def _advance(self, steps: Array, since: Array, when: Array) -> Array:
        numbers: Array = self._number + steps.cumsum()
        frames = zip(numbers.tolist(), when.tolist(), steps.tolist(), strict=True)
        for arrival, number in {arrival: number for number, arrival, step in frames if step > 0}.items():
            self.pace.see(Mark(number, arrival))  # the last frame of each read
        self._number, self._since, self._when = numbers.item(-1), since.item(-1), when.item(-1)
        return numbers

    @property
    def _unseen(self) -> float:
        """The seconds of lateness that could hide a wrap."""
        return min(LATENCY, max(RESOLUTION, self._modulus / self._rate / 2)) if self._modulus else LATENCY

    def _doubts(self, frames: Arrivals) -> tuple[Array, Array]:
        """The frames where the count may have broken; and those together with the ones that merely came late."""
        silence = frames.since - np.append(self._when, frames.when[:-1]) - GAP_STEPS / self._rate
        waited = np.append(self._when - self._since, frames.when - frames.since) > LATENCY
        skips = np.rint(frames.steps) != 1
        large = frames.steps > GAP_STEPS + LATENCY * self._rate
        jumps = frames.broken | large | (skips & ((silence > self._unseen) | waited[1:]))
        late = silence > LATENCY
        jumps |= late & frames.announced
        # A buffer that nobody reads overflows at its end.
        return np.flatnonzero(jumps), np.flatnonzero(jumps | late | (waited[:-1] & ~waited[1:]))

    def _sequel(self, frames: Arrivals, at: int, stop: int, now: float) -> Sequel:
        """Look on from frame `at`, short of `stop`, until frames no longer gain on the clock."""
        period, first = self.pace.period, frames.when[at]
        hold = HOLD + 2.5 * period  # a slow board gets time for two more frames
        horizon, before = first + hold, np.inf
        while True:
            end = min(stop, int(np.searchsorted(frames.when, horizon, "right")))
            when, elapsed = frames.when[at:end], np.append(0.0, np.cumsum(frames.steps[at + 1 : end])) * period
            starts = when - elapsed
            before = min(before, starts[when <= horizon - hold / 2].min())
            catching_up = starts.min() < before - RESOLUTION / 2 and horizon < first + LONGEST_HOLD
            if not catching_up or end == stop:
                break
            horizon += hold
        span = when[-1] - first
        caught_up = elapsed[-1] - elapsed[np.searchsorted(when, first, "right") - 1]
        ended = end == stop < len(frames.when)
        return Sequel(
            taken=float(starts.min()),
            steady=bool(span > 0 and 0.5 * span < caught_up < 2 * span and not (catching_up and ended)),
            cut=ended and frames.since[stop] - when[-1] <= self._unseen and when[-1] - first <= LATENCY,
            settled=ended or now > horizon,
        )

    def _doubt(self, frames: Arrivals, at: int, sequel: Sequel) -> Doubt:
        period, previous, since = self.pace.period, self.pace.taken(self._number), frames.since.item(at)
        likely, most = (sequel.taken - previous) / period, (frames.when.item(at) - previous) / period
        earliest = min(sequel.taken, since) if sequel.cut else sequel.taken
        silence = since - self._when - GAP_STEPS * period
        return Doubt(
            step=frames.steps.item(at),
            least=(earliest - max(previous, self._since)) / period,
            likely=likely,
            most=most,
            slack=TOLERANCE / period + 1 + DRIFT * most,
            silence=silence,
            fell=frames.fell.item(at),
            announced=frames.announced.item(at) and silence > LATENCY,
        )

    def _decide(self, frames: Arrivals, at: int, stop: int, now: float) -> float | None:
        """The periods from the frame before to frame `at`, or None if it is too soon to tell."""
        sequel, period, broken = self._sequel(frames, at, stop, now), self.pace.period, frames.broken[at]
        doubt = self._doubt(frames, at, sequel)
        step = doubt.step if self._modulus or not broken else max(doubt.step, 2)
        late, unseen = doubt.likely - step, self._unseen / period + 0.5
        possible = step <= doubt.most + doubt.slack or not self._modulus
        if late < unseen and possible and (late > -unseen or not doubt.announced):
            return step
        if not sequel.settled:
            return None

        replay = not self.pace.real_time or doubt.likely < -doubt.slack
        if sequel.cut:  # the later break takes whatever time this one need not
            doubt = doubt._replace(likely=doubt.least)
        elif replay and not sequel.steady:  # frames that keep no pace tell nothing but the silence between them
            doubt = doubt._replace(likely=(frames.when[at] - self._when) / period)
        if self._modulus and round(step) != 1:
            return self._after_a_jump(doubt, replay)
        if not (doubt.announced or broken or sequel.steady):
            trust_the_counter = replay and self._modulus > doubt.likely + doubt.slack
            if doubt.silence < LONG_PAUSE or trust_the_counter:
                return step
        if self._modulus and (wrapped := self._wrapped(doubt)) > step and self._fits(wrapped, doubt, replay):
            return wrapped
        if doubt.likely - step < (LATENCY if doubt.announced or broken else PAUSE) / period + 0.5:
            return step
        self._counts["pauses"] += 1
        return round(doubt.likely)

    def _after_a_jump(self, doubt: Doubt, replay: bool) -> float:
        """Frames were lost if the jump agrees with the time that passed. Otherwise the counter has restarted."""
        wrapped = self._wrapped(doubt)
        if self._fits(wrapped, doubt, replay):
            return wrapped
        if replay and not doubt.announced:  # time tells little here, so the counter is believed unless it went back
            leap = (wrapped - 2 * doubt.likely) / self._rate
            backwards = leap > 1 and wrapped > self._modulus / 2
            if not (backwards or (doubt.fell and (doubt.silence > LATENCY or leap > LONGEST_LOSS))):
                return wrapped
        self._counts["counter restarts"] += 1
        return max(2, round(doubt.likely))

    def _wrapped(self, doubt: Doubt) -> float:
        """The counter's step, with as many wraps as bring it nearest to the time that passed."""
        return doubt.step + max(0, round((doubt.likely - doubt.step) / self._modulus)) * self._modulus

    def _fits(self, step: float, doubt: Doubt, replay: bool) -> bool:
        if doubt.announced and doubt.fell:  # most likely a reboot
            return abs(step - doubt.likely) <= LATENCY * self._rate + 1
        most = max(doubt.most, doubt.likely) if replay else doubt.likely
        return min(doubt.least, doubt.likely) - doubt.slack <= step <= most + doubt.slack
