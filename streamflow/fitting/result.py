"""What a fit found, in numbers, in words and in a file."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from streamflow.arrays import Array
from streamflow.circuits.catalogue import fit_header
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit
from streamflow.engine import Channel
from streamflow.engine.display import html_table, remarks_of
from streamflow.engine.output import replacing
from streamflow.engine.text import one_line

PREFIXES = {-12: "p", -9: "n", -6: "u", -3: "m", 0: "", 3: "k", 6: "M"}


def quantity(value: float, unit: str, std: float | None = None) -> str:
    """Such as 88.1 +- 0.2 uH, with as many digits as the uncertainty bears out."""
    size = max(abs(value), std or 0.0)
    power = min(max(3 * math.floor(math.log10(size) / 3), -12), 6) if size and unit else 0
    scale, unit = 10.0**power, f" {PREFIXES[power]}{unit}".rstrip()
    if not std:
        return f"{value / scale:.4g}{unit}"
    digits = min(max(0, 1 - math.floor(math.log10(std / scale))), 6)
    return f"{value / scale:.{digits}f} +- {std / scale:.{digits}f}{unit}"


@dataclass(frozen=True)
class Value:
    """A fitted `value` and its standard deviation `std`, in `unit`. If it is not `determined`, it is little more than
    the starting value. A fixed one has a `std` of 0."""

    value: float
    std: float
    unit: str
    determined: bool = True

    def __str__(self) -> str:
        if not self.determined:
            return "not determined"
        return quantity(self.value, self.unit, self.std) + ("" if self.std else ", not fitted")


@dataclass(frozen=True)
class Residual:
    """Of a `channel`: its `rms`, the `white` part of that, and `rrse`, the rms in % of its standard deviation."""

    channel: Channel
    rms: float
    white: float
    rrse: float


@dataclass(frozen=True)
class Trace:
    """One stretch of a capture, with a column for each residual."""

    capture: str
    time: Array
    measured: Array
    simulated: Array


@dataclass(frozen=True)
class Fit:
    """Made by `streamflow.workflows.fit`. Print it for the report.

    Attributes:
        circuit: The circuit with the fitted values, at the first capture's load and supply.
        values: By name, each with `value`, `std`, `unit` and `determined`.
        loads: The same for each capture's load.
        sensing: The offsets, gains and delays of the bench, as far as the data asked for them.
        residuals: For each measured channel, the size of the difference from its simulation.
        explains: Whether the circuit explains the data.
        warnings: In words: the likely cause of a poor fit, and values that the data cannot tell apart.
        notes: In words: how the captures were used, and what was found of the bench.
        traces: The measured and the simulated channels, for a plot.
    """

    circuit: Circuit
    values: Mapping[str, Value]
    loads: Sequence[Value]
    sensing: Sensing
    residuals: Sequence[Residual]
    explains: bool
    warnings: Sequence[str]
    notes: Sequence[str]
    traces: Sequence[Trace] = field(repr=False)

    def _parts(self) -> tuple[str, dict[str, Value], dict[str, str]]:
        """A heading, every value with the loads, and what is left of each channel."""
        loads = {f"load{f' {k}' * (len(self.loads) > 1)}": load for k, load in enumerate(self.loads, 1)}
        left = {}
        for r in self.residuals:
            rms, white = (quantity(float(f"{x:.2g}"), r.channel.unit) for x in (r.rms, r.white))
            left[r.channel.name] = f"{rms}, or {r.rrse:.1f} % of its standard deviation"
            left[r.channel.name] += f"; {white} is white noise" if r.white else ""
        heading = f"{type(self.circuit).__name__} at {quantity(self.circuit.frequency, 'Hz')}"
        return f"{heading}; +- is one standard deviation", {**self.values, **loads}, left

    def __str__(self) -> str:
        heading, values, left = self._parts()
        width = max(len(name) for name in (*values, *left)) + 2
        fitted, unexplained = ([f"  {name:<{width}}{x}" for name, x in part.items()] for part in (values, left))
        return "\n".join(map(one_line, [heading, *fitted, "residuals, rms", *unexplained, *remarks_of(self)]))

    def _repr_html_(self) -> str:
        heading, values, left = self._parts()
        unexplained = html_table("residuals, rms", (), left.items(), remarks_of(self))
        return html_table(heading, (), values.items()) + unexplained

    def save(self, path: str | Path) -> None:
        """Write the fit as JSON, which every command takes as a circuit.

        Args:
            path: The file.
        """
        facts = fit_header(self.circuit, self.sensing) | {
            "values": {name: vars(value) for name, value in self.values.items()},
            "loads": [load.value for load in self.loads],
            "load_stds": [load.std for load in self.loads],
            "rrse": {r.channel.name: r.rrse for r in self.residuals},
            "explains": self.explains,
            "warnings": list(self.warnings),
        }
        with replacing(Path(path)) as scratch:
            scratch.write_text(json.dumps(facts, indent=2) + "\n", "utf-8")
