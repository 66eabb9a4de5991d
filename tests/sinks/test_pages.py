"""The HTML plot and the live page, used in Chromium as a person would."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from playwright.sync_api import sync_playwright

import streamflow as sf
from rigs.support import block, collect, tool, wait_for
from streamflow.sinks import Live, Plot
from streamflow.sinks.live_page import _settings
from streamflow.sinks.panels import arrange
from streamflow.sinks.scope import Scope, ScopeSettings, crossings
from streamflow.sources import Replay, Signals
from tests.sinks.test_pictures import ODD, estimates

BREAKS_OUT = "</script><script>alert(1)</script>"


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=tool("chromium"))


@contextmanager
def opened(browser, url):
    """A page that may ask for nothing from elsewhere, and may raise no error and no dialog."""
    page, requests, faults = browser.new_page(viewport={"width": 1084 + 36, "height": 900}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", faults.append)
    page.on("dialog", faults.append)
    page.goto(url)
    page.wait_for_selector("td")
    yield page
    page.close()
    assert all(request.startswith((url, "data:")) for request in requests)
    assert not faults


def point(page, share, panel=0):
    """That share of the way across a panel, whose plot is 1000 pixels wide."""
    box = page.locator("canvas").nth(panel).bounding_box()
    return box["x"] + 70 + 1000 * share, box["y"] + 30


def drag(page, start, stop, panel=0):
    page.mouse.move(*point(page, start, panel))
    page.mouse.down()
    page.mouse.move(*point(page, stop, panel), steps=2)
    page.mouse.up()


def readouts(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    head, *rows = page.evaluate("[...readouts.rows].map((row) => [...row.cells].map((cell) => cell.textContent))")
    return {row[0]: dict(zip(head[1:], row[1:], strict=True)) for row in rows}


def plotted(data, **options):
    collect(lambda graph: graph.source(Replay(data)).to(Plot("x.html", **options)))
    return Path("x.html").resolve().as_uri()


def test_zoom_cursors_and_readouts_of_a_capture(browser):
    time = np.arange(10_001) / 10_000
    data = sf.Block(time, {"ramp": 3 * time, BREAKS_OUT: 1e9 + np.sin(20 * np.pi * time), ODD: np.full(10_001, np.nan)})
    with opened(browser, plotted(data, title=BREAKS_OUT)) as page:
        assert page.title() == page.inner_text("h1") == BREAKS_OUT
        assert float(readouts(page)[BREAKS_OUT]["peak to peak"]) == 2
        drag(page, 0.2, 0.4, panel=1)
        ramp = readouts(page)["ramp"]
        assert [float(ramp[key]) for key in ("min", "max", "mean")] == pytest.approx([0.6, 1.2, 0.9], abs=2e-3)
        page.mouse.click(*point(page, 0.25))
        page.mouse.click(*point(page, 0.75, panel=2))
        found = readouts(page)
        assert [found["ramp"][key] for key in ("A", "B", "B − A")] == ["0.75", "1.05", "0.3"]
        assert (found["time"]["B − A"], found[ODD]["A"]) == ("100 ms (10 Hz)", "–")
        assert page.locator(".legend").first.inner_text() == "ramp 1.05"
        page.mouse.wheel(0, -100)
        wait_for(lambda: float(readouts(page)["ramp"]["min"]) > 0.7)
        page.mouse.dblclick(*point(page, 0.5))
        assert [readouts(page)["ramp"][key] for key in ("max", "B")] == ["3", "1.05"]


@pytest.mark.parametrize(("rows", "channels"), [(10_000_000, 1), (1_000_000, 4), (580_000, 1)])
def test_a_long_capture_keeps_its_peaks_in_a_small_page(browser, rows, channels):
    noise = np.random.default_rng(0).uniform(-1, 1, rows)
    noise[[rows // 3, -1]] = 7.5, -6.25
    url = plotted(block(1e6, **{f"c{i}": noise for i in range(channels)}))
    assert Path("x.html").stat().st_size < 10e6
    with opened(browser, url) as page:
        assert [readouts(page)["c0"][key] for key in ("min", "max")] == ["-6.25", "7.5"]
        drag(page, 0.3, 0.33)
        assert float(readouts(page)["c0"]["max"]) == pytest.approx(1, abs=1e-3)


def test_a_falling_edge_has_no_teeth(browser):
    """In each column of pixels, the ink of a falling ramp is one short stretch."""
    with opened(browser, plotted(block(1e6, x=-np.arange(2e6) % 2e5))) as page:
        readouts(page)
        inked = page.evaluate(
            """() => {
                const canvas = document.querySelector("canvas"), pen = canvas.getContext("2d");
                return [...Array(80).keys()].map((x) => pen.getImageData(80 + x, 0, 1, canvas.height - 45).data)
                    .map((rgba) => rgba.filter((alpha, i) => i % 4 == 3 && alpha > 128 && rgba[i - 3] < 100).length);
            }"""
        )
    assert 0 < min(inked) <= max(inked) < 12


@contextmanager
def live(browser, build, **options):
    graph, sink, seen = sf.Graph(), Live(port=0, **options), []
    build(graph).to(sink, lambda b: seen.append(b.time[-1]))
    with ThreadPoolExecutor() as pool:
        running = pool.submit(graph.run)
        try:
            wait_for(lambda: seen)
            assert sink.url.startswith("http://127.0.0.1:")
            with opened(browser, sink.url) as page:
                yield page, seen
            closed_at = seen[-1]
            wait_for(lambda: seen[-1] > closed_at + 0.3)
        finally:
            graph.stop()
    assert running.result().dropped == 0


def test_the_live_page_runs_pauses_and_zooms_to_single_samples(browser):
    with live(browser, lambda graph: estimates(graph, 600, speed=1) | (lambda b: {"t": b.time})) as (page, seen):
        first = float(readouts(page)["t"]["max"])
        wait_for(lambda: float(readouts(page)["t"]["max"]) > max(first + 0.5, 1.2))
        assert all(word in page.inner_text("#status") for word in ("running", "Sa/s", "latency -", "drops", "gaps"))
        assert ODD in readouts(page)
        page.get_by_label("Span").select_option("1")
        page.get_by_text("Pause").click()
        wait_for(lambda: "paused" in page.inner_text("#status"))
        held, then = float(readouts(page)["t"]["max"]), seen[-1]
        assert float(readouts(page)["t"]["peak to peak"]) == pytest.approx(1, abs=0.01)
        wait_for(lambda: seen[-1] > then + 0.6)
        drag(page, 0.5, 0.51)
        wait_for(lambda: page.evaluate("viewer.frame.width") == 0 and page.evaluate("viewer.frame.time.length") < 200)
        assert float(readouts(page)["t"]["mean"]) == pytest.approx(held - 0.495, abs=2e-3)
        page.get_by_text("Run", exact=True).click()
        wait_for(lambda: float(readouts(page)["t"]["min"]) > held)


def test_the_live_trigger_holds_an_edge_still_and_catches_one(browser):
    saw = Signals(rate=20_000, seconds=600, speed=1, saw=lambda t: t * 7.3 % 1, t=lambda t: t)
    with live(browser, lambda graph: graph.source(saw), window=0.05) as (page, _):
        page.get_by_label("Trigger").select_option("saw")
        page.get_by_label("Level").fill("0.4")
        page.get_by_label("Level").press("Enter")
        page.mouse.click(*point(page, 0.5))
        instants = set()

        def triggered():
            found = readouts(page)
            if "triggered" in page.inner_text("#status") and found["saw"]["A"].startswith(("0.399", "0.4")):
                assert float(found["saw"]["min"]) == pytest.approx(0.4 - 7.3 * 0.025, abs=2e-3)
                instants.add(found["t"]["A"])
            return len(instants) > 2

        wait_for(lambda: page.evaluate("Math.abs(livePage.zero * 7.3 % 1 - 0.4) < 1e-3"))
        wait_for(triggered)
        page.get_by_label("Mode").select_option("single")
        wait_for(lambda: page.get_by_text("Run", exact=True).count())
        assert "paused" in page.inner_text("#status")


def test_noise_and_gaps_do_not_trigger():
    time = np.arange(4000) / 1000
    noisy = np.sin(2 * np.pi * time + 1) + np.random.default_rng(0).normal(0, 0.01, 4000)
    for rising, first in ((True, 1), (False, 0.5)):
        expected = np.arange(4) + first - 1 / (2 * np.pi)
        np.testing.assert_allclose(crossings(time, noisy, 0, rising, 0.0015), expected, atol=0.006)
    assert crossings(np.array([0, 1, 9, 10, 11.0]), np.array([0, 0, 1, 0, 1.0]), 0.25, True, 1.5).tolist() == [10.25]


def test_a_single_trigger_takes_the_first_new_edge_however_late_the_page_asks():
    data, now = block(x=np.arange(9000) % 1000 > 900), 1500

    def recent(seconds):
        return data[:now][data.time[:now] >= data.time[now - 1] - seconds - 0.001]

    scope = Scope(arrange(data.schema, None), 0.0015, recent, 1.0)
    scope.settings = ScopeSettings(-0.05, 0.05, arming=1, channel="x", level=0.5, once=True)
    scope.frame()
    assert (scope.state, scope.caught) == ("waiting for the trigger", None)
    now = 5000
    assert (scope.frame()["zero"], scope.caught) == (pytest.approx(1.9005), 1)
    now = 9000
    assert scope.frame()["zero"] == pytest.approx(1.9005)
    assert scope.frame() is None


@pytest.mark.parametrize(
    "text", ["[", '{"start": 0}', '{"start": NaN, "stop": 1}', '{"start":0,"stop":1,"channel":"y"}']
)
def test_settings_that_make_no_sense_are_ignored(text):
    assert _settings(text, ["x"]) is None


def test_the_first_trigger_shows_all_that_came_before_its_edge():
    data = block(x=1.0 * (np.arange(1000) >= 810))
    scope = Scope([], 0.0015, lambda seconds: data[data.time >= data.time[-1] - seconds - 0.001], 0.1)
    scope.settings = ScopeSettings(-0.05, 0.05, channel="x", level=0.5)
    assert scope._advance()
    assert (scope.state, scope._zero) == ("triggered", pytest.approx(0.8095))
    assert scope._shown.time[0] <= 0.8095 - 0.05
