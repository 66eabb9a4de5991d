import asyncio
import itertools
import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamflow as sf
from rigs.support import block, collect
from streamflow.operators import Average, Map, Regressor, Resample, Scale, Select
from streamflow.sinks import Collect, Parquet
from streamflow.sources import Replay, Signals


class Ramp(sf.Source):
    schema = sf.Schema(["x"], rate=1000)

    def __init__(self, blocks=10, live=False):
        self.count, self.live = blocks, live

    def blocks(self):
        for start in itertools.islice(itertools.count(0, 100), self.count):
            yield block(start=start, x=np.arange(start, start + 100))


class Recorder(sf.Sink):
    def __init__(self, fail_in=None, pause=0.0):
        self.events, self.rows, self.fail_in, self.pause = [], 0, fail_in, pause

    def _did(self, event):
        self.events.append(event)
        if event == self.fail_in:
            raise OSError(f"no {event}")

    def open(self, context):
        self._did("open")

    def write(self, block):
        self._did("write")
        time.sleep(self.pause)
        self.rows += len(block)

    def close(self):
        self._did("close")

    def abort(self):
        self._did("abort")


def test_fan_out_and_the_report():
    graph, plain, doubled = sf.Graph(), Collect(), Collect()
    stream = graph.source(Ramp()).to(plain)
    (stream | Scale("x", 2) | Resample(100)).to(doubled)
    report = graph.run()
    assert plain.block["x"].tolist() == list(range(1000))
    assert doubled.block["x"].tolist() == list(range(0, 2000, 20))
    assert (report.samples, report["Resample"].samples_in, report["Collect#2"].samples_out) == (1000, 1000, 100)
    assert "Resample" in str(report)


def test_functions_serve_as_source_operator_and_sink():
    def source():
        yield {"time": [0.0, 1.0, 2.0], "x": [1, 2, 3]}

    graph, seen = sf.Graph(), []
    (graph.source(source) | (lambda b: {"y": b["x"] ** 2})).to(lambda b: seen.extend(b["y"]))
    graph.run()
    graph.run()
    assert seen == [1, 4, 9, 1, 4, 9]


def test_async_nodes_and_both_ways_to_run_inside_a_loop():
    class Ticks(sf.Source):
        schema = Ramp.schema

        async def blocks(self):
            for item in Ramp(3).blocks():
                await asyncio.sleep(0)
                yield item

    rows = []

    async def sink(item):
        await asyncio.sleep(0)
        rows.extend(item["x"])

    async def main():
        graph = sf.Graph()
        graph.source(Ticks()).to(sink)
        await graph.run_async()
        graph.run()

    asyncio.run(main())
    assert rows == 2 * list(range(300))


def test_a_long_operator_does_not_starve_the_loop():
    answered = threading.Event()

    def waits_for_the_loop(item):
        assert not len(item) or answered.wait(30)
        return item

    async def main():
        graph = sf.Graph()
        graph.source(Ramp(1)) | waits_for_the_loop
        asyncio.get_running_loop().call_later(0.2, answered.set)
        return await graph.run_async()

    assert asyncio.run(main())["waits_for_the_loop"].samples_out == 100


def test_mistakes_surface_as_the_graph_is_built():
    stream = sf.Graph().source(Ramp())
    with pytest.raises(sf.StreamflowError, match="Select: no channel 'xx'; did you mean 'x'"):
        stream | Select("xx")
    with pytest.raises(sf.StreamflowError, match="is a class"):
        stream | Average
    with pytest.raises(sf.StreamflowError, match="not an operator"):
        stream | Collect()
    average = Average(0.01)
    with pytest.raises(sf.StreamflowError, match="already"):
        stream | average | average


def test_a_gap_restarts_windows_and_is_counted():
    time = np.r_[0:10, 20:30] / 1000
    graph, sink = sf.Graph(), Collect()
    (graph.source(Replay({"time": time, "x": time > 0.015})) | Scale("x") | Average(0.005) | Regressor(["x"], 2)).to(
        sink
    )
    assert graph.run().gaps == 1
    assert sink.block["x"].tolist() == [0] * 10 + [1] * 10
    assert np.flatnonzero(np.isnan(sink.block["regressor"][:, 1])).tolist() == [0, 10]


