"""From a netlist's elements to its power stage."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

from streamflow.circuits.spice.brief import add_effects, lump
from streamflow.circuits.spice.cards import Deck, brief
from streamflow.circuits.spice.controls import controls, drive_network, rails, terminals, timing
from streamflow.circuits.spice.elements import GROUND, Element, Flattener
from streamflow.circuits.spice.gates import drive_of
from streamflow.circuits.spice.parts import couple, diode_branches, plain_branch, store_branches, switch_branches
from streamflow.circuits.spice.roles import (
    DIODE_DROP,
    SHUNT,
    Groups,
    ammeters,
    check_not_shot_through,
    check_sound,
    degrees,
    find_load,
    find_supply,
    is_output_name,
    pins,
    resistance,
)
from streamflow.circuits.spice.stage import LARGEST_OFF, Branch, PowerStage, channel_name
from streamflow.engine import Channel, StreamflowError

MOST_STATES, MOST_DIODES = 20, 16


def _steady(source: Element, notes: list[str]) -> None:
    """Give a source in the power stage one value."""
    points = source.points
    if source.shape in ("pulse", "pwl") and len(points) > 1:
        levels = points[1::2] if source.shape == "pwl" else points[:2]
        source.value = next(filter(None, levels), 0.0)
    elif source.shape in ("sin", "sine") and len(points) > 1 and abs(points[1]) < 0.5 * abs(points[0]):
        source.value = points[0]
    elif source.shape:
        raise source.card.error(
            f"{brief(source.name)} is a {source.shape.upper()} source, and only DC is simulated: give it one value"
        )
    if source.shape:
        notes.append(f"{source.name} is held at {source.value:g}; --v-in and --load give waveforms")


def _apart(elements: Sequence[Element]) -> list[Element]:
    """What touches the stage only at ground, such as a source that computes the power, and so cannot act on it."""
    joined, wired = Groups(), [element for element in elements if set(pins(element)) - {GROUND}]
    for element in wired:
        joined.join([node for node in pins(element) if node != GROUND])

    def group(element: Element) -> str:
        return joined[max(set(pins(element)) - {GROUND})]

    live = {group(element) for element in wired if element.kind not in "?vreg"}
    # With no source, a group is no measurement but a slip in wiring, and stays to be reported.
    idle = {group(element) for element in wired if element.kind != "r"} - live
    return [element for element in wired if group(element) in idle]


def _split(elements: list[Element], notes: list[str]) -> tuple[list[Element], dict[str, list[Element]], set[str]]:
    """The power stage, each switch's drive network, and the nodes between the two."""
    for element in elements:  # a switch that its own voltage controls is an ideal diode
        if element.kind == "s" and set(controls(element)) == set(terminals(element)):
            drop = max(element.options.get("vt", 0.0), 0.0)
            element.nodes, element.options = controls(element), {"ron": element.options.get("ron", 1.0), "vfwd": drop}
            element.kind = "d"
    switches = [element for element in elements if element.kind in "sm"]
    anchors = {GROUND, *(node for e in elements if e.kind in "sm" for node in terminals(e))}
    anchors |= {node for e in elements if e.kind == "l" and e.value > 2e-7 for node in e.nodes}
    networks = {switch.name: drive_network(switch, elements, anchors) for switch in switches}
    driving = {id(element) for network in networks.values() for element in network}
    rest = [element for element in elements if id(element) not in driving]
    apart = _apart(rest) if switches else []
    if apart:
        notes.append(f"skipped what is not connected to the power stage: {', '.join(e.name for e in apart)}")
    if slow := dict.fromkeys(e.name for network in networks.values() for e in network if e.kind in "dl"):
        notes.append(f"the gates are timed without {', '.join(slow)}")
    return [element for element in rest if not any(element is other for other in apart)], networks, anchors


def _ground_islands(stage: PowerStage, power: Sequence[Element]) -> None:
    """An isolated secondary needs some potential. Any other island is a mistake."""
    joined, coupled = (
        Groups(e for e in power if e.kind not in "ifg"),
        {name for e in power if e.kind == "k" for name in e.others},
    )
    for element in (e for e in power if e.kind != "k" and any(joined[node] != GROUND for node in pins(e))):
        island = max(joined[node] for node in pins(element) if joined[node] != GROUND)
        if not any((e.name.lower() in coupled or e.kind == "e") and joined[e.nodes[0]] == island for e in power):
            raise element.card.error(
                f"{brief(element.name)} is floating, with no path to ground: one node must be called 0"
            )
        stage.branches.append(
            Branch(f"{island} to ground", "r", [island, GROUND], stage.add_value(f"{island} to ground", 1e6, "ohm"))
        )
        joined.join([island, GROUND])


