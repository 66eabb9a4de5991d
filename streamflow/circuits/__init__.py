"""Converters: component values, switched models and averaged models."""

from streamflow.circuits.boost import Boost, BoostPfc
from streamflow.circuits.buck import Buck
from streamflow.circuits.sensor import Sensor
from streamflow.circuits.sepic import Sepic
from streamflow.circuits.switched import Circuit, Mode

__all__ = ["Boost", "BoostPfc", "Buck", "Circuit", "Mode", "Sensor", "Sepic"]
