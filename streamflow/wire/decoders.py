"""Bytes in any split to rows of numbers. Buffers stay bounded whatever comes in."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from streamflow.engine.block import Array
from streamflow.kernels.framing import COUNTER, MODE, NEW, SKIPPED, TIED, Fixed, scan_cobs, scan_fixed
from streamflow.wire.frames import COBS_VERSION, Body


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
    def __init__(self, counts: Counter[str], body: Body, header: bytes, terminator: bytes) -> None:
        markers = (np.frombuffer(part, np.uint8).copy() for part in (header, terminator))
        self._body, self._frame = body, Fixed(next(markers), next(markers), body.size, body.counter, body.check)
        self.modulus, self.length = body.modulus, len(header) + body.size + len(terminator)
        super().__init__(counts)

    def restart(self, at_boundary: bool = False) -> None:
        super().restart()
        self._state = np.zeros(4, np.int64)
        self._state[MODE], self._state[COUNTER] = NEW, -1
        self._at_boundary = at_boundary

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        last_end = self._position - self._state[SKIPPED]
        bodies, skipped, used = scan_fixed(data, self._frame, self._body.crc, self._state, final)
        ends = last_end + np.cumsum(skipped + self.length)
        if not self._joined:
            in_step = self._at_boundary and len(bodies) and not skipped[0]
            self.ambiguous = bool(self._state[TIED]) and not in_step
        if len(bodies) and not self._joined:
            self._counts["bytes before the first frame"] += int(skipped[0])
            self._joined, skipped[0] = True, 0
        lost = np.where(skipped > 0, np.maximum(1, (2 * skipped + self.length) // (2 * self.length)), 0)
        self._counts["damaged frames"] += int(lost.sum())
        return Frames(*self._body.unpack(bodies), lost, ends, np.zeros(len(ends), bool)), used


class CobsDecoder(Decoder):
    def __init__(self, counts: Counter[str], body: Body) -> None:
        self._body, self.modulus = body, body.modulus
        self.length = body.size + 2 + body.size // 254
        super().__init__(counts)

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        bodies, ends, damaged, used = scan_cobs(data, self._body.size, self._body.crc, COBS_VERSION)
        if used and not self._joined:  # the tail of a frame that began before we listened is not damage
            damaged -= scan_cobs(data[: self.buffer.index(0) + 1], self._body.size, self._body.crc, COBS_VERSION)[2]
            self._joined = True
        self._counts["damaged frames"] += damaged
        frames = Frames(
            *self._body.unpack(bodies), np.zeros_like(ends), self._position + ends, np.zeros(len(ends), bool)
        )
        # Enough of an overlong frame is kept for it to stay too long.
        return frames, max(used, len(data) - 2 * self.length)


class SampleClock:
    """Numbers the frames, so that each one lost leaves a hole."""

    def __init__(self, counts: Counter[str], modulus: int, rate: float) -> None:
        self._counts, self._modulus, self._rate = counts, modulus, rate
        self._index, self._counter = -1, -1

    def number(self, frames: Frames, away: float = 0.0) -> tuple[Array, Array]:
        """The sample numbers, and which frames to keep. `away` is the seconds for which the stream was broken off."""
        missed = round(away * self._rate) if self._index >= 0 else 0
        if frames.counters is None:
            steps = frames.lost + 1
            steps[0] = max(steps[0], missed, 2 if away and self._index >= 0 else 1)
        else:
            counters, modulus = frames.counters, self._modulus
            steps = np.diff(counters, prepend=counters[0] - 1 if self._index < 0 else self._counter) % modulus
            self._counter = int(counters[-1])
            # A short counter may have wrapped unseen; skipped bytes and the wall clock tell how often.
            expected = frames.lost + 1
            expected[0] = max(expected[0], missed)
            steps += np.maximum(0, np.round((expected - steps) / modulus).astype(int)) * modulus
            restarted = (steps > modulus // 2) & (steps > 2 * expected + self._rate)
            steps[restarted] = np.maximum(expected[restarted], 2)
            self._counts.update({"counter restarts": int(restarted.sum()), "repeated frames": int((steps == 0).sum())})
        keep = steps > 0
        self._counts["lost frames"] += int((steps[keep] - 1).sum())
        numbers = self._index + np.cumsum(steps)
        self._index = int(numbers[-1])
        return numbers[keep], keep
