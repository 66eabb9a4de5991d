"""Operators whose every sample is one call of a compiled function."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from streamflow.arrays import Array
from streamflow.engine.block import Block, assemble
from streamflow.engine.errors import StreamflowError
from streamflow.engine.operator import SampleOperator
from streamflow.engine.schema import Schema

if TYPE_CHECKING:
    from streamflow.kernels.stepping.machine import Machine, Row

LONG_COLUMN = 512


def columns_for(count: int, size: int) -> Array:
    """Room for so many columns. Long ones are set a little apart, or a power of two would put them in one cache set."""
    return np.empty((count, size)) if size < LONG_COLUMN else np.empty((count, size + 8 - size % 8 | 8))[:, :size]


class CompiledOperator(SampleOperator):
    """A `SampleOperator` whose `kernel(settings, state, u, y)` numba compiles. It turns one sample into one.

    Each argument has named fields, as in `state.total += settings.gain * u.error`. A block, or a feedback loop of such
    operators, then runs with no Python between its samples. Set the attributes by the end of `start`:
    later changes count from the next run on. Compiling fixes the globals that the kernel reads.

    Attributes:
        kernel: The function, as a static method. It returns nothing, and may raise or call other functions. An
            output that it leaves unwritten on a sample is NaN there, or false.
        settings: What it only reads: numbers, flags and arrays by name. Default: none.
        initial_state: What it keeps from sample to sample, with the values after the start and after a gap. A whole
            number stays one, so write 0.0 for a float. Default: none.
        input_fields: The names that `u` gives to `reads`, in order. A pair (name, n) takes n channels as an array.
            Default: the channels' own names.
        output_fields: The same for `y` and `writes`. A flag is 0 or 1 in both rows. Default: the channels' own names.
        events: Maps a counter in the state to its label in the report, as in {"trips": "over the limit"}. Default:
            none.
    """

    kernel: Callable[..., Any]
    settings: Mapping[str, Any] = {}
    initial_state: Mapping[str, Any] = {}
    input_fields: Row | None = None
    output_fields: Row | None = None
    events: Mapping[str, str] = {}

    _is_stale = False
    _needs_time = False
    """Whether the sample's time is one more input, after `reads`."""

    def __new__(cls, *args: Any, **settings: Any) -> Self:
        """Each instance gets dicts of its own, so that `self.settings["gain"] = gain` changes no other."""
        made = super().__new__(cls)
        for name in ("settings", "initial_state", "events"):
            if isinstance(shared := getattr(cls, name), dict):
                setattr(made, name, dict(shared))
        return made

    def __init_subclass__(cls) -> None:
        """A subclass's `start` need not call this one's."""
        if (own := vars(cls).get("start")) is not None:

            @wraps(own)
            def start(self: CompiledOperator, schema: Schema) -> Any:
                self._discard()
                return own(self, schema)

            cls.start = start  # type: ignore[method-assign]

    def _discard(self) -> None:
        for made in ("_machine", "_columns"):
            vars(self).pop(made, None)
        self._is_stale = False

    def start(self, schema: Schema) -> Schema:
        self._discard()
        return super().start(schema)

    def _kernels(self) -> Sequence[Callable[..., Any]]:
        if not hasattr(self, "kernel"):
            raise StreamflowError(f"{type(self).__name__} must define kernel(settings, state, u, y)")
        return [getattr(self.kernel, "__func__", self.kernel)]

    def _handle_status(self, code: int) -> bool:
        """Answer a code that the kernel returned. Raise; or return True to run the sample again, or False if `y` is
        now complete."""
        raise NotImplementedError

    def _build(self) -> Machine:
        from streamflow.engine.machines import Declared

        rows = self.input_fields or self.reads, self.output_fields or [channel.name for channel in self.writes]
        return Declared(
            self._kernels(),
            self.settings,
            self.initial_state,
            rows,
            self.writes,
            self.events,
            self.counts,
            self._handle_status,
        )

    @cached_property
    def _columns(self) -> tuple[list[str], list[str], list[str]]:
        """The names of the inputs, of the outputs, and of the flags among those."""
        flags = [channel.name for channel in self.writes if channel.dtype is bool]
        return [*self.reads, *["time"] * self._needs_time], [channel.name for channel in self.writes], flags

    @cached_property
    def _machine(self) -> Any:
        if len((machine := self._build()).inputs) != len(self._columns[0]):
            raise StreamflowError("input_fields must name each of reads once")
        return machine

    def _ready(self) -> Machine:
        """The machine, reset if a gap has come. Until then, its last state can be read."""
        if self._is_stale:
            self._is_stale = False
            self._reset()
        machine: Machine = self._machine
        return machine

    def _reset(self) -> None:
        self._machine.reset()

    def _after_samples(self) -> None:
        """Called after each run of samples."""

    def step(self, u: Array, y: Array) -> None:
        if self._needs_time:
            raise StreamflowError("with uneven stamps it needs their times: call process(block)")
        self._ready().step(u, y)
        self._after_samples()

    def warm(self) -> None:
        machine = self._ready()
        machine.run(np.empty((len(machine.inputs), 0)), np.empty((len(machine.outputs), 0)))

    def process(self, block: Block) -> Block:
        size = block._size
        if not size or not is_compiled(self):
            return super().process(block)
        (inputs, outputs, flags), machine = self._columns, self._ready()
        given, made = gathered(block, inputs), columns_for(len(outputs), size)
        machine.run(given, made)
        self._after_samples()
        return assemble(block._time, with_columns(block, made, outputs, flags))

    def flush(self) -> None:
        self._is_stale = True


def is_compiled(operator: object) -> bool:
    """A subclass that has its own `step` is Python again."""
    return isinstance(operator, CompiledOperator) and getattr(operator.step, "__func__", None) is CompiledOperator.step


def gathered(block: Block, names: Sequence[str]) -> Array:
    """The named channels as the rows of a matrix."""
    if block._size < LONG_COLUMN and names:
        return np.array([block[name] for name in names], float)
    given = columns_for(len(names), block._size)
    for row, name in zip(given, names, strict=True):
        row[:] = block[name]
    return given


def with_columns(block: Block, made: Array, names: Sequence[str], flags: Sequence[str]) -> dict[str, Array]:
    """The block's channels, and the rows of `made` under these names."""
    made.flags.writeable = False
    columns = block._columns.copy()
    columns.update(zip(names, made, strict=True))
    for name in flags:
        columns[name] = flag = columns[name].astype(bool)
        flag.flags.writeable = False
    return columns
