"""When each switch is on, from the PULSE sources, and how one duty moves them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.circuits.spice.cards import brief
from streamflow.circuits.spice.elements import GROUND, Element

MOST_GATES = 6
# In periods: the longest dead time, and the longest overlap that is taken for none.
DEAD, OVERLAP = 0.1, 0.02
# A pulse this many times slower than the switching is an event of the test, such as a step of the load.
SLOW = 20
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


@dataclass(frozen=True)
class Gate:
    """Switches that turn together. `rise` and `width` are in periods, at the netlist's own duty."""

    switches: list[Element]
    rise: float
    width: float
    starts_on: bool
    complement: bool = False


@dataclass(frozen=True)
class Drive:
    """The first gate's width is the duty."""

    period: float
    gates: Sequence[Gate]

    @property
    def duty(self) -> float:
        return self.gates[0].width

    def table(self) -> np.ndarray:
        """As `kernels.switching` takes it. Every edge keeps its distance from the edge that it follows."""
        d = self.duty
        return np.array(
            [(g.rise - d, 1, g.width + d, -1) if g.complement else (g.rise, 0, g.width - d, 1) for g in self.gates],
            float,
        )


def _dead_times(main: Gate, other: Gate) -> tuple[float, float]:
    """From the main gate's fall to the other's rise, and from the other's fall to the main gate's rise."""
    gaps = other.rise - main.rise - main.width, main.rise - other.rise - other.width
    before, after = ((gap + 0.5) % 1 - 0.5 for gap in gaps)
    return before, after


def _complement(main: Gate, other: Gate, rails: set[str]) -> Gate | None:
    """`other` as the complement of `main`, with no overlap, if it is that and not a second phase at half duty."""
    before, after = _dead_times(main, other)
    if not (
        -OVERLAP < before < DEAD
        and -OVERLAP < after < DEAD
        and abs(main.width + other.width + before + after - 1) < 1e-6
    ):
        return None
    own, theirs = ({node for switch in gate.switches for node in terminals(switch)} for gate in (main, other))
    if abs(main.width - other.width) < 0.005 and not (own & theirs) - rails and main.starts_on == other.starts_on:
        return None
    before, after = (gap if gap > 1e-7 else 0.0 for gap in (before, after))
    return Gate(other.switches, main.rise + main.width + before, 1 - main.width - before - after, other.starts_on, True)


def drive_of(timed: Sequence[tuple[Element, Timing]], supply: set[str], output: set[str], notes: list[str]) -> Drive:
    """`supply` and `output` are the nodes of those rails. Switches with no gate stay as they start."""
    period = min(t.period for _, t in timed if t.period)
    gates: list[Gate] = []
    for switch, t in timed:
        if not t.period or t.period > SLOW * period:
            notes.append(f"{switch.name} does not switch with the others, and stays {'on' if t.starts_on else 'off'}")
        elif abs(t.period / period - 1) > 1e-4:
            raise switch.card.error(
                f"{brief(switch.name)} has another period than the other switches: give them all one"
            )
        else:
            new = Gate([switch], t.rise / period % 1, t.width / period, t.starts_on)
            same = (g for g in gates if abs(g.rise - new.rise) + abs(g.width - new.width) < 1e-7)
            if twin := next(same, None):
                twin.switches.append(switch)
            else:
                gates.append(new)
    if len(gates) > MOST_GATES:
        raise gates[-1].switches[0].card.error(f"there are {len(gates)} gate signals, over the limit of {MOST_GATES}")

    def rank(gate: Gate) -> tuple[bool, bool, bool, bool, float]:
        """The switch that the duty is of draws on the supply, and does not feed the output."""
        nodes = {node for switch in gate.switches for node in terminals(switch)}
        return not nodes & supply, bool(nodes & output), GROUND not in nodes, gate.starts_on, gate.rise

    ordered: list[Gate] = []
    for gate in sorted(gates, key=rank):
        mains = [main for main in ordered if not main.complement]
        nodes = {node for switch in gate.switches for node in terminals(switch)} - supply - output - {GROUND}
        mains.sort(key=lambda main: not nodes & {node for switch in main.switches for node in terminals(switch)})
        found = (_complement(main, gate, supply | output | {GROUND}) for main in mains)
        ordered.append(next(filter(None, found), gate))
        if (overlap := gate.width - ordered[-1].width) > 1e-7:
            notes.append(f"{gate.switches[0].name} overlaps its partner by {overlap * period:.2g} s, taken as none")
    return Drive(period, ordered)
