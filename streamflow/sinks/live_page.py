"""The live page: the viewer in a bokeh document, which carries its frames one way and its settings the other."""

import json
import math
from collections.abc import Callable
from typing import Any

from bokeh.models import ColumnDataSource, CustomJS

from streamflow.sinks.page import as_script, asset
from streamflow.sinks.scope import Scope, ScopeSettings

REFRESH_MS = 200
TEMPLATE = """
{% block postamble %}<style>{{ style }}</style><link rel="icon" href="data:,">{% endblock %}
{% block contents %}<div id="viewer"></div><script>{{ viewer }}</script>{{ super() }}{% endblock %}
"""
RECEIVE = "receiveLive(JSON.parse(layout), JSON.parse(cb_obj.tags[0]), (s) => (asked.tags = [JSON.stringify(s)]))"


def _settings(text: str, channels: list[str]) -> ScopeSettings | None:
    """None for what the page would not send."""
    try:
        settings = ScopeSettings(**json.loads(text))
        usable = math.isfinite(settings.stop - settings.start + settings.level) and settings.start < settings.stop
    except (ValueError, TypeError):
        return None
    return settings if usable and settings.channel in ("", *channels) else None


def build_page(document: Any, layout: dict[str, Any], scope: Scope, figures: Callable[[], dict[str, str]]) -> None:
    frames, asked = ColumnDataSource(name="frames"), ColumnDataSource(name="settings")
    channels, count = [line["name"] for panel in layout["panels"] for line in panel["lines"]], 0

    def refresh() -> None:
        nonlocal count
        count += 1  # so that the page hears from a stream that stands still, too
        frame = scope.frame()
        status = [[scope.state, ""], *figures().items()]
        frames.tags = [json.dumps({"count": count, "frame": frame, "status": status, "caught": scope.caught})]

    def change(attribute: str, old: object, new: list[str]) -> None:
        scope.settings = (_settings(new[0], channels) if new else None) or scope.settings

    frames.js_on_change("tags", CustomJS(args={"asked": asked, "layout": as_script(layout)}, code=RECEIVE))
    asked.on_change("tags", change)
    document.title, document.template = "streamflow", TEMPLATE
    document.template_variables.update(style=asset("viewer.css"), viewer=asset("traces.js", "viewer.js", "live.js"))
    document.add_root(frames)
    document.add_periodic_callback(refresh, REFRESH_MS)
