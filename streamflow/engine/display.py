"""Tables and drawings for notebooks. Every text is escaped here."""

import html
from collections.abc import Iterable, Sequence
from typing import Any

from streamflow.engine.text import one_line

# A node's box in a graph's drawing, in pixels.
BOX_HEIGHT, LETTER, GAP = 26, 7.3, 34
FILLS = {"source": "#dbeafe", "operator": "#f3f4f6", "sink": "#ffedd5"}


def _escaped(text: object) -> str:
    return html.escape(one_line(str(text)))


def html_table(
    caption: str, headings: Sequence[str], rows: Iterable[Sequence[object]], remarks: Iterable[str] = ()
) -> str:
    """The classes keep Jupyter from taking a name with two $ in it for a formula."""

    def row(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = f"<thead>{row('th', headings)}</thead>" if headings else ""
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{_escaped(caption)}</b></p>'
        f"<table>{head}<tbody>{''.join(row('td', cells) for cells in rows)}</tbody></table>"
        f"{''.join(f'<p>{_escaped(remark)}</p>' for remark in remarks)}</div>"
    )


def remarks_of(result: Any) -> list[str]:
    """A result's `notes` and `warnings`, each marked as such."""
    return [*(f"note: {note}" for note in result.notes), *(f"warning: {warning}" for warning in result.warnings)]


def svg_graph(nodes: Sequence[tuple[str, str, Sequence[int]]], returns: Sequence[tuple[int, int]]) -> str:
    """Boxes from top to bottom. A node is its name, its kind and the numbers of the earlier nodes that feed it.
    `returns` are the feedback edges, each from one node back to another."""
    depths: list[int] = []
    lanes: list[int] = []
    for _, _, parents in nodes:
        depth = max((depths[parent] + 1 for parent in parents), default=0)
        taken = {lane for lane, other in zip(lanes, depths, strict=True) if other == depth}
        lane = lanes[parents[0]] if parents else max(lanes, default=-1) + 1
        lanes.append(next(free for free in range(lane, lane + len(taken) + 1) if free not in taken))
        depths.append(depth)
    width = 20 + LETTER * max((len(one_line(name)) for name, _, _ in nodes), default=0)
    margin = GAP + 12 * len(returns)
    x = [margin + width / 2 + lane * (width + GAP) for lane in lanes]
    y = [4 + depth * (BOX_HEIGHT + 20) for depth in depths]
    arrow = 'fill="none" stroke="#667085" marker-end="url(#streamflow-arrow)"'
    shapes = [
        f'<path d="M{x[parent]:.0f} {y[parent] + BOX_HEIGHT} V{y[i] - 12} H{x[i]:.0f} V{y[i]}" {arrow}/>'
        for i, (_, _, parents) in enumerate(nodes)
        for parent in parents
    ]
    for number, (start, end) in enumerate(returns):
        left, right, middle = x[start] - width / 2, x[end] - width / 2, BOX_HEIGHT // 2
        path = f"M{left:.0f} {y[start] + middle} H{left - 18 - 12 * number:.0f} V{y[end] + middle} H{right:.0f}"
        shapes.append(f'<path d="{path}" stroke-dasharray="4 3" {arrow}/>')
    for i, (name, kind, _) in enumerate(nodes):
        shapes.append(
            f'<rect x="{x[i] - width / 2:.0f}" y="{y[i]}" width="{width:.0f}" height="{BOX_HEIGHT}" rx="5" '
            f'fill="{FILLS[kind]}" stroke="#98a2b3"/>'
            f'<text x="{x[i]:.0f}" y="{y[i] + 17}" text-anchor="middle" fill="#1f2430">{_escaped(name)}</text>'
        )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{max(x, default=0) + width / 2 + 4:.0f}" '
        f'height="{max(y, default=0) + BOX_HEIGHT + 4}" font-family="monospace" font-size="12">'
        '<marker id="streamflow-arrow" markerWidth="7" markerHeight="6" refX="7" refY="3" orient="auto">'
        f'<path d="M0 0 L7 3 L0 6 z" fill="#667085"/></marker>{"".join(shapes)}</svg>'
    )
