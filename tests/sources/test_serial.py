"""The serial source on a real pseudo-terminal."""

import os
import socket
import struct
import threading
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pytest
import serial.rfc2217

import streamflow as sf
from rigs.frames import frames, values
from rigs.support import spawn, wait_for
from rigs.terminal import Pty
from streamflow.sinks import Collect
from streamflow.sources import Serial, watch

ROWS = values(2000)


def listen(port, play, rows, **settings):
    """Run the source while `play(sink)` sends, until that many rows have come."""
    source = port if isinstance(port, Serial) else Serial(port, channels=["k", "x", "v"], rate=1000, **settings)
    graph, sink = sf.Graph(), Collect()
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
    monkeypatch.setattr(watch, "PATIENCE", 0.3)

    def play(_):
        wait_for(lambda: "no bytes from" in caplog.text)
        pty.send(frames("simulink", ROWS[:200]))

    with Pty() as pty, pytest.raises(sf.RunError, match="form no cobs frames.*baud rate"):
        listen(pty.port, play, 1, framing="cobs")


def test_a_missing_port_is_named():
    with pytest.raises(sf.StreamflowError, match="cannot open the serial port absent"):
        Serial("absent", channels=["a"], rate=1).open()


def test_each_run_starts_afresh_with_its_first_sample_as_origin():
    with Pty() as pty:
        source, sent = Serial(pty.port, channels=["k", "x", "v"], rate=1000), []

        def play(_):
            sent.append(time.time())
            pty.send(frames("simulink", ROWS[:10]))

        for _ in range(2):
            run = listen(source, play, 10)[0]
            assert (run.time.tolist(), run["k"].tolist()) == ([k / 1000 for k in range(10)], list(range(10)))
            assert sent[-1] - 0.02 < source.schema.origin < time.time()


def test_the_board_s_stamp_gives_the_time_and_is_no_channel():
    lines = [b"%d,%d\n" % ((2**32 - 35 + 10 * k) % 2**32, k) for k in (0, 1, 2, 6, 7)]
    with Pty() as pty:
        source = Serial(pty.port, channels=["time", "k"], rate=100, framing="lines", time="time", time_unit="ms")
        run = listen(source, lambda _: pty.send([b"\n", *lines]), 5)[0]
    assert (source.schema.names, run.time.tolist()) == (("k",), [0, 0.01, 0.02, 0.06, 0.07])


def test_blocks_from_a_backlog_are_bounded_and_a_stop_among_them_loses_none(monkeypatch):
    monkeypatch.setattr("streamflow.sources.serial.BLOCK_BYTES", 2400)
    with Pty() as pty:
        source = Serial(pty.port, channels=["k", "x", "v"], rate=1000, framing="cobs")
        source.open()
        pty.send(frames("cobs", ROWS))
        running = source.blocks()
        blocks = [next(running)]
        running.close()
        blocks += source.flush()
    assert (max(map(len, blocks)), sf.Block.concat(blocks)["k"].tolist()) == (100, list(range(2000)))


def test_framing_that_fits_at_two_offsets_says_so(monkeypatch):
    monkeypatch.setattr(watch, "PATIENCE", 0.3)
    rows = ROWS[:600].copy()
    rows[:, 1] = struct.unpack("<f", b"\0ESA")[0]
    with Pty() as pty, pytest.raises(sf.RunError, match="ambiguous.*counter or a CRC"):
        listen(pty.port, lambda _: pty.send([b"".join(frames("simulink", rows))[3:]]), 1, header="S", terminator="E")


@pytest.mark.parametrize("scheme", ["socket", "rfc2217"])
def test_a_port_on_the_network_gives_all_that_was_sent_before_it_hung_up(scheme):
    data, go = b"".join(frames("cobs", values(20_000))), threading.Event()

    def serve():
        with server.accept()[0] as link:
            if scheme == "rfc2217":
                telnet = serial.rfc2217.PortManager(
                    serial.serial_for_url("loop://"), SimpleNamespace(write=link.sendall)
                )
                link.settimeout(0.02)
                while not go.is_set():
                    with suppress(TimeoutError):
                        list(telnet.filter(link.recv(1024)))
            go.wait()
            link.settimeout(None)
            link.sendall(data.replace(b"\xff", b"\xff\xff") if scheme == "rfc2217" else data)
            server.close()

    with socket.create_server(("127.0.0.1", 0)) as server:
        threading.Thread(target=serve, daemon=True).start()
        run = listen(f"{scheme}://127.0.0.1:{server.getsockname()[1]}", lambda _: go.set(), 20_000, framing="cobs")[0]
    assert run["k"].tolist() == list(range(20_000))


@pytest.mark.parametrize(
    "url", ["nosuch://me:sesame@board", "nosuch://me:se@sa/sesame@board", "loop://?a=1&password=sesame"]
)
def test_no_password_is_repeated(url):
    with pytest.raises(sf.StreamflowError, match="cannot open") as caught:
        Serial(url, channels=["a"], rate=1).open()
    assert "sesame" not in f"{caught.value} {caught.value.__cause__}"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"baud": 2 * 10**10}, "baud must be at most"),
        ({"rate": 1e300}, "rate must be from"),
        ({"rate": 1e-300}, "rate must be from"),
        ({"scale": {"a": np.inf}}, "finite"),
        ({"time": "t", "time_unit": "ms"}, "no channel 't'"),
        ({"time": "a"}, "go together"),
        ({"time": "a", "time_unit": "days"}, "time_unit must be one of"),
        ({"time": "a", "time_unit": "s", "channels": ["a"]}, "at least one value"),
    ],
)
def test_absurd_settings_are_refused_in_words(settings, words):
    with pytest.raises(sf.StreamflowError, match=words):
        Serial("absent", **{"channels": ["a", "b"], "rate": 1} | settings)


def test_the_command_checks_its_outputs_before_it_opens_the_port():
    with spawn("serial", "absent", "--channels", "a", "--rate", 1, "--rotate", 5) as process:
        assert "--rotate needs" in process.stderr.read()
