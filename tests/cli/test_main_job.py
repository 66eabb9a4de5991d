import json
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from rigs.mosquitto import Listener, Mosquitto
from rigs.support import ROOT, shared, spawn, tool, wait_for
from streamflow.learning import score
from streamflow.sources import Replay
from streamflow.wire.broker import free_port


def test_help_imports_neither_numba_nor_matplotlib():
    command = [sys.executable, "-X", "importtime", "-m", "streamflow", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "replay" in result.stdout
    assert "typer" in result.stderr
    assert not re.search("numba|matplotlib|scipy|pyarrow", result.stderr)


def test_replay_applies_the_models_averaging_and_prints_true_scores(cli, trained):
    printed = cli("replay", trained / "2.parquet", "--model", trained / "m.model", "--out e.parquet --plot e.png").out
    run = Replay("e.parquet").read()
    scores = score(run["i_l1"], run["i_l1_est"], run["i_l1_lower"], run["i_l1_upper"])
    assert (run.schema.rate, len(run), run["i_l1_trusted"].dtype) == (5000, 3000, bool)
    assert scores.rrse < 15
    assert (
        f"RAE {scores.rae:.1f} %, RRSE {scores.rrse:.1f} %, RWCE {scores.rwce:.1f} %; coverage {scores.coverage:.1f} %"
        in printed
    )
    assert min(Path("e.png").stat().st_size, (trained / "m.png").stat().st_size) > 10_000


def test_a_recording_with_estimates_can_be_estimated_again(cli, trained):
    cli("replay", trained / "2.parquet", "--out e.parquet --model", trained / "m.model")
    assert "_recorded" in cli("replay e.parquet --out again.parquet --model", trained / "m.model").err
    run = Replay("again.parquet").read()
    np.testing.assert_array_equal(run["i_l1_est"], run["i_l1_est_recorded"])


def test_a_capture_shorter_than_the_window_is_kept_with_a_warning(cli, trained):
    Path("x.csv").write_text("time,duty,v_out,v_in\n" + "".join(f"{k / 5000},0.3,9,20\n" for k in range(5)))
    assert "shorter than the model's window" in cli("replay x.csv --out e.parquet --model", trained / "m.model").out
    assert np.isnan(Replay("e.parquet").read()["i_l1_est"]).sum() == 5


@pytest.mark.slow
def test_on_the_measured_buck_mosquitto_sub_gets_exactly_the_parquet_rows(cli, tmp_path):
    *training, test = sorted(shared("measured/cpeplat_buck").glob("*.csv"))
    assert "linear baseline" in cli("train", *training, "--inputs u,Vo,Vin --target IL_avg --out b.model").out
    with Mosquitto(tmp_path) as broker, Listener(broker.url) as ours, open("received", "w") as log:
        ours.client.publish("lab/estimates", "[]", retain=True)  # its arrival shows that mosquitto_sub listens
        with subprocess.Popen(
            [tool("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(broker.port), "-q", "1", "-t", "lab/estimates"],
            stdout=log,
        ) as sub:
            try:
                wait_for(Path("received").read_text)
                cli("replay", test, f"--model b.model --out b.parquet --plot b.png --mqtt {broker.url}/lab")
                wait_for(lambda: '"seq":1999,' in (text := Path("received").read_text()) and text.endswith("\n"))
            finally:
                sub.terminate()
    received = [row for line in Path("received").read_text().splitlines() for row in json.loads(line)]
    stored = [
        {name: None if x != x else x for name, x in row.items()} for row in pq.read_table("b.parquet").to_pylist()
    ]
    assert [row.pop("seq") for row in received] == list(range(2000))
    assert all(row.pop("timestamp") > 1e9 for row in received)
    assert received == stored


def test_subscribe_prints_or_records(cli, trained, tmp_path):
    with Mosquitto(tmp_path) as broker:
        url = f"{broker.url}/lab"
        with (
            spawn("subscribe", url, "--count", 3) as printing,
            spawn("subscribe", url, "--out", "got.parquet", "--once") as recording,
        ):
            assert all("subscribed" in process.stderr.readline() for process in (printing, recording))
            cli("replay", trained / "2.parquet", "--model", trained / "m.model", f"--out sent.parquet --mqtt {url}")
            assert [json.loads(line)["seq"] for line in printing.stdout] == [0, 1, 2]
            assert (printing.wait(60), recording.wait(60)) == (0, 0)
    np.testing.assert_array_equal(*(Replay(f"{name}.parquet").read()["i_l1_est"] for name in ("got", "sent")))


def test_simulate_takes_waveforms_components_and_an_adc(cli):
    cli(
        "simulate buck --seconds 60ms --duty 0.5 --v-in steps:10,30ms=20 --set RL=0,load=2",
        "--adc i_l=4:0:8 --out b.parquet",
    )
    run = Replay("b.parquet").read()
    assert [run["v_out"][a : a + 1000].mean() for a in (29_000, 59_000)] == pytest.approx([5, 10], abs=0.02)
    assert not (run["i_l"] * 2 % 1).any()


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize("framing", ["cobs", "fixed", "lines"])
def test_a_simulated_board_through_serial_to_estimates(cli, trained, framing):
    with spawn("simulate", "sepic", "--serial", "--framing", framing, "--seed", 3) as board:
        try:
            board.stdout.readline()
            command = board.stdout.readline().removeprefix("  streamflow ").removesuffix("--live\n")
            cli(command, "--seconds 1.5 --out e.parquet --model", trained / "m.model")
        finally:
            board.send_signal(signal.SIGINT)
            board.communicate(timeout=60)
    run = Replay("e.parquet").read()
    assert board.returncode == 0
    assert score(run["i_l1"][-2000:], run["i_l1_est"][-2000:]).rrse < 25


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.slow
def test_the_live_bench_graph(trained, tmp_path, monkeypatch):
    with (
        Mosquitto(tmp_path) as broker,
        Listener(broker.url) as listener,
        spawn("simulate", "sepic", "--serial") as board,
    ):
        settings = {
            "BENCH_PORT": re.search(r"/dev/\S+\d", board.stdout.readline())[0],
            "BENCH_MODEL": trained / "m.model",
            "BENCH_PAGE": 0,
        }
        for name, value in (settings | {"STREAMFLOW_MQTT_URL": f"{broker.url}/lab"}).items():
            monkeypatch.setenv(name, str(value))
        with spawn("run", ROOT / "graphs" / "live_bench.py") as bench:
            try:
                wait_for(lambda: len(listener.rows()) > 5000, 120)
            finally:
                bench.terminate()
                bench.wait(60)
                board.terminate()
        published = listener.ended()["rows"]
    run = Replay(next(tmp_path.glob("bench-*"))).read()
    assert (bench.returncode, len(run)) == (0, published)
    assert score(run["i_l1"][-2000:], run["i_l1_est"][-2000:]).rrse < 25


@pytest.mark.slow
def test_the_direct_filter_graph(cli):
    assert "held out" in cli("run", ROOT / "graphs" / "sepic_direct_filter.py").out
    run = Replay("sepic_direct_filter.parquet").read()
    assert score(run["i_l1"], run["i_l1_est"]).rrse < 4


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("replay absent.csv", "absent.csv: no such file"),
        ("replay empty.csv", "empty"),
        ("replay back.csv --out e.parquet", "backwards at line 5"),
        ("replay x.csv --model empty.csv", "not a streamflow model"),
        ("replay x.csv --model absent.model", "cannot read the model"),
        ("replay x.csv --model MODEL", "5000 Sa/s but the data has 10 Sa/s"),
        ("replay x.csv --out x.csv", "would overwrite"),
        ("replay x.csv --speed fast", "not a number"),
        ("replay x.csv --speed 0", "speed must be"),
        ("replay x.csv --to nowhere://x", "no plug-in"),
        ("replay x.csv --mqtt localhost", "mqtt://HOST"),
        ("replay x.csv --mqtt mqtt://127.0.0.1:PORT/a", "cannot connect"),
        ("replay x.csv back.csv --out e.parquet", "folders"),
        ("train x.csv --inputs volt --target i --out m", "did you mean 'volts'"),
        ("train x.csv --inputs volts --target i --out m", "too short"),
        ("train x.csv --inputs volts --target i --out x.csv", "would overwrite"),
        ("train x.csv --inputs volts --target i --out m --method magic", "auto, paper"),
        ("train x.csv", "--inputs"),
        ("replay x.csv mqtt://127.0.0.1:PORT/a", "one capture"),
        ("simulate cuk --out e.parquet", "buck, diode-buck, boost, sync-boost, sepic"),
        ("simulate sepic --duty sine:1 --out e.parquet", "not a waveform"),
        ("simulate sepic --set L=1 --out e.parquet", "no component 'L'"),
        ("serial absent --channels a --rate 1k", "cannot open"),
        ("recover e.parquet", "no journal"),
        ("run bad.py", "bad.py, line 2: NameError"),
        ("run empty.csv", "must define `graph`"),
        ("inspect .", "no Parquet file"),
        ("convert x.csv --scale volts --out e.parquet", "NAME=VALUE"),
        ("compare --estimators oracle", "must be one of"),
    ],
)
def test_a_mistake_is_one_line_that_names_the_cause(cli, trained, command, cause):
    Path("x.csv").write_text("time,volts,i\n0,1,2\n0.1,2,3\n0.2,3,4\n")
    Path("back.csv").write_text("time,x\n0,1\n0.1,2\n0.2,3\n0,4\n0.1,4\n")
    Path("bad.py").write_text("import streamflow\ngraph = Graph()\n")
    Path("empty.csv").touch()
    usage = cause in ("not a number", "folders", "one capture", "--inputs", "not a waveform", "NAME=VALUE")
    message = cli(
        command.replace("MODEL", str(trained / "m.model")).replace("PORT", str(free_port())), expect=1 + usage
    ).err
    assert cause in message
    assert message.count("\n") == 1
    assert len(list(Path().iterdir())) == 4


def test_plug_ins_add_nodes_and_url_schemes(cli, tmp_path, monkeypatch):
    Path("extra.py").write_text(
        "from streamflow.sources import Signals\n"
        "def level(url): return Signals(rate=10, seconds=1, x=float(url[8:]))\n"
        "def total(url): return lambda block: print(url, block['x'].sum())\n"
    )
    (info := tmp_path / "extra-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: extra\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[streamflow.sources]\nlevel = extra:level\n[streamflow.sinks]\ntotal = extra:total\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert "total://x 25.0" in cli("replay level://2.5 --to total://x").out
