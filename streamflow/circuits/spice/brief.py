"""A netlist's brief events as values: its dead time, and the capacitance of its switch nodes."""

from collections.abc import Set
from dataclasses import replace

import numpy as np

from streamflow.circuits.spice.gates import dead_times
from streamflow.circuits.spice.parts import PARASITIC
from streamflow.circuits.spice.stage import PowerStage

EDGES = {"C_node": "F", "on_delay": "s", "off_delay": "s"}


def add_effects(stage: PowerStage, lumped: bool) -> None:
    """Each at 0, for none. Coupled windings share one flux and have no switch node of their own, so they get none.
    A parameter keeps its name until the stage is `lumped`."""
    coupled = {name for names, _ in stage.couplings for name in names}
    coils = [b.name for b in stage.stores if b.kind == "l" and b.value in stage.fitted and b.name not in coupled]
    units = {f"{name}_Isat": "A" for name in coils} | (EDGES if coils and not coupled else {})
    complements = [gate.complement for gate in stage.drive.gates]
    units |= {"dead_time": "s"} if "C_node" in units and 2 * sum(complements) == len(complements) else {}
    taken = {name.lower() for name in (*stage.values, *(() if lumped else stage.parameters))}
    stage.effects = [stage.add_value(name, 0.0, unit) for name, unit in units.items() if name.lower() not in taken]


def lump(stage: PowerStage, rails: Set[str]) -> None:
    """Take the small capacitors on the switch nodes for `C_node`, and the gaps between complementary gates with their
    body diodes for `dead_time`. Each would be a mode of its own, or ring, and cost more than all the rest."""
    if "C_node" not in stage.effects:
        return
    switches = [set(branch.nodes) for branch in stage.branches if branch.kind == "s" and branch.gate is not True]
    nodes = set[str]().union(*switches, *(diode.nodes for diode in stage.diodes)) - rails
    capacitors = [branch for branch in stage.stores if branch.kind == "c"]
    small = PARASITIC * max((stage.values[c.value] for c in capacitors), default=0.0)
    gone = [c for c in capacitors if stage.values[c.value] < small and nodes & set(c.nodes) and rails & set(c.nodes)]
    loaded = nodes & {node for capacitor in gone for node in capacitor.nodes}
    stage.values["C_node"] = sum(stage.values[c.value] for c in gone) / max(len(loaded), 1)
    if "dead_time" in stage.effects:
        mains = [gate for gate in stage.drive.gates if not gate.complement]
        others = [gate for gate in stage.drive.gates if gate.complement]
        pairs = [min(((m, o) for o in others), key=lambda pair: np.abs(dead_times(*pair)).sum()) for m in mains]
        stage.values["dead_time"] = stage.drive.period * max(float(np.mean([dead_times(*pair) for pair in pairs])), 0.0)
        stage.drive = replace(stage.drive, advance=stage.values["dead_time"] / stage.drive.period, pairs=pairs)
        gone += [diode for diode in stage.diodes if set(diode.nodes) in switches]
    stage.branches = [branch for branch in stage.branches if branch not in gone]
    stage.idle = [name for branch in gone for name in (branch.value, branch.series) if name in stage.fitted]
    stage.probes = {channel: at for channel, at in stage.probes.items() if at not in [(b.name,) for b in gone]}
