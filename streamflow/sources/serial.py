"""Samples from a DSP over a serial port."""

import math
import numbers
import time as wall
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from streamflow.arrays import Array, frozen
from streamflow.choices import ByteOrder, CounterType, CrcName, Framing
from streamflow.engine import Block, Channel, Schema, Source, StreamflowError
from streamflow.engine.block import assemble
from streamflow.engine.checks import integer, one_of, positive
from streamflow.engine.errors import unknown
from streamflow.sources.port import SerialPort, now, without_password
from streamflow.sources.watch import Watch
from streamflow.wire.decoders import CobsDecoder, Decoder, FixedDecoder
from streamflow.wire.frames import COUNTERS, FRAMINGS, FrameBody, cobs_body, marker
from streamflow.wire.lines import LinesDecoder
from streamflow.wire.receiver import Chunk, Receiver
from streamflow.wire.stamps import TICKS_A_SECOND, Stamps

MOST_BAUD, LEAST_RATE, MOST_RATE = 10**9, 1e-6, 1e9
BLOCK_BYTES = 1 << 20
# Where a stamp of each type wraps. The others are taken to come from 32 bits, as those of millis() and micros() do.
WRAPS = {"int8": 2**8, "uint8": 2**8, "int16": 2**16, "uint16": 2**16}


def _by_channel(names: Sequence[str], given: Mapping[str, float], default: float) -> Array:
    """A column of scales or offsets."""
    for name, value in given.items():
        if not (isinstance(value, numbers.Real) and math.isfinite(value)):
            raise StreamflowError(f"the scale and offset of {name!r} must be finite numbers, not {value!r}")
    return np.array([[given.get(name, default)] for name in names], float)


