import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamflow as sf
from rigs.frames import frames, values
from rigs.support import collect, spawn, wait_for
from rigs.terminal import Pty
from streamflow.operators import Map, Regressor
from streamflow.sinks import Parquet, recover
from streamflow.sources import Replay, Signals

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def record(sink, *operators, seconds=1):
    def build(graph):
        stream = graph.source(Signals(rate=10_000, seconds=seconds, x=lambda t: t, units={"x": "V"}))
        for operator in operators:
            stream |= operator
        return stream.to(sink)

    return collect(build)


def test_flat_columns_with_units_rate_and_version(tmp_path):
    record(Parquet("x.parquet"), Regressor(["x"], 2))
    table = pq.read_table("x.parquet")
    facts = json.loads(table.schema.metadata[b"streamflow"])
    assert table.column_names == ["time", "x", "regressor_0", "regressor_1"]
    assert (facts["version"], facts["rate"], facts["units"]["x"]) == (1, 10_000, "V")
    np.testing.assert_array_equal(table["x"], np.arange(10_000) / 10_000)
    assert [path.name for path in tmp_path.iterdir()] == ["x.parquet"]


def test_a_newer_recording_asks_for_an_upgrade():
    table = record(Parquet("x.parquet")).to_arrow()
    pq.write_table(table.replace_schema_metadata({"streamflow": '{"version": 2}'}), "x.parquet")
    with pytest.raises(sf.StreamflowError, match="upgrade"):
        Replay("x.parquet")


def test_a_failed_run_keeps_the_earlier_file_and_its_own_rows():
    record(Parquet("x.parquet"))
    earlier = Path("x.parquet").read_bytes()
    with pytest.raises(sf.RunError):
        record(Parquet("x.parquet"), Map(y=lambda b: 1 / int(not len(b) or b.time[0] < 0.5)))
    assert Path("x.parquet").read_bytes() == earlier
    assert len(Replay("x.partial.parquet").read()) == 8192


def test_rotated_files_replay_as_one_capture():
    whole = record(Parquet("run", rotate=0.3))
    assert [pq.read_metadata(path).num_rows for path in sorted(Path("run").iterdir())] == [3000, 3000, 3000, 1000]
    np.testing.assert_array_equal(Replay("run").read()["x"], whole["x"])
    with pytest.raises(sf.RunError, match="already holds a recording"):
        record(Parquet("run", rotate=0.3))


def listening(pty, **options):
    process = spawn(
        "serial", pty.port, "--framing", "cobs", "--channels", "k,x,v", "--rate", 1000, "--out", "x.parquet", **options
    )
    assert "listening" in process.stderr.readline()
    wait_for(Path("x.parquet.journal").exists)
    return process


@posix
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_after_a_stop_nothing_is_missing(number):
    with Pty() as pty, listening(pty) as process:
        pty.send(frames("cobs", values(5000)))
        process.send_signal(number)
        assert process.wait(60) == 0
    assert Replay("x.parquet").read()["k"].tolist() == list(range(5000))
    assert not Path("x.parquet.journal").exists()


@posix
def test_after_a_kill_the_journal_is_guarded_and_recovered():
    record(Parquet("x.parquet"))
    journal = Path("x.parquet.journal")
    with Pty() as pty, listening(pty) as process:
        pty.send(frames("cobs", values(5000)))
        wait_for(lambda: journal.stat().st_size > 5000 * 32)
        with pytest.raises(sf.StreamflowError, match="still being recorded"):
            recover("x.parquet")
        process.kill()
    with pytest.raises(sf.RunError, match="streamflow recover x.parquet"):
        record(Parquet("x.parquet"))
    with journal.open("ab") as file:
        file.write(b"\xff\xff\xff\xff\x10\x01\0\0cut off")
    with spawn("recover", "x.parquet") as process:
        assert "5,000 rows" in process.stdout.read()
    assert Replay("x.parquet").read()["k"].tolist() == list(range(5000))
    assert len(Replay("x.earlier.parquet").read()) == 10_000


@posix
def test_a_disk_that_takes_no_more_gives_an_error_and_keeps_what_was_written():
    import resource

    record(Parquet("long.parquet"), seconds=30)
    with spawn(
        "replay",
        "long.parquet",
        "--out",
        "x.parquet",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)),
    ) as process:
        message = process.stderr.read()
    assert process.returncode == 1
    assert "cannot write x.parquet" in message
    assert "streamflow recover" in message
    assert recover("x.parquet")[Path("x.parquet")] > 55_000
    kept = Replay("x.parquet").read()
    np.testing.assert_array_equal(kept["x"], np.arange(len(kept)) / 10_000)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_pipe_or_a_device_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    graph = sf.Graph()
    graph.source([{"time": [0.0, 1.0], "x": [1.0, 2.0]}]).to(Parquet(pipe))
    with pytest.raises(sf.StreamflowError, match="a device or a pipe"):
        graph.run()
    assert pipe.is_fifo()
