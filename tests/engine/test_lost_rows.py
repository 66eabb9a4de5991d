"""A filter takes lost rows as it takes rows of NaN, wherever it runs."""

from functools import cache
from tempfile import TemporaryDirectory

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as TheirKf
from hypothesis import given
from hypothesis import strategies as st

import streamflow as sf
from rigs.fitting import DRAWINGS, INPUTS, TRUE, bench, held
from rigs.support import block, collect, tool
from streamflow.circuits import StateSpace
from streamflow.operators import (
    Average,
    CircuitFilter,
    Estimator,
    ExportedC,
    KalmanFilter,
    Map,
    ParticleFilter,
    Resample,
    Smoother,
)
from streamflow.sinks import Collect
from streamflow.sources import Replay
from streamflow.workflows import export, train

MOVING = StateSpace([[1, 0.1], [0, 1]], None, [[1, 0]], states=["p", "v"], measured=["v_out"])
CONSTANT = StateSpace([[1]], None, [[1]], states=["c"], measured=["z"])
DUTY = held(np.random.default_rng(0), 0.3, 0.65, 2500, 60, 150)
LOST = [40, 42, *range(100, 130), 203, 397]


@cache
def service():
    run = bench(TRUE, np.full(1401, 0.5), load=np.repeat([6.0, 3], [1200, 201]))[1000:]
    return block(TRUE.frequency, **{name: run[name] for name in INPUTS})


@cache
def model():
    return train(bench(TRUE, DUTY), INPUTS, "i_l", circuit=DRAWINGS["buck"])


def exported():
    tool("gcc")
    with TemporaryDirectory() as folder:
        export(model(), folder)
        return ExportedC(folder)


def kalman(**settings):
    return KalmanFilter(MOVING, Q=0.01, R=0.1, P0=100, **settings)


FILTERS = {
    "Kalman": kalman,
    "particles": lambda: ParticleFilter(MOVING, Q=0.1, R=10, x0=[11, 0]),
    "smoother": lambda: Smoother(kalman()),
    "lagged smoother": lambda: Smoother(kalman(), lag=10 / TRUE.frequency),
    "circuit": lambda: CircuitFilter(TRUE),
    "model": lambda: Estimator(model()),
    "C": exported,
}


def blanked(data, kept):
    return data.add({name: np.where(kept, x, np.nan) for name, x in data.columns.items()})


def keeping(data, lost):
    return ~np.isin(np.arange(len(data)), lost)


def assert_same(found, wanted):
    np.testing.assert_allclose(found.time, wanted.time, rtol=1e-12)
    for name in wanted.columns:
        np.testing.assert_allclose(found[name] * 1.0, wanted[name] * 1.0, rtol=1e-9, atol=1e-9, err_msg=name)


class Starts(sf.Operator):
    """Flags the first row after each flush."""

    def start(self, schema):
        self.flush()
        return schema.add(sf.Channel("starts", dtype=bool))

    def process(self, rows):
        first, self.fresh = self.fresh, False
        return rows.add(starts=(np.arange(len(rows)) == 0) & first)

    def flush(self):
        self.fresh = True


@pytest.mark.parametrize("name", FILTERS)
def test_lost_rows_are_rows_of_nan_and_still_a_gap(name):
    data, kept = service(), keeping(service(), LOST)
    wanted = FILTERS[name]()(blanked(data, kept))[kept]
    assert_same(FILTERS[name]()(data[kept]), wanted)
    for size in (1, 7, None):
        graph, sink, node = sf.Graph(), Collect(), FILTERS[name]()
        (graph.source(Replay(data[kept], block_size=size)) | node | Starts()).to(sink)
        report = graph.run()
        assert_same(sink.block, wanted)
        assert np.flatnonzero(kept)[sink.block["starts"]].tolist() == [0, 41, 43, 130, 204, 398]
        assert [entry.gaps for entry in report.nodes] == [5] * 4
        assert node.counts["lost rows bridged"] == len(LOST)
        assert not any(count for event, count in node.counts.items() if "missing" in event)
        if name == "model":
            assert node.counts["untrusted"] + node.counts["no estimate"] == np.sum(~wanted["i_l_trusted"])


