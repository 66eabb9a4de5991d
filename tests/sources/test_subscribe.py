import json
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from paho.mqtt.publish import multiple

import streamflow as sf
from rigs.mosquitto import Forwarder, Listener, Mosquitto
from rigs.support import spawn, wait_for
from streamflow.cli import status
from streamflow.sinks import Collect, Mqtt
from streamflow.sources import Replay, Subscribe, subscription
from streamflow.sources.subscription import Subscription
from streamflow.wire.broker import free_port
from streamflow.wire.mqtt import Endpoint


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


def publish(url, rows=100, channels=("x",), rate=1000, origin=1.7e9, **settings):
    schema, graph = sf.Schema(channels, rate, origin), sf.Graph()
    data = sf.Block(np.arange(rows) / rate, {c.name: np.arange(rows).astype(c.dtype) for c in schema.channels}, schema)
    graph.source(Replay(data)).to(Mqtt(url, **settings))
    graph.run()


def enrol(url):
    Subscription(Endpoint(url), 1, "keeper", Counter()).close()


def record(url, done=None):
    """What the broker kept since `enrol`, up to the end of a run or until `done(rows so far, counts)`."""
    source, graph, sink = Subscribe(url, client_id="keeper", until_finished=not done), sf.Graph(), Collect()
    graph.source(source).to(sink)
    report = graph.run(lambda now: (now.seconds > 30 or (done and done(now.samples, source.counts))) and graph.stop())
    assert done or not report.interrupted
    return sink.block, report["Subscribe"].counts


def test_rows_beyond_the_brokers_queue_are_counted_and_the_stream_ends(tmp_path, caplog):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 50") as broker:
        enrol(url := f"{broker.url}/lab")
        publish(url, 1000, batch=10)
        block, counts = record(url)
    assert 0 < len(block) < 1000
    assert counts == {"missing rows": 1000 - len(block)}
    assert f"missing rows: {1000 - len(block)}" in caplog.text


def test_a_final_count_that_a_full_queue_lost_is_asked_for_again(tmp_path):
    with Mosquitto(tmp_path, "allow_anonymous true\nmax_queued_messages 50") as broker, Forwarder(broker.port) as way:
        listening, rows = Subscription(Endpoint(f"{way.url}/lab"), 1, None, counts := Counter()), []
        way.open.clear()
        publish(f"{broker.url}/lab", 2000, batch=10)
        way.open.set()
        wait_for(lambda: rows.extend(row for d in listening.take(0.1) for row in d.rows) or listening.finished, 20)
        listening.close()
    assert 0 < len(rows) < 2000
    assert counts == {"missing rows": 2000 - len(rows)}


def test_queued_rows_wait_for_the_meta_behind_them(broker):
    enrol(url := f"{broker.url}/lab")
    graph, data = sf.Graph(), {"time": np.arange(60_000) / 1000, "x": np.zeros(60_000)}
    graph.source(Replay(data, speed=1, units={"x": "A"})).to(Mqtt(url))
    with ThreadPoolExecutor() as pool, Listener(broker.url) as listener:
        pool.submit(graph.run)
        try:
            list(Subscribe(url, client_id="keeper").flush())
            seen = len(listener.rows())
            wait_for(lambda: len(listener.rows()) > seen + 200)
            again = Subscribe(url, client_id="keeper")
            list(again.flush())
        finally:
            graph.stop()
    assert (again.schema.rate, again.schema["x"].unit) == (1000, "A")


def test_a_run_that_passed_while_the_connection_was_down_is_counted(broker):
    with Forwarder(broker.port) as way:
        listening = Subscription(Endpoint(f"{way.url}/lab"), 1, None, counts := Counter())
        way.open.clear()
        way.cut()
        publish(f"{broker.url}/lab")
        way.open.set()
        wait_for(lambda: listening.take(0.1) or listening.finished, 30)
        listening.close()
    assert counts == {"missing rows": 100, "reconnections": 1}


def test_later_runs_are_recorded_as_far_as_they_fit(broker, caplog):
    enrol(url := f"{broker.url}/lab")
    volts = sf.Channel("x", "V")
    publish(url, 10, [volts, "y"])
    publish(url, 10, [volts, "y", "z"], origin=1.7e9 + 5)
    publish(url, 10, ["other"], origin=1.7e9 + 6)
    publish(url, 10, [volts, "y"], rate=500, origin=1.7e9 + 7)
    publish(url, 10, [sf.Channel("x", "mV"), "y"], origin=1.7e9 + 8)
    publish(url, 10, [volts], origin=1.7e9)
    block, counts = record(url, lambda rows, _: rows == 40)
    ramp, blank = np.arange(10), np.full(10, np.nan)
    np.testing.assert_array_equal(
        [block["x"], block["y"]], [np.r_[ramp, ramp, blank, ramp], np.r_[ramp, ramp, ramp, blank]]
    )
    np.testing.assert_allclose(block.time[::10], [0, 5, 8, 8.012])
    losses = {"rows with a new channel": 20, "rows that lack a channel": 20, "rows of a run with other channels": 20}
    assert counts == losses | {"publisher restarts": 5, "runs moved in time": 1}
    assert all(text in caplog.text for text in (*losses, "['z']", "runs moved in time"))


