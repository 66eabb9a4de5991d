import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from rigs.support import ROOT, shared
from streamflow.learning import Model
from streamflow.sources import Replay

SCOPE = "Scope 3000\nTime;[red]b;a\n(ms);(V);(A)\n0;1,5;\n2;2,5;4\n4;3,5;5\n6;4,5;6\n8;1;1\n20;2;4\n"


def test_inspect_says_what_it_understood(cli):
    Path("scope.csv").write_text(SCOPE)
    facts = json.loads(cli("inspect scope.csv --json --plot scope.png").out)
    assert (facts["samples"], facts["rate"], facts["duration"], facts["gaps"]) == (6, 500, 0.02, 1)
    assert facts["channels"][1] == {"name": "a", "unit": "A", "min": 1, "max": 6, "mean": 4, "missing": 1}
    assert Path("scope.png").exists()
    assert all(text in cli("inspect scope.csv").out for text in ("[red]b", "500 Sa/s", "skipped 1 line"))


def test_convert_keeps_the_order_and_applies_probe_factors(cli):
    Path("scope.csv").write_text(SCOPE)
    cli("convert scope.csv --rename a=i --scale i=10 --offset i=-1 --unit i=mA --out x.parquet")
    assert pq.read_table("x.parquet").slice(1, 1).to_pylist() == [{"time": 0.002, "[red]b": 2.5, "i": 39}]
    assert Replay("x.parquet").schema["i"].unit == "mA"


def test_train_asks_for_a_rate_where_there_is_no_time_base(cli):
    u = np.repeat(np.random.default_rng(0).normal(size=200), 4)
    np.savetxt("x.csv", np.column_stack([u, 2 * u]), delimiter=",", header="u,x", comments="")
    training = "train x.csv --inputs u --target x --lags 2 --method linear --out m"
    assert "--rate" in cli(training, expect=1).err
    assert "799 regressors" in cli(training, "--rate 2k").out
    assert "399 regressors" in cli(training, "--rate 1k --capture-rate 2k").out
    assert Model.load("m").rate == 1000


def test_three_scope_files_become_duty_voltage_and_current(cli):
    files = sorted(shared("measured/switchedsystem/2020_02_13").glob("*.dat"))
    cli(
        "convert",
        *files,
        "--names gate,v_out,i_l --offset i_l=0.33 --gate gate --despike v_out",
        "--average 50us --resample 20k --out x.parquet",
    )
    run = Replay("x.parquet").read()
    time, gate = np.loadtxt(files[0]).T
    before, settled = run[run.time < -1e-3], run[(run.time > 0.04) & (run.time < 0.089)]
    assert not before["duty"].any()
    assert abs(before["i_l"].mean()) < 0.03
    assert settled["duty"].mean() == pytest.approx(np.mean(gate[(time > 0.04) & (time < 0.089)] > 1.65), abs=0.005)
    assert settled["frequency"].mean() == pytest.approx(20e3, rel=0.005)
    assert np.ptp(settled["v_out"]) < 0.7


def test_the_scope_graph(cli, monkeypatch):
    monkeypatch.setenv("SCOPE_FOLDER", str(shared("measured/switchedsystem/2020_02_13")))
    cli("run", ROOT / "graphs" / "scope_to_capture.py")
    run = Replay("scope_to_capture.parquet").read()
    assert (run.schema.names, run.schema.rate) == (("duty", "v_out", "i_l"), 20e3)
    assert run[1000:1900]["duty"].mean() == pytest.approx(0.53, abs=0.02)
    assert run[1000:1900]["v_out"].mean() == pytest.approx(30.3, abs=0.3)
