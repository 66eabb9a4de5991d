"""From an operator's declarations to the machine that runs it. This imports numba, so it is loaded when needed."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine.errors import StreamflowError
from streamflow.engine.own_kernels import check, jitted, own_values
from streamflow.engine.schema import Channel
from streamflow.kernels.control.laws import as_flag
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import Cell, Machine, Row, Step, cells, new_row, restore


class Declared(Machine):
    """Kernels that share one set of settings, state and rows. See `CompiledOperator`."""

    def __init__(
        self,
        kernels: Sequence[Callable[..., Any]],
        settings: Mapping[str, Any],
        initial: Mapping[str, Any],
        rows: tuple[Row, Row],
        writes: Sequence[Channel],
        events: Mapping[str, str],
        counts: Counter[str],
        handle_status: Callable[[int], bool],
    ) -> None:
        built_in = all(str(getattr(kernel, "__module__", "")).startswith("streamflow.kernels.") for kernel in kernels)
        settings, self._initial = (values if built_in else own_values(values) for values in (settings, initial))
        self._events, self._counts = events, counts
        self.settings, self.state = Fields(**settings), Fields(**self._initial)
        self.u, self.y = map(new_row, rows)
        for name in events:
            if type(getattr(self.state, name, None)) is not int:
                raise StreamflowError(f"the event {name!r} must be a count in its initial_state, such as 0")
        self._counted = {name: getattr(self.state, name) for name in events}
        steps = [Step(kernel, self.settings, self.state, self.u, self.y, handle_status) for kernel in kernels]
        super().__init__(steps, cells(self.u), cells(self.y))
        if len(self.outputs) != len(writes):
            raise StreamflowError("output_fields must name each of writes once")
        if not built_in:
            self._guard(steps[0], writes)
        self.reset()

    def _guard(self, step: Step, writes: Sequence[Channel]) -> None:
        """A user's kernel gets a blank row to fill, and what it writes to a flag becomes 0 or 1."""
        blank, functions, outputs = (
            Fields(number=np.nan, flag=0.0),
            jitted(step.kernel, step.layouts),
            list(self.outputs),
        )
        flags = [channel.dtype is bool for channel in writes]
        blanks = [(Cell(blank, "flag" if flag else "number"), cell) for flag, cell in zip(flags, outputs, strict=True)]
        steps = [replace(step, kernel=functions[0], moves=blanks)]
        check(steps[0], functions)
        for number in np.flatnonzero(flags):
            row = new_row(["value"])
            steps.append(Step(as_flag, blank, blank, row, row, moves=[(outputs[number], Cell(row, "value"))]))
            outputs[number] = Cell(row, "value")
        self.steps, self.outputs = steps, outputs

    def reset(self) -> None:
        self.collect()
        restore(self.state, self._initial)
        self._counted = {name: getattr(self.state, name) for name in self._events}

    def collect(self) -> None:
        for name, before in self._counted.items():
            if (count := getattr(self.state, name)) != before:
                self._counts[self._events[name]] += count - before
                self._counted[name] = count


class Interpreted(Machine):
    """A `step(u, y)` in Python, among compiled ones."""

    def __init__(self, step: Callable[[Array, Array], None], inputs: int, writes: Sequence[Channel]) -> None:
        self._step, self._u, self._y = step, np.empty((1, inputs)), np.empty((1, len(writes)))
        self._flags = [number for number, channel in enumerate(writes) if channel.dtype is bool]
        rows, nothing = Fields(u=self._u, y=self._y), Fields()
        super().__init__([Step(None, nothing, nothing, rows, rows, self._call)], cells(rows, "u"), cells(rows, "y"))

    def _call(self, code: int) -> bool:
        self._step(self._u.copy(), y := self._y.copy())  # it may keep either
        self._y[:] = y
        for number in self._flags:
            self._y[0, number] = y[0, number] != 0
        return False
