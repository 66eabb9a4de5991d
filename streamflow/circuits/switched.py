"""What a circuit must say about itself to be simulated, and its packing for the kernels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import lru_cache
from typing import ClassVar, Literal

import numpy as np

from streamflow.engine import Channel, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import one_of, positive

STIFFEST = 10**6


@dataclass(frozen=True)
class Mode:
    """One topology. Every entry is a row of coefficients on z = (states, supply).

    `rates` gives d/dt of each state, and `outputs` the circuit's outputs. `guards` maps another mode's name to a
    quantity that stays non-negative in this one; when it turns negative, that mode begins. `toggled` is the mode
    after a gate edge. `entry` gives the states on entering, for a mode that ties some of them together.
    """

    gate: bool
    toggled: str
    rates: Sequence[Array]
    outputs: Sequence[Array]
    guards: Mapping[str, Array] = field(default_factory=dict)
    entry: Sequence[Array] | None = None


@dataclass(frozen=True, kw_only=True)
class Circuit:
    """A PWM converter's component values, in SI units. `pwm` places the on-time within the period."""

    v_in: float
    load: float
    frequency: float
    pwm: Literal["trailing", "centred"] = "trailing"

    states: ClassVar[tuple[Channel, ...]]
    outputs: ClassVar[tuple[Channel, ...]]
    dc_supply: ClassVar[bool] = True
    """If false the last entry of z is 1, and the supply is made by the circuit's own states."""

    def __post_init__(self) -> None:
        one_of("pwm", self.pwm, ("trailing", "centred"))
        for parameter in fields(self):
            if parameter.type is float:
                may_vanish = parameter.name.startswith("R") or parameter.name.endswith(("_drop", "phase"))
                positive(parameter.name, getattr(self, parameter.name), zero=may_vanish)

    def modes(self, load: float) -> dict[str, Mode]:
        """Every mode at this load. The first is the starting one; continuous conduction is `off` and `on`."""
        raise NotImplementedError

    def at_rest(self) -> Sequence[float]:
        """The states before switching starts."""
        return [0.0] * len(self.states)

    def probes(self) -> dict[str, str]:
        """What a `Plant` reports by default: a channel's name, and an output or its mean(), rms() or sign()."""
        return {channel.name: channel.name for channel in self.outputs}


@lru_cache(maxsize=256)
def pack(circuit: Circuit, load: float, averaged: bool = False) -> tuple[Array, Array, float]:
    """The `rows` and `links` of `kernels.switching`, and the longest step for which its series converges quickly."""
    modes = circuit.modes(positive("the load", load))
    if averaged:
        if not {"off", "on"} <= set(modes):
            raise StreamflowError(f"{type(circuit).__name__} has no averaged model")
        modes = {"off": modes["off"], "on": modes["on"], "blend": modes["on"]}
    names, n = list(modes), len(circuit.states) + 1
    guards = 0 if averaged else max(len(mode.guards) for mode in modes.values())
    rows = np.zeros((len(modes), 2 * n + guards + len(circuit.outputs), n))
    links = np.full((len(modes), guards + 2), -1, np.int64)
    for matrix, link, mode in zip(rows, links, modes.values(), strict=True):
        matrix[: n - 1] = mode.rates
        matrix[n : 2 * n] = np.eye(n)
        matrix[2 * n + guards :] = mode.outputs
        if averaged:
            continue
        if mode.entry is not None:
            matrix[n : 2 * n - 1] = mode.entry
        for g, (following, guard) in enumerate(mode.guards.items()):
            matrix[2 * n + g], link[g] = guard, names.index(following)
        link[-2:] = names.index(mode.toggled), mode.gate
    fastest = float(np.abs(np.linalg.eigvals(rows[:, :n])).max()) if np.isfinite(rows).all() else np.inf
    if fastest > STIFFEST * circuit.frequency:
        raise StreamflowError(
            f"the circuit has a time constant of {1 / fastest:.3g} s, over {STIFFEST:,} times shorter than its "
            "switching period: check its values and their prefixes"
        )
    return rows, links, 1 / max(fastest, 1e-3 * circuit.frequency)


def timing(circuit: Circuit, longest: float) -> list[float]:
    return [1 / circuit.frequency, 0.5 if circuit.pwm == "centred" else 0.0, longest]


def check_supply(circuit: Circuit, v_in: object) -> None:
    """Raise if something is to drive the supply of a circuit that makes its own."""
    if v_in is not None and not circuit.dc_supply:
        raise StreamflowError(f"{type(circuit).__name__} takes its line voltage as a component value")


def initial_state(circuit: Circuit, initial: Sequence[float] | Array | None) -> Array:
    """(states, supply, mode) as the kernels keep it."""
    states = np.asarray(circuit.at_rest() if initial is None else initial, float)
    if states.shape != (len(circuit.states),) or not np.isfinite(states).all():
        raise StreamflowError(f"initial needs a finite value for each of {', '.join(c.name for c in circuit.states)}")
    return np.array([*states, circuit.v_in if circuit.dc_supply else 1.0, 0.0])


CHATTER = "the circuit switches between modes without end: check its guards"
