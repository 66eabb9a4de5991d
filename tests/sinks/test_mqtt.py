import contextlib
import json
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import streamflow as sf
from rigs.mosquitto import Forwarder, Listener, Mosquitto
from rigs.support import collect, spawn, tool, wait_for
from streamflow.sinks import Collect, Mqtt, mqtt
from streamflow.sources import Replay, Signals, Subscribe
from streamflow.testing import local_broker
from streamflow.wire.broker import free_port
from streamflow.wire.mqtt_client import Client

SCHEMA = sf.Schema([sf.Channel('v "1" <µ>', "V"), sf.Channel("ok", dtype=bool)], rate=1000, origin=1.7e9)
DATA = sf.Block(
    np.arange(1200) / 1000,
    {'v "1" <µ>': np.r_[np.nan, np.inf, np.arange(1198) / 7], "ok": np.arange(1200) % 2 == 0},
    SCHEMA,
)


@pytest.fixture(params=["embedded", "mosquitto"])
def url(request, tmp_path):
    with local_broker() if request.param == "embedded" else Mosquitto(tmp_path) as broker:
        yield getattr(broker, "url", broker)


def publish(url, source=None, **settings):
    graph = sf.Graph()
    graph.source(source or Replay(DATA)).to(Mqtt(url, **settings))
    return graph.run()


@pytest.mark.parametrize("qos", [0, 1])
def test_topics_and_payload(url, qos):
    with Listener(url) as listener:
        publish(f"{url}/lab", qos=qos, batch=100)
        wait_for(lambda: len(listener.rows()) == 1200)
    rows = listener.rows()
    assert rows[3] == {"time": 0.003, 'v "1" <µ>': 1 / 7, "ok": False, "seq": 3, "timestamp": 1.7e9 + 0.003}
    assert [row["seq"] for row in rows] == list(range(1200))
    assert [row['v "1" <µ>'] for row in rows[:3]] == [None, None, 0]
    assert max(map(len, listener.on("estimates"))) == 100
    with Listener(url) as late:
        assert late.ended()["rows"] == 1200
        meta = wait_for(lambda: late.on("meta"))[0]
    assert (meta["rate"], meta["units"]['v "1" <µ>'], meta["version"]) == (1000, "V", 1)


def test_graphs_chain_through_a_broker(url, caplog):
    caplog.set_level("INFO", "streamflow")
    with ThreadPoolExecutor() as pool:
        received = pool.submit(collect, lambda graph: graph.source(Subscribe(f"{url}/lab", until_finished=True)))
        wait_for(lambda: "subscribed" in caplog.text)
        publish(f"{url}/lab")
        run = received.result(60)
    assert run.schema == SCHEMA
    np.testing.assert_array_equal([run.time, run["ok"]], [DATA.time, DATA["ok"]])
    np.testing.assert_array_equal(run['v "1" <µ>'][2:], DATA['v "1" <µ>'][2:])


def test_the_source_drops_duplicates_counts_rubbish_and_resubscribes(tmp_path, caplog):
    caplog.set_level("INFO", "streamflow")
    graph, sink = sf.Graph(), Collect()

    def send(*payloads):
        with Listener(broker.url, "other") as sender:
            for payload in payloads:
                rows = [{"time": k / 10, "x": k, "seq": k} for k in payload] if isinstance(payload, range) else None
                sender.client.publish("lab/estimates", json.dumps(rows) if rows else payload, 1).wait_for_publish()

    def receive():
        graph.source(Subscribe(f"{broker.url}/lab")).to(sink)
        started.set()
        return graph.run()

    started = threading.Event()
    with Mosquitto(tmp_path) as broker, ThreadPoolExecutor() as pool:
        report = pool.submit(receive)
        try:
            wait_for(lambda: "subscribed" in caplog.text)
            send(range(5), b"\xff{", b"[1]", b'[{"time": 0.5, "seq": 5, "x": "text"}]', range(3, 10))
            assert started.wait(30)
            wait_for(lambda: len(sink.block) >= 9)
            broker.kill()
            broker.start()
            wait_for(lambda: "reconnected" in caplog.text)
            send(range(10, 12))
            wait_for(lambda: sink.block["x"][-1] == 11)
        finally:
            graph.stop()
    counts = report.result()["Subscribe"].counts
    assert sink.block["x"].tolist() == list(range(12))
    assert (counts["malformed payloads"], counts["duplicate rows"], counts["reconnections"]) == (3, 2, 1)


