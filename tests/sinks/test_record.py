"""A file holds what its name says."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.io import loadmat

import streamflow as sf
from rigs.support import ROOT, collect
from streamflow.engine.arrow import arrow_schema, to_batch
from streamflow.sinks import Parquet, Record, recover, writers
from streamflow.sinks.journal import Journal
from streamflow.sources import Replay

UNITS = {"V(a,b)": "V", "=1+1": "", "end": "°C", "V_a_b": "mAh/g", 'x;"@y': "A", "ok": ""}
SCHEMA = sf.Schema([sf.Channel(n, u, dtype=bool if n == "ok" else float) for n, u in UNITS.items()], 3000, 1.7e9)
NOISE = np.random.default_rng(0).normal(size=(6, 70_000))
NOISE[0, 3:6] = np.nan, np.inf, -np.inf
DATA = sf.Block(np.arange(70_000) / 3000, {**dict(zip(UNITS, NOISE, strict=True)), "ok": NOISE[5] > 0}, SCHEMA)
MATRIX = np.column_stack([DATA.time, *DATA.columns.values()])


def record(name):
    collect(lambda graph: graph.source(Replay(DATA, block_size=9000)).to(Record(name)))


@pytest.mark.parametrize("name", ["x.csv", "x.TSV", "x.mat", "x.arrow", "x.parquet"])
def test_what_is_written_reads_back_bit_for_bit(name):
    record(name)
    back = Replay(name).read()
    assert ({c.name: c.unit for c in back.schema.channels}, back.schema.rate) == (UNITS, 3000)
    np.testing.assert_array_equal(np.column_stack([back.time, *back.columns.values()]), MATRIX)
    assert "sv" in name.lower() or back.schema == SCHEMA
    assert [path.name for path in Path().iterdir()] == [name]


def test_other_programs_read_them():
    for name in ("x.csv", "x.mat", "x.arrow"):
        record(name)
    frame = pd.read_csv("x.csv", float_precision="round_trip")
    assert list(frame)[:2] == ["time [s]", "V(a,b) [V]"]
    np.testing.assert_array_equal(frame, MATRIX)
    np.testing.assert_array_equal(pd.read_feather("x.arrow").astype(float), MATRIX)
    variables = loadmat("x.mat")
    names = ["time", "V_a_b_2", "x1_1", "end_2", "V_a_b", "x_y", "ok"]
    np.testing.assert_array_equal(np.hstack([variables[name] for name in names]), MATRIX)


@pytest.mark.parametrize("delimiter", ",;")
def test_no_name_becomes_a_formula(delimiter):
    record("x.csv")
    with open("x.csv", encoding="utf-8-sig") as file:
        cells = next(csv.reader(file, delimiter=delimiter))
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]


def test_a_journal_is_recovered_in_the_format_of_its_name():
    journal = Journal(Path("x.csv"), durable=False)
    journal.write(to_batch(DATA.time[:10], DATA[:10].columns, arrow_schema(SCHEMA)))
    journal.close(keep=True)
    recover("x.csv")
    assert pd.read_csv("x.csv").shape == (10, 7)


def test_a_matlab_file_that_would_not_load_is_refused(monkeypatch):
    monkeypatch.setattr(writers.MatlabWriter, "MOST_ROWS", 1000)
    with pytest.raises(sf.StreamflowError, match="1,000 rows at most"):
        record("x.mat")
    assert not Path("x.mat").exists()


def test_a_newer_matlab_recording_asks_for_an_upgrade(monkeypatch):
    monkeypatch.setattr(writers, "FORMAT_VERSION", 99)
    record("x.mat")
    with pytest.raises(sf.StreamflowError, match="upgrade"):
        Replay("x.mat")


def test_the_first_version_of_a_matlab_recording_opens():
    assert Replay(ROOT / "tests/stored/v1.mat").read().to_arrow().equals(DATA[6:26].to_arrow(), check_metadata=True)


def test_commands_write_what_the_name_says_or_refuse(cli):
    cli("simulate buck --seconds 1ms --out a.csv")
    cli("convert a.csv --out b.mat")
    assert "Unix time" not in cli("replay b.mat --out c.arrow").out
    assert pa.ipc.open_file("c.arrow").read_all()["v_out"].to_pylist() == list(loadmat("b.mat")["v_out"][:, 0])
    for command in (
        "convert a.csv --out x.xlsx",
        "replay a.csv --out x.csv.gz",
        "simulate buck --out x.png",
        "fit a.csv --circuit buck --out x.csv",
        "train a.csv --inputs duty --target i_l --out x.mat",
        "sweep a.csv --inputs duty --target i_l --out x.mat",
    ):
        assert "cannot be written as" in cli(command, expect=1).err
    assert "folder of Parquet" in cli("replay a.csv --out x.csv --rotate 1", expect=1).err
    assert "are folders" in cli("replay a.csv b.mat --out x.csv", expect=2).err
    with pytest.raises(sf.StreamflowError, match="Record"):
        Parquet("x.csv")
    assert not list(Path().glob("x*"))
    record("d.parquet")
    assert "Unix time of time 0: 1700000000" in cli("convert d.parquet --out d.csv").out


def test_scores_as_csv_keep_text_as_text():
    table = pa.record_batch({"run": ["=cmd()", None], "rrse": [-1.5, 2]})
    writer = writers.CsvWriter(Path("x.csv"), table.schema)
    writer.write(table), writer.close()
    assert Path("x.csv").read_text() == 'run,rrse\n"\'=cmd()",-1.5\n,2\n'


def test_a_channel_called_streamflow_does_not_replace_a_matlab_files_own_facts():
    capture = sf.Block(np.arange(3.0), {"streamflow": np.ones(3)})
    graph = sf.Graph()
    graph.source(Replay(capture)).to(Record("own.mat"))
    graph.run()
    assert Replay("own.mat").read()["streamflow"].tolist() == [1, 1, 1]
