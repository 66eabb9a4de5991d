"""A netlist's power stage as branches with named values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from streamflow.circuits.spice.gates import Drive
from streamflow.engine import Channel

LARGEST_OFF = 1e9


@dataclass(frozen=True)
class Junction:
    """v = slope*ln(1 + i/saturation) + resistance*i"""

    saturation: float
    slope: float
    resistance: float

    def line(self, current: float) -> tuple[float, float]:
        """The drop and the resistance that touch it at that current."""
        drop = self.slope * (math.log1p(current / self.saturation) - 1)
        return max(drop, 0.0), self.resistance + self.slope / current


@dataclass(frozen=True)
class Branch:
    """Current flows from its first node to its second. `value` and `series` name values, or are empty for none."""

    name: str
    kind: str
    nodes: Sequence[str]
    value: str = ""
    series: str = ""
    off: float = LARGEST_OFF
    """An open switch's resistance."""
    gate: int | bool = False
    """A switch's place among the gates, or whether it is always on."""
    control: Sequence[str] = ()
    """The nodes or the branch that control a source."""
    junction: Junction | None = None
    initial: float | None = None


@dataclass
class PowerStage:
    """A branch with the value "v_in" is the supply, and one with "load" the load."""

    name: str
    branches: list[Branch] = field(default_factory=list)
    couplings: list[tuple[list[str], str]] = field(default_factory=list)
    values: dict[str, float] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    fitted: list[str] = field(default_factory=list)
    probes: dict[Channel, tuple[str, ...]] = field(default_factory=dict)
    """Each output: a branch's name for its current or its stored voltage, or two nodes."""
    notes: list[str] = field(default_factory=list)
    seconds: float | None = None
    from_zero: bool = False
    parameters: Sequence[str] = ()
    effects: list[str] = field(default_factory=list)
    """The values that no mode holds, such as `C_node`."""
    idle: list[str] = field(default_factory=list)
    """Those of `fitted` whose elements have been taken into the effects."""
    drive: Drive = field(init=False)
    supply: str = field(init=False)
    load: str = field(init=False)
    load_channel: str = field(init=False)

    @property
    def stores(self) -> list[Branch]:
        return [branch for kind in "lc" for branch in self.branches if branch.kind == kind]

    @property
    def diodes(self) -> list[Branch]:
        return [branch for branch in self.branches if branch.kind == "d"]

    def add_value(self, name: str, value: float, unit: str, fitted: bool = False) -> str:
        self.values[name], self.units[name] = value, unit
        self.fitted += [name] * fitted
        return name


def channel_name(prefix: str, name: str) -> str:
    return f"{prefix}_{re.sub(r'[^0-9a-z]+', '_', name.lower()).strip('_')}"
