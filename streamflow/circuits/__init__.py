"""Converters, as switched circuits and as averaged models, and the other models that the filters take."""

from streamflow.circuits.averaged import Averaged
from streamflow.circuits.boost import Boost, BoostPfc, SyncBoost
from streamflow.circuits.buck import Buck, DiodeBuck
from streamflow.circuits.catalogue import load_circuit
from streamflow.circuits.dynamics import Dynamics, StateSpace
from streamflow.circuits.equations import Equations
from streamflow.circuits.sensor import Sensor
from streamflow.circuits.sepic import Sepic
from streamflow.circuits.switched import Circuit, Mode

__all__ = [
    "Averaged",
    "Boost",
    "BoostPfc",
    "Buck",
    "Circuit",
    "DiodeBuck",
    "Dynamics",
    "Equations",
    "Mode",
    "Sensor",
    "Sepic",
    "StateSpace",
    "SyncBoost",
    "load_circuit",
]
