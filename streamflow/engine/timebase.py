"""Finding the rate behind time stamps, and the gaps in them."""

from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Floats, median
from streamflow.engine.checks import positive
from streamflow.engine.errors import StreamflowError
from streamflow.engine.schema import GAP_STEPS, Schema, same_rate

JITTER = 0.01
# Stamps beyond this many seconds (the year 2001) are Unix time.
EPOCH = 1e9
FEW = 64


@dataclass(frozen=True)
class Grid:
    """An even `rate`, or for uneven stamps the longest step that is not a gap."""

    rate: float | None = None
    max_gap: float | None = None


def rounding_error(time: Floats, step: float) -> float:
    """How far printing or single precision can have moved these stamps from an even grid, in seconds."""
    size = float(np.abs(time[[0, -1]]).max())
    ends = np.concatenate([time[:100], time[-100:]])
    largest = ends[np.abs(ends) >= 10 ** np.floor(np.log10(size or 1.0) - 1e-9)]
    if len(largest) < 10:
        largest = ends[np.abs(ends) >= size / 10]
    error = max(JITTER * step, 2 * float(np.spacing(size)))
    if np.array_equal(ends, ends.astype(np.float32)) and np.spacing(np.float32(size)) < step / 2:
        error = max(error, float(np.spacing(np.float32(size))))
    for quantum in 10.0 ** (np.floor(np.log10(step / 2)) - np.arange(2)):
        if np.abs(largest / quantum - np.round(largest / quantum)).max() < 1e-3:
            return max(error, 0.75 * float(quantum))
    return error


def uneven_grid(steps: Floats) -> Grid:
    """With no rate to go by, a gap is a step ten times longer than all but the longest 1 %."""
    return Grid(max_gap=10 * float(np.quantile(steps, 0.99, method="lower")) if len(steps) else None)


def fit_grid(time: Floats, slop: float = 0.0) -> Grid:
    """Fit one rate to the stamps, allowing for gaps, for rounding, and for `slop` seconds of known error."""
    steps = np.diff(time)
    if len(steps) == 0 or not (steps > 0).all() or not np.isfinite(steps).all():
        return Grid()
    uneven = uneven_grid(steps)
    typical = float(np.quantile(steps, 0.5, method="lower"))
    is_gap = steps > GAP_STEPS * typical * (1 + 1e-9)
    if is_gap.sum() > max(1, 0.25 * len(steps)):
        return uneven

    # One slope through every unbroken run, each with its own offset.
    run = np.concatenate([[0], np.cumsum(is_gap)])
    lengths = np.bincount(run)
    index, elapsed = (x - (np.bincount(run, x) / lengths)[run] for x in (np.arange(len(time)), time - time[0]))
    step = float(index @ elapsed / (index @ index))
    jitter = float(np.abs(elapsed - step * index).max())
    if jitter > max(slop, rounding_error(time, step)):
        return uneven
    tolerance = 2 * max(jitter, float(np.spacing(np.abs(time).max()))) / (lengths.max() - 1) / step
    return Grid(rate=_roundest_rate(step, max(tolerance, 1e-12)))


def confirm_rate(time: Floats, rate: float) -> float:
    """Return `rate` if the stamps bear it out, allowing for jitter and gaps. Stamps outrank what a caller says."""
    steps, found = np.diff(time) * positive("rate", rate), fit_grid(time).rate
    usual = steps[steps <= GAP_STEPS]
    if not len(steps) or (same_rate(found, rate) if found else len(usual) and abs(usual.mean() - 1) < 0.02):
        return float(rate)
    shown = f"a rate of {found:g} Sa/s" if found else f"uneven steps of about {median(steps) / rate:.3g} s"
    raise StreamflowError(f"the time stamps show {shown}, not the {rate:g} Sa/s given: leave out rate=, or the stamps")


def _roundest_rate(step: float, tolerance: float) -> float:
    """The rate within a relative `tolerance` whose value or period has the fewest digits: clocks are round.

    So many digits that some number would fit by chance prove nothing, and then the fit stands as it is.
    """
    for digits in range(max(1, int(-np.log10(tolerance)) - 1)):
        rate, period = float(f"{1 / step:.{digits}e}"), float(f"{step:.{digits}e}")
        if abs(rate * step - 1) <= tolerance:
            return rate
        if abs(period / step - 1) <= tolerance:
            return float(f"{1 / period:.15g}")
    return 1 / step


class GapFinder:
    """Checks that a stream's time runs forward at its declared rate, and finds its gaps."""

    def __init__(self, schema: Schema) -> None:
        self._shortest = 0.4 / schema.rate if schema.rate else 0.0
        self._longest = schema.longest_step
        self.last: float | None = None

    def follows(self, time: Floats) -> bool:
        """Take a few stamps if they plainly go on from the last. On so few, Python is quicker than NumPy."""
        last = self.last
        if last is None or len(time) > FEW:
            return False
        for stamp in time.tolist():
            if not self._shortest < stamp - last < self._longest:
                return False
            last = stamp
        self.last = last
        return True

    def find(self, time: Floats) -> list[int]:
        """The positions of the samples that follow a gap. `time` is not empty."""
        if self.follows(time):
            return []
        last, first, self.last = self.last, time.item(0), time.item(-1)
        steps = np.empty(len(time))
        np.subtract(time[1:], time[:-1], out=steps[1:])
        steps[0] = first - (last or 0.0)
        steps = steps[last is None :]
        if not (np.isfinite(first) and np.isfinite(self.last) and steps.min(initial=np.inf) > self._shortest):
            raise self._fault(time if last is None else np.append(last, time), steps)
        if steps.max(initial=0.0) <= self._longest:
            return []
        return (np.flatnonzero(steps > self._longest) + (last is None)).tolist()

    def _fault(self, time: Floats, steps: Floats) -> StreamflowError:
        if not np.isfinite(time).all():
            return StreamflowError("a time stamp is NaN or infinite")
        at = int(np.argmax(steps <= self._shortest))
        stamps = f"{time[at + 1]:.15g} s follows {time[at]:.15g} s"
        if steps[at] <= 0:
            return StreamflowError(f"time {'runs backwards' if steps[at] else 'stands still'}: {stamps}")
        return StreamflowError(f"samples come faster than the declared rate: {stamps}")
