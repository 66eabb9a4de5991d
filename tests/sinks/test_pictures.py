from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import streamflow as sf
from streamflow.operators import Map
from streamflow.sinks import Live, Plot
from streamflow.sinks.panels import Envelope, arrange
from streamflow.sources import Signals
from tests.support import block, collect, tool, wait_for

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
    envelope = Envelope(arrange(sf.Schema(["x"]), None), 1.5e-3, 500)
    for start in range(0, 2_000_000, 10_000):
        envelope.add(block(start=start, x=np.arange(start, start + 10_000) == 777_777))
        assert len(envelope.time) <= 1000
    time, x = envelope.line("x")
    assert time[x == 1] == pytest.approx([777.777], abs=6)


def test_a_kalman_estimate_is_shaded_to_two_standard_deviations():
    data = block(x_est=[1, 2], x_std=[0.5, 0.25])
    (panel,) = arrange(data.schema, None)
    envelope = Envelope([panel], 1, 10)
    envelope.add(data)
    np.testing.assert_array_equal(envelope.band(*panel.band)[1:], [[0, 1.5], [2, 2.5]])


def test_a_wrong_ending_or_channel_is_refused_at_once():
    with pytest.raises(sf.StreamflowError, match=".png, .svg, .pdf"):
        Plot("x.bmp")
    with pytest.raises(sf.StreamflowError, match="no channel 'j'"):
        estimates(sf.Graph()).to(Plot("x.png", ["j"]))


def test_the_live_page_in_a_browser():
    from playwright.sync_api import sync_playwright

    latest = """() => Math.max(0, ...[...(window.Bokeh?.documents[0]?.all_models ?? [])]
        .filter(m => m.type == 'ColumnDataSource').flatMap(m => [...m.data.x].filter(isFinite)))"""
    graph, live, requests, faults, seen = sf.Graph(), Live(port=0), [], [], []
    estimates(graph, 600, speed=1).to(live, lambda b: seen.append(b.time[-1]))
    with ThreadPoolExecutor() as pool, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"))
        running = pool.submit(graph.run)
        try:
            wait_for(lambda: seen)
            page = browser.new_page()
            page.on("request", lambda request: requests.append(request.url))
            page.on("pageerror", faults.append)
            page.on("dialog", faults.append)
            page.goto(live.url)
            first = wait_for(lambda: page.evaluate(latest))
            wait_for(lambda: page.evaluate(latest) > first + 1)
            status = page.get_by_text("latency").inner_text()
            page.screenshot(path="page.png")
            browser.close()
            closed_at = seen[-1]
            wait_for(lambda: seen[-1] > closed_at + 0.5)
        finally:
            graph.stop()
    assert all(word in status for word in ("Sa/s", "latency", "drops", "gaps"))
    assert live.url.startswith("http://127.0.0.1:")
    assert all(url.startswith((live.url, "data:")) for url in requests)
    assert not faults
    assert running.result().dropped == 0
