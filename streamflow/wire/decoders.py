"""Bytes in any split to rows of numbers. Buffers stay bounded whatever comes in."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.signals.framing import Fixed, new_scan, scan_cobs, scan_fixed
from streamflow.wire.frames import COBS_VERSION, FrameBody


class Frames(NamedTuple):
    """What was found, with one entry a frame in each array."""

    values: Array
    counters: Array | None
    lost: Array
    """The frames judged lost before this one, from the damage seen."""
    ends: Array
    """The bytes fed since the last restart, up to this frame's end."""
    announced: Array
    """Whether a message, as of a board that boots, came just before."""


class Decoder:
    modulus = 0
    """Where the counter wraps; 0 without one."""
    wanted: str
    """What it looks for, in words."""
    ambiguous = False
    """Whether frames fit at more than one offset, with nothing to tell which is right."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self.restart()

    def restart(self, at_boundary: bool = False) -> None:
        """Forget what is buffered. `at_boundary` says that the next byte is known to begin a frame."""
        self.buffer, self._position = b"", 0
        self._joined = at_boundary

    def feed(self, data: bytes, final: bool = False) -> Frames:
        """With `final`, also give up frames that wait for a later one to confirm them."""
        self.buffer += data
        frames, used = self._scan(np.frombuffer(self.buffer, np.uint8), final)
        self.buffer, self._position = self.buffer[used:], self._position + used
        return frames

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        raise NotImplementedError


class FixedDecoder(Decoder):
    def __init__(self, counts: Counter[str], body: FrameBody, header: bytes, terminator: bytes) -> None:
        markers = (np.frombuffer(part, np.uint8).copy() for part in (header, terminator))
        self._body, self._frame = body, Fixed(next(markers), next(markers), body.size, body.counter, body.check)
        self.modulus, self.length = body.modulus, len(header) + body.size + len(terminator)
        self.wanted = f"fixed frames of {self.length} bytes"
        super().__init__(counts)

    def restart(self, at_boundary: bool = False) -> None:
        super().restart()
        self._state, self._at_boundary = new_scan(), at_boundary

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        last_end = self._position - self._state.skipped
        bodies, skipped, used = scan_fixed(data, self._frame, self._body.crc, self._state, final)
        ends = last_end + np.cumsum(skipped + self.length)
        if not self._joined:
            in_step = self._at_boundary and len(bodies) and not skipped[0]
            self.ambiguous = self._state.tied and not in_step
        if len(bodies) and not self._joined:
            self._counts["bytes before the first frame"] += int(skipped[0])
            self._joined, skipped[0] = True, 0
        lost = np.where(skipped > 0, np.maximum(1, (2 * skipped + self.length) // (2 * self.length)), 0)
        self._counts["damaged frames"] += int(lost.sum())
        return Frames(*self._body.unpack(bodies), lost, ends, np.zeros(len(ends), bool)), used


class CobsDecoder(Decoder):
    def __init__(self, counts: Counter[str], body: FrameBody) -> None:
        self._body, self.modulus = body, body.modulus
        self.length = body.size + 2 + body.size // 254
        self.wanted = f"cobs frames of {self.length} bytes"
        super().__init__(counts)

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        bodies, ends, damaged, used = scan_cobs(data, self._body.size, self._body.crc, COBS_VERSION)
        if used and not self._joined:  # the tail of a frame that began before we listened is not damage
            damaged -= scan_cobs(data[: self.buffer.index(0) + 1], self._body.size, self._body.crc, COBS_VERSION)[2]
            self._joined = True
        self._counts["damaged frames"] += damaged
        lost, announced = np.zeros(len(ends), np.int64), np.zeros(len(ends), bool)
        frames = Frames(*self._body.unpack(bodies), lost, self._position + ends, announced)
        # Enough of an overlong frame is kept for it to stay too long.
        return frames, max(used, len(data) - 2 * self.length)
