"""What a circuit must say about itself to be simulated."""

import copy
import inspect
import logging
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import Field, dataclass, field, fields, replace
from functools import cache
from typing import Any, ClassVar, Literal, Self

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import one_of, positive
from streamflow.engine.errors import unknown

UNITS = {"L": "H", "C": "F", "R": "ohm"}
# A dead time or a delay is brief: at most this share of a period.
LONGEST_EDGE = 0.25


def effect(unit: str) -> Any:
    """The field of a value that no mode holds, such as a dead time. It is 0 for none."""
    return field(default=0.0, metadata={"effect": True, "unit": unit})


@dataclass(frozen=True)
class Mode:
    """One topology. Every entry is a row of coefficients on z = (states, supply). A row may have one more
    coefficient, on the constant 1, as for a diode's drop.

    With `i, v, e, one = np.eye(4)` for two states, a rate is written as its equation: `(e - v - 0.5 * one) / L`.

    Attributes:
        gate: Whether the gate is on.
        toggled: The name of the mode after a gate edge.
        rates: d/dt of each state.
        outputs: The circuit's outputs.
        guards: Maps another mode's name to a quantity that stays non-negative in this one, such as a diode's current.
            When it turns negative, that mode begins. Default: none.
        entry: The states on entering, for a mode that ties some of them together. Default: as they are.
        i_in: The current that the supply gives. Default: the circuit has no channel `i_in`.
    """

    gate: bool
    toggled: str
    rates: Sequence[Array]
    outputs: Sequence[Array]
    guards: Mapping[str, Array] = field(default_factory=dict)
    entry: Sequence[Array] | None = None
    i_in: Array | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class GatedMode(Mode):
    """A mode of a circuit with any number of gates, whose diodes are settled at each edge."""

    by_gates: Sequence[str] = ()
    """The mode for each pattern of the gates."""
    edge: Sequence[Array] = ()
    """Two more sets of the guards; see `Net.layers`."""


@dataclass(frozen=True, kw_only=True)
class Circuit:
    """A PWM converter. A subclass is a `@dataclass(frozen=True, kw_only=True)` whose float fields are its component
    values, in SI units. It lists its `states` and its `outputs`, each a tuple of channels, and defines `modes`.

    A value may be zero wherever the equations stay finite. It may be negative only if its default is, or its field
    has `metadata={"signed": True}`. Its unit follows from a name that begins with L, C or R, or is given as
    `metadata={"unit": "H"}`.

    Attributes:
        v_in: The supply, in V.
        load: The load's resistance, in ohm.
        frequency: The switching frequency, in Hz.
        pwm: Where the on-time lies in the period: "trailing" (the default) is at its start, or "centred".
    """

    v_in: float
    load: float
    frequency: float
    pwm: Literal["trailing", "centred"] = "trailing"

    states: ClassVar[tuple[Channel, ...]]
    outputs: ClassVar[tuple[Channel, ...]]
    dc_supply: ClassVar[bool] = True
    """If false the last entry of z is 1, and the supply is made by the circuit's own states."""
    duty: ClassVar[float | None] = None
    """The circuit's own, if it has one, as a netlist does."""
    load_channel: ClassVar[str | None] = None
    """The output that is the voltage across the load. By default it is found from the equations."""
    _synchronous: ClassVar[bool] = False
    """Whether each switch has a complement, with a `dead_time` between them."""

    def __post_init__(self) -> None:
        one_of("pwm", self.pwm, ("trailing", "centred"))
        for name in ("v_in", "load", "frequency"):
            positive(name, getattr(self, name))
        values = self.component_values()
        for name, value in values.items():
            if not (self.is_signed(name) and isinstance(value, numbers.Real) and math.isfinite(value)):
                positive(name, value, zero=True)
        if (zeros := [name for name, value in values.items() if value == 0]) and not self._is_finite(()):
            for name in (name for name in zeros if not self._is_finite(set(zeros) - {name})):
                positive(name, values[name])
        self._check_edges()

    def _check_edges(self) -> None:
        for name, value in self._effects().items():
            if self.unit_of(name) == "s" and value * self.frequency > LONGEST_EDGE:
                raise StreamflowError(
                    f"{name} is {value:g} s, over {LONGEST_EDGE:.0%} of the switching period: check its prefix"
                )

    def _is_finite(self, raised: Any) -> bool:
        """Whether the equations are, with the values in `raised` set to 1."""
        trial = self.unchecked(dict.fromkeys(raised, 1.0))
        try:
            with np.errstate(all="ignore"):
                return all(np.isfinite(row).all() for mode in trial.modes(self.load).values() for row in mode.rates)
        except ZeroDivisionError:
            return False
        except (AttributeError, NotImplementedError):  # a subclass may finish setting itself up after this
            return True

    def _fields(self) -> dict[str, Field[Any]]:
        shared = ("v_in", "load", "frequency")
        return {f.name: f for f in fields(self) if f.type in (float, "float") and f.init and f.name not in shared}

    def component_values(self) -> dict[str, float]:
        """The values by name: without the supply, the load and the frequency, and a dead time or the like if 0."""
        absent = {name for name, value in self._effects().items() if value == 0}
        return {name: getattr(self, name) for name in self._fields() if name not in absent}

    def _effects(self) -> dict[str, float]:
        """The values that `kernels.converter.effects` simulates."""
        return {name: getattr(self, name) for name, f in self._fields().items() if f.metadata.get("effect")}

    def _coils(self) -> dict[str, tuple[str, str]]:
        """By the name of its current, the names of each inductor's inductance and saturation current."""
        return {}

    def is_signed(self, name: str) -> bool:
        """Whether a value may be negative.

        Args:
            name: The value's.
        """
        found = self._fields().get(name)
        return found is not None and bool(
            found.metadata.get("signed") or (isinstance(found.default, numbers.Real) and float(found.default) < 0)
        )

    def is_lumped(self, name: str) -> bool:
        """Whether a value is zero because other values are taken to hold it.

        Args:
            name: The value's.
        """
        found = self._fields().get(name)
        return found is not None and bool(found.metadata.get("lumped")) and not getattr(self, name)

    def unit_of(self, name: str) -> str:
        """A value's unit, or "" where it is not known.

        Args:
            name: The value's.
        """
        if name in (found := self._fields()) and "unit" in found[name].metadata:
            return str(found[name].metadata["unit"])
        stated = {"v_in": "V", "load": "ohm", "frequency": "Hz"}.get(name)
        return stated or ("V" if name.endswith("_drop") else UNITS.get(name[0], ""))

    def with_values(self, **values: Any) -> Self:
        """A copy with some values changed, as in `buck.with_values(L=100e-6)`.

        Args:
            values: By name, in SI units.
        """
        known = [f.name for f in fields(self) if f.init]
        for name in (name for name in values if name not in known):
            raise unknown("component", name, known)
        return replace(self, **values)

    def unchecked(self, values: Mapping[str, float]) -> Self:
        """A copy with some values changed, whatever they are: a search may try a loss that is a little below zero.

        Args:
            values: By name, in SI units.
        """
        changed = copy.copy(self)
        for name, value in values.items():
            object.__setattr__(changed, name, value)
        return changed

    def modes(self, load: float) -> Mapping[str, Mode]:
        """Every `Mode`, by name. The first is the starting one; continuous conduction is `off` and `on`.

        Args:
            load: In ohm.
        """
        raise NotImplementedError

    def gates(self) -> Array:
        """Rows of (delay, lead, width, growth): a gate is on from delay + lead*duty for width + growth*duty periods."""
        return np.array([[0.5, -0.5, 0.0, 1.0] if self.pwm == "centred" else [0.0, 0.0, 0.0, 1.0]])

    def first_gates(self, duty: float) -> Array:
        """As `gates`, for the very first period.

        Args:
            duty: That period's, from 0 to 1.
        """
        return Circuit.gates(self)

    def meet(self, name: str) -> None:
        """For a circuit that makes its modes as they are first met: from now on, `modes` holds this one.

        Args:
            name: The mode's.
        """
        raise NotImplementedError

    @property
    def modes_met(self) -> int:
        """How many modes `meet` has added."""
        return 0

    def with_resistive_load(self) -> Self:
        """This circuit with all of its load in `load`, as a fit and a filter need it."""
        return self

    def _for_fitting(self) -> Self:
        return self.with_resistive_load()

    def at_rest(self) -> Sequence[float]:
        """The states before switching starts."""
        return [0.0] * len(self.states)

    def probes(self) -> dict[str, str]:
        """What a `Plant` reports by default: a channel's name, and an output or its mean(), rms() or sign()."""
        return {channel.name: channel.name for channel in self.outputs}


