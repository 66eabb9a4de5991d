"""The live page's layout, in bokeh."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, PlainText, Range1d
from bokeh.models.annotations.legends import Legend, LegendItem
from bokeh.models.widgets.markups import Div
from bokeh.plotting import figure

from streamflow.sinks.panels import ESTIMATE, UNTRUSTED, Envelope, Panel

REFRESH_MS = 250
Snapshot = Callable[[], tuple[Envelope, dict[str, str]]]


def _outline(envelope: Envelope, lower: str, upper: str) -> dict[str, Any]:
    """The band as polygons with NaN between them."""
    time, low, high = envelope.band(lower, upper)
    edges = np.flatnonzero(np.diff(np.isfinite(low + high), prepend=False, append=False)).reshape(-1, 2)
    x = [np.concatenate([time[a:b], time[a:b][::-1], [np.nan]]) for a, b in edges]
    y = [np.concatenate([low[a:b], high[a:b][::-1], [np.nan]]) for a, b in edges]
    return {"x": np.concatenate([[], *x]), "y": np.concatenate([[], *y])}


def _panel(panel: Panel, shared: Any, feeds: list[tuple[Any, Callable[[Envelope], dict[str, Any]]]]) -> Any:
    plot: Any = figure(
        x_range=shared,
        height=300 if panel.band else 140,
        sizing_mode="stretch_width",
        toolbar_location=None,
        tools="",
        min_border_left=70,
    )
    plot.yaxis.axis_label = PlainText(text=panel.label)
    plot.yaxis.axis_label_text_font_style = plot.xaxis.axis_label_text_font_style = "normal"

    def fed(read: Callable[[Envelope], dict[str, Any]]) -> Any:
        feeds.append((ColumnDataSource({"x": [], "y": []}), read))
        return feeds[-1][0]

    def pair(values: tuple[Any, Any]) -> dict[str, Any]:
        return dict(zip("xy", values, strict=True))

    drawn = {}
    if band := panel.band:
        drawn[panel.band_label] = plot.patch(
            "x", "y", source=fed(lambda e: _outline(e, *band)), color=ESTIMATE, alpha=0.22, line_width=0
        )
    for name, colour in panel.lines:
        source = fed(lambda e, name=name: pair(e.line(name)))  # type: ignore[misc]
        drawn[name] = plot.line("x", "y", source=source, color=colour, line_width=1.3)
    if flag := panel.trusted:
        source = fed(lambda e: pair(e.untrusted(flag)))
        drawn["untrusted"] = plot.vstrip(x0="x", x1="y", source=source, color=UNTRUSTED, alpha=0.2, line_width=0)
    if len(drawn) > 1:
        items = [LegendItem(label={"value": label}, renderers=[glyph]) for label, glyph in drawn.items()]
        plot.add_layout(Legend(items=items, orientation="horizontal", border_line_width=0, spacing=14), "above")
    return plot


def build_page(document: Any, panels: Sequence[Panel], snapshot: Snapshot) -> None:
    feeds: list[tuple[Any, Callable[[Envelope], dict[str, Any]]]] = []
    shared = Range1d(start=0, end=1)
    plots = [_panel(panel, shared, feeds) for panel in panels]
    plots[-1].xaxis.axis_label = "time [s]"
    status = Div(name="status", styles={"font-size": "14px", "margin-left": "70px"}, disable_math=True)

    def refresh() -> None:
        envelope, figures = snapshot()
        document.hold("combine")
        status.text = " &emsp; ".join(f"{name} <b>{value}</b>" for name, value in figures.items())
        for source, read in feeds:
            source.data = read(envelope)
        if len(envelope.time) > 1:
            shared.update(start=envelope.time[0], end=envelope.time[-1])
        document.unhold()

    document.title = "streamflow"
    document.add_root(column(status, *plots, sizing_mode="stretch_width", margin=(8, 24, 8, 8)))
    document.add_periodic_callback(refresh, REFRESH_MS)
