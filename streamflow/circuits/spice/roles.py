"""Which element is the supply and which the load, and whether the power stage is sound."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence

from streamflow.circuits.spice.cards import brief
from streamflow.circuits.spice.controls import terminals
from streamflow.circuits.spice.elements import GROUND, Element
from streamflow.circuits.spice.gates import Drive
from streamflow.engine import StreamflowError
from streamflow.engine.errors import unknown

# A source of up to so many volts stands for a diode's drop. A resistor of under so many ohms may be a shunt.
DIODE_DROP, SHUNT = 1.5, 1.0


def pins(element: Element) -> list[str]:
    """The nodes through which it carries current."""
    return terminals(element) if element.kind in "sm" else element.nodes if element.kind == "?" else element.nodes[:2]


class Groups:
    """Nodes that some elements join."""

    def __init__(self, elements: Iterable[Element] = ()) -> None:
        self._parent: dict[str, str] = {}
        for element in elements:
            self.join(pins(element))

    def __getitem__(self, node: str) -> str:
        while node in self._parent:
            node = self._parent[node]
        return node

    def join(self, nodes: Sequence[str]) -> bool:
        """False if they were joined already."""
        heads = sorted({self[node] for node in nodes}, key=lambda node: (node != GROUND, node))
        self._parent |= dict.fromkeys(heads[1:], heads[0] if heads else "")
        return len(heads) > 1


def degrees(elements: Sequence[Element]) -> Counter[str]:
    return Counter(node for element in elements for node in pins(element))


def check_sound(elements: Sequence[Element]) -> None:
    count, shorts = degrees(elements), Groups()
    sensed = {node for element in elements if element.kind in "eg" for node in element.nodes[2:]}
    for element in elements:
        name = brief(element.name)
        if element.kind == "?":
            way_out = "keep only the power stage, and drive its switches from PULSE sources"
            if "transistor" in element.shape or "IGBT" in element.shape:
                way_out = "put a switch S or a MOSFET in its place"
            raise element.card.error(f"{name} is {element.shape}, which is not simulated: {way_out}")
        for node in (node for node in pins(element) if count[node] == 1 and node != GROUND and node not in sensed):
            raise element.card.error(f"the node {brief(node)} of {name} is floating: connect it, or check its spelling")
        if (element.kind in "lc" and element.value <= 0) or (element.kind == "r" and element.value < 0):
            raise element.card.error(f"{name} must be positive, not {element.value:g}")
    stiff = [e for e in elements if (e.kind == "r" and e.value == 0) or (e.kind == "v" and not e.options.get("rser"))]
    stiff += [e for e in elements if e.kind == "l" and not e.options.get("rser")]
    # An ammeter may lie in a loop of inductors, but nothing would limit the current of a source that did.
    for element in sorted(stiff, key=lambda e: (e.kind != "r", e.value != 0, e.kind == "v")):
        if not shorts.join(pins(element)) and element.kind == "v":
            raise element.card.error(
                f"{brief(element.name)} is shorted, or in a loop of sources: check its nodes, or add a resistance"
            )


def check_not_shot_through(supply: Element, drive: Drive, elements: Sequence[Element]) -> None:
    """Switches that are on together must not join the supply's ends. The most are on just after one has turned on."""
    wires = [e for e in elements if e.kind in "rv" and abs(e.value) < (0.1 if e.kind == "r" else 1e-12)]
    for time in (gate.rise + 1e-6 for gate in drive.gates):
        on = [switch for gate in drive.gates if (time - gate.rise) % 1 < gate.width for switch in gate.switches]
        joined = Groups([*wires, *on])
        if on and joined[supply.nodes[0]] == joined[supply.nodes[1]]:
            names = ", ".join(brief(switch.name) for switch in on)
            raise on[-1].card.error(
                f"{brief(supply.name)} is shorted through {names}: check their nodes, and their PULSE levels and delays"
            )


def _chosen(role: str, candidates: Sequence[Element], where: str, tests: Sequence[Sequence[Element]]) -> Element:
    """The one candidate that is left after each test that any passes."""
    for passing in tests:
        candidates = [c for c in candidates if any(c is other for other in passing)] or candidates
    if len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise StreamflowError(f"{where}: it is not clear what the {role} is: name it with --set {role}=NAME")
    names = ", ".join(brief(candidate.name) for candidate in candidates[:12])
    raise candidates[0].card.error(
        f"the {role} could be {names}: choose one, as with --set {role}={brief(candidates[0].name)}"
    )


