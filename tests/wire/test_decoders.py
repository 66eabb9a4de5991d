import ctypes
import struct
import subprocess
import zlib
from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigs.frames import DECODERS, frames, values
from rigs.support import ROOT, tool
from streamflow.wire.decoders import CobsDecoder
from streamflow.wire.frames import FrameBody, cobs_body, encode
from streamflow.wire.receiver import Chunk, Receiver

ROWS = values(300)
FRAMINGS, CUTS = st.sampled_from(list(DECODERS)), st.lists(st.integers(0, 9000), max_size=30).map(sorted)


def decode(framing, data, cuts=(), counts=None):
    """The sample numbers and the rows."""
    counts = Counter() if counts is None else counts
    decoder = DECODERS[framing](counts)
    receiver, numbers, rows = Receiver(counts, decoder, 1000), [], []
    pieces = [[Chunk(0, 0, data[a:b], None if k else True)] for k, (a, b) in enumerate(pairwise([0, *cuts, None]))]
    for piece in [*pieces, []]:
        numbered, found = receiver.receive(piece, 0 if piece else np.inf)
        assert len(decoder.buffer) < 8192
        numbers.append(numbered)
        rows.append(found)
    return np.concatenate(numbers), np.vstack(rows)


@given(FRAMINGS, CUTS)
def test_any_split_gives_every_frame_and_the_counter_wraps(framing, cuts):
    numbers, rows = decode(framing, b"".join(frames(framing, ROWS, first=65_400)), cuts)
    np.testing.assert_array_equal(rows, ROWS)
    np.testing.assert_array_equal(numbers, np.arange(300))


@given(
    FRAMINGS, CUTS, st.lists(st.tuples(st.integers(0, 4000), st.integers(0, 40), st.binary(max_size=40)), max_size=5)
)
def test_after_any_corruption_it_finds_its_way_back_and_a_crc_lets_nothing_false_through(framing, cuts, edits):
    data = bytearray(b"".join(frames(framing, ROWS[:250])))
    for at, removed, inserted in edits:
        data[at : at + removed] = inserted
    data += b"".join(frames(framing, ROWS[250:], 250))
    numbers, rows = decode(framing, bytes(data), cuts)
    np.testing.assert_array_equal(rows[-40:], ROWS[-40:])
    np.testing.assert_array_equal(rows, decode(framing, bytes(data))[1])
    if framing in ("cobs", "checked"):
        np.testing.assert_array_equal(rows, ROWS[(numbers + rows[0, 0]).astype(int)])
        assert len(rows) >= 300 - 6 * len(edits)


@given(FRAMINGS, st.binary(min_size=1, max_size=30))
def test_endless_rubbish_keeps_the_buffer_bounded(framing, pattern):
    data = pattern * (60_000 // len(pattern))
    rows = decode(framing, data, range(0, len(data), 5000))[1]
    assert framing in ("simulink", "lines") or not len(rows)


@pytest.mark.parametrize("start", range(1, 14))
def test_joining_mid_frame_when_the_payload_mimics_the_markers(start):
    rows = ROWS.copy()
    rows[:20, 1] = struct.unpack("<f", b"ESES")[0]
    np.testing.assert_array_equal(decode("simulink", b"".join(frames("simulink", rows))[start:])[1], rows[1:])


@pytest.mark.parametrize(("start", "at_boundary", "ambiguous"), [(0, True, False), (7, False, True), (3, True, True)])
def test_markers_that_fit_twice_are_ambiguous_unless_the_start_was_seen(start, at_boundary, ambiguous):
    rows, decoder = ROWS.copy(), DECODERS["simulink"](Counter())
    rows[:, 1] = struct.unpack("<f", b"\0ESA")[0]
    decoder.restart(at_boundary)
    decoder.feed(b"".join(frames("simulink", rows))[start:])
    assert decoder.ambiguous == ambiguous


@pytest.mark.parametrize("framing", DECODERS)
def test_a_damaged_frame_is_counted_and_leaves_a_hole(framing):
    sent, counts = frames(framing, ROWS), Counter()
    sent[100] = b"\xfe" + sent[100][1:]
    assert decode(framing, b"".join(sent), counts=counts)[0].tolist() == [*range(100), *range(101, 300)]
    assert (counts["damaged frames"], counts["lost frames"]) == (1, 1)


def test_boot_messages_between_rows_leave_no_hole():
    counts = Counter()
    numbers, rows = decode("lines", b"1,2,3\nBooting v1.2, please wait\r\n\n4;5;6\n7\t8 -9e-1\n", counts=counts)
    assert (numbers.tolist(), rows[-1].tolist(), counts["messages between rows"]) == ([0, 1, 2], [7, 8, -0.9], 1)


@pytest.mark.parametrize(("order", "prefix"), [("little", "<"), ("big", ">")])
def test_every_type_in_both_byte_orders(order, prefix):
    body = FrameBody(["int8", "uint8", "int16", "uint16", "int32", "uint32", "float32", "iq24"], byte_order=order)
    numbers = [-5, 200, -300, 60_000, -70_000, 4_000_000_000, 1.5]
    data = struct.pack(f"{prefix}bBhHiIfi", *numbers, -3 * 2**22)
    assert body.unpack(np.frombuffer(data, np.uint8)[None])[0].tolist() == [[*numbers, -0.75]]


def test_word_order():
    data = np.frombuffer(struct.pack("<HH", 1, 2), np.uint8)[None]
    assert FrameBody(["uint32"], word_order="big").unpack(data)[0].item() == 0x10002


@pytest.mark.parametrize(
    ("crc", "check"),
    [
        ("crc8", 0xF4),
        ("crc16", 0x29B1),
        ("crc16-xmodem", 0x31C3),
        ("crc16-modbus", 0x4B37),
        ("crc32", zlib.crc32(b"123456789")),
    ],
)
def test_each_crc_has_its_catalogue_check_value(crc, check):
    packed = FrameBody(["uint8"] * 9, crc=crc).pack(np.array([list(b"123456789")], float), 0)
    assert int.from_bytes(bytes(packed[0, 9:]), "little") == check


@pytest.mark.parametrize("channels", [1, 3, 100])
@pytest.mark.parametrize(("octet", "dtype"), [("unsigned char", np.uint8), ("uint16_t", np.uint16)])
def test_the_c_sender_also_where_a_char_has_16_bits(octet, dtype, channels, tmp_path):
    flags = [
        "-std=c99",
        "-Wall",
        "-Wextra",
        "-Wconversion",
        "-pedantic",
        "-Werror",
        "-shared",
        "-fPIC",
        f"-DSF_OCTET={octet}",
    ]
    subprocess.run([tool("gcc"), *flags, ROOT / "firmware" / "streamflow_sender.c", "-o", "sender.so"], check=True)
    sender, counter = ctypes.CDLL(str(tmp_path / "sender.so")), ctypes.c_uint16(65_530)
    rows, sent = np.random.default_rng(0).normal(size=(50, channels)).astype(np.float32), b""
    rows[7] = 0
    for row in rows:
        buffer = np.zeros(4 * channels + 7 + (4 * channels + 5) // 254, dtype)
        length = sender.sf_encode(ctypes.byref(counter), row.ctypes, ctypes.c_size_t(channels), buffer.ctypes)
        assert length <= len(buffer)
        sent += bytes(buffer[:length].tolist())
    assert sent == b"".join(frames("cobs", rows, 65_530)) == encode("cobs", rows, 65_530)
    np.testing.assert_array_equal(CobsDecoder(Counter(), cobs_body(["float32"] * channels)).feed(sent).values, rows)
