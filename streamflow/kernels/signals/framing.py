"""Finding frames in a stream of bytes."""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import inline, kernel
from streamflow.kernels.stepping.fields import Fields

CONFIRM, DEEPEST = 4, 256
NEW, SEARCHING, LOCKED = range(3)
LONGEST_LINE = 4096
UNSIGNED, SIGNED, FLOAT = range(3)
VALUE = np.dtype([("places", "i8", 4), ("size", "i8"), ("kind", "i8"), ("scale", "f8")])
"""A number in a frame: the places of its `size` bytes, least significant first, and its kind, as above."""


class Crc(NamedTuple):
    """A table-driven CRC of `size` bytes; 0 for none."""

    table: Array
    size: int
    initial: int
    reflected: bool
    final: int


class Fixed(NamedTuple):
    """header, body, terminator. `counter` and `check` list their bytes' places in the body, least significant first."""

    header: Array
    terminator: Array
    body: int
    counter: Array
    check: Array


def new_scan() -> Fields:
    """What `scan_fixed` remembers."""
    return Fields(
        mode=NEW,
        skipped=0,  # bytes since the last frame
        counter=-1,  # that frame's
        tied=False,  # whether frames fitted at several offsets when it last had to choose
    )


@inline
def _crc(crc: Crc, data: Array, start: int, stop: int) -> int:
    value, table, bits = crc.initial, crc.table, 8 * crc.size
    if crc.reflected:
        for i in range(start, stop):
            value = table[(value ^ data[i]) & 255] ^ (value >> 8)
    else:
        for i in range(start, stop):
            value = table[((value >> (bits - 8)) ^ data[i]) & 255] ^ ((value << 8) & ((1 << bits) - 1))
    return value ^ crc.final


@inline
def _integer(data: Array, at: int, places: Array) -> int:
    value = 0
    for i in range(len(places)):
        value |= int(data[at + places[i]]) << (8 * i)
    return value


@inline
def _matches(data: Array, at: int, marker: Array) -> bool:
    differences = 0
    for i in range(len(marker)):
        differences |= data[at + i] ^ marker[i]
    return differences == 0


@kernel
def _run(data: Array, at: int, frame: Fixed, crc: Crc, most: int, previous: int) -> tuple[int, bool]:
    """How many good frames follow one another from `at`, up to `most`, and whether a bad one ended them."""
    header, terminator, counter, check = frame.header, frame.terminator, frame.counter, frame.check
    length, wrap = len(header) + frame.body + len(terminator), (1 << (8 * len(counter))) - 1
    for count in range(most):
        if at + length > len(data):
            return count, False
        body = at + len(header)
        if not (_matches(data, at, header) and _matches(data, body + frame.body, terminator)):
            return count, True
        if crc.size and _crc(crc, data, body, body + frame.body - crc.size) != _integer(data, body, check):
            return count, True
        number = _integer(data, body, counter)
        if previous >= 0 and number != (previous + 1) & wrap:
            return count, True
        previous, at = number, at + length
    return most, False


@kernel
def _choose(data: Array, at: int, frame: Fixed, crc: Crc, length: int, skipped: int, final: bool) -> tuple[int, bool]:
    """Payload bytes can mimic the markers, so other offsets may look as good as `at`. The longest run wins; in a tie,
    the one in step with the frames before. Returns its offset from `at`, -1 to wait for data, or -2 for none; and
    whether there was a tie."""
    longest, winner, ties, undecided = 0, 0, 0, False
    for offset in range(length):
        run, broken = _run(data, at + offset, frame, crc, DEEPEST, -1)
        if not broken:
            run, undecided = DEEPEST, undecided or run < DEEPEST
        if run > longest:
            longest, winner, ties = run, offset, 0
        elif run == longest:
            ties += 1
            winner = offset if (skipped + offset) % length == 0 else winner
    if ties == 0 or longest < DEEPEST:
        return winner, False
    if undecided and not final:
        return -1, True
    return (winner if (skipped + winner) % length == 0 else -2), True


