"""A picture of the whole run."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from streamflow.engine import Block, RunContext, Schema, Sink
from streamflow.engine.output import check_writable
from streamflow.sinks.figures import figure, figure_format, legend
from streamflow.sinks.panels import ESTIMATE, UNTRUSTED, Envelope, Panel, arrange


class Plot(Sink):
    """Draw the run to a PNG, SVG or PDF file at its end, in bounded memory.

    Each entry of `channels` is a panel: a name, or a list of names. A target is drawn with its estimate, its bounds
    and its untrusted stretches. By default there is a panel for each channel, up to twelve.
    """

    overflow = "auto"
    capacity = 1 << 22

    def __init__(
        self, path: str | Path, channels: Sequence[str | Sequence[str]] | None = None, title: str = ""
    ) -> None:
        self._path, self._channels, self._title = Path(path), channels, title
        figure_format(self._path)

    @property
    def files(self) -> list[Path]:
        return [self._path]

    def start(self, schema: Schema) -> None:
        self._panels = arrange(schema, self._channels)

    def open(self, context: RunContext) -> None:
        check_writable(self._path)
        self._context = context
        self._envelope = Envelope(self._panels, self.schema.longest_step, 2000)
        self.linger = 0.2 if context.live else 0.0

    def write(self, block: Block) -> None:
        self._envelope.add(block)

    def close(self) -> None:
        time = self._envelope.time
        if self._context.cut_short and self._path.exists():
            self.counts[f"the run was cut short, so {self._path} is left as it was"] += 1
            return
        if not len(time):
            self.counts["no samples came, so nothing is drawn"] += 1
            return
        reach = max(abs(time[0]), abs(time[-1]))
        unit, scale = next(((u, s) for u, s in (("s", 1), ("ms", 1e3), ("µs", 1e6)) if reach * s >= 0.5), ("ns", 1e9))
        heights = [2.6 if panel.band else 1.7 if len(panel.lines) > 1 else 1.15 for panel in self._panels]
        with figure(self._path, 10, sum(heights) + 0.9) as drawn:
            rows = drawn.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0]
            for axes, panel in zip(rows, self._panels, strict=True):
                self._draw(axes, panel, scale)
            rows[-1].set_xlabel(f"time [{unit}]")
            drawn.align_ylabels()
            if self._title:
                drawn.suptitle(self._title)

    def abort(self) -> None:
        """A failed run leaves an earlier plot alone."""

    def _draw(self, axes: Any, panel: Panel, scale: float) -> None:
        entries = {}
        for name, colour in panel.lines:
            time, values = self._envelope.line(name)
            width = 1.6 if f"{name}_est" in panel.channels else 0.9
            entries[name] = axes.plot(time * scale, values, color=colour, linewidth=width)[0]
        if panel.band:
            time, low, high = self._envelope.band(*panel.band)
            entries[panel.band_label] = axes.fill_between(
                time * scale, low, high, color=ESTIMATE, alpha=0.22, linewidth=0
            )
        if panel.trusted:
            starts, ends = self._envelope.untrusted(panel.trusted)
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
