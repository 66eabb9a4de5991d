"""What the two kinds of model have in common, once they are laid out for C."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamflow.export.text import Field
from streamflow.learning import Model
from streamflow.learning.parts import Head


@dataclass(frozen=True)
class Layout:
    template: str
    values: Mapping[str, Any]
    """For the template."""
    state: Sequence[Field]
    reduced: Model
    """What the C computes, as a model that Python can run."""
    code_bytes: int
    """An upper estimate for a Cortex-M4 at -O2, as is the stack's size."""
    stack_bytes: int
    operations: int
    """The most multiplications, square roots and divisions in a step, roughly."""


def cones_values(head: Head) -> dict[str, Any]:
    """For cones.c."""
    cones = head.cones
    shape = {"dimension": cones.points.shape[1], "points": np.column_stack([cones.points, cones.values])}
    return {"target": head.target, "gamma": cones.gamma, "epsilon": cones.epsilon, "blend": cones.blend, **shape}
