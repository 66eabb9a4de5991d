"""Named values that Python and compiled code share: `state.age += 1` and `state.P[i, j]` work in both.

A kernel takes one as a single pointer, however many arrays it holds. So a call costs a few nanoseconds, and the engine
can call any operator's kernel through one signature.
"""

import weakref
from collections.abc import Iterator, Mapping
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import imputils
from numba.core.typing import templates
from numba.extending import NativeValue, models, register_model, unbox

WORD = ir.IntType(64)
_SCALARS = {"b": types.boolean, "i": types.int64, "u": types.int64, "f": types.float64, "c": types.complex128}
_copies: dict[int, Any] = {}


def _words(kind: types.Type) -> int:
    """An array is kept as its address and its shape."""
    if isinstance(kind, types.Array):
        return int(1 + kind.ndim)
    return len(kind) if isinstance(kind, types.BaseTuple) else 2 if kind == types.complex128 else 1


class FieldsType(types.Type):
    def __init__(self, members: tuple[tuple[str, types.Type], ...]) -> None:
        self.kinds, self.places, self.size = dict(members), {}, 0
        for name, kind in members:
            self.places[name] = self.size
            self.size += _words(kind)
        # Cached kernels are linked by name, so a name must stand for one layout in every process.
        super().__init__(f"Fields_{sha256(repr([(n, str(k)) for n, k in members]).encode()).hexdigest()[:16]}")


@cache
def _layout(members: tuple[tuple[str, types.Type], ...]) -> tuple[FieldsType, np.dtype]:
    kind = FieldsType(members)
    scalars = [name for name, member in members if isinstance(member, types.Number | types.Boolean)]
    formats, offsets = [str(kind.kinds[name]) for name in scalars], [8 * kind.places[name] for name in scalars]
    return kind, np.dtype({"names": scalars, "formats": formats, "offsets": offsets, "itemsize": 8 * kind.size + 8})


@cache
def _array_type(dtype: np.dtype, ndim: int) -> types.Type:
    return types.Array(numba.from_dtype(dtype), ndim, "C")


def _kept(value: Any) -> Any:
    """A value in the form in which it is held."""
    if isinstance(value, Mapping):
        return Fields(**value)
    if hasattr(value, "_asdict"):
        return Fields(**value._asdict())
    if isinstance(value, list) or (isinstance(value, tuple) and not all(isinstance(item, int) for item in value)):
        return np.array(value, float)
    return np.ascontiguousarray(value) if isinstance(value, np.ndarray) and value.ndim else value


def _type_of(name: str, value: Any) -> types.Type:
    if isinstance(value, Fields):
        return value._numba_type_
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biufcV":
        return _array_type(value.dtype, value.ndim)
    if isinstance(value, tuple):
        return types.UniTuple(types.int64, len(value)) if value else types.Tuple(())
    if (kind := np.asarray(value).dtype.kind) not in _SCALARS:
        raise TypeError(f"{name!r} must be a number, a flag or an array of those, not {value!r}")
    return _SCALARS[kind]


