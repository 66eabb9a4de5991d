"""Compiling a user's kernel, and refusing what would go wrong in silence."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from functools import cache
from types import CellType, FunctionType
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import ir

from streamflow.engine.errors import StreamflowError
from streamflow.kernels.stepping.fields import FieldsType
from streamflow.kernels.stepping.machine import Step

OPTIONS: dict[str, Any] = dict(error_model="numpy", boundscheck=True, no_cpython_wrapper=True)
ARGUMENTS = "settings", "state", "u", "y"


@cache
def jitted(kernel: Callable[..., Any], layouts: tuple[types.Type, ...]) -> list[Any]:
    """The kernel for numba, and then the helpers that it calls by name. In each, an index out of range is an error.
    They are kept for arguments of these `layouts`, but not on disk, where they could go stale."""
    made: dict[Any, Any] = {}

    def twin(value: Any, module: str) -> Any:
        function = getattr(value, "py_func", value)
        if not isinstance(function, FunctionType) or (function is value and function.__module__ != module):
            return value
        if function not in made:
            names, cells = dict(function.__globals__), tuple(CellType() for _ in function.__closure__ or ())
            copy = FunctionType(function.__code__, names, function.__name__, function.__defaults__, cells)
            made[function] = numba.njit(copy, **OPTIONS)
            names |= {n: twin(names[n], function.__module__) for n in function.__code__.co_names if n in names}
            for cell, given in zip(cells, function.__closure__ or (), strict=True):
                cell.cell_contents = twin(given.cell_contents, function.__module__)
        return made[function]

    function = getattr(kernel, "py_func", kernel)
    if not isinstance(function, FunctionType) or len(inspect.signature(function).parameters) != len(ARGUMENTS):
        raise StreamflowError("its kernel must be a static method of (settings, state, u, y), with no self")
    twin(function, function.__module__)
    return list(made.values())


def own_values(values: Mapping[str, Any]) -> dict[str, Any]:
    """With each array copied, and made of whatever has a length."""

    def own(value: Any) -> Any:
        if isinstance(value, Mapping):
            return own_values(value)
        if isinstance(value, str) or hasattr(value, "_asdict") or not np.ndim(value):
            return value
        array = np.asarray(value)
        return array.astype(array.dtype.newbyteorder("="), order="C")

    return {name: own(value) for name, value in values.items()}


def _writes(compiled: Any) -> Iterator[tuple[Any, str, Any, Any]]:
    """Each write to a field or into one: the type of its owner, its name, its type and the type that it is given."""
    kinds, blocks = compiled.type_annotation.typemap, compiled.type_annotation.blocks.values()
    lines = [line for block in blocks for line in block.body]
    origins = {line.target.name: line.value for line in lines if isinstance(line, ir.Assign)}
    for line in lines:
        if isinstance(line, ir.SetAttr) and isinstance(owner := kinds[line.target.name], FieldsType):
            yield owner, line.attr, owner.kinds[line.attr], kinds[line.value.name]
        elif isinstance(line, ir.SetItem | ir.StaticSetItem) and isinstance(kinds[line.target.name], types.Array):
            origin, given = origins.get(line.target.name), kinds[line.value.name]
            named = isinstance(origin, ir.Expr) and origin.op == "getattr"
            owner, name = (kinds[origin.value.name], origin.attr) if named else (None, "an array")  # type: ignore[union-attr]
            yield owner, name, kinds[line.target.name].dtype, getattr(given, "dtype", given)


def _compile(step: Step) -> Any:
    try:
        return step.compiled()
    except numba.NumbaError as error:
        every = list(zip(ARGUMENTS, step.arguments, strict=True))
        fields = "; ".join(f"{argument} has {', '.join(names) or 'nothing'}" for argument, names in every)
        if not all(name.isidentifier() for _, names in every for name in names):
            fields += "; input_fields and output_fields give channels names that Python takes"
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error))
        raise StreamflowError(f"numba cannot compile its kernel ({fields}). {cause}") from error


def check(step: Step, functions: list[Any]) -> None:
    """`functions` are the step's kernel and its helpers."""
    if _compile(step).signature.return_type != types.none:
        raise StreamflowError("its kernel must return nothing, and write its results to y")
    settings, *others, y = step.layouts
    unwritten = {name for name, kind in y.kinds.items() if not isinstance(kind, types.Array)}
    for owner, name, kept, given in (w for f in functions for each in f.overloads.values() for w in _writes(each)):
        if owner == settings and settings not in (*others, y):
            raise StreamflowError(f"its kernel changes the setting {name}: keep that in initial_state")
        if isinstance(given, types.Float) and isinstance(kept, types.Integer | types.Boolean):
            raise StreamflowError(f"its kernel gives {name} a fraction, which would be cut off: start it as 0.0")
        if isinstance(kept, types.Boolean) and not isinstance(given, types.Boolean):
            raise StreamflowError(f"its kernel gives the flag {name} a number: start it as 0, or give it True or False")
        unwritten -= {name} if owner == y else set()
    if unwritten:
        raise StreamflowError(f"its kernel never writes y.{min(unwritten)}")
