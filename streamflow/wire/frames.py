"""The layout of a serial frame's body: numbers to and from bytes."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import get_args

import numpy as np

from streamflow.arrays import Array
from streamflow.choices import CounterType, Framing
from streamflow.engine import StreamflowError
from streamflow.engine.checks import one_of
from streamflow.kernels.signals.framing import FLOAT, SIGNED, UNSIGNED, VALUE, Crc, seal, stuff, unpack

KINDS = {"u": UNSIGNED, "i": SIGNED, "f": FLOAT}
FRAMINGS = get_args(Framing)
COBS_VERSION = 1
TYPES = ("int8", "uint8", "int16", "uint16", "int32", "uint32", "float32")
COUNTERS = get_args(CounterType)
# bytes, polynomial (reversed where reflected), initial value, reflected, final xor
CRCS = {
    "crc8": (1, 0x07, 0, False, 0),
    "crc16": (2, 0x1021, 0xFFFF, False, 0),
    "crc16-xmodem": (2, 0x1021, 0, False, 0),
    "crc16-modbus": (2, 0xA001, 0xFFFF, True, 0),
    "crc32": (4, 0xEDB88320, 0xFFFFFFFF, True, 0xFFFFFFFF),
}


@lru_cache
def crc_table(name: str | None) -> Crc:
    if name is None:
        return Crc(np.zeros(256, np.int64), 0, 0, False, 0)
    size, polynomial, initial, reflected, final = CRCS[one_of("crc", name, CRCS)]
    table = np.arange(256, dtype=np.int64) << (0 if reflected else 8 * size - 8)
    for _ in range(8):
        if reflected:
            table = (table >> 1) ^ (table & 1) * polynomial
        else:
            table = ((table << 1) & (256**size - 1)) ^ (table >> (8 * size - 1)) * polynomial
    return Crc(table, size, initial, reflected, final)


def marker(text: str | bytes | None) -> bytes:
    r"""Bytes as given; text such as S, \r\n or \xAA; or hexadecimal such as 0xAA55."""
    if not isinstance(text, str):
        return text or b""
    try:
        return (
            bytes.fromhex(text[2:])
            if text[:2].lower() == "0x"
            else text.encode("latin-1").decode("unicode_escape").encode("latin-1")
        )
    except ValueError:
        raise StreamflowError(
            f"cannot read the marker {text!r}: write text such as S, or bytes such as 0xAA55"
        ) from None


class FrameBody:
    """[version] [counter] channels [CRC]. `byte_order` is that within a 16-bit word, `word_order` that of the words."""

    def __init__(
        self,
        dtypes: Sequence[str],
        counter: str | None = None,
        crc: str | None = None,
        byte_order: str = "little",
        word_order: str | None = None,
        versioned: bool = False,
    ) -> None:
        self._swap_bytes = one_of("byte_order", byte_order, ("little", "big")) == "big"
        self._swap_words = one_of("word_order", word_order or byte_order, ("little", "big")) == "big"
        self.size, self._versioned = int(versioned), versioned
        self._counter_type = np.dtype(one_of("counter", counter, COUNTERS)).newbyteorder("<") if counter else None
        self.counter = self._field(self._counter_type.itemsize if self._counter_type else 0)
        self.modulus = 256 ** len(self.counter) if counter else 0
        self._layout = np.array([self._value(name) for name in dtypes], VALUE)
        self.crc = crc_table(crc)
        self.check = self._field(self.crc.size)

    def _value(self, name: str) -> tuple[Array, int, int, float]:
        """The next field as a `VALUE`, for a channel of this type."""
        fraction = re.fullmatch(r"iq([12]?\d|30)", name.lower())
        if not fraction and name not in TYPES:
            raise StreamflowError(f"dtype must be one of {', '.join(TYPES)} or iq0 to iq30, not {name!r}")
        dtype, scale = (np.dtype("int32"), 2.0 ** -int(fraction[1])) if fraction else (np.dtype(name), 1.0)
        return np.resize(self._field(dtype.itemsize), 4), dtype.itemsize, KINDS[dtype.kind], scale

    def _field(self, size: int) -> Array:
        """The places of the next field's bytes, least significant first."""
        places = np.arange(self.size, self.size + size, dtype=np.int64)
        self.size += size
        if size > 1:
            words = places.reshape(-1, 2)
            places = words[:: -1 if self._swap_words else 1, :: -1 if self._swap_bytes else 1].flatten()
        return places

    def unpack(self, bodies: Array) -> tuple[Array, Array | None]:
        """The values, one row a frame, and the counters."""
        values, counters = unpack(bodies, self._layout, self.counter)
        return values, counters if self.modulus else None

    def pack(self, values: Array, first: int) -> Array:
        """Bodies for rows of values, counting from `first`."""
        bodies = np.full((len(values), self.size), COBS_VERSION * self._versioned, np.uint8)
        letters = {kind: letter for letter, kind in KINDS.items()}
        for (places, size, kind, scale), column in zip(self._layout, values.T, strict=True):
            bodies[:, places[:size]] = (column / scale).astype(f"<{letters[kind]}{size}")[:, None].view(np.uint8)
        if self._counter_type is not None:
            bodies[:, self.counter] = (
                (first + np.arange(len(values))).astype(self._counter_type)[:, None].view(np.uint8)
            )
        seal(bodies, self.crc, self.check)
        return bodies


def cobs_body(dtypes: Sequence[str]) -> FrameBody:
    return FrameBody(dtypes, "uint16", "crc16", versioned=True)


def encode(framing: str, values: Array, first: int) -> bytes:
    """Rows as a board would send them in float32: `cobs`, `lines`, or `fixed` between Simulink's S and E."""
    dtypes = ["float32"] * values.shape[1]
    if framing == "cobs":
        return bytes(stuff(cobs_body(dtypes).pack(values, first)))
    if framing == "lines":
        return "".join(",".join(f"{value:.6g}" for value in row) + "\n" for row in values.tolist()).encode()
    return b"".join(b"S" + bytes(body) + b"E" for body in FrameBody(dtypes).pack(values, first))
