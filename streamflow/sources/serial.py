"""Samples from a DSP over a serial port."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from streamflow.engine import Block, Channel, Schema, Source, StreamflowError
from streamflow.engine.block import assemble, frozen, unstack
from streamflow.engine.errors import one_of, positive, whole
from streamflow.sources.port import Piece, Port
from streamflow.wire.decoders import CobsDecoder, Decoder, FixedDecoder, Frames, SampleClock
from streamflow.wire.frames import COUNTERS, FRAMINGS, Body, cobs_body, marker
from streamflow.wire.lines import LinesDecoder

log = logging.getLogger("streamflow")

# Seconds without a frame after which something is said, and after which time is taken from the wall clock.
PATIENCE = 3.0


class Serial(Source):
    """Frames of `channels` at `rate` from a port or a pyserial URL. Lost and damaged frames become gaps in time.

    `fixed`: header, counter, values, CRC, terminator, all but the values optional. With no marker, counter or CRC
    given, Simulink's S and E are used if the stream shows them. `lines`: numbers as text, the counter first if there
    is one. `cobs`: the format of `firmware/streamflow_sender.c`, which has its own counter and CRC.

    `dtype` is one type or one for each channel. A value becomes scale*value + offset. `seconds` ends the stream.
    """

    live = True

    def __init__(
        self,
        port: str,
        *,
        channels: Sequence[str],
        rate: float,
        baud: int = 115_200,
        framing: str = "fixed",
        dtype: str | Sequence[str] = "float32",
        header: str | bytes | None = None,
        terminator: str | bytes | None = None,
        counter: str | None = None,
        crc: str | None = None,
        byte_order: str = "little",
        word_order: str | None = None,
        scale: Mapping[str, float] | None = None,
        offset: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        seconds: float | None = None,
    ) -> None:
        if isinstance(channels, str) or not channels:
            raise StreamflowError("channels must be a list of at least one name")
        scale, offset, units = scale or {}, offset or {}, units or {}
        self.schema = Schema([Channel(name, units.get(name, "")) for name in channels], rate)
        self.schema.require(*scale, *offset, *units)
        self._gains = np.array([[scale.get(name, 1.0), offset.get(name, 0.0)] for name in channels], float).T
        self._url, self._baud, self._rate = str(port), whole("baud", baud), self.schema.require_rate()
        self._end = math.inf if seconds is None else positive("seconds", seconds) * self._rate - 1e-6
        self._port: Port | None = None

        dtypes = [dtype] * len(channels) if isinstance(dtype, str) else list(dtype)
        if len(dtypes) != len(channels):
            raise StreamflowError(f"give one dtype, or one for each of the {len(channels)} channels")
        of_fixed = {"header": header, "terminator": terminator, "crc": crc, "word_order": word_order}
        of_fixed |= {
            "byte_order": None if byte_order == "little" else byte_order,
            "counter": counter if framing == "cobs" else None,
        }
        if one_of("framing", framing, FRAMINGS) != "fixed":
            for name in (name for name, value in of_fixed.items() if value is not None):
                raise StreamflowError(f"the {framing} framing takes no {name}")
        self._simulink: FixedDecoder | None = None
        self._decoder: Decoder
        if framing == "lines":
            modulus = 2 ** int(one_of("counter", counter, COUNTERS)[4:]) if counter else 0
            self._decoder = LinesDecoder(self.counts, channels, modulus)
            self._wanted = f"lines of {len(channels) + bool(counter)} numbers"
        else:
            body = cobs_body(dtypes) if framing == "cobs" else Body(dtypes, counter, crc, byte_order, word_order)
            markers = marker(header), marker(terminator)
            decoder = CobsDecoder(self.counts, body) if framing == "cobs" else FixedDecoder(self.counts, body, *markers)
            self._decoder, self._wanted = decoder, f"{framing} frames of {decoder.length} bytes"
            if framing == "fixed" and (header, terminator, counter, crc) == (None,) * 4:
                self._simulink = FixedDecoder(self.counts, body, b"S", b"E")

    def open(self) -> None:
        """Start listening now, so that nothing is missed while the rest of the graph is prepared. Optional."""
        if self._port is None:
            self._port = Port(self._url, self._baud, self.counts)
            self._warm()

    def _warm(self) -> None:
        self._decoder.feed(b"\1" * 64 + b"\0\n")
        self._decoder.restart()

    def blocks(self) -> Iterator[Block]:
        self._warm()
        self.open()
        assert self._port is not None
        self.counts.clear()
        self._clock = SampleClock(self.counts, self._decoder.modulus, self._rate)
        self._last_frame: float | None = None
        self._broken, self._ended, self._undecided = False, False, b""
        watch = _Watch(self._url, self._wanted, self.counts, self._rate)
        try:
            while not (self.stopping.is_set() or self._ended):
                self._port.arrived.wait(0.05)
                pieces = self._port.take()
                blocks = [block for piece in pieces for block in self._decode(piece)]
                watch.see(b"".join(piece[1] for piece in pieces), sum(map(len, blocks)))
                if blocks:
                    yield Block.concat(blocks)
        except Exception:
            list(self.flush())
            raise

    def flush(self) -> Iterator[Block]:
        port, self._port = self._port, None
        if port is not None:
            port.close()
            for piece in port.take():
                yield from self._decode(piece)
            yield from self._block(self._decoder.feed(self._settle(b"", final=True), final=True), time.monotonic())

    def _decode(self, piece: Piece) -> Iterator[Block]:
        when, data, boundary = piece
        if boundary is not None:
            yield from self._block(self._decoder.feed(b"", final=True), self._last_frame or when)
            self._decoder.restart(boundary)
            self._broken = True
        data = self._settle(data)
        yield from self._block(self._decoder.feed(data), when)

    def _settle(self, data: bytes, final: bool = False) -> bytes:
        """Where no layout was given, hold the first bytes back until they show whether S and E are there."""
        if self._simulink is None:
            return data
        self._undecided += data
        if len(self._undecided) < 8 * self._simulink.length and not final:
            return b""
        data, simulink, self._simulink = self._undecided, self._simulink, None
        if data.count(b"ES") >= max(1, len(data) // simulink.length // 4) and data.count(b"ES") > len(data) / 4096:
            self._decoder = simulink
        elif data:
            log.warning("these frames have no marker, counter or CRC: a wrong layout or one lost byte goes unnoticed")
        return data

    def _block(self, frames: Frames, when: float) -> Iterator[Block]:
        if not len(frames.values) or self._ended:
            return
        away = 0.0 if self._last_frame is None else when - self._last_frame
        numbers, keep = self._clock.number(
            frames, max(away, 1e-9) if self._broken or away > PATIENCE + 2 / self._rate else 0.0
        )
        self._last_frame, self._broken = max(when, time.monotonic()), False
        wanted = numbers < self._end
        self._ended = len(numbers) > 0 and numbers[-1] + 1 >= self._end
        with np.errstate(invalid="ignore"):
            values = frames.values[keep][wanted] * self._gains[0] + self._gains[1]
        yield assemble(frozen(numbers[wanted] / self._rate), unstack(values, self.schema.channels))


class _Watch:
    """Says when nothing comes, when what comes makes no frames, and when frames come at another rate."""

    def __init__(self, url: str, wanted: str, counts: Counter[str], rate: float) -> None:
        self._url, self._wanted, self._counts, self._rate = url, wanted, counts, rate
        self._since, self._first_frame = time.monotonic(), 0.0
        self._recent, self._frames, self._said = b"", 0, set[str]()

    def see(self, data: bytes, frames: int) -> None:
        now = time.monotonic()
        if frames:
            self._first_frame = self._first_frame or now
            self._since, self._recent, self._frames = now, b"", self._frames + frames
            self._said &= {"rate"}
            span = now - self._first_frame
            seen = (self._frames + self._counts["lost frames"]) / (span or 1)
            if span > 3 * PATIENCE and not 0.7 < seen / self._rate < 1.4:
                self._say("rate", f"frames come at about {seen:.4g} a second, but the rate given is {self._rate:g}")
            return
        if data and not self._recent:
            self._since = now
        self._recent = (self._recent + data)[-48:]
        if now - self._since < PATIENCE + 8 / self._rate:
            return
        if not self._recent:
            return self._say("silent", f"no bytes from {self._url}: is the board sending, and the baud rate right?")
        text = all(32 <= byte < 127 or byte in b"\r\n\t" for byte in self._recent)
        message = (
            f"bytes come from {self._url} but form no {self._wanted}: check the baud rate, framing, channels and "
            f"dtype. The last were {repr(self._recent.decode()) if text else self._recent[-24:].hex(' ')}"
        )
        booting = text and self._counts["messages between rows"] and self._counts["damaged frames"] < 3
        if not self._frames and not booting:
            raise StreamflowError(message)
        self._say("garbled", message)

    def _say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("%s", message)
