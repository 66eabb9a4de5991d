"""A serial port that is read without pause on its own thread, and reopened when it vanishes."""

import logging
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator

import serial

from streamflow.engine import StreamflowError

log = logging.getLogger("streamflow")

# Bytes gather for this long between two reads: at 1 ms the many small blocks fill a core, and the delay grows.
GATHER = 0.003
MOST_BYTES = 64 << 20
RETRY = 0.2
# Bytes that come after this long a silence on a fresh port begin a frame.
QUIET = 0.05
# A read this long may have left more behind: a terminal hands over 4 kB at a time, however much is waiting.
FULL_READ = 2048
# A closing port is read until it has been found empty this often, or for this many seconds.
EMPTY_READS, LONGEST_DRAIN = 10, 1.0

Piece = tuple[float, bytes, bool | None]
"""When bytes came, the bytes, and after a break in the stream whether they begin a frame (None: no break)."""


class Port:
    def __init__(self, url: str, baud: int, counts: Counter[str]) -> None:
        self._url, self._baud, self._counts = url, baud, counts
        self._pieces: deque[Piece] = deque()
        self._size, self._overflowed = 0, False
        self._lock, self._closing, self.arrived = threading.Lock(), threading.Event(), threading.Event()
        try:
            port = self._open()
        except (OSError, ValueError) as error:
            from serial.tools.list_ports import comports

            present = ", ".join(found.device for found in comports()) or "none"
            raise StreamflowError(f"cannot open the serial port {url}: {error}. Ports present: {present}") from error
        self._thread = threading.Thread(target=self._read, args=(port,), name="streamflow serial", daemon=True)
        self._thread.start()

    def _open(self) -> serial.SerialBase:
        port = serial.serial_for_url(self._url, self._baud, timeout=0, exclusive=True)
        if hasattr(port, "set_buffer_size"):  # Windows' default of 4 kB is 20 ms at 2 Mbaud
            port.set_buffer_size(rx_size=1 << 20)
        return port

    def _read(self, port: serial.SerialBase | None) -> None:
        while port is not None:
            opened: float | None = time.monotonic()
            try:
                with port:
                    for data in self._reads(port):
                        now = time.monotonic()
                        self._keep((now, data, None if opened is None else now - opened > QUIET))
                        opened = None
                return
            except OSError:
                if self._closing.is_set():
                    return
                log.warning("lost the serial port %s; waiting for it to return", self._url)
                port = self._reopen()

    def _reads(self, port: serial.SerialBase) -> Iterator[bytes]:
        # Reads never wait: pyserial forgets the bytes it has gathered if the port fails while it waits for more.
        while not self._closing.is_set():
            if data := port.read(1 << 16):
                yield data
            if len(data) < FULL_READ:
                time.sleep(GATHER)
        yield from self._drain(port)

    def _drain(self, port: serial.SerialBase) -> Iterator[bytes]:
        """What is still on its way through the driver or the network."""
        deadline, empty = time.monotonic() + LONGEST_DRAIN, 0
        while empty < EMPTY_READS:
            if data := port.read(1 << 16):
                yield data
                empty = 0 if len(data) >= FULL_READ else empty
            else:
                empty += 1
                time.sleep(GATHER)
            if time.monotonic() > deadline:
                self._counts["bytes left unread at the stop"] += port.in_waiting
                return

    def _reopen(self) -> serial.SerialBase | None:
        while not self._closing.wait(RETRY):
            try:
                port = self._open()
            except (OSError, ValueError):
                continue
            self._counts["reopenings"] += 1
            log.warning("the serial port %s is back", self._url)
            return port
        return None

    def _keep(self, piece: Piece) -> None:
        with self._lock:
            self._pieces.append(piece)
            self._size += len(piece[1]) + 128
            while self._size > MOST_BYTES:
                lost = len(self._pieces.popleft()[1])
                self._size, self._overflowed = self._size - lost - 128, True
                self._counts["bytes dropped because the graph was too slow"] += lost
        self.arrived.set()

    def take(self) -> list[Piece]:
        """What has come since the last call, joined up between breaks."""
        self.arrived.clear()
        with self._lock:
            pieces, self._pieces, self._size = self._pieces, deque(), 0
            if self._overflowed:
                pieces[0], self._overflowed = (*pieces[0][:2], False), False
        runs: list[tuple[float, list[bytes], bool | None]] = []
        for when, data, boundary in pieces:
            if boundary is not None or not runs:
                runs.append((when, [], boundary))
            runs[-1][1].append(data)
        return [(when, b"".join(parts), boundary) for when, parts, boundary in runs]

    def close(self) -> None:
        self._closing.set()
        self._thread.join(LONGEST_DRAIN + 1.0)
