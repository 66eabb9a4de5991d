import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from rigs.support import wait_for
from streamflow.sources import Replay
from streamflow.wire.broker import free_port

pytestmark = pytest.mark.slow

SWEEP = "--inputs duty,v_out --target i_l1 --average 50us --rate 5k --lags 3,10 --regressors 500,5000 --pca 8,none"
STUDY = "compare --data-sets DS1 --runs 2 --seconds 0.2"


def scores(path):
    return pq.read_table(path).drop_columns("microseconds").to_pandas()


def test_compare_runs_the_papers_study_and_then_skips_it(cli):
    assert "DF+PCA" in cli(STUDY).out
    rrse = scores("compare.parquet").groupby("estimator").rrse.agg(["mean", "size"])
    assert rrse["size"].to_dict() == dict.fromkeys(["DF", "DF+PCA", "default", "network", "EKF", "PF"], 2)
    assert rrse["mean"]["default"] < rrse["mean"]["EKF"] < rrse["mean"]["DF"] < 16
    assert rrse["mean"]["PF"] < 8
    assert Path("compare.png").stat().st_size > 10_000
    assert "0 done, 6 skipped" in cli(STUDY).err


def test_compare_takes_captures_and_a_bad_one_fails_alone(cli, trained):
    Path("bad.csv").write_text("nothing")
    options = "--inputs duty,v_out --target i_l1 --average 50us --rate 5k --estimators linear,network"
    assert (
        "failed: bad.csv"
        in cli("compare", trained / "1.parquet", "bad.csv", trained / "2.parquet", options, expect=1).err
    )
    rrse = scores("compare.parquet").pivot(index="run", columns="estimator", values="rrse")
    assert len(rrse) == 2
    assert (rrse.network < rrse.linear).all()


def test_sweep_shows_that_more_lags_and_more_data_help(cli, trained):
    cli("sweep", trained / "1.parquet", SWEEP)
    table = scores("sweep.parquet")
    plain = table[table.pca.isna()].set_index(["lags", "n"]).rrse
    assert len(table) == 6
    assert plain[10, 2100] < min(plain[3, 2100], plain[10, 500])
    assert Path("sweep.png").stat().st_size > 10_000


def test_replay_of_many_reports_the_bad_one_and_redoes_only_what_changed(cli, trained):
    for name in "12":
        shutil.copy(trained / f"{name}.parquet", ".")
    Path("bad.csv").write_text("nothing")
    command = "replay 1.parquet bad.csv 2.parquet --out out --model", trained / "m.model"
    assert "2 done, 0 skipped as finished earlier, 1 failed" in cli(*command, expect=1).err
    assert "0 done, 2 skipped" in cli(*command, expect=1).err
    os.remove("out/1.parquet")
    assert "1 done, 1 skipped" in cli(*command, expect=1).err
    shutil.copy("1.parquet", "2.parquet")
    assert "1 done, 1 skipped" in cli(*command, expect=1).err
    np.testing.assert_array_equal(*(Replay(f"out/{name}.parquet").read()["i_l1_est"] for name in "12"))
    assert "would overwrite" in cli("replay 1.parquet 2.parquet --out .", expect=1).err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_cluster_gives_the_same_results_with_a_worker_killed(cli, trained, tmp_path):
    from distributed import Client

    port, dask = free_port(), [sys.executable, "-m", "dask"]
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    captures = [shutil.copy(trained / f"{1 + k % 2}.parquet", f"c{k}.parquet") for k in range(4)]
    replay = "replay", *captures, "--model", trained / "m.model"
    study = STUDY, "--estimators linear,DF"
    with ExitStack() as stack:

        def start(*arguments):
            process = stack.enter_context(subprocess.Popen([*dask, *arguments, *local], stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        start("scheduler", "--port", str(port))
        workers = [
            start("worker", address, "--nthreads", "1", "--no-nanny", "--local-directory", tmp_path) for _ in "ab"
        ]
        client = stack.enter_context(Client(address, timeout=90, set_as_default=False))
        client.wait_for_workers(2, 90)

        def kill_one_mid_job():
            wait_for(lambda: len(list(Path("far").glob(".c*.tmp"))) == 2 and all(client.processing().values()))
            workers[0].send_signal(signal.SIGKILL)

        killed = stack.enter_context(ThreadPoolExecutor()).submit(kill_one_mid_job)
        cli(*replay, "--out far --speed 0.4 --scheduler", address)
        killed.result()
        assert len(client.nthreads()) == 1
        cli("sweep c0.parquet", SWEEP, "--out far --scheduler", address)
        cli(*study, "--out far --scheduler", address)
    cli(*replay, "--out near")
    cli("sweep c0.parquet", SWEEP, "--out near")
    cli(*study, "--out near")
    for name in captures:
        assert pq.read_table(f"far/{name}").to_pandas().equals(pq.read_table(f"near/{name}").to_pandas())
    for name in ("sweep.parquet", "compare.parquet"):
        assert scores(f"far/{name}").equals(scores(f"near/{name}"))