@kernel
def scan_fixed(data: Array, frame: Fixed, crc: Crc, state: Fields, final: bool) -> tuple[Array, Array, int]:
    """The bodies of the frames in `data`, the bytes skipped before each, and how many bytes are dealt with."""
    lead = len(frame.header)
    length = lead + frame.body + len(frame.terminator)
    bodies, skips = np.empty((len(data) // length, frame.body), np.uint8), np.zeros(len(data) // length, np.int64)
    # With neither terminator nor CRC, only the next frame shows that this one lost no bytes.
    ahead = 1 if lead + len(frame.counter) > 0 and len(frame.terminator) == 0 and crc.size == 0 else 0
    at = count = 0
    while at + length <= len(data):
        if state.mode == LOCKED:
            run, broken = _run(data, at, frame, crc, len(data), state.counter)
            # A mere jump of the counter leaves the frame before it whole.
            whole = ahead and broken and lead and _run(data, at + run * length, frame, crc, 1, -1)[0] == 1
            take = run if whole or (final and not broken) else max(run - ahead, 0)
            if take:
                skips[count], state.skipped = state.skipped, 0
                state.counter = _integer(data, at + (take - 1) * length + lead, frame.counter)
            for _ in range(take):
                for j in range(frame.body):
                    bodies[count, j] = data[at + lead + j]
                at, count = at + length, count + 1
            if not broken:
                break
            state.mode = SEARCHING
            continue
        in_step = state.mode == SEARCHING and state.skipped % length == 0
        need = (1 if in_step else 2) if crc.size > 1 else (2 if in_step else CONFIRM)
        run, broken = _run(data, at, frame, crc, need, -1)
        if run < need and not broken and not final:
            break
        offset = -2
        if run == need:
            bare = lead + len(frame.terminator) + len(frame.counter) + crc.size == 0
            offset = 0
            if not (in_step or bare or crc.size > 1):
                offset, state.tied = _choose(data, at, frame, crc, length, state.skipped, final)
        if offset == -1:
            break
        if offset >= 0:
            state.mode, state.counter = LOCKED, -1
        step = offset if offset >= 0 else 1 if run < need else length * DEEPEST // 2
        step = min(step, len(data) - at)
        at, state.skipped = at + step, state.skipped + step
    return bodies[:count], skips[:count], at


@kernel
def scan_cobs(data: Array, size: int, crc: Crc, version: int) -> tuple[Array, Array, int, int]:
    """The `size`-byte messages with the right version and CRC, their ends, the count of others, the bytes used."""
    bodies = np.empty((len(data) // (size + 2) + 1, size), np.uint8)
    message, check = np.empty(size + 1, np.uint8), np.arange(size - crc.size, size)
    ends = np.empty(len(bodies), np.int64)
    count = damaged = start = 0
    for end in range(len(data)):
        if data[end]:
            continue
        at, filled, good = start, 0, True
        while good and at < end:
            code = int(data[at])
            good = at + code <= end and filled + code - 1 <= size
            if good:
                for i in range(1, code):
                    message[filled + i - 1] = data[at + i]
                filled, at = filled + code - 1, at + code
                if code < 255 and at < end:
                    message[filled] = 0
                    filled += 1
        if (
            good
            and filled == size
            and message[0] == version
            and _crc(crc, message, 0, size - crc.size) == _integer(message, 0, check)
        ):
            for j in range(size):
                bodies[count, j] = message[j]
            ends[count] = end + 1
            count += 1
        elif end > start:
            damaged += 1
        start = end + 1
    return bodies[:count], ends[:count], damaged, start


@kernel
def unpack(bodies: Array, layout: Array, counter: Array) -> tuple[Array, Array]:
    """A row of values for each body, by a `layout` of `VALUE`s; and the number in the places `counter`."""
    values, counters = np.empty((len(bodies), len(layout))), np.empty(len(bodies), np.int64)
    for row in range(len(bodies)):
        body = bodies[row]
        counters[row] = _integer(body, 0, counter)
        for column in range(len(layout)):
            value = layout[column]
            bits = _integer(body, 0, value.places[: value.size])
            if value.kind == SIGNED and bits >> (8 * value.size - 1):
                bits -= 1 << (8 * value.size)
            values[row, column] = np.uint32(bits).view(np.float32) if value.kind == FLOAT else bits * value.scale
    return values, counters


@kernel
def count_steps(counters: Array, lost: Array, last: int, modulus: int) -> tuple[Array, Array]:
    """The sample periods from each frame's counter to the next, beginning at `last`, and whether the counter fell.

    `lost` is the frames that the damage before each one suggests, which may show that a short counter has wrapped.
    """
    steps, fell = np.empty(len(counters)), np.empty(len(counters), np.bool_)
    for k in range(len(counters)):
        counted = (counters[k] - last) % modulus
        steps[k] = counted + max(0.0, np.rint((lost[k] + 1 - counted) / modulus)) * modulus
        fell[k], last = counters[k] < last, counters[k]
    return steps, fell


@kernel
def seal(bodies: Array, crc: Crc, check: Array) -> None:
    """Write each body's CRC into its last bytes."""
    for body in bodies:
        value = _crc(crc, body, 0, len(body) - crc.size)
        for i in range(crc.size):
            body[check[i]] = (value >> (8 * i)) & 255


@kernel
def stuff(bodies: Array) -> Array:
    """Each body in COBS, followed by a zero."""
    out = np.empty(bodies.size + len(bodies) * (3 + bodies.shape[1] // 254), np.uint8)
    end = 0
    for body in bodies:
        code, end = end, end + 1
        for byte in body:
            if byte:
                out[end] = byte
                end += 1
            if byte == 0 or end - code == 255:
                out[code] = end - code
                code, end = end, end + 1
        out[code], out[end] = end - code, 0
        end += 1
    return out[:end]


@inline
def _digits(data: Array, at: int, stop: int) -> int:
    while at < stop and 48 <= data[at] <= 57:
        at += 1
    return at


@inline
def _is_number(data: Array, at: int, stop: int) -> bool:
    at += data[at] == 43 or data[at] == 45
    if stop - at == 3 and data[at] > 57:
        word = (data[at] | 32, data[at + 1] | 32, data[at + 2] | 32)
        return word == (110, 97, 110) or word == (105, 110, 102)  # nan, inf
    end = _digits(data, at, stop)
    digits = end - at
    if end < stop and data[end] == 46:
        at, end = end + 1, _digits(data, end + 1, stop)
        digits += end - at
    if digits and end + 1 < stop and data[end] | 32 == 101:
        at = end + 1 + (data[end + 1] == 43 or data[end + 1] == 45)
        return at < stop and _digits(data, at, stop) == stop
    return digits > 0 and end == stop


@kernel
def scan_lines(data: Array, fields: int) -> tuple[Array, Array, Array, int]:
    """Pick out the whole lines that are plain rows of `fields` numbers.

    Returns their numbers as text with spaces between, where each row ends, the (start, end) of every other line that
    is not blank, and the bytes used.
    """
    text, ends = np.empty(len(data) + 1, np.uint8), np.empty(len(data) // (2 * fields) + 1, np.int64)
    others = np.empty((len(data) // 2 + 1, 2), np.int64)
    size = rows = other = start = 0
    for end in range(len(data)):
        if data[end] != 10 and data[end] != 13:
            continue
        numbers = words = commas = holes = 0
        written, token = size, start
        for at in range(start, end + 1):
            byte = data[at]
            comma = byte == 44 or byte == 59
            if at < end and not (comma or byte == 32 or byte == 9):
                text[written] = byte
                written += 1
                continue
            if at > token:
                number = _is_number(data, token, at)
                numbers, words, commas = numbers + number, words + (not number), 0
                text[written] = 32
                written += 1
            commas += comma
            holes += comma and (commas > 1 or numbers + words == 0)
            token = at + 1
        if numbers == fields and words == 0 and holes == 0 and end - start <= LONGEST_LINE:
            ends[rows] = end + 1
            size, rows = written, rows + 1
        elif numbers + words + holes:
            others[other, 0], others[other, 1] = start, end + 1
            other += 1
        start = end + 1
    return text[:size], ends[:rows], others[:other], start
