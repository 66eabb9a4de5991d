from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block, collect
from streamflow.operators import Map
from streamflow.sinks import Plot
from streamflow.sinks.panels import MinMax, arrange
from streamflow.sources import Signals

ODD = "_<img src=x onerror=alert(1)> $$\\bad{ & $$"


def estimates(graph, seconds=1, speed=None):
    wave = {"i": lambda t: np.sin(20 * t), ODD: lambda t: np.cos(9 * t)}
    return graph.source(Signals(rate=5000, seconds=seconds, speed=speed, units={"i": "A"}, **wave)) | Map(
        i_est=lambda b: 0.9 * b["i"],
        i_lower=lambda b: b["i"] - 0.3,
        i_upper=lambda b: b["i"] + 0.2,
        i_trusted=lambda b: b.time % 0.5 < 0.4,
    )


def test_a_plot_is_labelled_with_units_and_names_stay_text():
    collect(lambda graph: estimates(graph).to(Plot("x.svg", title="$5 & up$"), Plot("x.png"), Plot("x.pdf")))
    texts = {element.text for element in ElementTree.parse("x.svg").iter("{http://www.w3.org/2000/svg}text")}
    assert {"i [A]", "i_est", "bounds", "untrusted", "time [s]", ODD, "$5 & up$"} <= texts
    assert (Path("x.png").read_bytes()[:4], Path("x.pdf").read_bytes()[:4]) == (b"\x89PNG", b"%PDF")


def test_a_long_run_takes_bounded_memory_and_loses_no_spike():
    envelope = MinMax(arrange(sf.Schema(["x"]), None), 1.5e-3, 500)
    for start in range(0, 2_000_000, 10_000):
        envelope.add(block(start=start, x=np.arange(start, start + 10_000) == 777_777))
        assert len(envelope.time) <= 1000
    time, x = envelope.line("x")
    assert time[x == 1] == pytest.approx([777.777], abs=6)


def test_a_kalman_estimate_is_shaded_to_two_standard_deviations():
    data = block(x_est=[1, 2], x_std=[0.5, 0.25])
    (panel,) = arrange(data.schema, None)
    envelope = MinMax([panel], 1, 10)
    envelope.add(data)
    np.testing.assert_array_equal(envelope.band(*panel.band)[1:], [[0, 1.5], [2, 2.5]])


def test_a_wrong_ending_or_channel_is_refused_at_once():
    with pytest.raises(sf.StreamflowError, match=".png, .svg, .pdf"):
        Plot("x.bmp")
    with pytest.raises(sf.StreamflowError, match="no channel 'j'"):
        estimates(sf.Graph()).to(Plot("x.png", ["j"]))


def test_a_signal_has_one_colour_and_no_two_share_one():
    schema = sf.Schema(["a", "b", "x", "x_est", "y", "y_est"])
    lines = [
        line
        for panel in arrange(schema, [["a", "b"], ["b", "a"], ["x", "y"]], {"B": "#000080"})
        for line in panel.lines
    ]
    assert len(set(lines)) == len({colour for _, colour in lines}) == 6
    assert ("b", "#000080") in lines
    with pytest.raises(sf.StreamflowError, match="no colour"):
        Plot("x.png", colours={"a": "url(x)"})


def test_channels_that_find_no_panel_are_named():
    graph = sf.Graph()
    graph.source(Signals(rate=10, seconds=1, **{f"c{i}": i for i in range(14)})).to(Plot("x.html"))
    assert "no room for c12, c13" in str(graph.run())
