"""the decoders against plain Python, and a minute of 2 Mbaud over a pseudo-terminal"""

import struct
from collections import Counter
from functools import partial

import streamflow as sf
from benchmarks.board import CHANNELS, FRAME_BYTES, board
from benchmarks.measure import best_times, faster, show, the_time
from rigs.frames import DECODERS, frames, values
from streamflow.sinks import Parquet
from streamflow.sources import Replay, Serial
from streamflow.sources.port import MOST_TAKEN
from streamflow.wire.receiver import Chunk, Receiver

ROWS = 200_000


def decode(framing: str, data: bytes) -> None:
    decoder = DECODERS[framing](Counter())
    rows = sum(len(decoder.feed(data[start : start + 65_536]).values) for start in range(0, len(data), 65_536))
    assert rows >= ROWS - 1


def backlog(data: bytes) -> None:
    """Frames that waited, with one in a hundred lost, through the decoder and the clock."""
    counts = Counter[str]()
    receiver = Receiver(counts, DECODERS["cobs"](counts), 1000)
    for start in range(0, len(data), MOST_TAKEN):
        receiver.receive([Chunk(0.0, 1.0, data[start : start + MOST_TAKEN])], 1.0)
    assert counts["lost frames"] > 0


def plain_python(data: bytes) -> list[tuple[float, ...]]:
    """Simulink's frames, as a script would read them."""
    return [row for row in struct.iter_unpack("<B3fB", data) if row[0] == 83 and row[4] == 69]


def main() -> None:
    streams = {framing: b"".join(frames(framing, values(ROWS))) for framing in DECODERS}
    peer, *times = best_times(
        partial(plain_python, streams["simulink"]), *(partial(decode, *item) for item in streams.items())
    )
    for (framing, data), seconds in zip(streams.items(), times, strict=True):
        show(f"decoding {framing} frames", len(data) / seconds / 1e6, "MB/s", at_least=10)
    faster("simulink frames against struct.iter_unpack", times[0], peer)
    named = b"".join(b"k:%d,x:%.4f,v:%.1f\r\n" % tuple(row) for row in values(ROWS).tolist())
    show(
        "decoding name:value lines",
        len(named) / best_times(partial(decode, "lines", named))[0] / 1e6,
        "MB/s",
        at_least=0.4,
    )
    sent = [frame for k, frame in enumerate(frames("cobs", values(2 * ROWS))) if k % 100]
    usual, tenfold = best_times(*(partial(backlog, b"".join(sent[:count])) for count in (len(sent) // 10, len(sent))))
    the_time("ten times the backlog", tenfold, usual, at_most=15)

    rate = round(2e6 / 10 / FRAME_BYTES)
    with board(rate, 60) as (port, go):
        graph, source = (
            sf.Graph(),
            Serial(port, channels=CHANNELS, rate=rate, baud=2_000_000, framing="cobs", seconds=60),
        )
        graph.source(source).to(Parquet("minute.parquet"))
        source.open()
        graph.run(lambda report: go.set())
    show(
        f"frames lost of {60 * rate:,} in a minute at 2 Mbaud",
        60 * rate - len(Replay("minute.parquet").read()),
        at_most=0,
    )
