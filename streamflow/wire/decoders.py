"""Bytes in any split to rows of numbers. Buffers stay bounded whatever comes in."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from streamflow.engine.block import Array
from streamflow.kernels.framing import LONGEST_LINE, NEW, Fixed, scan_cobs, scan_fixed, scan_lines
from streamflow.wire.frames import COBS_VERSION, Body


@dataclass(frozen=True)
class Frames:
    """One row of `values` a frame, with its counter if it has one, or else the frames judged lost before it."""

    values: Array
    counters: Array | None
    lost: Array


class Decoder:
    modulus = 0
    """Where the counter wraps; 0 without one."""

    def __init__(self, counts: Counter[str]) -> None:
        self._counts = counts
        self.restart()

    def restart(self, at_boundary: bool = False) -> None:
        """Forget what is buffered. `at_boundary` says that the next byte is known to begin a frame."""
        self.buffer = b""
        self._joined = at_boundary

    def feed(self, data: bytes, final: bool = False) -> Frames:
        """With `final`, also give up frames that wait for a later one to confirm them."""
        self.buffer += data
        frames, used = self._scan(np.frombuffer(self.buffer, np.uint8), final)
        self.buffer = self.buffer[used:]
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
        self._state = np.array([NEW, 0, -1], np.int64)

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        bodies, skipped, used = scan_fixed(data, self._frame, self._body.crc, self._state, final)
        if len(bodies) and not self._joined:
            self._counts["bytes before the first frame"] += int(skipped[0])
            self._joined, skipped[0] = True, 0
        lost = np.where(skipped > 0, np.maximum(1, (2 * skipped + self.length) // (2 * self.length)), 0)
        self._counts["damaged frames"] += int(lost.sum())
        return Frames(*self._body.unpack(bodies), lost), used


class CobsDecoder(Decoder):
    def __init__(self, counts: Counter[str], body: Body) -> None:
        self._body, self.modulus = body, body.modulus
        self.length = body.size + 2 + body.size // 254
        super().__init__(counts)

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        bodies, damaged, used = scan_cobs(data, self._body.size, self._body.crc, COBS_VERSION)
        if used and not self._joined:  # the tail of a frame that began before we listened is not damage
            damaged -= scan_cobs(data[: self.buffer.index(0) + 1], self._body.size, self._body.crc, COBS_VERSION)[1]
            self._joined = True
        self._counts["damaged frames"] += damaged
        # Enough of an overlong frame is kept for it to stay too long.
        return Frames(*self._body.unpack(bodies), np.zeros(len(bodies), int)), max(used, len(data) - 2 * self.length)


class LinesDecoder(Decoder):
    def __init__(self, counts: Counter[str], channels: int, modulus: int) -> None:
        self._fields, self.modulus = channels + (modulus > 0), modulus
        super().__init__(counts)

    def restart(self, at_boundary: bool = False) -> None:
        super().restart(at_boundary)
        self._owed = 0

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        start = 0
        if not self._joined:  # the tail of a line can look like a whole row with a wrong first number
            ends = np.flatnonzero((data == 10) | (data == 13))
            start, self._joined = (int(ends[0]) + 1, True) if len(ends) else (len(data), False)
            self._counts["bytes before the first frame"] += start
        text, lost, messages, damaged, used = scan_lines(data[start:], self._fields)
        self._counts.update({"messages between rows": messages, "damaged frames": damaged})
        lost[0] += self._owed
        self._owed = int(lost[-1])
        values = (np.fromstring(text.tobytes(), sep=" ") if len(text) else np.empty(0)).reshape(-1, self._fields)
        used += start
        if len(data) - used > LONGEST_LINE + 1:
            used = len(data) - 1
            self.buffer = self.buffer[:used] + b"\xff"  # marks the rest of an overlong line as damaged
        if not self.modulus:
            return Frames(values, None, lost[:-1]), used
        counted = (values[:, 0] == np.floor(values[:, 0])) & (np.abs(values[:, 0]) < 2**32)
        self._counts["damaged frames"] += int((~counted).sum())
        return Frames(values[counted, 1:], values[counted, 0].astype(np.int64) % self.modulus, lost[:-1][counted]), used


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
