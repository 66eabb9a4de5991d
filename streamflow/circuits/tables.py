"""A circuit's modes as the arrays that the kernels take."""

import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.switched import Circuit, GatedMode, Mode
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import positive
from streamflow.engine.errors import unknown
from streamflow.kernels.converter.switching import CHATTERS, Net, Size
from streamflow.kernels.stepping.fields import Fields

# A mode may be this many times faster than the switching.
STIFFEST = 10**6
# A netlist's ringing is crossed in steps of this many radians, which take fewer terms in all.
STRIDE = 3
# L = L(0)/(1 + SATURATED (i/I_sat)^2), which is 30 % less at I_sat, as datasheets have it.
SATURATED = 3 / 7
_TERMINALS: dict[object, tuple[int | None, list[Channel]]] = {}
GROWING = threading.RLock()
"""Held while a circuit's modes must not change."""


class Chatter(StreamflowError):
    pass


@dataclass(frozen=True)
class Tables:
    """Here z = (states, [1], supply): the constant is there only where a row needs it, or it was asked for."""

    net: Net
    names: Sequence[str]
    states: int

    @property
    def size(self) -> Size:
        return (0,) * self.net.rows.shape[2]

    @cached_property
    def fields(self) -> Fields:
        """The net, for a kernel that only reads it."""
        return Fields(**self.net._asdict())

    def rates(self, mode: int) -> Array:
        return self.net.rows[mode, : self.states]

    def outputs(self, mode: int) -> Array:
        return self.net.rows[mode, self.edge_rows.stop :]

    @property
    def edge_rows(self) -> slice:
        """Those that only settle the diodes at a gate's edge."""
        first, guards = 2 * len(self.size), self.net.links.shape[1] - 2 ** len(self.net.gates)
        return slice(first + guards, first + guards * self.net.layers)

    def point(self, states: Sequence[float] | Array, supply: float) -> Array:
        """z for these states and this supply."""
        return np.array([*states, *[1.0] * (len(self.size) - self.states - 1), supply])


def _rows_of(mode: Mode) -> list[Array]:
    return [*mode.rates, *mode.outputs, *mode.guards.values(), *(() if mode.entry is None else mode.entry)]


def _check(circuit: Circuit, modes: Mapping[str, Mode]) -> None:
    n = len(circuit.states)
    for name, mode in modes.items():
        where = f"the mode {name!r} of {type(circuit).__name__}"
        counts = {"rates": (mode.rates, n), "outputs": (mode.outputs, len(circuit.outputs)), "entry": (mode.entry, n)}
        for part, (rows, count) in counts.items():
            if rows is not None and len(rows) != count:
                raise StreamflowError(f"{where} has {len(rows)} rows of {part}, and needs {count}")
        if any(np.shape(row) not in ((n + 1,), (n + 2,)) for row in _rows_of(mode)):
            raise StreamflowError(f"{where}: each row needs a coefficient for each of the {n} states and the supply")
        for other in (other for other in (mode.toggled, *mode.guards) if other not in modes):
            raise StreamflowError(f"{where} leads to {other!r}, which is not among its modes")


def laid_out(rows: Sequence[Array], states: int, constant: bool) -> Array:
    """Rows on (states, supply, [1]) as rows on z."""
    full = np.zeros((len(rows), states + 2))
    for place, row in zip(full, rows, strict=True):
        place[: len(row)] = row
    return full[:, [*range(states), *[states + 1] * constant, states]]


def longest_steps(rows: Array, frequency: float) -> Array:
    n = rows.shape[2]
    fastest = np.abs(np.linalg.eigvals(rows[:, :n])).max(axis=1) if np.isfinite(rows).all() else np.array([np.inf])
    if fastest.max() > STIFFEST * frequency:
        raise StreamflowError(
            f"the circuit has a time constant of {1 / fastest.max():.3g} s, over {STIFFEST:,} times shorter than its "
            "switching period: check its values and their prefixes"
        )
    return 1 / np.maximum(fastest, 1e-3 * frequency)


