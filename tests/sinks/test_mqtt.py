import json
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import streamflow as sf
from streamflow.sinks import Collect, Mqtt
from streamflow.sources import Replay, Signals, Subscribe
from streamflow.testing import local_broker
from streamflow.wire.broker import free_port
from tests.support import collect, spawn, tool, wait_for
from tests.wire.mosquitto import Listener, Mosquitto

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
