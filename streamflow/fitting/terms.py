"""One unknown of a fit: how it is scaled, and what is believed of it before any data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamflow.circuits.switched import Circuit
from streamflow.engine import StreamflowError

Kind = Literal[
    "value", "effect", "load", "state", "delay", "duty_offset", "load_exponent", "offsets", "gains", "delays"
]
# A value may end this many factors of e from its start.
REACH = 5.0
# No diode of a converter drops more, in V, unless the drawing says so.
LARGEST_DROP = 3.0
# A value that a table hardly shows is the drawing's to within this share, rms. So is a dead time that was given.
DRAWN = 0.15


@dataclass(frozen=True)
class Term:
    """One unknown x. It stands for start*exp(x) if `scale` is None, and else for start + scale*x."""

    kind: Kind
    name: str
    start: float
    scale: float | None
    prior_std: float
    """The standard deviation of x before any data."""
    low: float = -np.inf
    high: float = np.inf
    unnoticed: float | None = None
    """For a term that is fitted only if the data asks for it: how large x could be unnoticed, rms."""
    index: int = 0
    """Of the capture for a load, and of the record for a state."""
    inverse: bool = False
    """Whether it stands for 1/sqrt of that instead, or 0 for none: the circuit is linear in 1/I_sat^2."""

    def at(self, x: float) -> float:
        value = float(self.start * np.exp(x) if self.scale is None else self.start + self.scale * x)
        return (value**-0.5 if value > 0 else 0.0) if self.inverse else value

    def derivative(self, x: float) -> float:
        if self.scale is None:
            return self.at(x)
        return -self.scale * self.at(x) ** 3 / 2 if self.inverse and self.at(x) else self.scale


def value_term(circuit: Circuit, name: str, start: float, ranges: bool, only_tables: bool) -> Term:
    """A value that may vanish is fitted as it is, and any other by its logarithm."""
    try:
        circuit.with_values(**{name: 0.0})
    except StreamflowError:
        return Term("value", name, start, None, DRAWN if only_tables else 1.5, -REACH, REACH)
    unit = circuit.unit_of(name)
    scale = max(abs(start), {"ohm": 0.01 * circuit.load, "V": 0.5}.get(unit, 0.0 if start else 1.0))
    scale = abs(start) / 2 if ranges and start else scale  # a load that may move hides an ESR, so the drawing's counts
    low = -np.inf if circuit.is_signed(name) else -start / scale
    high = max(LARGEST_DROP, 2 * start) / scale - start / scale if name.endswith("_drop") else np.inf
    return Term(
        "value", name, start, scale, 2.0, low, high, None if start else 1e-3 if circuit.is_lumped(name) else 1.0
    )


def effect_term(circuit: Circuit, name: str, start: float, volts: float, amps: float) -> Term:
    """Each is scaled by what is usual: an edge of half a per cent of the period, or a tenth less L at the peak."""
    unit, edge = circuit.unit_of(name), 0.005 / circuit.frequency
    scale = {"s": edge, "F": edge * amps / volts, "A": 0.25 / amps**2}[unit]
    start = start**-2 if start and unit == "A" else start
    if start:
        prior = DRAWN if name == "dead_time" else 1.0
        return Term("effect", name, start, start, prior, -0.999, 5.0, inverse=unit == "A")
    unnoticed = 0.05 if name == "dead_time" else 1e-3
    return Term("effect", name, 0.0, scale, 10.0 if "delay" in name else 2.0, 0.0, 40.0, unnoticed, inverse=unit == "A")