def _outputs(
    stage: PowerStage, power: Sequence[Element], supply: Element, load: Element, choices: Mapping[str, str]
) -> None:
    named = {element.name for element in power}
    stores = [branch for branch in stage.stores if branch.name in named]
    probes: dict[str, tuple[str, ...]] = {
        channel_name("i" if b.kind == "l" else "v", b.name): (b.name,) for b in stores
    }
    same = Groups(ammeters(power))
    ends = sorted(load.nodes, key=lambda node: (same[node] == GROUND, not is_output_name(node)))
    count, nodes = degrees(power), {node for element in power for node in pins(element)}
    if "output" in choices and choices["output"].lower() not in nodes:
        raise StreamflowError(f"{stage.name} has no node {brief(choices['output'])}: it has {', '.join(sorted(nodes))}")
    # A fit cannot follow a voltage that jumps, and would doubt the circuit for it.
    jumping = {node for element in power if element.kind in "smd" for node in pins(element)}
    named_nodes = {node for node in nodes - jumping if count[node] > 2 and not re.fullmatch(r"n?\d+|net-.*", node)}
    for node in sorted(nodes - {GROUND, *supply.nodes}, key=lambda node: (node != ends[0], node)):
        if node == ends[0] or is_output_name(node) or node in named_nodes:
            probes.setdefault(channel_name("v", node), (node, ends[1] if node == ends[0] else GROUND))
    stage.load_channel = channel_name("v", ends[0])
    if "output" in choices:
        probes["v_out"] = choices["output"].lower(), GROUND
    if "v_out" not in probes:
        probes["v_out"], stage.load_channel = tuple(ends), "v_out"
    probes |= {channel_name("i", e.name): (e.name,) for e in ammeters(power)}
    probes.pop("v_in", None)
    stage.probes = {Channel(name, "A" if name[0] == "i" else "V"): where for name, where in probes.items()}


def _directives(stage: PowerStage, flat: Flattener) -> tuple[float, dict[str, float]]:
    """Read .tran and .ic. Returns the edge of a PULSE that states none, which in ngspice is the printing step, and
    the nodes' initial voltages."""
    edge, voltages = 0.0, {}
    for card in flat.top.cards:
        if card.word == ".tran":
            words = [text for text in card.fields[1:] if not text.isalpha() or flat.scope.has(text.lower())]
            times = [flat.scope.value(text, card) for text in words]
            edge, stage.seconds = (times[0], times[1]) if len(times) > 1 else (0.0, times[0] if times else None)
            stage.from_zero = bool({"uic", "startup"} & set(card.text.lower().split()))
        elif card.word == ".ic":
            for node, text in re.findall(r"(?i)v ?\(([^()]+)\) ?= ?(\{[^}]*\}|\S+)", card.text):
                voltages[flat.context.node(node.strip())] = flat.scope.value(text, card)
        elif card.word in (".control", ".step"):
            stage.notes.append(f"{card.place}: skipped {card.word}")
    return edge, voltages


def _charge(stage: PowerStage, voltages: Mapping[str, float]) -> None:
    """Start each capacitor that has no IC= from the `voltages` of its nodes."""
    for number, branch in enumerate(stage.branches):
        if branch.kind == "c" and branch.initial is None and set(branch.nodes) & set(voltages):
            stage.branches[number] = replace(
                branch, initial=voltages.get(branch.nodes[0], 0.0) - voltages.get(branch.nodes[1], 0.0)
            )


def _nodes_at(role: Element, power: Sequence[Element], load: Element) -> set[str]:
    """The nodes of the supply or the load, with those that only a shunt or an ammeter parts from them."""
    same = Groups([*(e for e in power if e.kind == "r" and e is not load and e.value < SHUNT), *ammeters(power)])
    own = {same[node] for node in role.nodes} - {GROUND}
    return {node for element in power for node in pins(element) if same[node] in own}


