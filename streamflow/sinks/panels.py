"""Which channels share a panel, and a bounded picture of a long stream. The plot and the live page use both."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.names import folded

MOST_PANELS = 12
TRUTH, ESTIMATE, UNTRUSTED = "#3b4252", "#d9541e", "#7b61c9"
COLOURS = (TRUTH, "#1f77b4", "#2a9d6f", "#c99700", "#b5179e", "#6c757d")
# For the signals that have no estimate. None is the colour of a true value or of an estimate.
SIGNAL_COLOURS = (*COLOURS[1:5], "#17a2b8", "#8c564b", "#6b8e23", "#e377c2", "#1e3a8a", "#9ca3af", "#7f1d1d", "#14532d")


@dataclass(frozen=True)
class Panel:
    label: str
    lines: Sequence[tuple[str, str]]
    """Each channel and its colour."""
    band: tuple[str, str] | None
    trusted: str | None
    band_label: str = "bounds"

    @property
    def band_colour(self) -> str:
        """That of the estimate."""
        return next((colour for name, colour in self.lines if name.endswith("_est")), ESTIMATE)

    def width_of(self, name: str) -> float:
        """A true value is drawn wider, so that it shows from under its estimate."""
        return 1.6 if any(folded(other) == folded(f"{name}_est") for other, _ in self.lines) else 0.9

    @property
    def channels(self) -> list[str]:
        return [*(name for name, _ in self.lines), *(self.band or ()), *([self.trusted] if self.trusted else ())]


def channels_of(panels: Sequence[Panel]) -> list[str]:
    return list(dict.fromkeys(name for panel in panels for name in panel.channels))


def arrange(
    schema: Schema, channels: Sequence[str | Sequence[str]] | None, colours: Mapping[str, str] | None = None
) -> list[Panel]:
    """A panel for each entry; `x` brings along x_est, x_lower, x_upper and x_trusted. By default, every scalar.

    A signal keeps one colour in every panel. A panel's first estimate and its true value have the usual two.
    """
    painted = {schema[name].name: colour for name, colour in (colours or {}).items()}
    unused = itertools.cycle([c for c in SIGNAL_COLOURS if c not in painted.values()] or SIGNAL_COLOURS)

    def line(name: str, usual: str | None) -> tuple[str, str]:
        if name not in painted:
            painted[name] = usual or next(unused)
        return name, painted[name]

    if channels is None:
        targets = [name.removesuffix("_est") for name in schema.names if name.endswith("_est")]
        shown = {target + end for target in targets for end in ("", "_est", "_lower", "_upper", "_trusted", "_std")}
        shown |= {schema.find(target) or target for target in targets}
        others = [c.name for c in schema.channels if c.width is None and c.name not in shown]
        channels = [*others[: max(0, MOST_PANELS - len(targets))], *targets[:MOST_PANELS]]
    panels = []
    for entry in [channels] if isinstance(channels, str) else channels:
        names, lines = [entry] if isinstance(entry, str) else list(entry), []
        names = [(schema.find(f"{name}_est") or "").removesuffix("_est") or schema.find(name) or name for name in names]
        for i, name in enumerate(names):
            estimated = f"{name}_est" in schema
            if (own := schema.find(name)) or not estimated:
                lines.append(line(own or name, TRUTH if estimated and not i else None))
            if estimated:
                lines.append(line(f"{name}_est", None if i else ESTIMATE))
        schema.require(*(name for name, _ in lines))
        units = ", ".join(dict.fromkeys(unit for name, _ in lines if (unit := schema[name].unit)))
        lower, upper, trusted = (f"{names[0]}_{end}" for end in ("lower", "upper", "trusted"))
        bounded, spread = lower in schema and upper in schema, {f"{names[0]}_est", f"{names[0]}_std"} <= {*schema.names}
        band, band_label = (lower, upper) if bounded or spread else None, "bounds" if bounded else "±2 std"
        label = ", ".join(names[:2]) + (", ..." if len(names) > 2 else "") + (f" [{units}]" if units else "")
        panels.append(Panel(label, lines, band, trusted if trusted in schema else None, band_label))
    if not panels:
        raise StreamflowError("there is no scalar channel to show")
    return panels


def _values(block: Block, name: str) -> Array:
    """A channel; for a filter that has no bounds, x_lower and x_upper are two standard deviations from x_est."""
    if name in block:
        return block[name]
    state, _, side = name.rpartition("_")
    return block[f"{state}_est"] + (2 if side == "upper" else -2) * block[f"{state}_std"]


class MinMax:
    """Up to 2*`columns` samples as they are. Of more, it keeps the least and the greatest value in slices of `width`
    seconds, so that no spike is lost."""

    def __init__(self, panels: Sequence[Panel], longest_step: float, columns: int) -> None:
        self.names, self.width, self.samples = channels_of(panels), 0.0, 0
        self._longest_step, self._columns = longest_step, columns
        empty = np.empty((len(self.names), 0))
        self._parts, self._size = [(np.empty(0), empty, empty)], 0  # times, least values and greatest values

    @property
    def time(self) -> Array:
        return self._whole()[0]

    @property
    def longest_step(self) -> float:
        """Between two points that no gap parts."""
        return self._longest_step + 2 * self.width

    def extremes(self, name: str) -> tuple[Array, Array]:
        _, low, high = self._whole()
        return low[self.names.index(name)], high[self.names.index(name)]

    def add(self, block: Block) -> None:
        values = np.array([_values(block, name) for name in self.names], float)
        values[np.isinf(values)] = np.nan
        self._parts.append((block.time, values, values))
        self._size, self.samples = self._size + len(block), self.samples + len(block)
        if self._size > 2 * self._columns:
            self._merge()
        elif len(self._parts) > 1000:
            self._whole()

    def finish(self) -> None:
        """Bring the last samples into slices too."""
        if self.width:
            self._merge()

    def _whole(self) -> tuple[Array, Array, Array]:
        if len(self._parts) > 1:
            time, low, high = (np.concatenate(arrays, axis=-1) for arrays in zip(*self._parts, strict=True))
            self._parts = [(time, low, high)]
        return self._parts[0]

    def _merge(self) -> None:
        time, low, high = self._whole()
        span = (time[-1] - time[0]) / self._columns
        self.width = self.width or span / 1.49
        while self.width * 1.5 < span:
            self.width *= 2
        starts = np.flatnonzero(np.diff(np.floor((time - time[0]) / self.width), prepend=-1))
        self._parts = [(time[starts], np.fmin.reduceat(low, starts, axis=1), np.fmax.reduceat(high, starts, axis=1))]
        self._size = len(starts)

    def band(self, lower: str, upper: str) -> tuple[Array, Array, Array]:
        """Times, the least of `lower` and the greatest of `upper`, with NaN at each gap."""
        gaps = np.flatnonzero(np.diff(self.time) > self.longest_step) + 1
        low, high = self.extremes(lower)[0], self.extremes(upper)[1]
        return (
            np.insert(self.time, gaps, self.time[gaps - 1]),
            np.insert(low, gaps, np.nan),
            np.insert(high, gaps, np.nan),
        )

    def line(self, name: str) -> tuple[Array, Array]:
        time, low, high = self.band(name, name)
        if not self.width:
            return time, low
        falling = np.diff(low + high, append=np.nan) < 0
        return np.repeat(time, 2), np.column_stack([np.where(falling, high, low), np.where(falling, low, high)]).ravel()

    def untrusted(self, flag: str) -> tuple[Array, Array]:
        """The starts and ends of the stretches in which a flag is false."""
        edges = np.flatnonzero(np.diff(self.extremes(flag)[0] < 1, prepend=False, append=False))
        return self.time[edges[::2]], self.time[np.minimum(edges[1::2], len(self.time) - 1)]
