"""Panels and their samples as the browser's viewer takes them, and a whole capture as one HTML file."""

import base64
import html
import json
import math
from collections.abc import Sequence
from importlib import resources
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Schema
from streamflow.engine.text import one_line
from streamflow.sinks.panels import UNTRUSTED, MinMax, Panel, channels_of

# As base64 these take a third more, which leaves the page under 10 MB.
PAGE_BYTES = 7_000_000
SINGLE = float(np.finfo(np.float32).max)


def asset(*names: str) -> str:
    return "\n".join((resources.files("streamflow.sinks") / "viewer" / name).read_text("utf-8") for name in names)


def as_script(value: Any) -> str:
    """JSON that cannot end the script element in which it stands."""
    return json.dumps(value, allow_nan=False).replace("<", "\\u003c")


def layout(panels: Sequence[Panel], schema: Schema, title: str = "") -> dict[str, Any]:
    def described(panel: Panel) -> dict[str, Any]:
        lines = [
            {"name": name, "unit": schema[name].unit, "colour": colour, "width": panel.width_of(name)}
            for name, colour in panel.lines
        ]
        band = {"band": panel.band, "bandLabel": panel.band_label, "bandColour": panel.band_colour}
        return {"label": panel.label, "lines": lines, "trusted": panel.trusted, **band}

    return {"title": title, "panels": [described(panel) for panel in panels], "untrustedColour": UNTRUSTED}


def _text(values: Array, kind: str) -> str:
    return base64.b64encode(values.astype(kind).tobytes()).decode()


def packed(envelope: MinMax, zero: float = 0.0) -> dict[str, Any]:
    """Times from `zero` on, and each channel in single precision. A small signal on a large level goes as its
    difference from that level, which single precision would round away."""
    envelope.finish()
    traces = []
    for name in envelope.names:
        low, high = envelope.extremes(name)
        least, most = np.fmin.reduce(low, initial=np.inf), np.fmax.reduce(high, initial=-np.inf)
        base = float(least) if least <= most and most - least < 1e-3 * abs(least) else 0.0
        low, high = (np.clip(x - base, -SINGLE, SINGLE) for x in (low, high))
        traces.append([name, base, _text(low, "<f4"), _text(high, "<f4") if envelope.width else None])
    gap = envelope.longest_step if math.isfinite(envelope.longest_step) else None
    return {
        "time": _text(envelope.time - zero, "<f8"),
        "traces": traces,
        "width": envelope.width,
        "gap": gap,
        "zero": zero,
    }


def page_columns(panels: Sequence[Panel]) -> int:
    """For an `MinMax` that fills the page: it holds twice as many samples, or one and a half times as many slices."""
    channels = len(channels_of(panels))
    return int(PAGE_BYTES / max(2 * (8 + 4 * channels), 1.5 * (8 + 8 * channels)))


def capture_page(panels: Sequence[Panel], schema: Schema, envelope: MinMax, title: str) -> str:
    data, status = packed(envelope), f"{envelope.samples:,} samples"
    if envelope.width:
        status += (
            f", kept as the least and the greatest of about every {envelope.samples / len(envelope.time):,.0f}. "
            "To see each sample, plot a shorter span with --start and --stop."
        )
    policy = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data:"
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><link rel="icon" href="data:,">\n'
        f"<title>{html.escape(one_line(title or 'streamflow'))}</title>\n"
        f"<style>\n{asset('viewer.css')}</style></head>\n"
        f'<body><div id="viewer"></div><script>\n{asset("traces.js", "viewer.js")}\n'
        f"showCapture({as_script(layout(panels, schema, title) | {'status': status})}, {as_script(data)});\n"
        "</script></body></html>\n"
    )