def _gate_swing(network: Sequence[Element]) -> float:
    """The volts by which a switch's drive moves."""
    swings = [abs(s.points[1] - s.points[0]) if s.shape else abs(s.value) for s in network if s.kind == "v"]
    return max(swings, default=10.0)


def _add_branches(
    stage: PowerStage, power: Sequence[Element], supply: Element, load: Element, gates: Mapping[str, tuple[int, float]]
) -> None:
    """`gates` has each switch's gate, or whether it is always on, and its drive's swing."""
    ohms = resistance(load, supply)
    for element in power:
        if element.kind in "sm":
            stage.branches += switch_branches(stage, element, *gates[element.name])
        elif element.kind == "d":
            stage.branches += diode_branches(stage, element, abs(supply.value))
        elif element.kind in "lc":
            stage.branches += store_branches(stage, element, power)
        elif element.kind != "k":
            stage.branches.append(plain_branch(stage, element, supply, load, ohms))
    if load.kind == "i":  # a resistor that draws next to nothing stands beside it, for --load to change
        stage.branches.append(Branch("the load", "r", load.nodes, "load"))
    for element in (element for element in power if element.kind == "k"):
        couple(stage, element)


def _check_controlled(stage: PowerStage, power: Sequence[Element]) -> None:
    names = {branch.name.lower() for branch in stage.branches}
    for element in power:
        if element.kind in "fh" and not names.intersection(element.others[:1]):
            raise element.card.error(f"{brief(element.name)} needs a source of the power stage to control it")


def _check_size(stage: PowerStage) -> None:
    for what, count, most in (
        ("inductors and capacitors", len(stage.stores), MOST_STATES),
        ("diodes", len(stage.diodes), MOST_DIODES),
    ):
        if count > most:
            raise StreamflowError(
                f"{stage.name} has {count} {what}, over the limit of {most}: leave out the smallest parasitics"
            )


def stage_of(
    deck: Deck, name: str, parameters: Mapping[str, float], choices: Mapping[str, str], lumped: bool = False
) -> tuple[PowerStage, float, float]:
    """The stage, its supply's voltage and its load's resistance. `choices` name the supply, the load or the output."""
    flat = Flattener(deck, parameters)
    stage = PowerStage(name, notes=list(deck.notes), parameters=list(flat.scope.defined))
    power, networks, anchors = _split(flat.elements, stage.notes)
    edge, voltages = _directives(stage, flat)
    for source in (element for element in power if element.kind in "vi"):
        _steady(source, stage.notes)
    held = rails(power)
    timed = [(e, timing(e, networks[e.name], anchors, held, edge, stage.notes)) for e in power if e.kind in "sm"]
    check_sound(power)
    if not any(t.period for _, t in timed) or not any(element.kind in "lc" for element in power):
        raise StreamflowError(
            f"{name} is no converter: it needs an inductor or a capacitor, and a switch that a periodic PULSE drives"
        )

    supply = find_supply(power, choices, name)
    load = find_load(power, supply, choices, name)
    stage.supply, stage.load = supply.name, load.name
    stage.drive = drive_of(timed, _nodes_at(supply, power, load), _nodes_at(load, power, load), stage.notes)
    check_not_shot_through(supply, stage.drive, power)
    for other in (e for e in power if e.kind == "v" and e is not supply and abs(e.value) > DIODE_DROP):
        stage.notes.append(f"v_in is {supply.name} alone, and {other.name} stays at {other.value:g} V")

    gate_of = {switch.name: number for number, gate in enumerate(stage.drive.gates) for switch in gate.switches}
    gates = {s.name: (gate_of.get(s.name, bool(t.starts_on)), _gate_swing(networks[s.name])) for s, t in timed}
    _add_branches(stage, power, supply, load, gates)
    _check_controlled(stage, power)
    _ground_islands(stage, power)
    _charge(stage, voltages)
    _check_size(stage)
    stage.notes = list(dict.fromkeys(stage.notes))
    _outputs(stage, power, supply, load, choices)
    add_effects(stage, lumped)
    if lumped:
        lump(stage, {GROUND, *_nodes_at(supply, power, load), *_nodes_at(load, power, load)})
    return stage, abs(supply.value), load.value if load.kind == "r" else LARGEST_OFF
