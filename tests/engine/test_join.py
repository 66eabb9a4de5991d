import threading
import time
from dataclasses import replace

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block, collect
from streamflow.engine import join
from streamflow.engine.report import NodeReport
from streamflow.engine.stages import Collector
from streamflow.operators import Average
from streamflow.sinks import Collect, Parquet
from streamflow.sources import Replay, Signals


def joined(left, right, **settings):
    return collect(
        lambda g: g.source(Replay(left, block_size=3)).join(g.source(Replay(right, block_size=2)), **settings)
    )


class Bench(sf.Source):
    """Gives its Unix time as its value. It begins at `begins`, and after `blocks` is silent until `until` is set."""

    live = True

    def __init__(self, name, blocks, begins=None, until=None):
        self.schema, self.count, self.begins, self.until = sf.Schema([name], rate=100), blocks, begins, until

    def blocks(self):
        self.schema = replace(self.schema, origin=self.begins)
        for k in range(0, 10 * self.count, 10):
            yield block(100, k, **{self.schema.names[0]: (self.begins or 0) + np.arange(k, k + 10) / 100})
        assert self.until is None or self.until.wait(60)


def test_nothing_is_interpolated_across_a_gap():
    run = joined(block(2, a=np.zeros(16)), {"time": [0.0, 1, 2, 3, 6, 7, 8], "b": [0, 1, 2, 3, 6, 7, 8]})
    np.testing.assert_array_equal(run["b"], np.where((run.time > 3) & (run.time < 6), np.nan, run.time))


def test_hold_keeps_a_value_for_one_step():
    run = joined(block(4, a=np.zeros(32)), {"time": [1.0, 2, 3, 5, 6], "b": [1, 2, 3, 5, 6]}, how="hold")
    np.testing.assert_array_equal(run["b"], np.repeat([np.nan, 1, 2, 3, np.nan, 5, 6, np.nan], 4))


def test_a_flag_between_two_samples_needs_both():
    run = joined(block(2, a=np.zeros(7)), block(1, ok=[True, True, False, True]))
    assert run["ok"].tolist() == [True, True, True, False, False, False, True]


def test_recordings_are_aligned_by_their_origins():
    left, right = (
        sf.Block(np.arange(9), {name: origin + np.arange(9)}, sf.Schema([name], 1, origin))
        for name, origin in (("a", 1000), ("b", 1003))
    )
    np.testing.assert_array_equal(joined(left, right)["b"], [np.nan] * 3 + list(range(1003, 1009)))


def test_live_sources_are_aligned_by_the_origins_of_each_run():
    graph, a, b, sink = sf.Graph(), Bench("a", 30), Bench("b", 40), Collect()
    graph.source(a).join(graph.source(b)).to(sink, Parquet("x.parquet"))
    for a.begins, b.begins in ((1.7e9, 1.7e9 + 1.5), (1.8e9, 1.8e9 - 0.5)):
        graph.run()
        run = sink.block
        np.testing.assert_allclose(run["b"], np.where(run["a"] < b.begins, np.nan, run["a"]), rtol=0, atol=1e-5)
        assert Replay("x.parquet").schema.origin == a.begins


def test_a_recording_played_beside_a_bench_starts_with_it():
    old = sf.Block(np.arange(50) / 100, {"b": np.arange(50)}, sf.Schema(["b"], 100, 1.1e9))
    assert collect(lambda g: g.source(Bench("a", 5, 1.7e9)).join(g.source(Replay(old))))["b"].tolist() == [*range(50)]


def test_an_origin_is_found_where_the_source_states_none():
    before = time.time()
    assert before - 0.1 < collect(lambda g: g.source(Bench("a", 1)).to(Parquet("x.parquet"))).time[0] + (
        origin := Replay("x.parquet").schema.origin
    )
    assert origin < time.time()
    collect(lambda g: g.source([{"time": 1.7e9 + np.arange(9), "x": np.zeros(9)}]).to(Parquet("x.parquet")))
    assert Replay("x.parquet").schema.origin == 0


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize("limit", ["time", "bytes"])
def test_a_join_goes_on_with_nan_when_the_other_side_falls_silent(live, limit, caplog, monkeypatch):
    graph, sink, through = sf.Graph(), Collect(), threading.Event()
    left = Bench("a", 500, until=through) if live else Signals(rate=100, seconds=50, a=1)
    if limit == "bytes":
        monkeypatch.setattr(join, "MOST_BYTES", 10_000)
    # The other side's one block may come late and revive it, with too little left to reach the limit in bytes again.
    right, heard = graph.source(Bench("b", 1, until=through)), threading.Event()
    right.to(lambda _: heard.set())
    if live:  # a live stream that then pauses would wait for ever, so this one begins after that block
        left.blocks = lambda blocks=left.blocks: blocks() if heard.wait(60) else iter(())
    stream = graph.source(left).join(right, wait=0.5 if limit == "time" else 20)
    stream.to(sink, lambda b: b.time[-1] > 49.9 and through.set())
    report = graph.run()
    assert len(sink.block) == 5000
    assert report["Join"].counts["unmatched samples"] == np.isnan(sink.block["b"]).sum() >= 4990
    assert ("has sent nothing" if limit == "time" else "samples behind") in caplog.text
    assert "going on with NaN" in caplog.text


def test_sides_that_pause_together_lose_nothing():
    class Bursts(Bench):
        def blocks(self):
            for item in super().blocks():
                yield item
                time.sleep(0.3)

    def build(graph):
        raw = graph.source(Bursts("a", 3))
        return raw.join(raw | Average(0.03), suffix="_mean", wait=0.1)

    assert np.isfinite(collect(build)["a_mean"]).all()


def test_samples_that_wait_in_a_failed_join_are_counted(monkeypatch):
    monkeypatch.setattr(join, "MOST_BYTES", 100_000)
    graph = sf.Graph()
    raw = graph.source(Signals(rate=100, seconds=500, a=1))
    raw.join(raw | (lambda b: b[b.time < 1]), suffix="2")
    with pytest.raises(sf.RunError, match="ahead of the other") as error:
        graph.run()
    report = error.value.report
    assert report["Join"].samples_out + report["Join"].dropped == report.samples > 100


def test_the_other_side_is_not_kept_without_limit_while_a_live_stream_is_silent(monkeypatch):
    monkeypatch.setattr(join, "MOST_BYTES", 1600)
    node = join.Join(sf.Schema(["a"], 100), sf.Schema(["b"], 100), None, "", "linear")
    stage, output = join.JoinStage(NodeReport("Join"), node, live=(True, True)), Collector()
    stage.connect(output)
    for k in range(0, 1000, 10):
        stage.right.push(block(100, k, b=np.ones(10)))
    for k in 0, 990:
        stage.left.push(block(100, k, a=np.ones(10)))
    np.testing.assert_array_equal(sf.Block.concat(output.take())["b"], np.repeat([np.nan, 1], 10))
    assert node.counts["unmatched samples"] == 10
