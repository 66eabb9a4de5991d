"""A netlist as a `Circuit`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import family
from streamflow.circuits.runs import periods, run
from streamflow.circuits.spice.cards import Deck, add_text, read_deck
from streamflow.circuits.spice.nodal import NO_SOLUTION, Network, NodalEquations
from streamflow.circuits.spice.reading import stage_of
from streamflow.circuits.spice.stage import LARGEST_OFF, PowerStage, channel_name
from streamflow.circuits.steady import steady_state
from streamflow.circuits.switched import Circuit, GatedMode, Mode
from streamflow.circuits.tables import load_voltage
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import one_of, positive
from streamflow.engine.errors import unknown

ROLES = ("supply", "load", "output")
# Among the settings, where no parameter can have this name: the brief events are values.
LUMPED = "brief events"
MOST_MODES = 2000


@dataclass(frozen=True, kw_only=True, eq=False)
class Netlist(Circuit):
    """Made by `load_circuit`. A mode is called by a number, whose bits are its diodes and then its gates."""

    stage: PowerStage = field(repr=False)
    values: Mapping[str, float]
    deck: Deck = field(repr=False)
    settings: Mapping[str, Any] = field(repr=False)
    """The parameters and the roles that it was read with."""
    met: dict[int, int | None] = field(default_factory=dict, repr=False)
    """The modes so far, each with the size of its slow subspace. Copies with other values share it."""
    currents: bool = field(default=False, repr=False)
    """Whether the outputs are the diodes' currents instead."""
    _solved: dict[tuple[float, int], NodalEquations] = field(default_factory=dict, repr=False)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def __post_init__(self) -> None:
        one_of("pwm", self.pwm, ("trailing", "centred"))
        for name in ("v_in", "load", "frequency"):
            positive(name, getattr(self, name))
        for name, value in self.values.items():
            zero = self.unit_of(name) not in ("H", "F") or name in self.stage.effects
            positive(name, abs(value) if self.is_signed(name) else value, zero=zero)
        self._check_edges()
        if self.stage.couplings and not self._network(self.load).is_passive:
            raise StreamflowError(f"{self.stage.name}: no real windings have these couplings: couple every pair alike")

    @property
    def states(self) -> tuple[Channel, ...]:  # type: ignore[override]
        kinds = {"l": ("i", "A"), "c": ("v", "V")}
        return tuple(Channel(channel_name(kinds[b.kind][0], b.name), kinds[b.kind][1]) for b in self.stage.stores)

    @property
    def outputs(self) -> tuple[Channel, ...]:  # type: ignore[override]
        return tuple(Channel(d.name, "A") for d in self.stage.diodes) if self.currents else tuple(self.stage.probes)

    @property
    def duty(self) -> float:  # type: ignore[override]
        return self.stage.drive.duty

    @property
    def load_channel(self) -> str:  # type: ignore[override]
        return self.outputs[0].name if self.currents else self.stage.load_channel

    def component_values(self) -> dict[str, float]:
        """Those that can be fitted or tracked. Parasitics, bleeders and couplings can only be set."""
        return {name: self.values[name] for name in self.stage.fitted} | {n: x for n, x in self._effects().items() if x}

    def _effects(self) -> dict[str, float]:
        return {name: self.values[name] for name in self.stage.effects}

    def _coils(self) -> dict[str, tuple[str, str]]:
        coils = (branch.name for branch in self.stage.stores if f"{branch.name}_Isat" in self.stage.effects)
        return {channel_name("i", name): (name, f"{name}_Isat") for name in coils}

    @property
    def _synchronous(self) -> bool:  # type: ignore[override]
        return bool(self.stage.drive.pairs)

    def _for_fitting(self) -> Self:
        return self._lumped().with_resistive_load()

    def _lumped(self) -> Self:
        """With its dead time and node capacitance as values, and with the values that have been changed."""
        if LUMPED in self.settings or "on_delay" not in self.stage.effects:
            return self
        drawn, made = (from_deck(self.deck, self.stage.name, {**self.settings, **more}) for more in ({}, {LUMPED: 1}))
        changed = {name: value for name, value in self.values.items() if value != drawn.values[name]}
        kept = {name: getattr(self, name) for name in ("v_in", "load", "frequency", "pwm")}
        gone = {branch.value for branch in drawn.stage.stores} - {branch.value for branch in made.stage.stores}
        if before := sum(drawn.values[name] for name in gone):
            changed["C_node"] = made.values["C_node"] * sum(self.values[name] for name in gone) / before
        return replace(made.unchecked(changed | kept))  # type: ignore[return-value]

    def is_lumped(self, name: str) -> bool:
        return name in self.stage.idle

    def is_signed(self, name: str) -> bool:
        return name not in (*self.stage.fitted, *self.stage.effects) and self.unit_of(name) in ("", "V", "A")

    def unit_of(self, name: str) -> str:
        return self.stage.units[name] if name in self.stage.units else super().unit_of(name)

    def unchecked(self, values: Mapping[str, float]) -> Self:
        own = {name: value for name, value in values.items() if name in self.values}
        attributes: dict[str, Any] = {name: value for name, value in values.items() if name not in own}
        attributes |= {"values": {**self.values, **own}, "_solved": {}}
        return super().unchecked(attributes)

    def with_values(self, **values: Any) -> Self:
        """`values` go by elements' or parameters' names, in any letter case. supply, load and output may name an
        element or a node."""
        stage = self.stage
        names = {name.lower(): name for name in (*self.values, "v_in", "load", "frequency", "pwm")}
        names |= {stage.supply.lower(): "v_in"} | ({} if stage.load in self.values else {stage.load.lower(): "load"})
        again = {
            name.lower(): v
            for name, v in values.items()
            if is_role(name, v) or name.lower() in set(stage.parameters) - set(names)
        }
        if again:
            rest = {name: value for name, value in values.items() if name.lower() not in again}
            return from_deck(self.deck, stage.name, {**self.settings, **again}).with_values(**rest)  # type: ignore[return-value]
        for name in (name for name in values if name.lower() not in names):
            raise unknown(
                "component", name, [*stage.fitted, *stage.effects, "v_in", "load", "frequency", *stage.parameters]
            )
        given = {names[name.lower()]: value for name, value in values.items()}
        if any(given.get(name) for name in {"dead_time", "C_node"} & {*stage.effects}) and LUMPED not in self.settings:
            return self._lumped().with_values(**given)
        if "load" in given and self.draws_current and given["load"] != self.load:
            given.setdefault(stage.load, 0.0)  # the resistor takes the source's place
        return replace(self.unchecked(given), met=dict.fromkeys(self.met))

    @property
    def draws_current(self) -> bool:
        """Whether the load is still a current source, so that `load` is not its resistance."""
        return bool(self.values.get(self.stage.load))

    def with_resistive_load(self) -> Self:
        if not self.draws_current:
            return self
        made, current = family(self, []), self.values[self.stage.load]
        x = steady_state(made, self.duty, self.v_in, self.at_rest())
        across = run(made, x, periods(made, np.array([self.duty]), self.v_in))[load_voltage(self), 1]
        return self.with_values(load=abs(float(across) / current))

    def gates(self) -> Array:
        table = self.stage.drive.table()
        return table + np.array([0.5, -0.5, 0, 0]) * (self.pwm == "centred")

    def first_gates(self, duty: float) -> Array:
        """No pulse reaches into the first period from before it."""
        delay, lead, width, growth = self.gates().T
        rise, width = (delay + lead * duty) % 1, np.clip(width + growth * duty, 0, 1)
        starts_on, wraps = np.array([gate.starts_on for gate in self.stage.drive.gates]), rise + width > 1 + 1e-9
        width = np.where(starts_on, np.where(wraps, width, rise + width), np.minimum(width, 1 - rise))
        return np.column_stack([np.where(starts_on & ~wraps, 0.0, rise), 0 * rise, width, 0 * rise])

    def _network(self, load: float) -> Network:
        return Network(self.stage, {**self.values, "v_in": self.v_in, "load": load}, 1 / self.frequency, self.currents)

    def at_rest(self) -> list[float]:
        """As SPICE starts: from the operating point unless .tran says uic, and from IC= where that is given."""
        stage, on = self.stage, sum(gate.starts_on << g for g, gate in enumerate(self.stage.drive.gates))
        states = (
            np.zeros(len(stage.stores)) if stage.from_zero else self._network(self.load).operating_point(on, self.v_in)
        )
        return [
            float(x) if store.initial is None else store.initial for x, store in zip(states, stage.stores, strict=True)
        ]

    def meet(self, name: str) -> None:
        if len(self.met) >= MOST_MODES:
            raise StreamflowError(f"{self.stage.name} passes through over {MOST_MODES:,} modes: leave out some diodes")
        self.met.setdefault(int(name), None)

    @property
    def modes_met(self) -> int:
        return len(self.met)

    def modes(self, load: float) -> dict[str, Mode]:
        """A start, from which any gates lead on with nothing lost; and then the modes that have been met."""
        count, network, modes = len(self.stage.diodes), self._network(load), dict[str, Mode]()
        if len(self._solved) > 4 * MOST_MODES:
            self._solved.clear()

        def mode(key: int, outputs: Array | None = None) -> Mode:
            gates, diodes = divmod(key, 1 << count)
            if (load, key) not in self._solved:
                try:
                    self._solved[load, key] = network.equations(gates, diodes, self.met.get(key))
                except (np.linalg.LinAlgError, ValueError):
                    raise StreamflowError(f"{self.stage.name}: {NO_SOLUTION}") from None
            found, flips = self._solved[load, key], [str(key ^ 1 << d) for d in range(count)]
            by_gates = [str(pattern << count | diodes) for pattern in range(2 ** len(self.stage.drive.gates))]
            if outputs is not None:
                rates = list(found.rates)
                return GatedMode(False, "start", rates, list(outputs[:-1]), by_gates=by_gates, i_in=-outputs[-1])
            self.met[key] = self.met[key] or found.slow
            guards, edge = dict(zip(flips, found.guards, strict=True)), [*found.at_once, *found.at_swing]
            parts = list(found.rates), list(found.outputs[:-1]), guards, list(found.entry), by_gates, edge
            return GatedMode(False, str(key), *parts, i_in=-found.outputs[-1])

        modes["start"] = mode(0, network.outputs_at_once())
        return modes | {str(key): mode(key) for key in list(self.met)}

    def text(self) -> str:
        """The netlist with its includes in it."""
        return "\n".join([self.stage.name, *(card.text for card in self.deck.cards if card.word != ".control")])


