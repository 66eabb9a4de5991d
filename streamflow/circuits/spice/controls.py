"""When one switch is on, from the sources and the network that drive its control pins."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.circuits.spice.cards import brief
from streamflow.circuits.spice.elements import GROUND, Element

DRIVE_IT = "drive the switch from a PULSE source instead"
P_CHANNEL = re.compile(r"(?i)pmos|irf[ru]?9\d{3}|2sj|dmp|[a-z]+\d+p\d\d")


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


def rails(power: Sequence[Element]) -> dict[str, Element]:
    """The nodes that a steady source holds, directly or through a filter, each with a source that stands for it."""
    volts, smoothed = {GROUND: 0.0}, {n for e in power if e.kind == "c" and e.value >= 1e-6 for n in e.nodes}
    smoothed -= {node for e in power if e.kind == "l" for node in e.nodes if _is_switched(node, power)}
    found = dict[str, Element]()
    wires = [e for e in power if e.kind in "vl" or (e.kind == "r" and e.value < 1)]
    for e in wires * len(wires):  # each pass reaches at least one node further
        for near, far, sign in ((e.nodes[0], e.nodes[1], -1), (e.nodes[1], e.nodes[0], 1)):
            passes = e.kind == "v" or (near != GROUND and (e.kind == "r" or far in smoothed))
            if near in volts and far not in volts and passes:
                volts[far] = volts[near] + sign * e.value * (e.kind == "v")
                found[far] = Element(f"the rail {far}", "v", [far, GROUND], e.card, volts[far])
    return found


def _is_switched(node: str, power: Sequence[Element]) -> bool:
    """Whether a switch ties it to ground, as it does the coupling capacitor of a Cuk."""
    return any(e.kind in "sm" and set(terminals(e)) == {node, GROUND} for e in power)


def _control_gains(switch: Element, network: Sequence[Element], anchors: set[str], s: float = 0.0) -> dict[str, float]:
    """The control voltage for each volt of each source, at the Laplace variable `s`, with the `anchors` at 0 V."""
    nodes = sorted({node for element in (*network, switch) for node in element.nodes} - anchors)
    branches = [element for element in network if element.kind in "rlve"]
    size = len(nodes) + len(branches)

    def across(pair: Sequence[str]) -> np.ndarray:
        return np.array([(node == pair[0]) - (node == pair[1]) for node in nodes] + [0] * len(branches), float)

    A = np.diag(np.where(np.arange(size) < len(nodes), 1e-12, -1e-9))
    for row, element in enumerate(branches, len(nodes)):
        A[row] += across(element.nodes) - (element.value * across(element.nodes[2:]) if element.kind == "e" else 0)
        A[:, row] += across(element.nodes)
        A[row, row] -= element.value if element.kind == "r" else element.options.get("rser", 0.0)
    for element in (element for element in network if element.kind == "c"):
        A += s * element.value * np.outer(across(element.nodes), across(element.nodes))
    gains = np.linalg.lstsq(A.T, across(controls(switch)), rcond=0)[0][len(nodes) :]
    return {e.name: float(gain) for e, gain in zip(branches, gains, strict=True) if e.kind == "v"}


def _crossing(level: float, edge: float, lag: float) -> float:
    """When a ramp from 0 to 1 that lasts `edge` reaches `level` behind a lag of that time constant, all in seconds."""
    if lag <= 1e-6 * edge or lag < 1e-12 or level <= 0:
        return edge * level
    from scipy.optimize import brentq  # slow to import, and every command that uses a circuit imports this file

    def behind(t: float) -> float:
        """The lag's answer to an endless ramp of unit slope."""
        return t + lag * math.expm1(-t / lag) if t > 0 else 0.0

    def reached(t: float) -> float:
        return (behind(t) - behind(t - edge)) / edge if edge > 1e-6 * lag else -math.expm1(-t / lag)

    return float(brentq(lambda t: reached(t) - min(level, 0.999), 0, edge + 20 * lag, xtol=1e-15))


def _thresholds(switch: Element, low: float, high: float) -> tuple[float, float]:
    """The control voltages at which it turns on and off, where the control runs between `low` and `high`."""
    o = switch.options
    if switch.kind == "m":  # whatever it is referred to, a gate drive turns its transistor fully on and off
        return (low + float(np.clip(abs(o.get("vto", np.inf)), 0.1 * (high - low), 0.5 * (high - low))),) * 2
    if "von" in o or "voff" in o:
        return ((o.get("von", 1.0) + o.get("voff", 0.0)) / 2 * np.sign(o.get("von", 1.0) - o.get("voff", 0.0)),) * 2
    return o.get("vt", 0.0) + max(o.get("vh", 0.0), 0.0), o.get("vt", 0.0) - max(o.get("vh", 0.0), 0.0)