@given(st.sets(st.integers(1, 58), max_size=14), st.integers(1, 60), st.sampled_from([None, 1, 5, 100]))
def test_the_smoother_across_any_gaps_against_filterpy(lost, size, lag):
    data = block(v_out=np.random.default_rng(0).normal(size=60))
    kept, theirs = keeping(data, list(lost)), TheirKf(2, 1)
    theirs.F, theirs.H, theirs.Q, theirs.R = np.array([[1, 0.1], [0, 1]]), np.eye(2)[:1], 0.01 * np.eye(2), 0.1
    theirs.P *= 100
    x, P, _, _ = theirs.batch_filter([z if keep else None for z, keep in zip(data["v_out"], kept, strict=True)])
    ends = {k: min(k + 1 + (lag or 60), 60) for k in np.flatnonzero(kept)}
    wanted = [theirs.rts_smoother(x[k:end], P[k:end])[0][0, 1, 0] for k, end in ends.items()]
    rows = data[kept]
    blocks = [sf.Block(b.time, b.columns, data.schema) for b in (rows[k : k + size] for k in range(0, len(rows), size))]
    found = collect(lambda g: g.source(blocks) | Smoother(kalman(), lag and lag / 1000))
    np.testing.assert_allclose(found["v_est"], wanted, atol=1e-9)


@pytest.mark.parametrize("name", ["Kalman", "lagged smoother", "circuit", "model"])
@pytest.mark.parametrize(("lost", "restarts"), [(1000, 0), (1001, 1)])
def test_a_gap_of_over_a_thousand_rows_is_a_counted_restart(name, lost, restarts):
    data, node = service(), FILTERS[name]()
    data = sf.Block(data.time + (np.arange(400) >= 300) * lost / TRUE.frequency, data.columns)
    found = node(data)
    assert len(found) == 400
    assert (node.counts["restarts after a long gap"], node.counts["lost rows bridged"]) == (restarts, lost % 1001)
    if restarts:
        assert_same(found, sf.Block.concat([FILTERS[name]()(part) for part in (data[:300], data[300:])]))


def test_a_gap_longer_than_a_block_is_crossed_in_pieces(monkeypatch):
    monkeypatch.setattr("streamflow.engine.lost_rows.block_rows", lambda width: 7)
    data, kept = service(), keeping(service(), LOST)
    assert_same(kalman()(data[kept]), kalman()(blanked(data, kept))[kept])


@pytest.mark.parametrize("make", [lambda: Resample(TRUE.frequency, 2e-5), lambda: Resample(5e4) | Average(6e-5)])
@pytest.mark.parametrize("lost", [[1003], range(1003, 1103)], ids=["no whole row", "ten rows"])
def test_behind_a_resampler_the_rows_that_it_leaves_out_are_nan(make, lost):
    fast = Resample(10 * TRUE.frequency)(service())
    fast = fast[keeping(fast, lost)]
    rows = make()(fast)
    kept = np.isin(np.arange(400), np.round(rows.time * TRUE.frequency))
    whole = block(TRUE.frequency, **{name: np.interp(service().time, rows.time, rows[name]) for name in INPUTS})
    assert_same((make() | CircuitFilter(TRUE))(fast), CircuitFilter(TRUE)(blanked(whole, kept))[kept])


