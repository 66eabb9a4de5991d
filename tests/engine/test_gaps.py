"""A hole is a gap wherever it is made, and every block is checked."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamflow as sf
from rigs.support import block, collect
from streamflow.circuits import StateSpace
from streamflow.engine.block import BLOCK_BYTES
from streamflow.engine.timebase import GapFinder
from streamflow.operators import Average, KalmanFilter, Map, Regressor, Resample
from streamflow.sinks import Collect
from streamflow.sources import Replay

KEPT = st.lists(st.booleans(), min_size=40, max_size=40).map(np.array).filter(any)


class Age(sf.Operator):
    """How many samples it has seen since it was last flushed."""

    def start(self, schema):
        self.flush()
        return schema.add("age")

    def process(self, block):
        self.seen += len(block)
        return block.add(age=np.arange(self.seen - len(block), self.seen))

    def flush(self):
        self.seen = 0


def ages(kept):
    found, age = [], 0
    for keep in kept:
        found += [age] * int(keep)
        age = age + 1 if keep else 0
    return found


@pytest.mark.parametrize("jitter", [0, 0.3])
@given(KEPT, st.integers(1, 40))
def test_rows_that_an_operator_drops_are_a_gap(jitter, kept, size):
    data = {"time": np.arange(40) + np.random.default_rng(0).uniform(0, jitter, 40), "ok": kept}
    graph, sink = sf.Graph(), Collect()
    (graph.source(Replay(data, block_size=size)) | (lambda b: b[b["ok"]]) | Age()).to(sink)
    report = graph.run()
    assert sink.block["age"].tolist() == ages(kept)
    assert report["Age"].gaps == ages(kept).count(0) - 1


@given(KEPT)
def test_so_they_are_with_no_graph(kept):
    data, chain = block(ok=kept), Map() | (lambda b: b[b["ok"]]) | Age()
    chain.start(data.schema)
    for found in (chain.process(data), chain(data), Age()(data[kept])):
        assert found["age"].tolist() == ages(kept)


def test_an_operator_that_holds_uneven_rows_back_makes_no_gap():
    time = np.cumsum(np.random.default_rng(0).uniform(1, 2, 100))
    found = collect(lambda g: g.source(Replay({"time": time, "x": time}, block_size=3)) | Average(9) | Age())
    assert found["age"].tolist() == list(range(100))


@pytest.mark.parametrize(("step", "gaps"), [(1.4, 0), (1.6, 1), (2, 1)])
def test_one_lost_row_is_a_gap_and_jitter_is_not(step, gaps):
    graph = sf.Graph()
    graph.source([sf.Block([0, 1, 1 + step, 2 + step], {}, sf.Schema([], rate=1))])
    assert graph.run().gaps == gaps


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (lambda b: sf.Block(b.time - 9, b.columns), "time runs backwards"),
        (lambda b: sf.Block(b.time * np.nan, b.columns), "a time stamp is NaN"),
        (lambda b: dict(b.columns), "gave a dict"),
        (lambda b: b.add(y=b["x"]), "declared the channels"),
        (lambda b: b.add(x=b["x"] > 0), "declared Channel"),
        (lambda b: b.add(x=np.zeros((len(b), 2))), "declared Channel"),
    ],
)
@pytest.mark.parametrize("where", ["source", "operator"])
def test_a_late_block_is_checked_like_the_first(later, cause, where):
    given = [block(start=start, x=np.ones(10)) for start in range(0, 50, 10)]

    class Wrong(sf.Operator if where == "operator" else sf.Source):
        schema = given[0].schema

        def process(self, item):
            return later(item) if item.time[0] > 0.025 else item

        def blocks(self):
            return map(self.process, given)

    graph = sf.Graph()
    graph.source(given) | Wrong() if where == "operator" else graph.source(Wrong())
    with pytest.raises(sf.RunError, match=f"^Wrong: {cause}"):
        graph.run()


def test_a_source_cannot_change_a_unit():
    graph = sf.Graph()
    graph.source([sf.Block([k], {"v": [1]}, sf.Schema([sf.Channel("v", u)])) for k, u in enumerate(["V", "mV"])])
    with pytest.raises(sf.RunError, match="v changes from V to mV"):
        graph.run()


TIME = np.delete(np.arange(400), [*range(5, 400, 10), 106, 107]) / 100


def with_lost_rows(operator, size):
    return collect(lambda g: g.source(Replay({"time": TIME, "z": 2 * TIME}, max_gap=0.1, block_size=size)) | operator)


@pytest.mark.parametrize("size", [1, 5, None])
def test_rows_that_max_gap_forgives_are_never_taken_for_neighbours(size):
    ramp = StateSpace([[0, 1], [0, 0]], None, [[1, 0]], states=["p", "v"], measured=["z"], continuous=True)
    filtered = with_lost_rows(KalmanFilter(ramp, Q=1e-8, R=1e-4), size)
    np.testing.assert_array_equal(filtered.time, TIME)
    np.testing.assert_allclose(filtered["v_est"][100:], 2, atol=1e-3)
    np.testing.assert_allclose(with_lost_rows(Average(0.07), size)["z"], 2 * TIME, atol=1e-12)
    np.testing.assert_allclose(with_lost_rows(Resample(20, 0.07), size)["z"], np.arange(80) / 10, atol=1e-12)
    steps = -np.diff(with_lost_rows(Regressor(["z"], 2), size)["regressor"])[:, 0]
    np.testing.assert_allclose(steps, np.where(np.diff(TIME, prepend=-1) < 0.015, 0.02, np.nan))


def test_a_loop_restarts_at_such_rows():
    class Through(sf.SampleOperator):
        def step(self, u, y): ...

    def build(graph):
        past = sf.Feedback("past", delay=1, initial=-1)
        return (graph.source(Replay({"time": TIME, "z": TIME}, max_gap=0.1)) | past | Through()).feed(past, "z")

    np.testing.assert_allclose(collect(build)["past"], np.where(np.diff(TIME, prepend=-1) < 0.015, TIME - 0.01, -1))


@pytest.mark.parametrize(
    ("make", "jitter", "rows"),
    [
        (lambda: Resample(1e6), 0, 4_999_001),
        (lambda: Resample(1e6), 1e-4, None),
        (lambda: Regressor(["x"], 999), 0, 5000),
    ],
)
def test_an_operator_that_multiplies_its_input_still_gives_small_blocks(make, jitter, rows):
    time, sizes = np.arange(5000) / 1000 + np.random.default_rng(0).uniform(0, jitter, 5000), []
    graph = sf.Graph()
    (
        graph.source(Replay({"time": time, "x": time}))
        | make()
        | (lambda b: sizes.append((len(b), b.schema.row_size)) or b)
    )
    graph.run()
    assert max(8 * size * width for size, width in sizes) < 1.01 * BLOCK_BYTES
    assert sum(size for size, _ in sizes) == (rows or pytest.approx(1e6 * np.ptp(time), abs=1))


def test_a_quick_operator_that_passes_single_samples_on_keeps_its_clock_and_its_units(monkeypatch):
    monkeypatch.setattr("streamflow.engine.stages.QUICK", np.inf)
    units = set()

    class Passes(sf.Operator):
        def __init__(self, unit):
            self.unit = unit

        def start(self, schema):
            return schema.with_channels([sf.Channel("x", self.unit)]) if self.unit else schema

        def process(self, rows):
            return rows if rows["x"][0] < 20 else sf.Block(rows.time.copy(), rows.columns)

    class Looks(sf.Operator):
        def process(self, rows):
            units.add(rows.schema["x"].unit)
            return rows

    graph = sf.Graph()
    (graph.source(Replay(block(x=np.arange(30)), block_size=1)) | Passes("") | Passes("V") | Looks()).to(len)
    assert ({node.gaps for node in graph.run().nodes}, units) == ({0}, {"V"})


def test_a_hole_that_a_source_reports_is_a_gap_though_the_stamps_go_on():
    class Holed(sf.Source):
        schema = block(x=np.arange(9)).schema

        def blocks(self):
            self._after_holes.append(0.006)
            yield from (block(start=k, x=np.arange(3)) for k in (0, 3, 6))

    assert collect(lambda graph: graph.source(Holed()) | Age())["age"].tolist() == [0, 1, 2, 3, 4, 5, 0, 1, 2]


def test_the_error_tells_two_unix_stamps_apart():
    with pytest.raises(sf.StreamflowError, match=r"1700000000\.001 s follows 1700000000\.002 s"):
        GapFinder(sf.Schema([sf.Channel("x")])).find(1.7e9 + np.array([0, 0.002, 0.001]))
