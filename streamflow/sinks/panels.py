"""Which channels share a panel, and a bounded picture of a long stream. The plot and the live page use both."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.block import Array

MOST_PANELS = 12
TRUTH, ESTIMATE, UNTRUSTED = "#3b4252", "#d9541e", "#7b61c9"
COLOURS = (TRUTH, "#1f77b4", "#2a9d6f", "#c99700", "#b5179e", "#6c757d")


@dataclass(frozen=True)
class Panel:
    label: str
    lines: Sequence[tuple[str, str]]
    """Each channel and its colour."""
    band: tuple[str, str] | None
    trusted: str | None
    band_label: str = "bounds"

    @property
    def channels(self) -> list[str]:
        return [*(name for name, _ in self.lines), *(self.band or ()), *([self.trusted] if self.trusted else ())]


def arrange(schema: Schema, channels: Sequence[str | Sequence[str]] | None) -> list[Panel]:
    """A panel for each entry; `x` brings along x_est, x_lower, x_upper and x_trusted. By default, every scalar."""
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
                lines.append((own or name, COLOURS[i % len(COLOURS)]))
            if estimated:
                lines.append((f"{name}_est", ESTIMATE))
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


class Envelope:
    """The least and greatest value of some channels in at most 2*`columns` slices of time, so no spike is lost."""

    def __init__(self, panels: Sequence[Panel], longest_step: float, columns: int) -> None:
        self._names = list(dict.fromkeys(name for panel in panels for name in panel.channels))
        self._longest_step, self._columns, self._width = longest_step, columns, 0.0
        self.time, self._low, self._high = np.empty(0), np.empty((len(self._names), 0)), np.empty((len(self._names), 0))

    def add(self, block: Block) -> None:
        values = np.array([_values(block, name) for name in self._names], float)
        values[np.isinf(values)] = np.nan
        self.time = np.concatenate([self.time, block.time])
        self._low, self._high = (np.concatenate([old, values], axis=1) for old in (self._low, self._high))
        if len(self.time) > 2 * self._columns:
            span = (self.time[-1] - self.time[0]) / self._columns
            self._width = self._width or span / 1.5
            while self._width * 1.5 < span:
                self._width *= 2
            self._merge()

    def _merge(self) -> None:
        slices = np.floor((self.time - self.time[0]) / self._width)
        starts = np.flatnonzero(np.diff(slices, prepend=-1))
        self.time = self.time[starts]
        self._low, self._high = (
            np.fmin.reduceat(self._low, starts, axis=1),
            np.fmax.reduceat(self._high, starts, axis=1),
        )

    def _gaps(self) -> Array:
        return np.flatnonzero(np.diff(self.time) > self._longest_step + 2 * self._width) + 1

    def band(self, lower: str, upper: str) -> tuple[Array, Array, Array]:
        """Times, the least of `lower` and the greatest of `upper`, with NaN at each gap."""
        gaps, low, high = self._gaps(), self._low[self._names.index(lower)], self._high[self._names.index(upper)]
        return (
            np.insert(self.time, gaps, self.time[gaps - 1]),
            np.insert(low, gaps, np.nan),
            np.insert(high, gaps, np.nan),
        )

    def line(self, name: str) -> tuple[Array, Array]:
        time, low, high = self.band(name, name)
        if not self._width:
            return time, low
        falling = np.diff(low + high, append=np.nan) < 0
        return np.repeat(time, 2), np.column_stack([np.where(falling, high, low), np.where(falling, low, high)]).ravel()

    def untrusted(self, flag: str) -> tuple[Array, Array]:
        """The starts and ends of the stretches in which a flag is false."""
        edges = np.flatnonzero(np.diff(self._low[self._names.index(flag)] < 1, prepend=False, append=False))
        return self.time[edges[::2]], self.time[np.minimum(edges[1::2], len(self.time) - 1)]
