"""Short vectors of floats that stay in registers. numba's own loops over so few numbers are scalar, and go to memory.

A vector's length is that of a `size` tuple, so it is known when the kernel is compiled.
"""

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from streamflow.kernels.jit import intrinsic

Vector: TypeAlias = Any  # exists only inside compiled code
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, length: int) -> None:
        self.length = length
        super().__init__(f"float64x{length}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), kind.length))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def load(_: Any, size: Any, array: Any, offset: Any) -> Any:
    """From a flat offset of a contiguous array."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, array, args[1], args[2], vector), align=8, typ=vector)

    return _Vector(len(size))(size, array, types.intp), build


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, array, args[0], args[1], args[2].type), align=8)

    return types.void(array, types.intp, vector), build


@intrinsic
def splat(_: Any, size: Any, value: Any) -> Any:
    """One number in every entry."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(context.get_value_type(signature.return_type)(None), args[1], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, len(size))(None))

    return _Vector(len(size))(size, types.float64), build


@intrinsic
def columns(_: Any, size: Any, array: Any, offset: Any, factor: Any) -> Any:
    """Those of the square matrix whose rows begin at a flat offset of a contiguous array, times a vector."""
    n = len(size)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.gep(context.make_array(array)(context, builder, args[1]).data, [args[2]])
        made = [ir.VectorType(ir.DoubleType(), n)(None)] * n
        for i, j in np.ndindex(n, n):
            made[j] = builder.insert_element(made[j], builder.load(builder.gep(first, [_INDEX(i * n + j)])), _INDEX(i))
        return context.make_tuple(builder, signature.return_type, [builder.fmul(column, args[3]) for column in made])

    return types.UniTuple(_Vector(n), n)(size, array, types.intp, factor), build


@intrinsic
def product(_: Any, matrix: Any, vector: Any) -> Any:
    """M @ vector, for the `columns` of M."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        n, sums = vector.length, list[Any]()
        for j in range(n):
            weight = builder.shuffle_vector(args[1], args[1], ir.VectorType(_INDEX, n)([j] * n))
            term = builder.fmul(builder.extract_value(args[0], j), weight, flags=("contract",))
            # Two sums side by side halve the wait for each addition.
            sums.append(builder.fadd(sums.pop(0), term, flags=("contract",)) if j > 1 else term)
        return builder.fadd(*sums) if n > 1 else sums[0]

    return vector(matrix, vector), build


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{args[-1].type.count}f64")
    return builder.call(function, args, fastmath=("reassoc",))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the entries."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "vector.reduce.fadd", ir.DoubleType(), ir.DoubleType()(-0.0), args[0])

    return types.float64(vector), build


@intrinsic
def magnitude(_: Any, vector: Any) -> Any:
    """The size of each entry."""
    return vector(vector), lambda context, builder, signature, args: _call(builder, "fabs", args[0].type, args[0])


@intrinsic
def none_above(_: Any, vector: Any, limit: Any) -> Any:
    """Whether no entry exceeds that of `limit`, or is NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(vector.length)
        return builder.icmp_unsigned("==", builder.bitcast(builder.fcmp_unordered(">", *args), bits), bits(0))

    return types.boolean(vector, vector), build


def _define(symbol: Any, instruction: str) -> None:
    @intrinsic
    def entrywise(_: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, args: getattr(builder, instruction)(
            *args, flags=("contract",)
        )

    def implementation(a: Any, b: Any) -> Any:
        return entrywise(a, b)

    def choose(a: Any, b: Any) -> Any:
        return implementation if isinstance(a, _Vector) and a == b else None

    overload(symbol)(choose)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
