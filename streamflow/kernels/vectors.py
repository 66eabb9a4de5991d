"""Short vectors of floats as single values inside numba, which LLVM lowers to AVX, SSE or NEON.

numba's own loops over so few numbers are scalar, keep their sums in memory, and give up on early exits.

A vector of float64 is as long as a `size` tuple, so that its length is known when the kernel is compiled. The
functions with `lanes` in their names make one of sixteen float32.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from streamflow.kernels.jit import intrinsic

Vector: TypeAlias = Any  # exists only inside compiled code
LANES = 16
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, length: int, entry: Any = types.float64) -> None:
        self.length, self.entry = length, entry
        super().__init__(f"{entry}x{length}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.entry).get_value_type(), kind.length))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, vector: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector, array = context.get_value_type(signature.return_type), signature.args[-2]
    address = _address(context, builder, array, args[-2], args[-1], vector)
    return builder.load(address, align=array.dtype.bitwidth // 8, typ=vector)


def _splat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    first = builder.insert_element(context.get_value_type(signature.return_type)(None), args[-1], _INDEX(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, first.type.count)(None))


@intrinsic
def load(_: Any, size: Any, array: Any, offset: Any) -> Any:
    """From a flat offset of a contiguous array."""
    return _Vector(len(size))(size, array, types.intp), _load


@intrinsic
def load_lanes(_: Any, array: Any, offset: Any) -> Any:
    return _Vector(LANES, types.float32)(array, types.intp), _load


@intrinsic
def splat(_: Any, size: Any, value: Any) -> Any:
    """One number in every entry."""
    return _Vector(len(size))(size, types.float64), _splat


@intrinsic
def lanes(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _Vector(LANES, types.float32)(types.float32), _splat


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], args[2].type)
        builder.store(args[2], address, align=array.dtype.bitwidth // 8)

    return types.void(array, types.intp, vector), build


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


def _call(builder: Any, name: str, result: Any, *args: Any, fastmath: tuple[str, ...]) -> Any:
    """One of LLVM's own functions, whose last argument is a vector."""
    kind, vector = ir.FunctionType(result, [arg.type for arg in args]), args[-1].type
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, fastmath=fastmath)


def _unary(name: str, *fastmath: str) -> Any:
    @intrinsic
    def function(_: Any, a: Any) -> Any:
        return a(a), lambda context, builder, signature, args: _call(
            builder, name, args[0].type, *args, fastmath=fastmath
        )

    return function


def _binary(build: Callable[..., Any]) -> Any:
    @intrinsic
    def function(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: build(builder, *args)

    return function


# These go entry by entry.
magnitude, root = _unary("fabs", "reassoc"), _unary("sqrt", "nnan", "nsz")
larger = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
smaller = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the entries."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        entry = args[0].type.element
        return _call(builder, "vector.reduce.fadd", entry, entry(-0.0), *args, fastmath=("reassoc",))

    return vector.entry(vector), build


@intrinsic
def least(_: Any, vector: Any) -> Any:
    """The smallest entry."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "vector.reduce.fmin", args[0].type.element, *args, fastmath=("nnan", "nsz"))

    return vector.entry(vector), build


@intrinsic
def at_most(_: Any, a: Any, b: Any) -> Any:
    """A bit for each entry where a <= b."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered("<=", *args), ir.IntType(a.length)), ir.IntType(64))

    return types.int64(a, a), build


@intrinsic
def first_lane(_: Any, bits: Any) -> Any:
    """The position of the lowest set bit."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.cttz(args[0], cgutils.true_bit)


@intrinsic
def none_above(_: Any, vector: Any, limit: Any) -> Any:
    """Whether no entry exceeds that of `limit`, or is NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = ir.IntType(vector.length)
        return builder.icmp_unsigned("==", builder.bitcast(builder.fcmp_unordered(">", *args), bits), bits(0))

    return types.boolean(vector, vector), build


def _define(symbol: Any, instruction: str) -> None:
    entrywise = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    def implementation(a: Any, b: Any) -> Any:
        return entrywise(a, b)

    def choose(a: Any, b: Any) -> Any:
        return implementation if isinstance(a, _Vector) and a == b else None

    overload(symbol)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
