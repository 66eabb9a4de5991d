"""From the reads of a port to numbered rows: a decoder and a clock, with no thread and no time of their own."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.signals.framing import count_steps
from streamflow.wire.clock import Arrivals, FrameClock
from streamflow.wire.decoders import Decoder, FixedDecoder, Frames
from streamflow.wire.stamps import Stamps

log = logging.getLogger("streamflow")

# The arrival of so many reads is remembered while their bytes wait to be confirmed as frames.
MOST_READS = 4096


class Chunk(NamedTuple):
    """One read: its bytes reached this computer between `since` and `when`, in seconds."""

    since: float
    when: float
    data: bytes
    boundary: bool | None = None
    """After a break in the stream, whether the bytes begin a frame; None if there was no break."""


class Receiver:
    """`stamps` reads its column of the values as time. `simulink` replaces the decoder if S and E are there."""

    def __init__(
        self,
        counts: Counter[str],
        decoder: Decoder,
        rate: float,
        stamps: Stamps | None = None,
        simulink: FixedDecoder | None = None,
    ) -> None:
        self._counts, self.decoder, self.stamps, self._simulink = counts, decoder, stamps, simulink
        self.clock = FrameClock(counts, rate, stamps.modulus if stamps else decoder.modulus)
        self.frames = 0
        """How many have been decoded, with those that the clock still holds."""
        self._reads: list[tuple[float, float, int]] = []  # since, when, and the bytes fed up to the read's end
        self._fed, self._undecided = 0, b""
        self._counter: int | None = None
        self._broken = False

    def warm(self) -> None:
        """Compile the kernels that frames will need. This receiver is then of no further use."""
        self.decoder.feed(b"\1" * 64 + b"\0\n")
        if self.decoder.modulus:
            count_steps(np.zeros(1, np.int64), np.zeros(1, np.int64), 0, 1)
        if self.stamps:
            self.stamps.steps(np.zeros(1), np.ones(1))

    def receive(self, pieces: Sequence[Chunk], now: float) -> tuple[Array, Array]:
        """Rows whose time is settled, and their numbers. `pieces` is all that came before `now`; infinity ends it."""
        found, run = [], list[Chunk]()
        for piece in pieces:
            if piece.boundary is not None:
                found.append(self._decode(run, final=True))
                for decoder in filter(None, (self.decoder, self._simulink)):
                    decoder.restart(piece.boundary)
                run, self._reads, self._fed, self._undecided, self._broken = [], [], 0, b"", True
            run.append(piece)
        found.append(self._decode(run, final=now == math.inf))
        joined = Arrivals(*map(np.concatenate, zip(*found, strict=True))) if len(found) > 1 else found[0]
        return self.clock.number(joined, now)

    def _decode(self, pieces: list[Chunk], final: bool) -> Arrivals:
        del self._reads[:-MOST_READS]
        for piece in pieces:
            self._fed += len(piece.data)
            self._reads.append((piece.since, piece.when, self._fed))
        data = self._settle(b"".join([piece.data for piece in pieces]), final)
        frames = self.decoder.feed(data, final)
        if final:
            self._counts["bytes after the last frame"] += len(self.decoder.buffer)
        if self.stamps:
            stamped = np.isfinite(frames.values[:, self.stamps.column])
            self._counts["damaged frames"] += int((~stamped).sum())
            frames = Frames(*(None if column is None else column[stamped] for column in frames))  # type: ignore[arg-type]
        broken = np.zeros(len(frames.ends), bool)
        if not len(broken):
            nothing = np.empty(0)
            return Arrivals(frames.values, nothing, broken, frames.announced, broken, nothing, nothing)
        reads = np.array(self._reads)
        read = reads[:, 2].searchsorted(frames.ends)
        reads = reads.take(read, axis=0)
        del self._reads[: read.item(-1)]
        broken[0], self._broken = self._broken, False
        self.frames += len(read)
        return Arrivals(frames.values, *self._steps(frames), frames.announced, broken, reads[:, 0], reads[:, 1])

    def _steps(self, frames: Frames) -> tuple[Array, Array]:
        if frames.counters is None:
            steps, fell = frames.lost + 1.0, np.zeros(len(frames.lost), bool)
        else:
            last = frames.counters.item(0) - 1 if self._counter is None else self._counter
            steps, fell = count_steps(frames.counters, frames.lost, last, self.decoder.modulus)
            self._counter = frames.counters.item(-1)
        return self.stamps.steps(frames.values[:, self.stamps.column], steps) if self.stamps else (steps, fell)

    def _settle(self, data: bytes, final: bool) -> bytes:
        """Where no layout was given, hold the first bytes back until they show whether S and E are there."""
        if self._simulink is None:
            return data
        self._undecided += data
        if not self._undecided or (len(self._undecided) < 8 * self._simulink.length and not final):
            return b""
        data, simulink, self._simulink = self._undecided, self._simulink, None
        if data.count(b"ES") >= max(1, len(data) // simulink.length // 4) and data.count(b"ES") > len(data) / 4096:
            self.decoder = simulink
        else:
            log.warning("these frames have no marker, counter or CRC: a wrong layout or one lost byte goes unnoticed")
        return data