def test_a_number_in_a_later_run_is_not_taken_for_the_flag_of_that_name(broker, caplog):
    enrol(url := f"{broker.url}/lab")
    publish(url, 10, ["x", sf.Channel("trusted", dtype=bool)])
    publish(url, 10, ["x", "trusted"], origin=1.7e9 + 5)
    block, counts = record(url, lambda rows, _: rows == 20)
    assert block["trusted"].tolist() == [False] + [True] * 9 + [False] * 10
    assert counts == {"rows that lack a channel": 10, "rows with a new channel": 10, "publisher restarts": 1}
    assert "['trusted'], gone or changed" in caplog.text


@pytest.mark.parametrize("topic", ["esp/power", "esp/power/estimates"])
def test_a_devices_objects_are_read_but_not_a_stale_retained_one(broker, topic):
    with Listener(broker.url, "other") as device:
        device.client.publish(topic, json.dumps({"v": 99, "on": True}), 1, True).wait_for_publish()
        enrol(url := f"{broker.url}/esp/power")
        for k in range(4):
            device.client.publish(topic, json.dumps({"v": k, "on": k > 1, "id": "a"}), 1).wait_for_publish()
    block, counts = record(url, lambda rows, counts: rows >= 4 and counts)
    assert (block["v"].tolist(), block["on"].tolist()) == ([0, 1, 2, 3], [False, False, True, True])
    assert list(counts) == ["retained rows left out"]


def test_rows_whose_time_runs_backwards_are_counted(broker):
    enrol(url := f"{broker.url}/lab")
    with Listener(broker.url, "other") as sender:
        sender.client.publish("lab/meta", json.dumps({"run": "a", "channels": ["x"], "origin": 0}), 1)
        for seq, time in enumerate([1, 0, 2]):
            rows = [{"time": time, "timestamp": time, "seq": seq, "x": seq}]
            sender.client.publish("lab/estimates", json.dumps(rows), 1).wait_for_publish()
    block, counts = record(url, lambda rows, _: rows == 2)
    assert (block["x"].tolist(), counts["rows with a bad time"]) == ([0, 2], 1)


def test_a_reader_that_falls_behind_drops_and_counts(broker, monkeypatch):
    monkeypatch.setattr(subscription, "MOST_BYTES", 2000)
    listening, rows = Subscription(Endpoint(url := f"{broker.url}/lab"), 1, None, counts := Counter()), []
    publish(url, 1000, batch=10)
    wait_for(lambda: rows.extend(row for d in listening.take(0.1) for row in d.rows) or listening.finished, 30)
    listening.close()
    assert (
        counts["missing rows"] == 1000 - len(rows) == 10 * counts["messages dropped because the graph was too slow"] > 0
    )


@pytest.mark.parametrize(
    ("out", "cause"),
    [("folder", "is a folder"), ("file/x.parquet", "cannot write"), ("x.parquet", "streamflow recover")],
)
def test_the_output_is_checked_before_the_broker_is_called(out, cause, capsys):
    Path("folder").mkdir()
    Path("file").touch()
    Path("x.parquet.journal").touch()
    assert status(["subscribe", f"mqtt://127.0.0.1:{free_port()}/lab", "--out", out]) == 1
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("number", "options"),
    [(signal.SIGINT, ["--out", "x.parquet"]), (signal.SIGTERM, ["--out", "x.parquet"]), (signal.SIGTERM, [])],
)
def test_a_stop_while_waiting_is_quiet(broker, number, options):
    with spawn("subscribe", f"{broker.url}/lab", *options) as process:
        assert "subscribed" in process.stderr.readline()
        process.send_signal(number)
        assert "Traceback" not in process.communicate(timeout=30)[1]
    assert process.returncode in (0, 130)
    assert not list(Path().glob("*x.parquet*"))


@pytest.mark.parametrize(
    ("rows", "stretches"),
    [
        ([{"time": k, "seq": k} for k in (4, 5, 7, 8, 9, 30)], [2, 3, 1]),
        ([{"seq": k} for k in (4, 5, 7, 8)], [2, 2]),
        ([{"time": k} for k in (4, 5, 9, 0, 1)], [3, 2]),
    ],
)
def test_nothing_is_computed_across_a_devices_lost_rows_or_its_restart(broker, rows, stretches):
    class Count(sf.Operator):
        def process(self, block):
            seen[-1] += len(block)

        def flush(self):
            seen.append(0)

    enrol(url := f"{broker.url}/lab")
    messages = [("lab", json.dumps([{**row, "x": 1} for row in part]), 1, False) for part in (rows[:3], rows[3:])]
    multiple(messages, "127.0.0.1", broker.port)
    graph, seen = sf.Graph(), [0]
    (graph.source(Subscribe(url, client_id="keeper")) | Count()).to(Collect())
    report = graph.run(lambda now: (now.samples == len(rows) or now.seconds > 30) and graph.stop())
    assert ([count for count in seen if count], report.gaps) == (stretches, len(stretches) - 1)
