"""rows a second to and from mosquitto, and the delay from a byte on a pseudo-terminal to the row at a subscriber"""

import json
import logging
import socket
import struct
import subprocess
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import orjson
import paho.mqtt.client
import paho.mqtt.publish
import serial

import streamflow as sf
from benchmarks.board import CHANNELS, board
from benchmarks.measure import best_times, faster, show, the_time
from rigs.learning import INPUTS, TARGET, sepic
from rigs.mosquitto import Mosquitto
from rigs.support import block, tool
from streamflow.operators import Estimator
from streamflow.sinks import Mqtt, Parquet
from streamflow.sources import Replay, Serial
from streamflow.sources.ledger import Ledger, Message
from streamflow.wire.payload import encode_meta, encode_rows
from streamflow.workflows import train

ROWS, RATE, SECONDS, TURNS = 500_000, 5000, 5, 4


def throughput(broker: Mosquitto) -> None:
    data = block(5e3, **{f"channel_{i}": x for i, x in enumerate(np.random.default_rng(0).normal(size=(8, ROWS)))})
    graph = sf.Graph()
    graph.source(Replay(data)).to(Mqtt(f"{broker.url}/fast"))

    def script() -> None:
        rows = data[: ROWS // 10].to_arrow().to_pylist()
        messages = [("fast/estimates", orjson.dumps(rows[k : k + 500]), 1, False) for k in range(0, len(rows), 500)]
        paho.mqtt.publish.multiple(messages, "127.0.0.1", broker.port)

    logging.getLogger("paho").setLevel(logging.CRITICAL)
    ours, theirs = best_times(graph.run, script, rounds=3)
    show("rows of eight channels at QoS 1", ROWS / ours, "a second", at_least=100_000)
    faster("  against a script with orjson and paho, batched alike", ours, 10 * theirs)


def backlog() -> None:
    """A subscriber's own work on queued messages, which all wait for the meta that comes behind them."""

    def seconds_a_row(messages: int) -> float:
        data = block(5e3, **{f"channel_{i}": np.full(50 * messages, np.pi) for i in range(8)})
        queue = [Message("estimates", encode_rows(data[k : k + 50], k, 0), 0, run="a") for k in range(0, len(data), 50)]
        queue.append(Message("meta", encode_meta(data.schema, 0, "a"), 0, retained=True))
        ledger, began = Ledger(Counter()), time.perf_counter()
        for message in queue:
            ledger.receive(message)
        assert sum(len(delivery.rows) for delivery in ledger.take(0)) == len(data)
        return (time.perf_counter() - began) / len(data)

    usual, tenfold = seconds_a_row(1000), seconds_a_row(10_000)
    show("rows of eight channels that a subscriber reads from a backlog", 1 / usual, "a second")
    the_time("a row in a backlog ten times as long", tenfold, usual, at_most=2)


def delays(broker: Mosquitto, forward: Callable[[str, Any], None]) -> list[float]:
    """In ms, for each row that `forward(port, go)` passes from the board to the broker."""
    zero, unix_zero = time.monotonic(), time.time()
    listen = [tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port), "-t", "lab/estimates", "-F", "%U %p"]
    with board(RATE, SECONDS, zero) as (port, go), open("log", "w") as log, subprocess.Popen(listen, stdout=log) as sub:
        try:
            forward(port, go)
            time.sleep(0.5)
        finally:
            sub.terminate()
    lines = (line.partition(" ") for line in Path("log").read_text().splitlines())
    found = [1e3 * (float(stamp) - unix_zero - row["sent"]) for stamp, _, rows in lines for row in json.loads(rows)]
    assert len(found) >= RATE * SECONDS
    return found


def latency(broker: Mosquitto) -> None:
    estimator = Estimator(train(sepic()[0], INPUTS, TARGET))

    def ours(port: str, go: Any) -> None:
        graph, source = sf.Graph(), Serial(port, channels=CHANNELS, rate=RATE, framing="cobs", seconds=SECONDS)
        (graph.source(source) | estimator).to(Mqtt(f"{broker.url}/lab", linger=0), Parquet("x.parquet"))
        source.open()
        graph.run(lambda report: report.seconds > 1 and go.set())

    def script(port: str, go: Any) -> None:
        """The least that Python can do: no CRC, clock, model or recording, and one thread."""
        client, rest, count = paho.mqtt.client.Client(paho.mqtt.client.CallbackAPIVersion.VERSION2), b"", 0
        client.connect("127.0.0.1", broker.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with serial.Serial(port, timeout=5) as line:
            client.loop(0.5)
            time.sleep(0.5)
            go.set()
            while count < RATE * SECONDS:
                *frames, rest = (rest + line.read(max(1, line.in_waiting))).split(b"\0")
                if rows := [dict(zip(CHANNELS, _values(frame), strict=True)) for frame in frames]:
                    client.publish("lab/estimates", orjson.dumps(rows), 1)
                    client.loop_read()
                    count += len(rows)
        client.loop(0.1)
        client.disconnect()

    turns = [(delays(broker, ours), delays(broker, script)) for _ in range(TURNS)]
    assert all(len(own) == RATE * SECONDS for own, _ in turns)  # the script may pass its last read's few more
    own, peer = (np.concatenate(side) for side in zip(*turns, strict=True))
    show("delay at 5 kSa/s, through a model and while recording: p50", np.median(own), "ms")
    show("p99", np.quantile(own, 0.99), "ms", at_most=3)
    show("worst", own.max(), "ms")
    show("a script with pyserial and paho that only forwards: p50", np.median(peer), "ms")
    show("p99", np.quantile(peer, 0.99), "ms")
    the_time("our p99 against the script's", np.quantile(own, 0.99), np.quantile(peer, 0.99))


def _values(frame: bytes) -> tuple[float, ...]:
    body, at = bytearray(frame), 0
    while at < len(body):
        body[at], at = 0, at + frame[at]
    return struct.unpack_from("<4f", body, 4)


def main() -> None:
    with Mosquitto(Path.cwd()) as broker:
        throughput(broker)
        latency(broker)
    backlog()
