"""The switches' timings as gates, and how one duty moves them all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.circuits.spice.cards import brief
from streamflow.circuits.spice.controls import Timing, terminals
from streamflow.circuits.spice.elements import GROUND, Element

MOST_GATES = 6
# In periods: the longest dead time, and the longest overlap that is taken for none.
DEAD, OVERLAP = 0.1, 0.02
# A pulse this many times slower than the switching is an event of the test, such as a step of the load.
SLOW = 20


@dataclass(frozen=True)
class GateDrive:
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
    gates: Sequence[GateDrive]
    pairs: Sequence[tuple[GateDrive, GateDrive]] = ()
    """Main gates with their complements, which are taken to leave no gap."""
    advance: float = 0.0
    """The share of a period by which each of those main gates is lengthened, for a dead time to take off again."""

    @property
    def duty(self) -> float:
        return self.gates[0].width

    def table(self) -> np.ndarray:
        """As `kernels.converter.switching` takes it. Every edge keeps its distance from the edge that it follows."""
        d, closed = self.duty, dict[int, tuple[float, float]]()
        for main, other in self.pairs:
            rise, width = main.rise - self.advance, main.width + self.advance
            closed |= {id(main): (rise, width), id(other): (rise + width, 1 - width)}
        timed = [(*closed.get(id(gate), (gate.rise, gate.width)), gate.complement) for gate in self.gates]
        return np.array([(r - d, 1, w + d, -1) if falls else (r, 0, w - d, 1) for r, w, falls in timed], float)


def dead_times(main: GateDrive, other: GateDrive) -> tuple[float, float]:
    """From the main gate's fall to the other's rise, and from the other's fall to the main gate's rise."""
    gaps = other.rise - main.rise - main.width, main.rise - other.rise - other.width
    before, after = ((gap + 0.5) % 1 - 0.5 for gap in gaps)
    return before, after


def _complement(main: GateDrive, other: GateDrive, rails: set[str]) -> GateDrive | None:
    """`other` as the complement of `main`, with no overlap, if it is that and not a second phase at half duty."""
    before, after = dead_times(main, other)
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
    return GateDrive(
        other.switches, main.rise + main.width + before, 1 - main.width - before - after, other.starts_on, True
    )


def drive_of(timed: Sequence[tuple[Element, Timing]], supply: set[str], output: set[str], notes: list[str]) -> Drive:
    """`supply` and `output` are the nodes of those rails. Switches with no gate stay as they start."""
    period = min(t.period for _, t in timed if t.period)
    gates: list[GateDrive] = []
    for switch, t in timed:
        if not t.period or t.period > SLOW * period:
            notes.append(f"{switch.name} does not switch with the others, and stays {'on' if t.starts_on else 'off'}")
        elif abs(t.period / period - 1) > 1e-4:
            raise switch.card.error(
                f"{brief(switch.name)} has another period than the other switches: give them all one"
            )
        else:
            new = GateDrive([switch], t.rise / period % 1, t.width / period, t.starts_on)
            same = (g for g in gates if abs(g.rise - new.rise) + abs(g.width - new.width) < 1e-7)
            if twin := next(same, None):
                twin.switches.append(switch)
            else:
                gates.append(new)
    if len(gates) > MOST_GATES:
        raise gates[-1].switches[0].card.error(f"there are {len(gates)} gate signals, over the limit of {MOST_GATES}")

    def rank(gate: GateDrive) -> tuple[bool, bool, bool, bool, float]:
        """The switch that the duty is of draws on the supply, and does not feed the output."""
        nodes = {node for switch in gate.switches for node in terminals(switch)}
        return not nodes & supply, bool(nodes & output), GROUND not in nodes, gate.starts_on, gate.rise

    ordered: list[GateDrive] = []
    for gate in sorted(gates, key=rank):
        mains = [main for main in ordered if not main.complement]
        nodes = {node for switch in gate.switches for node in terminals(switch)} - supply - output - {GROUND}
        mains.sort(key=lambda main: not nodes & {node for switch in main.switches for node in terminals(switch)})
        found = (_complement(main, gate, supply | output | {GROUND}) for main in mains)
        ordered.append(next(filter(None, found), gate))
        if ordered[-1].complement and abs(gate.width - ordered[0].width) < 0.005:
            notes.append(
                f"{gate.switches[0].name} shortens as the duty grows; "
                f"for two equal pulses, write both under {0.5 - DEAD:g} of the period"
            )
        if (overlap := gate.width - ordered[-1].width) > 1e-7:
            notes.append(f"{gate.switches[0].name} overlaps its partner by {overlap * period:.2g} s, taken as none")
    return Drive(period, ordered)