def _named(role: str, name: str, elements: Sequence[Element], kinds: str) -> Element:
    allowed = {element.name.lower(): element for element in elements if element.kind in kinds}
    if name.lower() not in allowed:
        raise unknown(f"possible {role} called", name, [element.name for element in allowed.values()])
    return allowed[name.lower()]


def find_supply(elements: Sequence[Element], choices: Mapping[str, str], where: str) -> Element:
    if "supply" in choices:
        return _named("supply", choices["supply"], elements, "v")
    sources = [element for element in elements if element.kind == "v" and element.value]
    named = [s for s in sources if re.fullmatch(r"v_?(in\w*|supply|src|source|dc|bus|s|e|g|i)\d?", s.name.lower())]
    on_input = [s for s in sources if any(re.fullmatch(r"/?v?_?in(put)?", node) for node in s.nodes)]
    large = [s for s in sources if abs(s.value) > DIODE_DROP]
    return _chosen("supply", sources, where, [large, [s for s in sources if GROUND in s.nodes], named, on_input])


def is_output_name(node: str) -> bool:
    return bool(re.fullmatch(r"/?(v?_?out(put)?|v_?o|o)\+?", node))


def ammeters(elements: Sequence[Element]) -> list[Element]:
    """The sources of 0 V."""
    return [element for element in elements if element.kind == "v" and not element.value]


def resistance(element: Element, supply: Element) -> float:
    """A resistor's; or for a current source, that which would draw as much from the supply."""
    return element.value if element.kind == "r" else abs(supply.value / element.value)


def _in_series(a: Element, b: Element, count: Counter[str]) -> bool:
    return a is not b and any(count[node] == 2 and node != GROUND for node in set(pins(a)) & set(pins(b)))


def _shunts(able: Sequence[Element], supply: Element, count: Counter[str]) -> list[Element]:
    """The small resistors in series with a far larger one."""
    return [
        small
        for small in able
        if (ohms := resistance(small, supply)) < SHUNT
        and any(_in_series(small, big, count) and resistance(big, supply) > 10 * ohms for big in able)
    ]


def _placed_as_loads(
    able: Sequence[Element], elements: Sequence[Element], supply: Element, same: Groups
) -> list[Element]:
    """Those at a node named as an output; or else across a capacitor; or else to ground. None is an ESR, or lies across
    the supply. `same` joins the nodes that count as one."""

    def ends(element: Element) -> set[str]:
        return {same[node] for node in pins(element)}

    count, stores = degrees(elements), [element for element in elements if element.kind in "lc"]
    capacitors = [store for store in stores if store.kind == "c"]
    spans = [*map(ends, capacitors), *(ends(c) ^ ends(r) for c in capacitors for r in able if _in_series(c, r, count))]
    free = [r for r in able if not any(_in_series(r, store, count) for store in stores) and ends(r) != ends(supply)]
    at_output = [r for r in free if any(map(is_output_name, pins(r))) and (GROUND in ends(r) or ends(r) in spans)]
    across = [r for r in free if ends(r) in spans and not (ends(r) - {GROUND}) & ends(supply)]
    return at_output or across or [r for r in free if GROUND in ends(r)]


def find_load(elements: Sequence[Element], supply: Element, choices: Mapping[str, str], where: str) -> Element:
    """By its name, or else as what lies across a capacitor, and is no ESR, shunt, snubber or bleeder."""
    if "load" in choices:
        return _named("load", choices["load"], elements, "ri")
    able = [element for element in elements if element.kind in "ri" and element.value]
    shunts = _shunts(able, supply, degrees(elements))
    able, same = [r for r in able if r not in shunts], Groups([*shunts, *ammeters(elements)])
    candidates = [r for r in able if "load" in r.name.lower()] or _placed_as_loads(able, elements, supply, same)
    least = min((resistance(r, supply) for r in candidates), default=0.0)
    no_bleeders = [r for r in candidates if resistance(r, supply) < min(50 * least, 1e5)]
    usual_names = [r for r in candidates if re.fullmatch(r"r_?(l|o|out)", r.name.lower())]
    return _chosen("load", candidates, where, [no_bleeders, usual_names])
