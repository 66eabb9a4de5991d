"""`start` and `stop` give what a mask on the whole capture gives, without reading the rest."""

from pathlib import Path

import nptdms
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamflow as sf
from streamflow.readers import capture, raw, text
from streamflow.sources import Replay
from tests.sources.test_formats import ltspice

ROWS = 20_000
TIME, X = np.arange(ROWS) / 1000 - 1, np.arange(ROWS, dtype=float)
TABLE = pa.table({"time": TIME, "x": X})


def write(kind):
    if kind == "parquet":
        pq.write_table(TABLE, "x", row_group_size=500)
    elif kind == "stamped":
        stamps = pd.date_range("2026-01-01", periods=ROWS, freq="1ms", tz="UTC")
        pq.write_table(pa.table({"p": pa.array(X).cast(pa.string()), "x": X, "time": stamps}), "x", row_group_size=500)
    elif kind == "arrow":
        with pa.ipc.new_file("x", TABLE.schema) as file:
            file.write_table(TABLE, 500)
    elif kind == "tdms":
        with nptdms.TdmsWriter("x") as file:
            file.write_segment([nptdms.ChannelObject("g", "x", X, {"wf_increment": 1e-3, "wf_start_offset": -1.0})])
    elif kind == "raw":
        Path(ltspice("double", np.column_stack([TIME + 1, X]).tobytes(), ROWS)).rename("x")
    else:
        np.savetxt("x", np.column_stack([TIME, X]), "%.3f", ",", header="time,x", comments="")


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(raw, "BATCH_ROWS", 500)
    monkeypatch.setattr(capture, "HEAD_ROWS", 500)
    monkeypatch.setattr(text, "CHUNK", 8000)


@pytest.mark.parametrize("kind", ["parquet", "stamped", "arrow", "tdms", "raw", "text"])
def test_only_the_span_is_read(kind, monkeypatch):
    write(kind)
    zero = Replay("x").read().time[0]
    source, read = Replay("x", start=zero + 9.1, stop=zero + 10.3), []
    original = capture.RowBatch
    monkeypatch.setattr(capture, "RowBatch", lambda time, *rest: read.append(len(time)) or original(time, *rest))
    np.testing.assert_array_equal(source.read()["x"], X[9100:10_300])
    assert sum(read) < (13_000 if kind == "text" else 3100)


@pytest.mark.parametrize("start", [0.4992, 0.5, 3.0002])
def test_joined_files_are_interpolated_up_to_the_spans_ends(start):
    write("parquet")
    pq.write_table(pa.table({"time": TIME[::5] + 0.0025, "y": 3 * TIME[::5] + 0.0075}), "y", row_group_size=100)
    joined = Replay(["x", "y"], start=start, stop=start + 1).read()
    assert len(joined) == 1000
    np.testing.assert_allclose(joined["y"], 3 * joined.time)


def test_a_jump_does_not_hide_a_second_run():
    pq.write_table(pa.concat_tables([TABLE[:5000], TABLE]), "x", row_group_size=500)
    with pytest.raises(sf.StreamflowError, match="backwards"):
        Replay("x", start=10).read()


def test_a_span_with_no_samples_is_an_error_and_writes_nothing(cli):
    write("parquet")
    assert "it ends at 18.999 s" in cli("convert x --start 30 --out y.parquet", expect=1).err
    assert "it begins at -1 s" in cli("inspect x --stop -2", expect=1).err
    assert "the smaller first" in cli("inspect x --start 2 --stop 1", expect=1).err
    assert not Path("y.parquet").exists()
    assert "1,000 samples" in cli("inspect x --start -500ms --stop 500ms").out
