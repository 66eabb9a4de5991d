"""The serial source on a real pseudo-terminal."""

import os
import threading
import time

import numpy as np
import pytest

import streamflow as sf
from streamflow.sinks import Collect
from streamflow.sources import Serial, serial
from tests.support import wait_for
from tests.wire.frames import frames, values
from tests.wire.pty import Pty

ROWS = values(2000)


def listen(port, play, rows, **settings):
    """Run the source while `play(sink)` sends, until that many rows have come."""
    source, graph, sink = Serial(port, channels=["k", "x", "v"], rate=1000, **settings), sf.Graph(), Collect()
    graph.source(source).to(sink)
    source.open()

    def board():
        try:
            time.sleep(0.1)
            play(sink)
            wait_for(lambda: len(sink.block) >= rows or source.stopping.is_set())
        finally:
            graph.stop()

    thread = threading.Thread(target=board, daemon=True)
    thread.start()
    report = graph.run()
    return sink.block, report


@pytest.mark.parametrize(
    ("framing", "settings"),
    [
        ("cobs", {"framing": "cobs"}),
        ("lines", {"framing": "lines"}),
        ("simulink", {"header": "S", "terminator": "E"}),
        ("simulink", {}),
        ("checked", {"header": "0xAA55", "counter": "uint16", "crc": "crc16"}),
    ],
)
def test_every_frame_arrives_scaled_and_timed(framing, settings):
    with Pty() as pty:
        run, report = listen(
            pty.port, lambda _: pty.send(frames(framing, ROWS)), 2000, scale={"v": 2}, offset={"v": 1}, **settings
        )
    np.testing.assert_array_equal(
        [run.time, run["x"], run["v"]], [np.arange(2000) / 1000, ROWS[:, 1], np.full(2000, 41)]
    )
    assert report.gaps == 0


def test_lost_frames_become_a_counted_gap():
    sent = frames("cobs", ROWS)
    with Pty() as pty:
        run, report = listen(pty.port, lambda _: pty.send(sent[:500] + sent[530:]), 1970, framing="cobs")
    np.testing.assert_allclose(run.time * 1000, run["k"])
    assert (report.gaps, report["Serial"].counts["lost frames"]) == (1, 30)


def test_it_reopens_after_an_unplug():
    sent, first = frames("cobs", ROWS), Pty()
    os.symlink(first.port, "board")
    with Pty() as second:

        def play(sink):
            first.send(sent[:500])
            wait_for(lambda: len(sink.block) == 500)
            first.close()
            os.remove("board")
            time.sleep(0.3)
            os.symlink(second.port, "board")
            time.sleep(1)
            second.send(sent[1500:])

        run, report = listen("board", play, 1000, framing="cobs")
    np.testing.assert_allclose(run.time * 1000, np.r_[0:500, 1500:2000])
    assert report["Serial"].counts["reopenings"] == 1


def test_a_wrong_layout_is_an_error_and_silence_a_warning(monkeypatch, caplog):
    monkeypatch.setattr(serial, "PATIENCE", 0.3)

    def play(_):
        wait_for(lambda: "no bytes from" in caplog.text)
        pty.send(frames("simulink", ROWS[:200]))

    with Pty() as pty, pytest.raises(sf.RunError, match="form no cobs frames.*baud rate"):
        listen(pty.port, play, 1, framing="cobs")


def test_a_missing_port_is_named():
    with pytest.raises(sf.StreamflowError, match="cannot open the serial port absent"):
        Serial("absent", channels=["a"], rate=1).open()