def _effects(circuit: Circuit, n: int) -> dict[str, Any]:
    """The fields of `Net` for what no mode holds."""
    effects, states = circuit._effects(), [channel.name for channel in circuit.states]
    edges = {name: float(effects.get(name, 0.0)) for name in ("dead_time", "C_node", "on_delay", "off_delay")}
    inductances, softening = np.zeros((2, n))
    for current, (inductance, saturation) in circuit._coils().items() if any(effects.values()) else ():
        inductances[states.index(current)] = circuit.component_values()[inductance]
        softening[states.index(current)] = effects[saturation] and SATURATED / effects[saturation] ** 2
    arrays = {"inductances": inductances[: n * any(edges.values())], "softening": softening[: n * softening.any()]}
    return edges | arrays | {"synchronous": circuit._synchronous}


def build(circuit: Circuit, load: float, *, constant: bool = False, averaged: bool = False) -> Tables:
    """With `averaged`, the modes are off, on and room for their blend, with no guards."""
    modes, states = circuit.modes(positive("the load", load)), len(circuit.states)
    if not (gated := isinstance(next(iter(modes.values())), GatedMode)):
        _check(circuit, modes)
    constant = constant or gated or any(len(row) > states + 1 for mode in modes.values() for row in _rows_of(mode))
    if averaged:
        if not {"off", "on"} <= set(modes):
            raise StreamflowError(f"{type(circuit).__name__} has no averaged model: that needs the modes off and on")
        plain = {"off": modes["off"], "on": modes["on"], "blend": modes["on"]}
        modes = {name: Mode(mode.gate, name, mode.rates, mode.outputs, i_in=mode.i_in) for name, mode in plain.items()}
    places, n, guards = (
        {name: i for i, name in enumerate(modes)},
        states + 1 + constant,
        max(len(mode.guards) for mode in modes.values()),
    )
    layers, gates = 3 if gated else 1, Circuit.gates(circuit) if not gated else circuit.gates()
    across, terminals = _terminals(circuit)
    rows = np.zeros((len(modes), 2 * n + guards * layers + len(circuit.outputs) + len(terminals), n))
    links = np.repeat(np.arange(len(modes), dtype=np.int64)[:, None], guards + 2 ** len(gates), axis=1)

    def place(name: str) -> int:
        return places[name] if name in places else CHATTERS - 1 - int(name)

    for matrix, link, mode in zip(rows, links, modes.values(), strict=True):
        tests = [*mode.guards.values(), *(mode.edge if isinstance(mode, GatedMode) else ())]
        matrix[n : 2 * n] = np.eye(n)
        currents: list[Any] = [mode.i_in if c.name == "i_in" else mode.outputs[across or 0] / load for c in terminals]
        parts = {0: mode.rates, n: mode.entry, 2 * n: tests, 2 * n + guards * layers: [*mode.outputs, *currents]}
        for first, part in parts.items():
            if part is not None:
                matrix[first : first + len(part)] = laid_out(part, states, constant)
        link[: len(mode.guards)] = [place(following) for following in mode.guards]
        if isinstance(mode, GatedMode):
            link[guards:] = [place(following) for following in mode.by_gates]
        else:
            link[guards + (not mode.gate)] = place(mode.toggled)
    steps = longest_steps(rows, circuit.frequency) * (STRIDE if gated else 1)
    net = Net(rows, links, np.full(3, steps.min()) if averaged else steps, gates, 1 / circuit.frequency, layers)
    return Tables(net if averaged else net._replace(**_effects(circuit, n)), list(modes), states)


def recover(circuit: Circuit, failure: int) -> None:
    """After the simulator gave `failure` in place of a mode: make the mode that it lacked, or raise."""
    if failure == CHATTERS:
        raise Chatter("the circuit switches between modes without end: check its guards")
    with GROWING:
        circuit.meet(str(CHATTERS - 1 - failure))


