"""The operating points for which a model's bounds were worked out."""

from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.fitting.result import quantity
from streamflow.observer.design import Design

# The supply may be this share beyond those of training.
SUPPLY_MARGIN = 0.15
# The flag falls this far outside: a share of the upper limit, or below the supply's lower limit a share of that.
REACH, REACH_BELOW_SUPPLY = 0.5, 0.3


@dataclass(frozen=True)
class Envelope:
    """Outside it the bounds widen, and then the flag falls: see `kernels.learned.estimates.margin`."""

    limits: Array
    """The least, and then the most, of the duty's running mean, the supply in V and the load's conductance in S."""
    modes: Array
    """1 for each of CCM and DCM that is inside. With a dead time, the second is for a current that reverses."""
    in_amps: float = 0.0
    """1 if the load is given by its current instead, in A, as for a model that was trained at many."""

    @classmethod
    def assumed(cls, design: Design) -> "Envelope":
        """For a model from before version 4, which tells only its supply."""
        supply = design.settings["supply"][0] * np.array([1 - SUPPLY_MARGIN, 1 + SUPPLY_MARGIN])
        return cls(np.column_stack([[0.0, 1.0], supply, [0.0, 1e30]]), np.ones(2))

    @property
    def steepness(self) -> Array:
        """For each of the limits, 1 over the distance beyond it at which the flag falls."""
        reach = REACH * self.limits[[1, 1]]
        reach[0, 1] = REACH_BELOW_SUPPLY * self.limits[0, 1]
        return np.asarray(1 / reach)

    def words(self, design: Design) -> str:
        def span(values: Array, unit: str) -> str:
            return " to ".join(quantity(float(f"{x:.3g}"), unit) for x in values)

        (duty, supply, conductance), settings = self.limits.T, design.settings[0]
        load = f"load {span(conductance, 'A')}" if self.in_amps else ""
        second = "a current that reverses" if design.net.dead_time else "DCM"
        parts = [
            f"duty {duty[0]:.2f} to {duty[1]:.2f}",
            f"supply {span(supply, 'V')}" if settings["measures_supply"] else "the supply of training",
            "the load of training" if not settings["tracks_load"] else load or "any load" * (not conductance[0]),
            " and ".join(name for name, inside in zip(("CCM", second), self.modes, strict=True) if inside),
        ]
        return ", ".join(part or f"load {span(1 / conductance[::-1], 'ohm')}" for part in parts)