def is_role(name: str, value: object) -> bool:
    return name in ROLES and isinstance(value, str)


def _with_diodes_at_their_currents(circuit: Netlist) -> Netlist:
    """Each exponential diode as the line that touches it at the current that it carries in the steady state."""
    stage, values = circuit.stage, dict(circuit.values)
    if not any(diode.junction for diode in stage.diodes):
        return circuit
    made = family(replace(circuit, currents=True, _solved={}), [])
    states = steady_state(made, circuit.duty, circuit.v_in, circuit.at_rest())
    times = (1 + (np.arange(500) + 0.5) / 500) / circuit.frequency
    currents = run(made, states, periods(made, np.full(2, circuit.duty), circuit.v_in), times=times).clip(0)
    currents = currents[: len(stage.diodes)]
    usual = float(currents.max()) or 1.0
    for diode, flow in zip(stage.diodes, currents, strict=True):
        if diode.junction is not None:
            # Weighted by the charge that passes. One that rests in the steady state will carry what the others do.
            current = float(flow @ flow / flow.sum()) if flow.max() > 1e-4 * usual else usual
            current = float(f"{np.clip(current, 1e-4, 1e4) if np.isfinite(current) else 1.0:.2g}")
            values[diode.value], values[diode.series] = drop, resistance = diode.junction.line(current)
            if diode.value in stage.fitted:
                stage.notes.append(
                    f"{diode.name} is taken as {drop:.3g} V and {resistance:.3g} ohm, which fit it at {current:g} A"
                )
    return replace(circuit, values=values, _solved={})


