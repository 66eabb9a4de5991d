"""When one switch is on, from the sources and the network that drive its control pins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.circuits.spice.cards import brief
from streamflow.circuits.spice.elements import Element

DRIVE_IT = "drive the switch from a PULSE source instead"


@dataclass(frozen=True)
class Timing:
    """In seconds. A switch with no `period` stays as it starts."""

    starts_on: bool
    period: float = 0.0
    rise: float = 0.0
    width: float = 0.0


def terminals(switch: Element) -> list[str]:
    return [switch.nodes[0], switch.nodes[2]] if switch.kind == "m" else switch.nodes[:2]


def controls(switch: Element) -> list[str]:
    return [switch.nodes[1], switch.nodes[2]] if switch.kind == "m" else switch.nodes[2:]


def drive_network(switch: Element, elements: Sequence[Element], anchors: set[str]) -> list[Element]:
    """All that hangs on a switch's control pins, up to the `anchors`: the nodes of the power stage."""
    nodes, found = [node for node in controls(switch) if node not in anchors], list[Element]()
    for node in nodes:
        for element in elements:
            if element.kind not in "sm" and node in element.nodes and not any(element is other for other in found):
                found.append(element)
                nodes += [other for other in element.nodes if other not in anchors and other not in nodes]
    return found


def _control_gains(switch: Element, network: Sequence[Element], anchors: set[str]) -> list[tuple[Element, float]]:
    """The control voltage for each volt of each source, with capacitors open and the power stage at 0 V."""
    nodes = sorted({node for element in (*network, switch) for node in element.nodes} - anchors)
    branches = [element for element in network if element.kind in "rlve"]
    size = len(nodes) + len(branches)

    def across(pair: Sequence[str]) -> np.ndarray:
        return np.array([(node == pair[0]) - (node == pair[1]) for node in nodes] + [0] * len(branches), float)

    A = np.diag(np.where(np.arange(size) < len(nodes), 1e-12, -1e-9))
    for row, element in enumerate(branches, len(nodes)):
        A[row] += across(element.nodes) - (element.value * across(element.nodes[2:]) if element.kind == "e" else 0)
        A[:, row] += across(element.nodes)
        A[row, row] -= element.value if element.kind == "r" else 0.0
    gains = np.linalg.lstsq(A.T, across(controls(switch)), rcond=0)[0][len(nodes) :]
    return [(e, round(float(g), 6)) for e, g in zip(branches, gains, strict=True) if e.kind == "v" and abs(g) > 1e-3]


def _thresholds(switch: Element, low: float, high: float) -> tuple[float, float]:
    """The control voltages at which it turns on and off, where the control runs between `low` and `high`."""
    o = switch.options
    if switch.kind == "m":  # whatever it is referred to, a gate drive turns its transistor fully on and off
        return (low + float(np.clip(abs(o.get("vto", np.inf)), 0.1 * (high - low), 0.5 * (high - low))),) * 2
    if "von" in o or "voff" in o:
        return ((o.get("von", 1.0) + o.get("voff", 0.0)) / 2 * np.sign(o.get("von", 1.0) - o.get("voff", 0.0)),) * 2
    return o.get("vt", 0.0) + max(o.get("vh", 0.0), 0.0), o.get("vt", 0.0) - max(o.get("vh", 0.0), 0.0)


def timing(switch: Element, network: Sequence[Element], anchors: set[str], edge: float) -> Timing:
    """`edge` is the rise and fall time of a PULSE that states none."""
    name = brief(switch.name)
    for element in network:
        if element.kind == "?" or (element.kind == "v" and element.shape not in ("", "pulse")):
            what = element.shape if element.kind == "?" else f"a {element.shape.upper()} source"
            raise element.card.error(f"{brief(element.name)} is {what}, and controls {name}: {DRIVE_IT}")
    sign = -1 if switch.shape == "pmos" or switch.options.get("von", 1.0) < switch.options.get("voff", 0.0) else 1
    gains = [(source, sign * gain) for source, gain in _control_gains(switch, network, anchors)]
    pulses, steady = [pair for pair in gains if pair[0].shape], sum(s.value * g for s, g in gains if not s.shape)
    if len(pulses) > 1 or not gains:
        raise switch.card.error(f"{name} is controlled by {len(pulses)} PULSE sources, and needs one: {DRIVE_IT}")
    if not pulses:
        return Timing(steady > (_thresholds(switch, 0, 4)[0]))
    source, gain = pulses[0]
    if len(source.points) < 2:
        raise source.card.error("a PULSE needs two levels, a delay, a rise and a fall time, a width and a period")
    first, second, delay, lead, trail, width, period = [*source.points, 0, 0, 0, 0, 0][:7]
    first, second, lead, trail = steady + gain * first, steady + gain * second, lead or edge, trail or edge
    on, off = _thresholds(switch, min(first, second), max(first, second))
    if period <= 0:
        return Timing(first > on)
    if not (min(first, second) <= off and on < max(first, second)) or min(lead, trail, width) < 0:
        raise source.card.error(f"this PULSE never crosses the threshold of {name}: check its levels, and Vt and Vh")
    going, returning = (on, off) if second > first else (off, on)
    change = delay + lead * (going - first) / (second - first)
    back = min(delay + lead + width + trail * (returning - second) / (first - second), delay + period)
    if second > first:
        return Timing(False, period, change, back - change)
    return Timing(True, period, back, period - (back - change))
