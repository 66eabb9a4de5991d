"""What a model holds for each target."""

from dataclasses import dataclass

from streamflow.engine import Channel
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import Cones


@dataclass(frozen=True)
class Head:
    """A baseline, and the direct filter on its residual."""

    target: Channel
    baseline: Baseline
    cones: Cones
