"""What every figure shares. matplotlib is imported only when one is made, and never needs a display."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from threading import Lock
from typing import Any

from streamflow.engine.checks import one_of
from streamflow.engine.output import replacing
from streamflow.engine.text import shown

STYLE = {
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#e5e7eb",
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
    "svg.fonttype": "none",
}
_drawing = Lock()  # matplotlib's settings are global


def figure_format(path: Path) -> str:
    return one_of("a plot's ending", path.suffix.lower(), (".png", ".svg", ".pdf"))[1:]


@cache
def _figure_class() -> type:
    from matplotlib.figure import Figure

    class NotebookFigure(Figure):
        """Shows itself in a notebook, which otherwise shows only the figures that pyplot made."""

        def _repr_png_(self) -> bytes:
            with _styled():
                self.savefig(picture := io.BytesIO(), format="png")
            return picture.getvalue()

    return NotebookFigure


@contextmanager
def _styled() -> Iterator[None]:
    import matplotlib

    with _drawing, matplotlib.rc_context(STYLE):  # type: ignore[arg-type]
        yield


@contextmanager
def figure(path: Path | None, width: float, height: float) -> Iterator[Any]:
    """Yield a figure, in inches, and save it to `path` if the body succeeds."""
    from matplotlib.text import Text

    kind = path and figure_format(path)
    with _styled():
        drawn = _figure_class()((width, height), dpi=120, layout="constrained")
        yield drawn
        # A $ in a channel's name is only a $. As a setting, this would reach figures that other threads draw.
        for text in drawn.findobj(Text):
            text.set_parse_math(False)
            text.set_text(shown(text.get_text()))
        if path:
            with replacing(path) as scratch:
                drawn.savefig(scratch, format=kind)


def legend(axes: Any, entries: dict[str, Any]) -> None:
    """Above the axes, where it hides no data."""
    box = axes.legend(
        list(entries.values()), ["."] * len(entries), ncols=6, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0
    )
    for text, label in zip(box.get_texts(), entries, strict=True):
        text.set_text(label)  # given directly, a label that begins with _ would be left out


def log_axis(axes: Any, which: str) -> None:
    """A logarithmic axis with plain numbers."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
