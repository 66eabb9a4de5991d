"""What each element of a netlist is taken as."""

import re
from collections.abc import Iterator, Mapping, Sequence

from streamflow.circuits.spice.cards import brief
from streamflow.circuits.spice.controls import terminals
from streamflow.circuits.spice.elements import GROUND, Element
from streamflow.circuits.spice.roles import degrees
from streamflow.circuits.spice.stage import LARGEST_OFF, Branch, Junction, PowerStage

THERMAL_VOLTAGE = 0.025865
# A capacitor or inductor this much smaller than the largest is a parasitic, and is not fitted.
PARASITIC = 1e-3


def _diode(stage: PowerStage, name: str, nodes: Sequence[str], o: Mapping[str, float], fitted: bool) -> Branch:
    ideal = "vfwd" in o or "ron" in o
    copies, slope = o.get("m", 1.0), abs(o.get("n", 1.0)) * THERMAL_VOLTAGE
    saturation = max(o.get("is", 1e-14), 1e-40) * copies
    junction = None if ideal else Junction(saturation, slope, abs(o.get("rs", 0.0)) / copies)
    drop, resistance = junction.line(1.0) if junction else (abs(o.get("vfwd", 0.0)), abs(o.get("ron", 1.0)) / copies)
    names = stage.add_value(f"{name}_drop", drop, "V", fitted), stage.add_value(f"{name}_R", resistance, "ohm", fitted)
    return Branch(
        name, "d", nodes, *names, off=min(o.get("roff", LARGEST_OFF), LARGEST_OFF) or LARGEST_OFF, junction=junction
    )


def diode_branches(stage: PowerStage, element: Element, supply: float) -> Iterator[Branch]:
    options = element.options
    if element.shape == "unknown":
        schottky = re.match(r"(?i)mbr|ss\d|1n58|bat|rb|pmeg|b\d{3}|sk|stps|.*schottky", element.others[0])
        options = {"is": 1e-6 if schottky else 1e-9, "n": 1.1 if schottky else 1.5, "rs": 0.03} | options
        usual = "Schottky" if schottky else "silicon"
        stage.notes.append(f"{element.name} has no model {brief(element.others[0])}: it is taken as a {usual} diode")
    yield _diode(stage, element.name, element.nodes, options, True)
    if 0 < (breakdown := options.get("vrev", options.get("bv", 0.0))) < 20 * supply:
        yield _diode(
            stage,
            f"{element.name}_reverse",
            element.nodes[::-1],
            {"vfwd": breakdown, "ron": options.get("rs") or 0.01},
            False,
        )


def switch_branches(stage: PowerStage, element: Element, gate: int | bool, overdrive: float) -> Iterator[Branch]:
    o, name = element.options, element.name
    on = o.get("ron", 1.0)
    if element.kind == "m":
        gain = (
            o.get("kp", 2e-5 * ("w" in o)) * o.get("w", 1e-4) / (o.get("l", 1e-4) or 1e-4)
            if element.shape != "vdmos"
            else o.get("kp", 0.0)
        )
        channel = 1 / (gain * max(overdrive - abs(o.get("vto", 0.0)), 0.5)) if gain > 0 else 0.0
        on = (o.get("ron") or channel + o.get("rd", 0.0) + o.get("rs", 0.0) or 0.02) / o.get("m", 1.0)
        stage.notes.append(f"{name} is taken as a switch of {on:.3g} ohm with a body diode")
        body = terminals(element)[:: 1 if element.shape == "pmos" else -1]
        yield _diode(
            stage, f"{name}_body", body, {"is": o.get("is", 1e-14), "n": o.get("n", 1.0), "rs": o.get("rb", 0.0)}, False
        )
    off = min(o.get("roff", LARGEST_OFF), LARGEST_OFF) or LARGEST_OFF
    yield Branch(
        name, "s", terminals(element), series=stage.add_value(f"{name}_Ron", abs(on), "ohm", True), off=off, gate=gate
    )


def store_branches(stage: PowerStage, element: Element, power: Sequence[Element]) -> Iterator[Branch]:
    """An inductor or a capacitor. One with no resistance in series gets a zero, which a fit may then find."""
    o, name, nodes, count = element.options, element.name, list(element.nodes), degrees(power)
    main = element.value >= PARASITIC * max(other.value for other in power if other.kind == element.kind)
    has_one = any(
        r.kind == "r" and any(count[node] == 2 for node in set(r.nodes) & set(nodes) - {GROUND}) for r in power
    )
    copies = o.get("m", 1.0)
    value = stage.add_value(
        name, element.value * copies ** (1 if element.kind == "c" else -1), "H" if element.kind == "l" else "F", main
    )
    series = stage.add_value(f"{name}_Rser", o.get("rser", 0.0) / copies, "ohm", main and ("rser" in o or not has_one))
    for key, kind, unit in (("rpar", "r", "ohm"), ("cpar", "c", "F")):
        if o.get(key, 0.0) > 0:
            yield Branch(
                f"{name}_{key}", kind, element.nodes, stage.add_value(f"{name}_{key.capitalize()}", o[key], unit)
            )
    if o.get("lser", 0.0) > 0:
        nodes[1] = f"{name} inside"
        yield Branch(f"{name}_lser", "l", [nodes[1], element.nodes[1]], stage.add_value(f"{name}_Lser", o["lser"], "H"))
    yield Branch(name, element.kind, nodes, value, series, initial=o.get("ic"))


def plain_branch(stage: PowerStage, element: Element, supply: Element, load: Element, ohms: float) -> Branch:
    name, kind, nodes = element.name, element.kind, element.nodes
    series = (
        stage.add_value(f"{name}_Rser", element.options["rser"], "ohm", True) if element.options.get("rser") else ""
    )
    if element is supply:
        return Branch(name, "v", nodes[:: 1 if element.value > 0 else -1], "v_in", series)
    if element is load and kind == "r":
        return Branch(name, "r", nodes, "load")
    fitted = 0 < element.value < 100 * ohms if kind == "r" else kind == "v" and 0 < element.value < 1.5
    value = stage.add_value(name, element.value, {"r": "ohm", "v": "V", "i": "A"}.get(kind, ""), fitted)
    return Branch(name, kind, nodes[:2], value, series, control=nodes[2:] or element.others)


def couple(stage: PowerStage, element: Element) -> None:
    inductors = {branch.name.lower(): branch.name for branch in stage.branches if branch.kind == "l"}
    if strangers := [name for name in element.others if name not in inductors]:
        raise element.card.error(
            f"{brief(element.name)} couples {brief(strangers[0])}, which is no inductor of the power stage"
        )
    if not abs(element.value) <= 1:
        raise element.card.error(f"a coupling lies between -1 and 1, not at {element.value:g}")
    stage.couplings.append(
        ([inductors[name] for name in element.others], stage.add_value(element.name, element.value, ""))
    )