class Fields:
    """Numbers, flags, arrays, tuples of whole numbers, and other `Fields`. A dict or a named tuple becomes one.

    A contiguous array is shared and not copied. A field keeps its type, but Python may give it another array.
    """

    _numba_type_: FieldsType
    _held: dict[str, Any]
    _address: int

    def __init__(self, /, **values: Any) -> None:
        kept = {name: _kept(value) for name, value in values.items()}
        kind, scalars = _layout(tuple((name, _type_of(name, value)) for name, value in kept.items()))
        words = np.zeros(kind.size + 1, np.int64)
        vars(self).update(_numba_type_=kind, _words=words, _scalars=words.view(scalars)[0], _held={})
        vars(self)["_address"] = words.ctypes.data
        for name, value in kept.items():
            self._store(name, value)

    def _store(self, name: str, value: Any) -> None:
        place = self._numba_type_.places[name]
        words: tuple[int, ...]
        if isinstance(value, Fields):
            words = (value._address,)
        elif isinstance(value, np.ndarray) and value.ndim:
            words = (value.ctypes.data, *value.shape)
        elif isinstance(value, tuple):
            words = value
        else:
            self._scalars[name] = value
            return
        self._held[name] = value
        self._words[place : place + len(words)] = words

    def __getattr__(self, name: str) -> Any:
        if name == "_numba_type_" or name not in self._numba_type_.kinds:
            raise AttributeError(name)
        return self._held[name] if name in self._held else self._scalars[name].item()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._held:
            value = _kept(value)
            if _type_of(name, value) != self._numba_type_.kinds[name]:
                raise TypeError(f"{name!r} must stay a {self._numba_type_.kinds[name]}")
            self._store(name, value)
        else:
            self._scalars[name] = value

    def __iter__(self) -> Iterator[str]:
        return iter(self._numba_type_.kinds)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy gets addresses of its own."""
        return _rebuilt, ({name: getattr(self, name) for name in self},)


def _rebuilt(values: dict[str, Any]) -> Fields:
    return Fields(**{name: _writable(value) for name, value in values.items()})


def _writable(value: Any) -> Any:
    """joblib and dask may unpickle an array into read-only memory, where a kernel's write would crash the process.
    An array that several `Fields` share gets one copy."""
    if not isinstance(value, np.ndarray) or value.flags.writeable:
        return value
    if id(value) not in _copies:
        _copies[id(value)] = np.array(value)
        weakref.finalize(value, _copies.pop, id(value))
    return _copies[id(value)]


def address_of(fields: Fields, name: str, index: int = 0) -> int:
    """Where a float field lies, or an entry of an array of floats."""
    if name in fields._held:
        return int(fields._held[name].ctypes.data + 8 * index)
    return int(fields._address + 8 * fields._numba_type_.places[name])


@register_model(FieldsType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: FieldsType) -> None:
        super().__init__(manager, kind, WORD.as_pointer())


@unbox(FieldsType)
def _from_python(kind: FieldsType, fields: Any, c: Any) -> NativeValue:
    address = c.pyapi.object_getattr_string(fields, "_address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@templates.infer_getattr
class _Attributes(templates.AttributeTemplate):
    key = FieldsType

    def generic_resolve(self, kind: FieldsType, name: str) -> Any:  # type: ignore[override]
        return kind.kinds.get(name)


def _place(context: Any, builder: Any, kind: FieldsType, fields: Any, name: str) -> Any:
    word = builder.gep(fields, [WORD(kind.places[name])])
    return builder.bitcast(word, context.get_data_type(kind.kinds[name]).as_pointer())


@imputils.lower_getattr_generic(FieldsType)
def _get(context: Any, builder: Any, kind: FieldsType, fields: Any, name: str) -> Any:
    member = kind.kinds[name]

    def fixed(offset: int) -> Any:
        """Only Python changes this word, so a loop need not read it again."""
        word = builder.load(builder.gep(fields, [WORD(kind.places[name] + offset)]))
        word.set_metadata("invariant.load", builder.module.add_metadata([]))
        return word

    if isinstance(member, FieldsType):
        return builder.inttoptr(fixed(0), WORD.as_pointer())
    if isinstance(member, types.BaseTuple):
        return context.make_tuple(builder, member, [fixed(i) for i in range(len(member))])
    if not isinstance(member, types.Array):
        return context.unpack_value(builder, member, _place(context, builder, kind, fields, name))
    array, item = context.make_array(member)(context, builder), context.get_data_type(member.dtype)
    shape, strides = [fixed(1 + axis) for axis in range(member.ndim)], [WORD(context.get_abi_sizeof(item))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.inttoptr(fixed(0), item.as_pointer())
    context.populate_array(array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None)
    return array._getvalue()


@imputils.lower_setattr_generic(FieldsType)
def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    kind, (fields, value) = signature.args[0], arguments
    if not isinstance(kind.kinds[name], types.Number | types.Boolean):
        raise numba.TypingError(f"{name} cannot be replaced: fill it, as in {name}[:] = ...")
    context.pack_value(builder, kind.kinds[name], value, _place(context, builder, kind, fields, name))
