"""What a model holds, for the packages that store, run and export it."""

from collections.abc import Sequence
from dataclasses import dataclass

from streamflow.arrays import Array
from streamflow.engine import Channel
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import LipschitzBounds
from streamflow.learning.memory import Memory
from streamflow.learning.support import Support
from streamflow.observer.bounds import Physics


@dataclass(frozen=True)
class Head:
    """A baseline, and the direct filter on its residual."""

    target: Channel
    baseline: Baseline
    cones: LipschitzBounds


@dataclass(frozen=True)
class Parts:
    heads: Sequence[Head]
    """One for each target."""
    basis: Support | Physics
    """What the training data was like, or the circuit's filter."""
    memory: Memory | None = None
    example: Array | None = None
    """Consecutive samples of the inputs and the targets, from training. An export is judged and tested on them."""