@pytest.mark.parametrize("lost", [[1003], [1000], range(1003, 1103), [500, 503, 2222]])
def test_a_model_takes_no_mean_over_part_of_a_period(lost):
    fast, averaging = Resample(10 * TRUE.frequency)(service()), model()
    averaging = type(averaging)(**vars(averaging) | {"average": 1 / TRUE.frequency, "resampled": True})
    kept = keeping(fast, lost)
    wanted = averaging.predict(blanked(fast, kept))[kept[::10]]
    assert_same(averaging.predict(fast[kept]), wanted)
    graph, sink = sf.Graph(), Collect()
    (graph.source(Replay(fast[kept], block_size=33)) | Estimator(averaging).prepared(fast.schema)).to(sink)
    assert graph.run()["Estimator"].gaps == 1 + np.sum(np.diff(lost) > 10)
    assert_same(sink.block, wanted)


class Marked(sf.Source):
    """It knows of a hole before row 300, which its stamps do not show."""

    def __init__(self, data):
        self.data, self.schema = data, data.schema

    def blocks(self):
        self._after_holes.append(self.data.time[300])
        yield self.data


@pytest.mark.parametrize("name", ["circuit", "model", "C", "Kalman", "lagged smoother"])
@pytest.mark.parametrize("way", ["direct", "resampled", "joined"])
def test_a_gap_of_unknown_length_restarts_a_circuits_filter_only(name, way):
    data, node = service(), FILTERS[name]()

    def build(graph):
        stream = graph.source(Marked(data))
        if way == "joined":
            stream = stream.join(graph.source(Replay(block(TRUE.frequency, other=data.time))))
        return (stream | Resample(TRUE.frequency) if way == "resampled" else stream) | node | Starts()

    found, restarts = collect(build), name in ("circuit", "model", "C")
    parts = (data[:300], data[300:]) if restarts else (data,)
    assert_same(found, sf.Block.concat([FILTERS[name]()(part) for part in parts]))
    assert node.counts["restarts after a gap of unknown length"] == restarts
    assert np.flatnonzero(found["starts"]).tolist() == [0, 300]


def test_with_uneven_stamps_the_smoother_stops_at_a_gap_and_its_filter_goes_on():
    still = StateSpace([[0]], None, [[1]], states=["c"], measured=["z"], continuous=True)
    time = np.cumsum(np.random.default_rng(0).uniform(0.001, 0.02, 50))
    run = Smoother(KalmanFilter(still, Q_density=0, R=1, P0=1e12))(
        {"time": np.r_[time, time + 5], "z": np.repeat([1.0, 3.0], 50)}
    )
    np.testing.assert_allclose(run["c_est"], np.repeat([1.0, 2.0], 50))


def test_a_users_operator_that_takes_nan_is_still_flushed_at_a_gap():
    node = Starts()
    node.lost_rows = "nan"
    assert node(service()[keeping(service(), LOST)])["starts"].sum() == 6
    assert not node.counts


class Copy(sf.SampleOperator):
    reads, writes = ["given"], [sf.Channel("z")]

    def step(self, u, y):
        y[:] = u


@pytest.mark.parametrize("more", [[], [Map]], ids=["compiled", "in blocks"])
@pytest.mark.parametrize("max_gap", [None, 0.1])
@pytest.mark.parametrize("made_in_the_loop", [False, True])
def test_in_a_loop_a_filter_goes_on_unless_what_it_reads_begins_again(more, max_gap, made_in_the_loop):
    z = np.random.default_rng(0).normal(size=100)
    data = block(**{"given" if made_in_the_loop else "z": z})[keeping(z, [50, 51])]
    past, node = sf.Feedback("past", delay=1, initial=-1), KalmanFilter(CONSTANT, Q=0, R=1, P0=1e12)

    def build(graph):
        stream = graph.source(Replay(data, max_gap=max_gap, block_size=9)) | past
        for operator in [*(make() for make in more), *[Copy()] * made_in_the_loop, node]:
            stream |= operator
        return stream.feed(past, "c_est")

    run = collect(build)
    assert run["c_est"][-1] == pytest.approx(run["z"][50 * made_in_the_loop :].mean())
    assert np.flatnonzero(run["past"] == -1).tolist() == [0, 50]
    assert node.counts["lost rows bridged"] == (0 if made_in_the_loop else 2)
