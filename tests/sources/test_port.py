"""The thread that reads a port."""

from collections import Counter

import pytest
import serial

from streamflow.sources import port as module
from streamflow.sources.port import Port


class Driver(serial.SerialBase):
    """Holds `reads` back until the port is closing, then hands over one a call."""

    in_waiting = 77

    def __init__(self, reads):
        super().__init__()
        self.reads, self.owner = iter(reads), None

    def read(self, size):
        return next(self.reads, b"") if self.owner and self.owner._closing.is_set() else b""


def stopped(monkeypatch, reads):
    driver, counts = Driver(reads), Counter()
    monkeypatch.setattr(serial, "serial_for_url", lambda *_, **__: driver)
    driver.owner = port = Port("board", 9600, counts)
    port.close()
    return b"".join(piece[1] for pieces in iter(port.take, []) for piece in pieces), +counts


@pytest.mark.parametrize("reads", [[b"a" * 4095] * 30, [b"b"] * 500, [b"c" * 4095, b"", b""] * 12])
def test_a_closing_port_is_read_to_its_end(monkeypatch, reads):
    monkeypatch.setattr(module, "LONGEST_DRAIN", 30)
    assert stopped(monkeypatch, reads) == (b"".join(reads), {})


def test_a_port_that_never_runs_dry_is_left_and_the_rest_counted(monkeypatch):
    monkeypatch.setattr(module, "LONGEST_DRAIN", 0.02)
    assert stopped(monkeypatch, iter(lambda: b"x", None))[1] == {"bytes left unread at the stop": 77}
