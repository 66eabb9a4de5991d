from pathlib import Path

import nptdms
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

import streamflow as sf
from streamflow.sources import Replay

T, X = np.arange(200) / 2000, np.arange(200.0) % 7


def assert_whole(data, names=("x",), **options):
    capture = Replay(data, **options).read()
    assert (capture.schema.names, capture.schema.rate) == (names, 2000)
    np.testing.assert_allclose([capture.time, capture[names[0]]], [T, X], rtol=0, atol=1e-8)
    return capture


@pytest.mark.parametrize("writer", [pa.ipc.new_file, pa.ipc.new_stream, pq.ParquetWriter])
def test_arrow_and_parquet_whatever_the_file_is_called(writer):
    table = pa.table({"time": T, "x": X})
    with writer("capture.dat", table.schema) as file:
        for batch in table.to_batches(64):
            file.write_batch(batch)
    assert_whole("capture.dat")


@pytest.mark.parametrize(
    "time",
    [
        T.astype(np.float32),
        pd.to_timedelta(np.arange(200) * 500, "us"),
        pd.date_range("2026-01-01", periods=200, freq="500us", tz="UTC"),
    ],
)
def test_frames_from_pandas_and_polars(time):
    frame = pd.DataFrame({"time": time, "x": X.astype(np.int16), "label": "run"})
    frame.to_parquet("plain.parquet")
    frame.set_index("time").to_parquet("indexed.parquet")
    pl.from_pandas(frame).write_ipc("polars.arrow")
    for data in (frame, "plain.parquet", "indexed.parquet", "polars.arrow"):
        assert assert_whole(data).schema.origin == (1767225600 if isinstance(time, pd.DatetimeIndex) else None)


def test_nulls_are_nan():
    pl.DataFrame({"time": [0.0, 0.5, 1.0], "x": [1, None, 3]}).write_parquet("x.parquet")
    np.testing.assert_array_equal(Replay("x.parquet").read()["x"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"t": T, "x": X[:, None], "gain": 3}, ("x",)),
        ({"data": np.column_stack([T, X, X])}, ("data_2", "data_3")),
        ({"scope": {"time": T[:, None], "signals": {"values": X[:, None], "label": "x"}}}, ("x",)),
        ({"A": X.astype(np.float32), "Tstart": 0.0, "Tinterval": 5e-4, "Length": 200}, ("A",)),
    ],
)
def test_matlab(variables, names):
    savemat("capture.mat", variables)
    assert_whole("capture.mat", names)


def test_tdms():
    properties = {"wf_increment": 5e-4, "wf_start_offset": 0.0, "unit_string": "V"}
    with nptdms.TdmsWriter("capture.tdms") as file:
        for half in (X[:100], X[100:]):
            file.write_segment([nptdms.ChannelObject("group", "x", half, properties)])
    assert assert_whole("capture.tdms").schema["x"].unit == "V"


def test_one_file_a_channel_joins_with_probe_factors():
    for name, shift, values in (("C1.dat", 0, X / 10 - 1), ("C2.dat", 1e-8, -X)):
        np.savetxt(name, np.column_stack([T + shift, values]))
    capture = assert_whole(["C1.dat", "C2.dat"], ("x", "C2"), rename={"C1": "x"}, scale={"x": 10}, offset={"x": 10})
    np.testing.assert_array_equal(capture["C2"], -X)


def test_missing_and_damaged_files_are_named():
    pq.write_table(pa.table({"time": T, "x": X}), "x.parquet")
    Path("cut.parquet").write_bytes(Path("x.parquet").read_bytes()[:-20])
    Path("bad.mat").write_bytes(b"MATLAB 5.0" + bytes(50))
    for name, cause in {"absent.csv": "no such file", "cut.parquet": "damaged", "bad.mat": "damaged"}.items():
        with pytest.raises(sf.StreamflowError, match=f"{name}: .*{cause}"):
            Replay(name)


def test_pacing_waits_until_each_sample_is_due(monkeypatch):
    source, waits = Replay({"time": T, "x": X}, speed=0.5), []
    monkeypatch.setattr("streamflow.sources.pacing.time", type("Clock", (), {"monotonic": lambda: 100.0}))
    monkeypatch.setattr(source.stopping, "wait", waits.append)
    blocks = list(source.blocks())
    assert waits == pytest.approx([block.time[-1] / 0.5 for block in blocks])
    assert sum(map(len, blocks)) == 200 > 15 > max(map(len, blocks))
