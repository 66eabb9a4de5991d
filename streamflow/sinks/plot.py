"""A picture of the whole run."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.engine import Block, RunContext, Schema, Sink, StreamflowError
from streamflow.engine.checks import one_of
from streamflow.engine.output import check_writable, replacing
from streamflow.engine.report import NOTE
from streamflow.sinks.figures import figure, legend
from streamflow.sinks.page import capture_page, page_columns
from streamflow.sinks.panels import UNTRUSTED, MinMax, Panel, arrange, channels_of


class Plot(Sink):
    """Draw the run at its end, in bounded memory.

    Args:
        path: A PNG, SVG or PDF file; or an HTML file, which works offline and has zoom, cursors and readouts.
        channels: An entry for each panel: a name, or a list of names. A target is drawn with its estimate, its bounds
            and its untrusted stretches. Default: a panel for each channel, up to twelve.
        title: Stands above the panels. Default: none.
        colours: For the named channels, such as {"v_out": "navy"}. Default: each signal gets one of its own.
    """

    overflow = "auto"
    capacity = 1 << 22

    def __init__(
        self,
        path: str | Path,
        channels: Sequence[str | Sequence[str]] | None = None,
        title: str = "",
        *,
        colours: Mapping[str, str] | None = None,
    ) -> None:
        self._path, self._channels, self._title = Path(path), channels, title
        self._colours = {name: _hex(colour) for name, colour in (colours or {}).items()}
        self._is_page = _is_page(self._path)

    @property
    def files(self) -> list[Path]:
        return [self._path]

    def start(self, schema: Schema) -> None:
        self._panels = arrange(schema, self._channels, self._colours)

    def open(self, context: RunContext) -> None:
        check_writable(self._path)
        if self._channels is None and (hidden := _left_out(self.schema, self._panels)):
            self.counts[f"{NOTE}{self._path} has no room for {hidden}"] = 1
        self._context = context
        self._envelope = _envelope(self._panels, self.schema, self._is_page)
        self.linger = 0.2 if context.live else 0.0

    def write(self, block: Block) -> None:
        self._envelope.add(block)

    def close(self) -> None:
        if self._context.cut_short and self._path.exists():
            self.counts[f"the run was cut short, so {self._path} is left as it was"] += 1
        elif not self._envelope.samples:
            self.counts["no samples came, so nothing is drawn"] += 1
        else:
            _draw(self._path, self._panels, self.schema, self._envelope, self._title)

    def abort(self) -> None:
        """A failed run leaves an earlier plot alone."""


def plot_block(
    block: Block, channels: Sequence[str | Sequence[str]] | None, path: str | Path | None, title: str
) -> Any:
    """See `Block.plot`."""
    if not block:
        raise StreamflowError("the block holds no samples to draw")
    target, panels = None if path is None else Path(path), arrange(block.schema, channels)
    envelope = _envelope(panels, block.schema, bool(target and _is_page(target)))
    for start in range(0, len(block), 1 << 20):
        envelope.add(block[start : start + (1 << 20)])
    return _draw(target, panels, block.schema, envelope, title)


def _hex(colour: str) -> str:
    from matplotlib.colors import is_color_like, to_hex

    if not is_color_like(colour):
        raise StreamflowError(f"{colour!r} is no colour: give one such as 'navy' or '#1f77b4'")
    return to_hex(colour)


def _is_page(path: Path) -> bool:
    return one_of("a plot's ending", path.suffix.lower(), (".png", ".svg", ".pdf", ".html")) == ".html"


def _left_out(schema: Schema, panels: Sequence[Panel]) -> str:
    shown = {*channels_of(panels), *(f"{name.removesuffix('_est')}_std" for name in channels_of(panels))}
    return ", ".join(c.name for c in schema.channels if c.width is None and c.name not in shown)[:200]


def _envelope(panels: Sequence[Panel], schema: Schema, is_page: bool) -> MinMax:
    return MinMax(panels, schema.longest_step, page_columns(panels) if is_page else 2000)


def _draw(path: Path | None, panels: Sequence[Panel], schema: Schema, envelope: MinMax, title: str) -> Any:
    """The figure, or None for a page."""
    envelope.finish()
    if path and _is_page(path):
        with replacing(path) as scratch:
            scratch.write_text(capture_page(panels, schema, envelope, title), "utf-8")
        return None
    reach = float(np.abs(envelope.time[[0, -1]]).max())
    unit, scale = next(((u, s) for u, s in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if reach * s >= 0.5), ("ns", 1e9))
    heights = [2.6 if panel.band else 1.7 if len(panel.lines) > 1 else 1.15 for panel in panels]
    with figure(path, 10, sum(heights) + 0.9) as drawn:
        rows = drawn.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
        for axes, panel in zip(rows, panels, strict=True):
            _draw_panel(axes, panel, envelope, scale)
        rows[-1].set_xlabel(f"time [{unit}]")
        drawn.align_ylabels()
        if title:
            drawn.suptitle(title)
    return drawn


def _draw_panel(axes: Any, panel: Panel, envelope: MinMax, scale: float) -> None:
    entries = {}
    for name, colour in panel.lines:
        time, values = envelope.line(name)
        entries[name] = axes.plot(time * scale, values, color=colour, linewidth=panel.width_of(name))[0]
    if panel.band:
        time, low, high = envelope.band(*panel.band)
        entries[panel.band_label] = axes.fill_between(
            time * scale, low, high, color=panel.band_colour, alpha=0.22, linewidth=0
        )
    if panel.trusted:
        starts, ends = envelope.untrusted(panel.trusted)
        if len(starts):
            spans = list(zip(starts * scale, (ends - starts) * scale, strict=True))
            limits, where = axes.get_ylim(), axes.get_xaxis_transform()
            entries["untrusted"] = axes.broken_barh(
                spans, (0, 1), transform=where, color=UNTRUSTED, alpha=0.2, linewidth=0
            )
            axes.set_ylim(limits)
    axes.set_ylabel(panel.label)
    axes.margins(x=0)
    if len(entries) > 1:
        legend(axes, entries)
