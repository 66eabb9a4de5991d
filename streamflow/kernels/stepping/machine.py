"""Kernels that step, bound to their values and wired together.

A stepping kernel is `kernel(settings, state, u, y)`, of four `Fields`. It turns the input row `u` into the output row
`y`. It returns nothing or 0; or a code, which hands the sample to Python.
"""

import ctypes
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.stepping.driver import CALL, IN_PYTHON, MOVE, TIMED, driver
from streamflow.kernels.stepping.fields import Fields, FieldsType, address_of

Row = Sequence[str | tuple[str, int]]
"""The names of a row's fields, in the order of its columns. A name with a length is an array of so many columns."""
# CPython's own clock, under its name before and since 3.13. It needs no GIL.
_CLOCKS = (
    getattr(ctypes.pythonapi, name, None) for name in ("PyTime_PerfCounterRaw", "_PyTime_GetPerfCounterWithInfo")
)
CLOCK = next((ctypes.cast(clock, ctypes.c_void_p).value or 0 for clock in _CLOCKS if clock), 0)


class Cell(NamedTuple):
    """One number among some `Fields`."""

    fields: Fields
    name: str
    entry: int = 0

    @property
    def address(self) -> int:
        return address_of(*self)


def new_row(row: Row) -> Fields:
    return Fields(
        **dict((entry, np.nan) if isinstance(entry, str) else (entry[0], np.full(entry[1], np.nan)) for entry in row)
    )


def cells(fields: Fields, *names: str) -> list[Cell]:
    """Every number of the named fields, or of all."""
    return [Cell(fields, name, i) for name in names or fields for i in range(np.size(getattr(fields, name)))]


def restore(fields: Fields, values: Mapping[str, Any]) -> None:
    """Give the fields these values again. Arrays are copied, and `Fields` are left as they are."""
    for name, value in values.items():
        if isinstance(value, Mapping):
            restore(getattr(fields, name), value)
        elif not isinstance(value, Fields):
            setattr(fields, name, value.copy() if isinstance(value, np.ndarray) else value)


@dataclass(frozen=True, eq=False)
class Step:
    """`kernel` is a numba function, or None for a step that is all Python.

    `handle_status` is called with a code that the kernel returned. It raises; or it says whether the kernel is to
    take the sample again (True), or `y` is now complete (False).
    """

    kernel: Any
    settings: Fields
    state: Fields
    u: Fields
    y: Fields
    handle_status: Callable[[int], bool] | None = None
    moves: Sequence[tuple[Cell, Cell]] = ()
    """The (source, target) copies that come before it."""

    @property
    def arguments(self) -> tuple[Fields, ...]:
        return self.settings, self.state, self.u, self.y

    @property
    def layouts(self) -> tuple[FieldsType, ...]:
        return tuple(fields._numba_type_ for fields in self.arguments)

    def compiled(self) -> Any:
        kinds = self.layouts
        if kinds not in self.kernel.overloads:
            self.kernel.compile(kinds)
        return self.kernel.overloads[kinds]

    def address(self) -> int:
        if self.kernel is None:
            return 0
        compiled = self.compiled()
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


class Program:
    """Steps that run in turn on each sample.

    Args:
        steps: In order.
        loads: Each cell that is given, with the number of its column.
        stores: The cell for each column that is made.
        timed: Whether to find each step's share of the time.
    """

    def __init__(
        self,
        steps: Sequence[Step],
        loads: Iterable[tuple[int, Cell]],
        stores: Iterable[Cell],
        timed: bool = False,
    ) -> None:
        self.steps, ends = steps, np.cumsum([len(step.moves) for step in steps])
        calls = [
            (s.address(), *(f._address for f in s.arguments), end, 0) for s, end in zip(self.steps, ends, strict=True)
        ]
        self._loads, self._stores = list(loads), list(stores)  # their fields must outlive the addresses
        self._plan = Fields(
            calls=np.array(calls, CALL),
            moves=np.array([(a.address, b.address) for step in steps for a, b in step.moves], MOVE),
            loads=np.array([(column, cell.address) for column, cell in self._loads], MOVE),
            stores=np.array([cell.address for cell in self._stores], np.int64),
            clock=CLOCK * timed,
            since_timed=TIMED,
            row=0,
            step=0,
        )
        self._run, self._seconds_in_python = driver(self._plan._numba_type_), [0.0] * len(calls)
        self.failed = 0
        """The number of the step that raised last."""

    def __call__(self, given: Array, made: Array) -> None:
        """Each of their rows is a column of the stream."""
        plan = self._plan
        try:
            while code := self._run(plan, given, made):
                number, began = plan.step, perf_counter()
                handle_status = self.steps[number].handle_status
                if not (handle_status and handle_status(code)) or code == IN_PYTHON:
                    plan.step = number + 1
                self._seconds_in_python[number] += perf_counter() - began
        except BaseException:
            self.failed, plan.row, plan.step = plan.step, 0, 0
            raise

    def take_times(self) -> Array:
        """Estimates of the seconds that each step has taken since this was last asked."""
        calls = self._plan.calls
        seconds = calls["nanoseconds"] * TIMED / 1e9 + self._seconds_in_python
        calls["nanoseconds"], self._seconds_in_python = 0, [0.0] * len(calls)
        return np.asarray(seconds)


class Machine:
    """Steps that make one operator, with the cells that its columns go to and come from."""

    def __init__(self, steps: Sequence[Step], inputs: Sequence[Cell], outputs: Sequence[Cell]) -> None:
        self.steps, self.inputs, self.outputs = steps, inputs, outputs

    @cached_property
    def program(self) -> Program:
        return Program(self.steps, enumerate(self.inputs), self.outputs)

    def reset(self) -> None:
        """Forget all history."""

    def collect(self) -> None:
        """Report what the kernels have counted."""

    def run(self, given: Array, made: Array) -> None:
        """`given` has a row for each input, and `made` one for each output."""
        try:
            self.program(given, made)
        finally:
            self.collect()

    def step(self, u: Array, y: Array) -> None:
        """The same with a row for each sample."""
        if u.shape[1:] != (len(self.inputs),) or y.shape != (len(u), len(self.outputs)):
            raise ValueError(f"u needs {len(self.inputs)} columns and y {len(self.outputs)}, with as many rows")
        made = y if y.dtype == float else np.empty(y.shape)
        self.run(np.asarray(u, float).T, made.T)
        if made is not y:
            y[:] = made

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "program"}  # it holds addresses


def drain(fields: Fields, events: Mapping[str, str], counts: Any) -> None:
    """Move the counts in these fields to `counts`, under the names of their events."""
    for name, event in events.items():
        if number := getattr(fields, name):
            counts[event] += int(number)
            setattr(fields, name, 0)