@pytest.mark.parametrize(("live", "backlog"), [(False, 500), (True, 200_000), (True, 500)])
def test_with_the_broker_killed_every_row_arrives_or_is_counted(tmp_path, live, backlog):
    persistence = f"persistence true\npersistence_location {tmp_path}/\nautosave_on_changes true\nautosave_interval 1"
    source = Signals(rate=2000, seconds=4, speed=1, x=1)
    source.live = live
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{persistence}") as broker,
        Listener(broker.url, persistent=True) as listener,
        ThreadPoolExecutor() as pool,
    ):
        running = pool.submit(publish, f"{broker.url}/lab", source, backlog=backlog)
        wait_for(lambda: len(listener.rows()) > 1000)
        broker.kill()
        time.sleep(1)
        broker.start()
        report = running.result(100)
        listener.ended()
    missing = set(range(8000)) - {row["seq"] for row in listener.rows()}
    assert len(missing) <= report.dropped
    assert (report.dropped > 0) == (live and backlog == 500)


def test_the_last_will_tells_of_a_killed_publisher(tmp_path):
    tmp_path.joinpath("x.csv").write_text("time,x\n" + "".join(f"{k / 10},1\n" for k in range(999)))
    with Mosquitto(tmp_path) as broker, Listener(broker.url) as listener:
        with spawn("replay", "x.csv", "--speed", 1, "--mqtt", f"{broker.url}/lab") as process:
            wait_for(listener.rows)
            process.kill()
        assert listener.ended("connection lost")["state"] == "offline"


def test_passwords_work_from_the_url_or_the_environment_and_are_never_shown(tmp_path, monkeypatch):
    subprocess.run([tool("mosquitto_passwd"), "-c", "-b", "passwords", "bench", "p@ss"], check=True)
    with Mosquitto(tmp_path, f"password_file {tmp_path}/passwords") as broker:
        assert publish(f"mqtt://bench:p%40ss@127.0.0.1:{broker.port}/lab")["Mqtt"].samples_out == 1200
        for wrong in ("bench:secret", "bench:sec/ret", "bench:sec#ret"):
            with pytest.raises(sf.StreamflowError) as error:
                publish(f"mqtt://{wrong}@127.0.0.1:{broker.port}/lab")
            assert "sec" not in str(error.value)
        monkeypatch.setenv("STREAMFLOW_MQTT_USER", "bench")
        monkeypatch.setenv("STREAMFLOW_MQTT_PASSWORD", "p@ss")
        assert publish(f"{broker.url}/lab")["Mqtt"].samples_out == 1200


def test_tls_verifies_the_certificate_and_the_name(tmp_path):
    request = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test"
    request += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([tool("openssl"), *request.split()], check=True, capture_output=True)
    with Mosquitto(
        tmp_path, f"allow_anonymous true\ncertfile {tmp_path}/cert.pem\nkeyfile {tmp_path}/key.pem"
    ) as broker:
        assert publish(f"mqtts://127.0.0.1:{broker.port}/lab", ca_file="cert.pem")["Mqtt"].samples_out == 1200
        for host, ca_file in (("127.0.0.1", None), ("localhost", "cert.pem")):
            with pytest.raises(sf.StreamflowError, match="certificate"):
                publish(f"mqtts://{host}:{broker.port}/lab", ca_file=ca_file)


def test_an_unreachable_broker_is_an_error_before_any_sample():
    with pytest.raises(sf.RunError, match="cannot connect to the MQTT broker") as error:
        publish(f"mqtt://127.0.0.1:{free_port()}/lab")
    assert error.value.report.samples == 0


def wide(rows, channels):
    values = np.random.default_rng(0).normal(size=(channels, rows)) * 1e-100
    return Replay({"time": np.arange(rows) / 1000, **{f"channel_{i}": x for i, x in enumerate(values)}})


def opened(url, schema=SCHEMA, live=False, **settings):
    sink = Mqtt(url, **settings)
    sink.schema = schema
    sink.start(schema)
    sink.open(sf.RunContext(live, 1.6e9, None))
    return sink


@pytest.mark.parametrize(("limit", "largest"), [("", 120_000), ("max_packet_size 5000", 5000)])
def test_messages_are_capped_in_bytes(tmp_path, limit, largest):
    with Mosquitto(tmp_path, f"allow_anonymous true\n{limit}") as broker, Listener(broker.url) as listener:
        publish(f"{broker.url}/lab", wide(1000, 20))
        listener.ended()
    assert [row["seq"] for row in listener.rows()] == list(range(1000))
    assert largest / 2 < max(len(message.payload) for message in listener.messages) <= largest


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ("acl_file acl", r"refused the rows on lab/estimates \(not authorized"),
        ("message_size_limit 2000", "size limit|too large"),
        ("max_packet_size 500", "a row takes"),
    ],
)
def test_a_broker_that_refuses_rows_is_an_error_with_its_cause(tmp_path, caplog, limit, cause):
    tmp_path.joinpath("acl").write_text("topic read #\n")
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\n{limit}") as broker,
        pytest.raises(sf.RunError, match=cause) as error,
    ):
        publish(f"{broker.url}/lab", wide(1000, 20))
    assert error.value.report.dropped == error.value.report["Mqtt"].samples_in
    assert len(caplog.records) < 10


