"""starting up, a whole replay against only reading its file, and a 1 GB CSV against pyarrow's own conversion"""

import contextlib
import io
import os
import subprocess
import sys
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks.measure import best_times, faster, peak_megabytes, show, the_time
from streamflow.cli import status


def command(text: str) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        assert status(text.split()) == 0


def only_read(path: str) -> None:
    with pq.ParquetFile(path, pre_buffer=False) as file:
        for group in range(file.num_row_groups):
            file.read_row_group(group)


def replay() -> None:
    for seconds in (2, 20):
        command(f"simulate sepic --seconds {seconds} --seed {seconds} --out {seconds}.parquet")
    command("train 2.parquet --inputs duty,v_out,v_in --target i_l1 --average 50us --rate 5k --out m")
    job = "replay {}.parquet --model m --out estimates.parquet"
    ours, streamed, whole = best_times(
        lambda: command(job.format(20)), lambda: only_read("20.parquet"), lambda: pq.read_table("20.parquet")
    )
    faster("20 s at 1 MSa/s to estimates in Parquet, against real time", ours, 20)
    the_time("against pyarrow reading the file a row group at a time", ours, streamed, at_most=2)
    the_time("against pyarrow reading it whole", ours, whole, at_most=2)
    short, long = (peak_megabytes(*job.format(seconds).split()) for seconds in (2, 20))
    show("peak memory of a 2 s replay", short, "MB")
    show("peak memory at ten times the length, against that", long / short, "x", at_most=1.25)
    os.remove("20.parquet")


def arrow_convert() -> None:
    with (
        csv.open_csv("big.csv") as reader,
        pq.ParquetWriter("theirs.parquet", reader.schema, use_dictionary=False) as writer,
    ):
        for batch in reader:
            writer.write_batch(batch)


def large_csv() -> None:
    random, rows = np.random.default_rng(0), 1_000_000
    with open("big.csv", "wb") as file:
        for start in range(0, 1000 * rows, rows):
            values = {f"CH{i}": random.normal(size=rows).round(5) for i in range(1, 5)}
            csv.write_csv(
                pa.table({"time": np.arange(start, start + rows) / 1e6, **values}),
                file,
                csv.WriteOptions(include_header=not start),
            )
            if file.tell() > 1e9:
                break
    ours, theirs = best_times(lambda: command("convert big.csv --out ours.parquet"), arrow_convert, rounds=2)
    assert pq.read_metadata("ours.parquet").num_rows == pq.read_metadata("theirs.parquet").num_rows
    the_time("converting a 1 GB CSV, against pyarrow's reader and writer", ours, theirs, at_most=2)
    show("its peak memory", peak_megabytes("convert", "big.csv", "--out", "ours.parquet"), "MB", at_most=500)


def start_up() -> None:
    """Both keep their bytecode, as installed packages do."""
    command("simulate buck --seconds 1ms --out small.csv")
    command("simulate buck --seconds 1ms --out small.parquet")
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": os.path.abspath("bytecode")}
    programs = [
        ["-c", "import pyarrow, numpy"],
        *(["-m", "streamflow", "inspect", f"small.{x}"] for x in ("csv", "parquet")),
    ]
    run = partial(subprocess.run, env=environment, check=True, capture_output=True)
    peer, *ours = best_times(*(partial(run, [sys.executable, *program]) for program in programs), rounds=15)
    for kind, seconds in zip(("CSV", "Parquet"), ours, strict=True):
        the_time(f"`inspect` on a small {kind} file, against importing pyarrow and numpy", seconds, peer, at_most=2)


def main() -> None:
    start_up()
    replay()
    large_csv()