def test_time_that_runs_backwards_names_the_source():
    graph = sf.Graph()
    graph.source([block(x=[1, 2, 3]), block(x=[1, 2, 3])])
    with pytest.raises(sf.RunError, match="Source: time runs backwards"):
        graph.run()


@given(st.sampled_from([300.0, 1000.0, 2500.0]), st.integers(1, 60), st.integers(1, 60))
def test_a_join_interpolates_like_numpy_in_any_chunking(rate, left_size, right_size):
    left, right = block(a=np.arange(100)), block(rate, start=3, b=np.random.default_rng(0).normal(size=100))
    joined = collect(
        lambda g: g.source(Replay(left, block_size=left_size)).join(g.source(Replay(right, block_size=right_size)))
    )
    np.testing.assert_allclose(joined["b"], np.interp(left.time, right.time, right["b"], np.nan, np.nan), atol=1e-9)


def test_a_join_realigns_branches_of_different_lookahead():
    def build(graph):
        raw = graph.source(Ramp())
        return raw.join(raw | Average(0.021), suffix="_mean")

    joined = collect(build)
    np.testing.assert_allclose(joined["x_mean"], joined["x"])


@pytest.mark.parametrize("step", ["write", "close"])
def test_a_failing_sink_leaves_the_others_whole(step):
    graph, bad, good = sf.Graph(), Recorder(fail_in=step), Recorder()
    graph.source(Ramp(50)).to(bad, good)
    with pytest.raises(sf.RunError, match=f"Recorder: no {step}"):
        graph.run()
    assert (good.rows, good.events[-1]) == (5000, "close")


def test_a_failing_operator_is_named_and_the_sinks_are_aborted():
    graph, sink = sf.Graph(), Recorder()
    (graph.source(Ramp(None)) | Map(y=lambda b: 1 / int(not len(b) or b.time[0] < 0.3))).to(sink)
    with pytest.raises(sf.RunError, match="Map: ZeroDivisionError"):
        graph.run()
    assert (sink.rows, sink.events[-1]) == (300, "abort")


@pytest.mark.parametrize(
    ("overflow", "live", "drops"),
    [("block", True, False), ("drop_oldest", False, True), ("auto", False, False), ("auto", True, True)],
)
def test_overflow_follows_the_sinks_policy_and_is_counted(overflow, live, drops):
    class Stalled(Recorder):
        def write(self, block):
            if not self.rows:
                passed.wait(30 if drops else 0.2)
            self.rows += len(block)

    graph, sink, passed = sf.Graph(), Stalled(), threading.Event()
    sink.overflow, sink.capacity = overflow, 300
    graph.source(Signals(rate=1000, seconds=50, x=1) if not live else Trickle()).to(
        sink, lambda b: b.time[-1] > 49.9 and passed.set()
    )
    report = graph.run()
    assert (report.dropped > 0) == drops
    assert sink.rows + report.dropped == 50_000


class Trickle(Ramp):
    def __init__(self):
        super().__init__(500, live=True)

    def blocks(self):
        for item in super().blocks():
            time.sleep(1e-4)
            yield item


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_flushes_operators_and_closes_sinks(number):
    graph, sent = sf.Graph(), []
    (graph.source(Ramp(None, live=True)) | Average(0.05)).to(
        Parquet("x.parquet"), lambda b: sent or (sent.append(1), os.kill(os.getpid(), number))
    )
    report = graph.run()
    assert report.interrupted
    assert len(Replay("x.parquet").read()) == report.samples > 0


def test_cancelling_run_async_still_closes_the_sinks():
    graph, sink = sf.Graph(), Recorder()
    graph.source(Signals(rate=1000, seconds=600, speed=1, x=1)).to(sink)
    with pytest.raises(TimeoutError):
        asyncio.run(asyncio.wait_for(graph.run_async(), 0.3))
    assert sink.events[-1] == "close"


def test_an_output_cannot_replace_an_input(tmp_path):
    collect(lambda graph: graph.source(Ramp()).to(Parquet("x.parquet")))
    (tmp_path / "link.parquet").symlink_to("x.parquet")
    with pytest.raises(sf.StreamflowError, match="would overwrite"):
        sf.Graph().source(Replay("x.parquet")).to(Parquet("link.parquet"))