@dataclass(frozen=True, kw_only=True)
class WithEdges(Circuit):
    """A circuit whose switch node takes time to move."""

    C_node: float = effect("F")
    on_delay: float = effect("s")
    off_delay: float = effect("s")


def terms(circuit: Circuit, drop: float) -> list[Array]:
    """The rows for each state, for the supply and for a constant `drop`. With no drop they need no constant."""
    rows = np.eye(len(circuit.states) + 1 + bool(drop))
    return [*rows[: len(circuit.states) + 1], drop * rows[-1]]


def as_fitted(circuit: Circuit) -> Circuit:
    """The circuit as a fit takes it: with a resistive load, and with its brief events as values."""
    return circuit._for_fitting()


def effects_of(circuit: Circuit) -> dict[str, float]:
    """Its dead time, node capacitance, delays and saturation currents, with those that are 0."""
    return circuit._effects()


def is_synchronous(circuit: Circuit) -> bool:
    return circuit._synchronous


def check_complete(circuit: Circuit) -> None:
    """For a user's own class."""
    kind: type = type(circuit)
    for part in (part for part in ("states", "outputs") if not hasattr(circuit, part)):
        raise StreamflowError(f'{kind.__name__} must list its {part}, as in {part} = (sf.Channel("i_l", "A"), ...)')
    if "__dataclass_fields__" not in vars(kind) and {float, "float"} & set(inspect.get_annotations(kind).values()):
        _warn_once_of_no_decorator(kind)


@cache
def _warn_once_of_no_decorator(kind: type) -> None:
    logging.getLogger("streamflow").warning(
        "the values of %s cannot be changed or fitted: put @dataclass(frozen=True, kw_only=True) above the class",
        kind.__name__,
    )


def check_supply(circuit: Circuit, v_in: object) -> None:
    """Raise if something is to drive the supply of a circuit that makes its own."""
    if v_in is not None and not circuit.dc_supply:
        raise StreamflowError(f"{type(circuit).__name__} takes its line voltage as a component value")
