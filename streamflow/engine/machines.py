"""From an operator's declarations to the machine that runs it. This imports numba, so it is loaded when needed."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import ir

from streamflow.arrays import Array
from streamflow.engine.errors import StreamflowError
from streamflow.kernels.stepping.fields import Fields, FieldsType
from streamflow.kernels.stepping.machine import Machine, Row, Step, cells, drain, new_row, restore


@cache
def _jitted(function: Callable[..., Any]) -> Any:
    """A user's kernel: an index out of range is an error, and nothing is cached on disk, where it could go stale."""
    options: dict[str, Any] = {"boundscheck": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(getattr(function, "py_func", function), error_model="numpy", **options)


def _check(step: Step) -> None:
    """Compile a user's kernel, and refuse what would go wrong in silence."""
    try:
        compiled = step.compiled()
    except numba.NumbaError as error:
        fields = "; ".join(
            f"{n} has {', '.join(f) or 'nothing'}"
            for n, f in zip(("settings", "state", "u", "y"), step.arguments, strict=True)
        )
        raise StreamflowError(f"numba cannot compile its kernel ({fields}). {error}") from error
    if compiled.signature.return_type != types.none:
        raise StreamflowError("its kernel must return nothing, and write its results to y")
    kinds = compiled.type_annotation.typemap
    for line in (line for block in compiled.type_annotation.blocks.values() for line in block.body):
        if isinstance(line, ir.SetAttr) and isinstance(owner := kinds[line.target.name], FieldsType):
            kept, given = owner.kinds[line.attr], kinds[line.value.name]
            if isinstance(given, types.Float) and isinstance(kept, types.Integer | types.Boolean):
                raise StreamflowError(
                    f"its kernel gives {line.attr} a fraction, which would be cut off: start it as 0.0"
                )


class Declared(Machine):
    """Kernels that share one set of settings, state and rows. See `CompiledOperator`."""

    def __init__(
        self,
        kernels: Sequence[Callable[..., Any]],
        settings: Mapping[str, Any],
        initial: Mapping[str, Any],
        rows: tuple[Row, Row],
        events: Mapping[str, str],
        counts: Counter[str],
        attend: Callable[[int], bool],
    ) -> None:
        self._initial, self._events, self._counts = initial, events, counts
        self.settings, self.state = Fields(**settings), Fields(**initial)
        self.u, self.y = map(new_row, rows)
        for name in set(events) - set(self.state):
            raise StreamflowError(f"the event {name!r} must be a count in its initial_state")
        steps = []
        for kernel in kernels:
            own = kernel.__module__.startswith("streamflow.kernels.")
            steps.append(Step(kernel if own else _jitted(kernel), self.settings, self.state, self.u, self.y, attend))
            if not own:
                _check(steps[-1])
        super().__init__(steps, cells(self.u), cells(self.y))
        self.reset()

    def reset(self) -> None:
        self.collect()
        restore(self.state, self._initial)

    def collect(self) -> None:
        drain(self.state, self._events, self._counts)


class Interpreted(Machine):
    """A `step(u, y)` in Python, among compiled ones."""

    def __init__(self, step: Callable[[Array, Array], None], inputs: int, outputs: int) -> None:
        self._step, self._u, self._y = step, np.empty((1, inputs)), np.empty((1, outputs))
        rows, nothing = Fields(u=self._u, y=self._y), Fields()
        super().__init__([Step(None, nothing, nothing, rows, rows, self._call)], cells(rows, "u"), cells(rows, "y"))

    def _call(self, code: int) -> bool:
        self._step(self._u, self._y)
        return False