class Serial(Source):
    """Samples from a board over a serial port. Lost and damaged frames become gaps in time.

    Once a run has its first sample, `schema.origin` is that sample's Unix time.

    Args:
        port: A name such as COM5 or /dev/ttyUSB0, or a pyserial URL.
        channels: The names of a frame's values, in order.
        rate: Frames a second.
        baud: Bits a second. Default: 115,200.
        framing: "fixed" (the default) is binary: `header`, `counter`, the values, `crc` and `terminator`. With none of
            those four given, Simulink's S and E are used if the stream shows them. "lines" is numbers or name:value
            pairs as text. "cobs" is what firmware/streamflow_sender.c sends, with its own counter and CRC.
        dtype: "float32" (the default), an integer type such as "int16", or "iq0" to "iq30"; or a list with one for each
            channel.
        header: The bytes that begin a fixed frame. Default: none.
        terminator: The bytes that end it. Default: none.
        counter: The type of a counter before the values, such as "uint16". Default: none.
        crc: The check after the values, over them and the counter: "crc8", "crc16" (CCITT-FALSE), "crc16-xmodem",
            "crc16-modbus" or "crc32". Default: none.
        byte_order: "little" (the default) or "big".
        word_order: The order of the 16-bit words in a longer value. Default: as `byte_order`.
        scale: By channel, the factor in scale*value + offset. Default: 1.
        offset: By channel, the offset in that, in the channel's unit. Default: 0.
        units: By channel. Default: none.
        seconds: End the stream after so many seconds of data. Default: never.
        time: The one of `channels` that is the board's own time stamp. It gives the time, and is no channel of the
            stream. Default: none.
        time_unit: That stamp's: "s", "ms", "us" or "ns". It must be given with `time`, and by default neither is.
    """

    live = True

    def __init__(
        self,
        port: str,
        *,
        channels: Sequence[str],
        rate: float,
        baud: int = 115_200,
        framing: Framing = "fixed",
        dtype: str | Sequence[str] = "float32",
        header: str | bytes | None = None,
        terminator: str | bytes | None = None,
        counter: CounterType | None = None,
        crc: CrcName | None = None,
        byte_order: ByteOrder = "little",
        word_order: ByteOrder | None = None,
        scale: Mapping[str, float] | None = None,
        offset: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        seconds: float | None = None,
        time: str | None = None,
        time_unit: Literal["s", "ms", "us", "ns"] | None = None,
    ) -> None:
        names = self._take_channels(channels, time, time_unit)
        scale, offset, units = scale or {}, offset or {}, units or {}
        self.schema = Schema([Channel(name, units.get(name, "")) for name in names], rate)
        self.schema.require(*scale, *offset, *units)
        self._scale, self._offset = _by_channel(names, scale, 1.0), _by_channel(names, offset, 0.0)
        self._is_scaled = bool(scale or offset)
        self._url, self._baud, self._rate = (
            without_password(str(port)),
            integer("baud", baud),
            self.schema.require_rate(),
        )
        if self._baud > MOST_BAUD:
            raise StreamflowError(f"baud must be at most {MOST_BAUD:,} bits a second")
        if not LEAST_RATE <= self._rate <= MOST_RATE:
            raise StreamflowError(f"rate must be from {LEAST_RATE:g} to {MOST_RATE:g} frames a second, not {rate:g}")
        self._end = math.inf if seconds is None else positive("seconds", seconds) * self._rate - 1e-6
        self._port: SerialPort | None = None
        self._watch: Watch | None = None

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
        self._framing, self._dtypes, self._markers = framing, dtypes, (marker(header), marker(terminator))
        self._no_layout = framing == "fixed" and (header, terminator, counter, crc) == (None,) * 4
        if framing == "lines":
            self._modulus = 2 ** int(one_of("counter", counter, COUNTERS)[4:]) if counter else 0
        else:
            self._body = (
                cobs_body(dtypes) if framing == "cobs" else FrameBody(dtypes, counter, crc, byte_order, word_order)
            )

    def _take_channels(self, channels: Sequence[str], time: str | None, time_unit: str | None) -> list[str]:
        """Note which of a frame's fields is the time stamp, and return the names of the others."""
        if isinstance(channels, str) or not channels:
            raise StreamflowError("channels must be a list of at least one name")
        if time is not None and time not in channels:
            raise unknown("channel", time, channels)
        if (time is None) != (time_unit is None):
            raise StreamflowError("time and time_unit go together: name the stamp's channel, and give s, ms, us or ns")
        self._fields = list(channels)
        self._time = (
            None if time is None else (self._fields.index(time), one_of("time_unit", time_unit or "", TICKS_A_SECOND))
        )
        self._columns = [column for column in range(len(channels)) if not self._time or column != self._time[0]]
        names = [self._fields[column] for column in self._columns]
        if not names or time in names:
            raise StreamflowError("channels must name the time stamp once, and at least one value beside it")
        return names

    def _new_receiver(self) -> Receiver:
        decoder: Decoder
        if self._framing == "lines":
            decoder = LinesDecoder(self.counts, self._fields, self._modulus)
        elif self._framing == "cobs":
            decoder = CobsDecoder(self.counts, self._body)
        else:
            decoder = FixedDecoder(self.counts, self._body, *self._markers)
        simulink = FixedDecoder(self.counts, self._body, b"S", b"E") if self._no_layout else None
        stamps = None
        if self._time:
            column, unit = self._time
            stamps = Stamps(column, unit, WRAPS.get(self._dtypes[column], 2**32), self._rate)
        return Receiver(self.counts, decoder, self._rate, stamps, simulink)

    def open(self) -> None:
        """Start listening now, so that nothing is missed while the rest of the graph is prepared. Optional."""
        if self._port is None:
            self._port = SerialPort(self._url, self._baud, self.counts)
            self._new_receiver().warm()

    def blocks(self) -> Iterator[Block]:
        self._new_receiver().warm()
        self.open()
        assert self._port is not None
        self.counts.clear()
        self.schema = replace(self.schema, origin=None)
        self._receiver, self._ended = self._new_receiver(), False
        self._ready: deque[Block] = deque()
        self._watch = Watch(self._url, self.counts, self._rate, self._receiver, now())
        try:
            while not (self.stopping.is_set() or self._ended):
                self._port.arrived.wait(0.05)
                pieces, until = self._port.take()
                self._ready.extend(self._receive(pieces, until))
                self._watch.see(pieces, until)
                while self._ready:  # a stop may end this generator at any yield, and flush() then gives the rest
                    yield self._ready.popleft()
                if self._port.failure and not pieces:
                    raise self._port.failure
        except Exception:
            list(self.flush())
            raise

    def flush(self) -> Iterator[Block]:
        port, watch, self._port, self._watch = self._port, self._watch, None, None
        if port is not None:
            port.close()
        if port is not None and watch is not None:
            yield from self._ready
            while not self._ended and (taken := port.take())[0]:
                yield from self._receive(*taken)
            if not self._ended:
                yield from self._receive([], math.inf)
            watch.close()

    def _receive(self, pieces: Sequence[Chunk], until: float) -> Iterator[Block]:
        places, rows = self._receiver.receive(pieces, until)
        if not len(places):
            return
        if self.schema.origin is None and (first := self._receiver.clock.origin) is not None:
            self.schema = replace(self.schema, origin=wall.time() - (now() - first))
        self._ended = places.item(-1) + 1 >= self._end
        wanted = int(places.searchsorted(self._end)) if self._ended else len(places)
        # What the clock held back can be more than one take.
        step = max(1, BLOCK_BYTES // (8 * len(self._fields)))
        for start in range(0, wanted, step):
            part = slice(start, min(start + step, wanted))
            values = rows[part].T.take(self._columns, axis=0)
            if self._is_scaled:
                with np.errstate(invalid="ignore", over="ignore"):
                    values = values * self._scale + self._offset
            columns = dict(zip(self.schema.names, frozen(values), strict=True))
            yield assemble(frozen(places[part] / self._rate), columns)