def _polarity(switch: Element, levels: Sequence[float], notes: list[str]) -> None:
    """A MOSFET with no model is P-channel if its drive only pulls the gate below the source, or by its name."""
    model, pulled_down = switch.others[0], max(levels) < 1 and min(levels) < -1
    switch.shape = "pmos" if pulled_down or P_CHANNEL.match(model) else "nmos"
    notes.append(f"{switch.name} has no model {brief(model)}: it is taken as {switch.shape[0].upper()}-channel")


def _waveform(source: Element) -> list[float]:
    """As the seven numbers of a PULSE. A PWL that steps once or twice is a pulse with no period."""
    if len(source.points) < 2:
        raise source.card.error("a PULSE needs two levels, a delay, a rise and a fall time, a width and a period")
    levels = source.points[1::2]
    points = source.points if source.shape == "pulse" else [levels[0], max(levels, key=lambda v: abs(v - levels[0]))]
    return [*points, 0, 0, 0, 0, 0][:7]


def _check_drive(name: str, network: Sequence[Element]) -> None:
    for element in network:
        step = element.shape == "pwl" and len(element.points) <= 12 and not re.search(r"(?i) r ?=", element.card.text)
        if element.kind == "?" or (element.kind == "v" and element.shape not in ("", "pulse") and not step):
            what = element.shape if element.kind == "?" else f"a {element.shape.upper()} source"
            raise element.card.error(f"{brief(element.name)} is {what}, and controls {name}: {DRIVE_IT}")


def timing(
    switch: Element,
    network: Sequence[Element],
    anchors: set[str],
    held: Mapping[str, Element],
    edge: float,
    notes: list[str],
) -> Timing:
    """`held` is from `rails`, and `edge` is the rise and fall time of a PULSE that states none."""
    name = brief(switch.name)
    _check_drive(name, network)
    touched = {node for element in (*network, switch) for node in element.nodes}
    whole, free = [*network, *(held[node] for node in sorted(touched & set(held)))], anchors - set(held)
    gains = {key: round(gain, 6) for key, gain in _control_gains(switch, whole, free).items() if abs(gain) > 1e-3}
    pulses = [e for e in network if e.name in gains and e.shape]
    if len(pulses) > 1 or not any(e.name in gains for e in network):
        raise switch.card.error(f"{name} is controlled by {len(pulses)} PULSE sources, and needs one: {DRIVE_IT}")
    steady = sum(e.value * gains[e.name] for e in whole if e.name in gains and not e.shape)
    first, second, delay, lead, trail, width, period = _waveform(pulses[0]) if pulses else [0.0] * 7
    first, second = (steady + sum(gains[e.name] for e in pulses) * level for level in (first, second))
    if switch.kind == "m" and switch.shape == "unknown":
        _polarity(switch, (first, second), notes)
    if switch.shape == "pmos" or switch.options.get("von", 1.0) < switch.options.get("voff", 0.0):
        first, second = -first, -second
    if not pulses:
        return Timing(first > _thresholds(switch, 0, 4)[0])
    source, (on, off) = pulses[0], _thresholds(switch, min(first, second), max(first, second))
    if period <= 0:
        return Timing(first > on)
    if not (min(first, second) <= off and on < max(first, second)) or min(lead, trail, width) < 0:
        raise source.card.error(f"this PULSE never crosses the threshold of {name}: check its levels, and Vt and Vh")
    # To first order the gain falls as 1/(1 + s*lag).
    still, moving = (_control_gains(switch, whole, free, s)[source.name] for s in (0.0, 1 / period))
    lag = max(still / moving - 1, 0.0) * period
    if 3 * lag > min(width + lead, period - width) > 0:
        raise switch.card.error(f"the gate of {name} does not settle, with a lag of {lag:.2g} s: check its R and C")
    notes += _assumed(switch, source, max(first, second), network, held, edge)
    going, returning = (on, off) if second > first else (off, on)
    lead, trail = lead or edge, trail or edge
    change = delay + _crossing((going - first) / (second - first), lead, lag)
    back = delay + lead + width + _crossing((returning - second) / (first - second), trail, lag)
    back = min(back, delay + period + _crossing((returning - second) / (first - second), 0, lag))
    if second > first:
        return Timing(False, period, change, back - change)
    return Timing(True, period, back, period - (back - change))


def _assumed(
    switch: Element, source: Element, high: float, network: Sequence[Element], held: Mapping[str, Element], edge: float
) -> Iterator[str]:
    """Where SPICE would do otherwise. `high` is the control voltage that turns the switch on."""
    _, _, delay, lead, trail, _, period = _waveform(source)
    if not (lead and trail):
        yield f"{source.name} has an edge of 0 s, taken as {edge:g} s; simulators differ, so state its rise and fall"
    if delay >= period or any(source.points[7:]):
        yield f"{source.name} is taken to pulse from the first period to the last"
    driven = {node for element in network if element.kind in "ve" for node in element.nodes}
    drain = held.get(switch.nodes[0]) if switch.kind == "m" and switch.shape != "pmos" else None
    if drain and switch.nodes[2] not in (GROUND, *held, *driven) and high < drain.value + 2:
        yield f"{switch.name} is taken as fully on, which needs a drive that is referred to its source, not to ground"
