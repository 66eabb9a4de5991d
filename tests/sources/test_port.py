"""The thread that reads a port."""

from collections import Counter
from types import SimpleNamespace

import pytest
import serial

import streamflow as sf
from rigs.support import wait_for
from streamflow.sinks import Collect
from streamflow.sources import Serial
from streamflow.sources import port as module
from streamflow.sources.port import Gathering, SerialPort


class Driver(serial.SerialBase):
    """Holds `reads` back until the port is closing, then hands over one a call."""

    in_waiting = 77

    def __init__(self, reads):
        super().__init__()
        self.reads, self.owner = iter(reads), None

    def read(self, size):
        return next(self.reads, b"") if self.owner and self.owner._closing.is_set() else b""


def closed(monkeypatch, reads):
    driver, counts = Driver(reads), Counter()
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: driver)
    driver.owner = port = SerialPort("board", 9600, counts)
    port.close()
    return port, counts


def stopped(monkeypatch, reads):
    port, counts = closed(monkeypatch, reads)
    return b"".join(piece.data for pieces in iter(lambda: port.take()[0], []) for piece in pieces), +counts


@pytest.mark.parametrize("reads", [[b"a" * 4095] * 30, [b"b"] * 500, [b"c" * 4095, b"", b""] * 12])
def test_a_closing_port_is_read_to_its_end(monkeypatch, reads):
    monkeypatch.setattr(module, "LONGEST_DRAIN", 30)
    assert stopped(monkeypatch, reads) == (b"".join(reads), {})


def test_a_backlog_is_handed_over_in_bounded_parts_and_an_overflow_is_counted(monkeypatch):
    monkeypatch.setattr(module, "MOST_BYTES", 2 << 20)
    monkeypatch.setattr(module, "LONGEST_DRAIN", 30)
    port, counts = closed(monkeypatch, [b"x" * 4000] * 1000)
    takes = list(iter(lambda: port.take()[0], []))
    sizes = [sum(len(piece.data) for piece in pieces) for pieces in takes]
    assert max(sizes) < 300_000 < sum(sizes) <= 2 << 20
    assert (sum(sizes) + counts["bytes dropped because the graph was too slow"], takes[0][0].boundary) == (4e6, False)


def test_a_port_that_never_runs_dry_is_left_and_the_rest_counted(monkeypatch):
    monkeypatch.setattr(module, "LONGEST_DRAIN", 0.02)
    assert stopped(monkeypatch, iter(lambda: b"x", None))[1] == {"bytes left unread at the stop": 77}


@pytest.mark.parametrize(("cost", "settles_at"), [(1e-4, 0.0005), (9e-4, 0.0015), (5e-3, 0.003)])
def test_reads_come_as_often_as_the_program_can_afford(cost, settles_at, monkeypatch):
    """Each read costs so many seconds of a core."""
    clock = SimpleNamespace(wall=0.0, used=0.0)
    monkeypatch.setattr(
        "streamflow.sources.port.time", SimpleNamespace(monotonic=lambda: clock.wall, process_time=lambda: clock.used)
    )
    gathering = Gathering()
    while clock.wall < 2:
        clock.wall, clock.used = clock.wall + gathering.seconds(), clock.used + cost
    assert gathering.seconds() == pytest.approx(settles_at, rel=0.05)


def test_a_driver_that_fails_in_its_own_way_ends_the_run_after_the_rows_that_came(monkeypatch):
    def reads():
        yield from (b"\n1\n", b"2\n", b"3\n")
        raise ValueError("filedescriptor out of range in select()")

    driver, kept, graph = Driver(reads()), Collect(), sf.Graph()
    driver.read = lambda size: next(driver.reads)
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: driver)
    monkeypatch.setattr(module, "MOST_TAKEN", 1)
    source = Serial("board", channels=["x"], rate=100, framing="lines", offset={"x": 10})
    source.open()
    wait_for(lambda: source._port.failure)
    graph.source(source).to(kept)
    with pytest.raises(sf.StreamflowError, match="cannot read the serial port board: ValueError: filedescriptor"):
        graph.run()
    assert kept.block["x"].tolist() == [11, 12, 13]
