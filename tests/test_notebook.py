"""What is typed in a notebook: reading, frames, plots, predictions and displays."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import polars as pl
import pytest

import streamflow as sf
from rigs.support import block, collect
from streamflow.learning import Model
from streamflow.operators import Average, Pid, Scale
from streamflow.sinks import Collect
from streamflow.sources import Replay, Signals
from streamflow.workflows import fit, train

ODD = "<b>x</b> & $y$"
U = np.repeat(np.random.default_rng(0).normal(size=200), 4)
SECONDS = np.arange(800) / 100
INDEXES = {
    "dates": pd.date_range("2025-01-01", periods=800, freq="10ms"),
    "named dates": pd.date_range("2025-01-01", periods=800, freq="10ms", tz="Europe/Rome", name="stamp"),
    "durations": pd.to_timedelta(np.arange(800) * 10, "ms"),
    "seconds": pd.Index(SECONDS),
    "named seconds": pd.Index(SECONDS, name="Time"),
}


def cells(item):
    page = ElementTree.fromstring(f"<p>{item._repr_html_()}</p>")
    return [[cell.text or "" for cell in row] for row in page.iter("tr")]


@pytest.fixture(scope="module")
def model():
    return train(block(100, u=U, **{ODD: 2 * U}), ["u"], ODD, lags=2, method="linear")


def test_read_takes_replays_options_and_tells_its_notes(caplog):
    Path("x.csv").write_text("Scope 1\nTime (ms),a (V)\n0,1\n1,2\n2,3\n")
    assert sf.read(Path("x.csv"), start=1e-3, scale={"a": 2})["a"].tolist() == [4, 6]
    assert "skipped 1 line" in caplog.text


@pytest.mark.parametrize("index", INDEXES)
def test_a_frame_with_a_time_index_works_everywhere(index, model):
    frame = pd.DataFrame({"u": U}, index=INDEXES[index])
    for found in (
        Scale("u")(frame),
        Scale("u")(frame["u"]),
        sf.read(frame),
        collect(lambda graph: graph.source(frame)),
        model.predict(frame),
    ):
        np.testing.assert_allclose([found.time, found["u"]], [SECONDS, U], atol=1e-12)
        assert (found.schema.origin is not None) == ("dates" in index)


def test_other_frames():
    assert Scale("u")(pl.DataFrame({"at": INDEXES["dates"].to_numpy(), "u": U})).schema.rate == 100
    thinned = pd.DataFrame({"time": SECONDS, "u": U})[U > 0]
    assert Scale("u")(thinned).schema.names == ("u",)
    assert Replay(pd.DataFrame({"u": U}, pd.Index(10 * np.arange(800), name="time_ms"))).schema.rate == 100


def test_to_pandas_and_back():
    channels = [sf.Channel("v", "V"), sf.Channel("p", "A", 2), sf.Channel("ok", dtype=bool)]
    data = sf.Block(SECONDS, {"v": U, "p": np.column_stack([U, -U]), "ok": U > 0}, sf.Schema(channels, 100, 1.7e9))
    frame = data.to_pandas()
    assert frame.loc[0.04].tolist() == [U[4], U[4], -U[4], U[4] > 0]
    frame.iloc[0, 0] = 7  # it is the user's own copy
    for back in (sf.read(frame), Average(0.001)(frame)):
        assert [c.label for c in back.schema.channels] == ["v [V]", "p_0 [A]", "p_1 [A]", "ok"]
        assert (back.schema.rate, back.schema.origin, back["v"][0], data["v"][0]) == (100, 1.7e9, 7, U[0])


def test_predict_is_replay(cli):
    cli("simulate buck --seconds 30ms --rate 200k --out a.parquet")
    cli("train a.parquet --inputs duty,v_out --target i_l --average 50us --rate 20k --lags 3 --method linear --out m")
    cli("replay a.parquet --model m --out b.parquet")
    model, replayed = Model.load("m"), sf.read("b.parquet")
    np.testing.assert_array_equal(model.predict("a.parquet")["i_l_est"], replayed["i_l_est"])
    assert "i_l_est_recorded" in model.predict(replayed)
    assert ["L"] in [row[:1] for row in cells(fit("a.parquet", "buck", fix=["RL", "RC"]))]


def test_a_block_plots_itself():
    data = block(u=U, w=-U)
    drawn = data.plot([["u", "w"]], title="two")
    np.testing.assert_array_equal(drawn.axes[0].lines[1].get_ydata(), -U)
    assert drawn._repr_png_()[:4] == b"\x89PNG"
    data.plot(path="x.svg"), data.plot(path="x.html")
    assert sorted(path.name for path in Path().iterdir()) == ["x.html", "x.svg"]
    with pytest.raises(sf.StreamflowError, match="no samples"):
        data[:0].plot()


def test_blocks_models_and_reports_are_tables_and_names_stay_text(model):
    rows = cells(block(100, **{ODD: np.arange(800.0), "ok": U > 9}))
    assert (rows[0], rows[2], rows[-1], len(rows)) == (
        ["time [s]", ODD, "ok"],
        ["0.01", "1", "False"],
        ["7.99", "799", "False"],
        12,
    )
    assert ["targets", ODD] in cells(model)
    assert [ODD, "this model", "0.0"] in [row[:3] for row in cells(model.report)]
    graph = sf.Graph()
    graph.source(block(u=U)).to(Collect())
    assert cells(graph.run())[2][:2] == ["Collect", "800"]


def test_a_graph_draws_every_node_apart_and_its_loop():
    graph, edge, named = sf.Graph(), sf.Feedback("v_out", delay=1, initial=0), Collect()
    named.name = ODD
    loop = (graph.source(Signals(rate=10, seconds=1, v_ref=1)) | edge | Pid((1, 0, 0))).feed(edge, "command")
    loop.to(named, Collect()).join(graph.source(Signals(rate=10, seconds=1, w=1))).to(Collect())
    drawing = list(ElementTree.fromstring(graph._repr_svg_()))
    labels = [shape for shape in drawing if shape.tag.endswith("text")]
    assert [label.text for label in labels][:4] == ["Signals", "Feedback(v_out)", "Pid", ODD]
    assert len({(label.get("x"), label.get("y")) for label in labels}) == 8
    assert [bool(shape.get("stroke-dasharray")) for shape in drawing if shape.tag.endswith("path")] == [False] * 7 + [
        True
    ]
