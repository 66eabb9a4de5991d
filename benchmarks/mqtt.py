"""rows a second to and from mosquitto, and the delay from a byte on a pseudo-terminal to the row at a subscriber"""

import json
import logging
import subprocess
import time
from collections import Counter
from pathlib import Path

import numpy as np
import orjson
import paho.mqtt.publish

import streamflow as sf
from benchmarks.board import CHANNELS, board
from benchmarks.measure import best_times, faster, show, the_time
from rigs.learning import INPUTS, TARGET, sepic
from rigs.mosquitto import Mosquitto
from rigs.support import block, tool
from streamflow.operators import DirectFilter
from streamflow.sinks import Mqtt, Parquet
from streamflow.sources import Replay, Serial
from streamflow.sources.ledger import Ledger, Message
from streamflow.wire.payload import encode_meta, encode_rows
from streamflow.workflows import train

ROWS, SECONDS = 500_000, 20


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


def latency(broker: Mosquitto) -> None:
    estimator, zero = DirectFilter(train(sepic()[0], INPUTS, TARGET)), time.monotonic()
    unix_zero = time.time()
    listen = [tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port), "-t", "lab/estimates", "-F", "%U %p"]
    with board(5e3, SECONDS, zero) as (port, go), open("log", "w") as log, subprocess.Popen(listen, stdout=log) as sub:
        graph, source = sf.Graph(), Serial(port, channels=CHANNELS, rate=5e3, framing="cobs", seconds=SECONDS)
        (graph.source(source) | estimator).to(Mqtt(f"{broker.url}/lab", linger=0), Parquet("x.parquet"))
        source.open()
        graph.run(lambda report: report.seconds > 1 and go.set())
        time.sleep(0.5)
        sub.terminate()
    lines = (line.partition(" ") for line in Path("log").read_text().splitlines())
    delays = [1e3 * (float(stamp) - unix_zero - row["sent"]) for stamp, _, rows in lines for row in json.loads(rows)]
    assert len(delays) == 5000 * SECONDS
    show("delay at 5 kSa/s, through a model and while recording: p50", float(np.median(delays)), "ms")
    show("p99", float(np.quantile(delays, 0.99)), "ms", at_most=3)
    show("worst", max(delays), "ms")


def main() -> None:
    with Mosquitto(Path.cwd()) as broker:
        throughput(broker)
        latency(broker)
    backlog()
