"""time and memory at ten times the usual size, where in proportion is 10x the time and the same memory"""

import contextlib
import io
import shutil
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamflow as sf
from benchmarks.measure import best_times, peak_megabytes, show
from streamflow.cli import status
from streamflow.workflows import train


def tenfold(what: str, prepare: Callable[[int], Callable[[], Any]], usual: int) -> None:
    small, large = best_times(prepare(usual), prepare(10 * usual), rounds=2)
    show(f"{what}: {10 * usual:,} against {usual:,}", large / small, "x the time", at_most=20)


def write(path: str, rows: int, channels: int) -> None:
    noise = np.random.default_rng(0).normal(size=rows).round(2)
    pq.write_table(pa.table({"time": np.arange(rows) / 1000, **{f"c{i}": noise for i in range(channels)}}), path)


def captures(count: int) -> Callable[[], None]:
    write("one.parquet", 100, 2)
    files = [str(shutil.copy("one.parquet", f"c{i}.parquet")) for i in range(count)]

    def replay() -> None:
        shutil.rmtree("out", ignore_errors=True)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert not status(["replay", *files, "--out", "out"])

    return replay


def inputs(count: int) -> Callable[[], Any]:
    random, rows = np.random.default_rng(0), 10_000
    channels = {f"c{i}": np.convolve(random.normal(size=rows), np.ones(9))[:rows] for i in range(count)}
    data = {"time": np.arange(rows) / 5000, "y": channels["c0"] * channels["c1"], **channels}
    return lambda: train(data, list(channels), "y")


def backlog(blocks: int) -> Callable[[], Any]:
    """One side of a live join sends all that it has before the other begins."""

    class Side(sf.Source):
        live = True

        def __init__(self, name: str, after: "Side | None" = None) -> None:
            self.schema, self._after, self.done = sf.Schema([name], rate=1000), after, False

        def blocks(self) -> Iterator[sf.Block]:
            while self._after and not self._after.done:
                self.stopping.wait(0.001)
            for start in range(0, 1000 * blocks, 1000):
                yield sf.Block(np.arange(start, start + 1000) / 1000, {self.schema.names[0]: np.zeros(1000)})
            self.done = True

    def run() -> None:
        graph, early = sf.Graph(), Side("early")
        graph.source(Side("late", early)).join(graph.source(early))
        graph.run()

    return run


def main() -> None:
    tenfold("replay of many captures", captures, 30)
    tenfold("training, by inputs", inputs, 3)
    tenfold("a join's backlog, in blocks", backlog, 1000)
    for channels in (100, 1000):
        write("wide.parquet", 60_000, channels)
        show(
            f"inspect of 60,000 rows of {channels:,} channels: memory", peak_megabytes("inspect", "wide.parquet"), "MB"
        )
    write("slow.parquet", 5000, 1)
    for ratio in (1000, 10_000):
        command = "convert", "slow.parquet", "--resample", f"{ratio}k", "--out", "fast.parquet"
        show(f"resampling 5,000 rows up by {ratio:,}: memory", peak_megabytes(*command), "MB")