def test_the_reason_for_a_refusal_is_not_lost_behind_a_backlog(tmp_path):
    tmp_path.joinpath("acl").write_text("topic read #\n")
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nacl_file acl") as broker,
        pytest.raises(sf.RunError, match="not authorized"),
    ):
        publish(f"{broker.url}/lab", wide(5000, 20))


def test_rows_go_out_where_only_they_are_allowed(tmp_path, caplog):
    tmp_path.joinpath("acl").write_text("topic lab/estimates\n")
    with Mosquitto(tmp_path, "allow_anonymous true\nacl_file acl") as broker, Listener(broker.url) as listener:
        publish(f"{broker.url}/lab")
        wait_for(lambda: len(listener.rows()) == 1200)
    assert "refused lab/meta" in caplog.text


def test_a_reconnection_leaves_no_will_behind(tmp_path):
    with Mosquitto(tmp_path) as broker, Forwarder(broker.port) as way, Listener(broker.url) as listener:
        sink = opened(f"{way.url}/lab")
        stale = way.pairs[-1][1]
        way.cut()
        wait_for(lambda: sink.counts["reconnections"])
        with contextlib.suppress(OSError):
            stale.shutdown(socket.SHUT_RDWR)  # only now does the broker hear of the loss
        sink.write(DATA)
        wait_for(listener.rows)
        assert listener.on("status")[-1]["state"] == "online"
        sink.close()


def test_the_late_will_of_an_earlier_run_does_not_stand(url, monkeypatch):
    monkeypatch.setattr(mqtt, "HEARTBEAT", 0.05)
    sink = opened(f"{url}/lab")
    with Listener(url) as listener:
        listener.client.publish("lab/status", '{"state": "offline", "reason": "connection lost"}', 1, True)
        listener.ended("connection lost")
        wait_for(lambda: listener.on("status")[-1]["state"] == "online", 30)
    sink.close()


def test_a_sink_that_gives_up_does_not_stay_online(tmp_path):
    with Mosquitto(tmp_path) as broker, Listener(broker.url) as listener:
        opened(f"{broker.url}/lab")._end("failed", drained=False)
        wait_for(lambda: listener.on("status")[-1:] and listener.on("status")[-1]["state"] == "offline", 30)


def test_the_origin_is_the_schemas_at_the_first_write_of_each_run(url):
    sink, origins = opened(f"{url}/lab", replace(SCHEMA, origin=None)), [1.8e9, 0.0, None]
    with Listener(url) as listener:
        for number, origin in enumerate(origins):
            if number:
                sink.open(sf.RunContext(False, 1.6e9, None))
            sink.schema = replace(SCHEMA, origin=origin)
            sink.write(DATA[:1])
            sink.close()
        wait_for(lambda: len(listener.rows()) == 3)
    assert [row["timestamp"] for row in listener.rows()] == [1.8e9, 0, 1.6e9]
    assert [meta["origin"] for meta in listener.on("meta")] == [1.8e9, 0, 1.6e9]
    assert [m.topic for m in listener.messages if m.topic != "lab/status"] == ["lab/meta", "lab/estimates"] * 3


def test_the_backlog_is_bounded_in_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "BACKLOG_BYTES", 20_000)
    with Mosquitto(tmp_path) as broker:
        sink = opened(f"{broker.url}/lab", live=True)
    sink.write(DATA)
    assert sink.counts["dropped"] > 900
    sink.stopping.set()
    wait_for(lambda: not sink._link.connected)
    sink.abort()
    assert sink.counts["dropped"] == 1200


def test_one_run_follows_another_on_the_same_broker(url):
    for _ in range(2):
        with Listener(url) as listener:
            assert not publish(f"{url}/lab", patience=5)["Mqtt"].counts
            wait_for(lambda: len(listener.rows()) == 1200, 30)


def test_a_message_that_the_socket_takes_in_parts_is_sent_whole(tmp_path, monkeypatch):
    def narrow(self, client, *rest, connected=Client._on_connect):
        client.socket().setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1024)
        connected(self, client, *rest)

    monkeypatch.setattr(Client, "_on_connect", narrow)
    data = sf.Block(np.arange(1000) / 1000, {f"channel_{i}": np.full(1000, np.pi) for i in range(8)})
    with Mosquitto(tmp_path) as broker, Listener(broker.url) as listener:
        report = publish(f"{broker.url}/lab", Replay(data), qos=0, patience=10)
        wait_for(lambda: len(listener.rows()) == 1000)
    assert (report.dropped, report["Mqtt"].counts) == (0, {})