def from_deck(deck: Deck, name: str, settings: Mapping[str, Any]) -> Netlist:
    roles = {key: value for key, value in settings.items() if is_role(key, value)}
    parameters = {key: value for key, value in settings.items() if key not in (*roles, LUMPED)}
    stage, supply, load = stage_of(deck, name, parameters, roles, LUMPED in settings)
    if load == LARGEST_OFF:
        stage.notes.append(
            f"the load {stage.load} is a current source; --load, a fit or a filter puts a resistor in its place"
        )
    frequency = float(f"{1 / stage.drive.period:.12g}")
    circuit = Netlist(
        v_in=supply, load=load, frequency=frequency, stage=stage, values=stage.values, deck=deck, settings=settings
    )
    return _with_diodes_at_their_currents(circuit)


def read_netlist(path: Path, roles: Mapping[str, Any]) -> Netlist:
    return from_deck(read_deck(path), path.name, roles)


def netlist_of_text(text: str, settings: Mapping[str, Any]) -> Netlist:
    """From `Netlist.text`, whose title is its name."""
    name = text.partition("\n")[0][:200]
    add_text(text, name, deck := Deck())
    return from_deck(deck, name, settings)


def describe(circuit: Netlist) -> dict[str, list[str]]:
    """What was understood, as lines under headings."""
    stage = circuit.stage
    load = f"{circuit.values[stage.load]:g} A" if circuit.draws_current else f"{circuit.load:g} ohm"
    return {
        "switching": [f"{circuit.frequency:g} Hz, duty {circuit.duty:.4g}"],
        "gates": [
            f"{', '.join(switch.name for switch in gate.switches)}: on from {gate.rise % 1:.4g} of the period for "
            f"{gate.width:.4g}; follows {'the complement' if gate.complement else 'the duty'}"
            for gate in stage.drive.gates
        ],
        "supply": [f"{stage.supply}, {circuit.v_in:g} V"],
        "load": [f"{stage.load}, {load}, across which is {stage.load_channel}"],
        "states": [", ".join(channel.name for channel in circuit.states)],
        "outputs": [", ".join(channel.name for channel in circuit.outputs)],
        "can be fitted": [f"{n} = {v:.4g} {circuit.unit_of(n)}" for n, v in circuit.component_values().items()],
    }