@lru_cache(maxsize=256)
def _remembered(circuit: Circuit, load: float, averaged: bool, met: int) -> Tables:
    return build(circuit, load, averaged=averaged)


def tables(circuit: Circuit, load: float, *, averaged: bool = False) -> Tables:
    """`build`, remembered where the circuit can be a key. The arrays are shared: copy one before changing it."""
    try:
        hash(circuit)
    except TypeError:
        return build(circuit, load, averaged=averaged)
    return _remembered(circuit, load, averaged, circuit.modes_met)


def initial_state(circuit: Circuit, initial: Sequence[float] | Array | None) -> Array:
    """(z, mode) as the kernels keep it."""
    states = np.asarray(circuit.at_rest() if initial is None else initial, float)
    if states.shape != (len(circuit.states),) or not np.isfinite(states).all():
        raise StreamflowError(f"initial needs a finite value for each of {', '.join(c.name for c in circuit.states)}")
    return np.append(tables(circuit, circuit.load).point(states, circuit.v_in if circuit.dc_supply else 1.0), 0.0)


def _across(circuit: Circuit) -> int | None:
    """The output that the load's current follows."""
    if circuit.load_channel is not None:
        return _numbers(circuit, circuit.outputs, [circuit.load_channel])[0]
    modes, states = [circuit.modes(circuit.load * share) for share in (1.0, 1.001)], len(circuit.states)
    _check(circuit, modes[0])
    usual, lighter = (next(iter(each.values())) for each in modes)
    change = laid_out(usual.rates, states, True) - laid_out(lighter.rates, states, True)
    drawn, outputs = change[np.abs(change).sum(axis=1).argmax()], laid_out(usual.outputs, states, True)
    with np.errstate(invalid="ignore"):
        alike = np.nan_to_num(np.abs(outputs @ drawn) / np.linalg.norm(outputs, axis=1) / np.linalg.norm(drawn))
    found = [i for i, channel in enumerate(circuit.outputs) if alike[i] > 1 - 1e-6 and channel.unit != "A"]
    return max(found, key=lambda i: (circuit.outputs[i].name == "v_out", alike[i]), default=None)


def _terminals(circuit: Circuit) -> tuple[int | None, list[Channel]]:
    """Which output is across the load, and those of `i_in` and `i_out` that follow from the modes.

    That is found once for circuits that are alike. Which values are 0 matters: with no ESR, two outputs are one."""
    sinks, zeros = getattr(circuit, "draws_current", False), tuple(not x for x in circuit.component_values().values())
    key = type(circuit), tuple(circuit.outputs), circuit.load_channel, sinks, zeros
    if key not in _TERMINALS:
        across, names = _across(circuit), {channel.name for channel in circuit.outputs}
        offered = {
            "i_in": circuit.dc_supply and all(mode.i_in is not None for mode in circuit.modes(circuit.load).values()),
            "i_out": circuit.dc_supply and across is not None and not sinks,
        }
        _TERMINALS[key] = across, [Channel(name, "A") for name, has in offered.items() if has and name not in names]
    return _TERMINALS[key]


def load_voltage(circuit: Circuit) -> int | None:
    """Which output is the voltage across the load, if one is."""
    return _terminals(circuit)[0]


def channels_of(circuit: Circuit) -> list[Channel]:
    """What its tables give: its own outputs, and then the currents of the supply and of the load."""
    return [*circuit.outputs, *_terminals(circuit)[1]]


def _numbers(circuit: Circuit, channels: Sequence[Channel], names: Sequence[str]) -> list[int]:
    known = [channel.name for channel in channels]
    for name in (name for name in names if name not in known):
        raise unknown(f"output of the {type(circuit).__name__} called", name, known)
    return [known.index(name) for name in names]


def output_numbers(circuit: Circuit, names: Sequence[str]) -> list[int]:
    return _numbers(circuit, channels_of(circuit), names)
