"""Frames built with struct and binascii, apart from the product's own encoder."""

import binascii
import struct

import numpy as np

from streamflow.wire.decoders import CobsDecoder, FixedDecoder
from streamflow.wire.frames import FrameBody, cobs_body
from streamflow.wire.lines import LinesDecoder

FLOATS = ["float32"] * 3
DECODERS = {
    "simulink": lambda counts: FixedDecoder(counts, FrameBody(FLOATS), b"S", b"E"),
    "checked": lambda counts: FixedDecoder(counts, FrameBody(FLOATS, "uint16", "crc16"), b"\xaa\x55", b""),
    "cobs": lambda counts: CobsDecoder(counts, cobs_body(FLOATS)),
    "lines": lambda counts: LinesDecoder(counts, ["k", "x", "v"], 0),
}


def values(count):
    return np.column_stack([np.arange(count), np.sin(np.arange(count)), np.full(count, 20.0)]).astype(np.float32)


def sealed(body):
    return body + struct.pack("<H", binascii.crc_hqx(body, 0xFFFF))


def cobs(message):
    out = b""
    for run in message.split(b"\0"):
        while len(run) >= 254:
            out, run = out + b"\xff" + run[:254], run[254:]
        out += bytes([len(run) + 1]) + run
    return out + b"\0"


def frame(framing, number, row):
    floats, counter = np.asarray(row, "<f4").tobytes(), struct.pack("<H", number % 65536)
    if framing == "cobs":
        return cobs(sealed(b"\1" + counter + floats))
    if framing == "lines":
        return ",".join(map(repr, map(float, row))).encode() + b"\r\n"
    return b"\xaa\x55" + sealed(counter + floats) if framing == "checked" else b"S" + floats + b"E"


def frames(framing, rows, first=0):
    return [frame(framing, first + k, row) for k, row in enumerate(rows)]
