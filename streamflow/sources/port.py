"""A serial port that is read without pause on its own thread, and reopened when it vanishes."""

import logging
import re
import sys
import threading
import time
from collections import Counter, deque

import serial

from streamflow.engine import StreamflowError
from streamflow.engine.errors import cause_of
from streamflow.engine.mailbox import Bell
from streamflow.sources.rfc2217 import Rfc2217
from streamflow.wire.receiver import Chunk

log = logging.getLogger("streamflow")

# Bytes gather for between these many seconds from one read to the next. Each read costs the whole graph a block, and
# once those fill a core the delay grows, so the time is set to keep the program about this busy.
SHORTEST_GATHER, GATHER, BUSY = 0.0005, 0.003, 0.6
MOST_BYTES = 64 << 20
RETRY = 0.2
# Bytes that come after this long a silence on a fresh port begin a frame.
QUIET = 0.04
# A read this long may have left more behind: a terminal hands over 4 kB at a time, however much is waiting.
FULL_READ = 2048
# A closing port is read until it has been found empty this often, or for this many seconds.
EMPTY_READS, LONGEST_DRAIN = 10, 1.0
# What a read costs to keep, beyond its bytes; and the most that is handed over at once, which bounds a block.
OVERHEAD, MOST_TAKEN = 128, 256 << 10
PASSWORD = re.compile(r"(?<=://)[^/:]*:.*@|[?&](?:pass|pw|token|secret)\w*=[^&]*", re.IGNORECASE | re.DOTALL)


def now() -> float:
    """Seconds that never step and, where the system offers it, go on while the computer sleeps."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) if sys.platform == "linux" else time.perf_counter()


def without_password(url: str) -> str:
    """pyserial has no use for one, and would repeat it in its errors."""
    return PASSWORD.sub("", url) if "://" in url else url


class Gathering:
    """How long to let bytes gather, from the share of a core that the program has lately used."""

    def __init__(self) -> None:
        self._seconds, self._since, self._used = GATHER, time.monotonic(), time.process_time()

    def seconds(self) -> float:
        if (elapsed := time.monotonic() - self._since) > 0.1:
            used = time.process_time() - self._used
            change = max(used / elapsed / BUSY, 0.7)
            self._seconds = min(max(self._seconds * change, SHORTEST_GATHER), GATHER)
            self._since, self._used = self._since + elapsed, self._used + used
        return self._seconds


class SerialPort:
    def __init__(self, url: str, baud: int, counts: Counter[str]) -> None:
        self._url, self._baud, self._counts = url, baud, counts
        self._pieces: deque[Chunk] = deque()
        self._size = self._dropped = 0
        self._emptied = now()  # whatever came before this has been read
        self._lock, self._closing, self.arrived = threading.Lock(), threading.Event(), Bell()
        self.failure: StreamflowError | None = None
        """Why the reading has ended for good."""
        try:
            port = self._open()
        except Exception as error:  # pyserial's handlers of URLs raise all kinds
            from serial.tools.list_ports import comports

            present = ", ".join(found.device for found in comports()) or "none"
            raise StreamflowError(
                f"cannot open the serial port {self._url}: {error}. Ports present: {present}"
            ) from error
        self._thread = threading.Thread(target=self._read, args=(port,), name="streamflow serial", daemon=True)
        self._thread.start()

    def _open(self) -> serial.SerialBase:
        kind = Rfc2217 if self._url.lower().startswith("rfc2217://") else serial.serial_for_url
        port = kind(self._url, self._baud, timeout=0, exclusive=True)
        if hasattr(port, "set_buffer_size"):  # Windows' default of 4 kB is 20 ms at 2 Mbaud
            port.set_buffer_size(rx_size=1 << 20)
        return port

    def _read(self, port: serial.SerialBase | None) -> None:
        gathering = Gathering()
        while port is not None:
            self._emptied = now()
            self._opened: float | None = self._emptied
            try:
                with port:
                    while not self._closing.is_set():
                        if self._read_once(port) < FULL_READ:
                            time.sleep(gathering.seconds())
                    self._drain(port)
                return
            except OSError:
                if self._closing.is_set():
                    return
                log.warning("lost the serial port %s; waiting for it to return", self._url)
                port = self._reopen()
            except Exception as error:
                self.failure = StreamflowError(f"cannot read the serial port {self._url}: {cause_of(error)}")
                return

    def _read_once(self, port: serial.SerialBase) -> int:
        # Reads never wait: pyserial forgets the bytes it has gathered if the port fails while it waits for more.
        began, data = now(), port.read(1 << 16)
        if data:
            boundary = None if self._opened is None else self._emptied - self._opened > QUIET
            self._keep(Chunk(self._emptied, now(), data, boundary))
            self._opened = None
        if len(data) < FULL_READ:
            self._emptied = began
        return len(data)

    def _drain(self, port: serial.SerialBase) -> None:
        """Read what is still on its way through the driver or the network."""
        deadline, empty = now() + LONGEST_DRAIN, 0
        while empty < EMPTY_READS:
            size = self._read_once(port)
            if size >= FULL_READ:
                empty = 0
            elif not size:
                empty += 1
                time.sleep(GATHER)
            if now() > deadline:
                self._counts["bytes left unread at the stop"] += port.in_waiting
                return

    def _reopen(self) -> serial.SerialBase | None:
        while not self._closing.wait(RETRY):
            try:
                port = self._open()
            except (OSError, ValueError):
                self._emptied = now()
                continue
            self._counts["reopenings"] += 1
            log.warning("the serial port %s is back", self._url)
            return port
        return None

    def _keep(self, piece: Chunk) -> None:
        with self._lock:
            self._pieces.append(piece)
            self._size += len(piece.data) + OVERHEAD
            while self._size > MOST_BYTES:
                self._dropped += len(self._pop().data)
        self.arrived.ring()

    def _pop(self) -> Chunk:
        self._size -= len(self._pieces[0].data) + OVERHEAD
        return self._pieces.popleft()

    def take(self) -> tuple[list[Chunk], float]:
        """The oldest reads that wait, and a time before which everything has now been taken."""
        with self._lock:
            emptied, pieces, rest = self._emptied, [], self._size - MOST_TAKEN
            while self._pieces and self._size > rest:
                pieces.append(self._pop())
            if self._dropped:
                self._counts["bytes dropped because the graph was too slow"] += self._dropped
                pieces[0], self._dropped = pieces[0]._replace(boundary=False), 0
            if self._pieces:
                self.arrived.ring()
                return pieces, self._pieces[0].since
            return pieces, emptied

    def close(self) -> None:
        self._closing.set()
        self._thread.join(LONGEST_DRAIN + 1.0)
