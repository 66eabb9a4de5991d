"""The bounded queue between a source or sink and the operators."""

import threading
from collections import deque
from time import perf_counter

from streamflow.engine.block import Block

# Even a one-sample block holds about this many samples' worth of memory.
LEAST_WEIGHT = 16


class Bell:
    """Wakes one thread. A ring is kept until that thread waits, and then forgotten.

    An `Event` would do, but it is written in Python, and a live stream pays for it at every thread that it passes.
    """

    def __init__(self) -> None:
        self._silent = threading.Lock()
        self._silent.acquire()

    def ring(self) -> None:
        try:  # noqa: SIM105
            self._silent.release()
        except RuntimeError:  # it has rung already
            pass

    def wait(self, seconds: float | None = None) -> None:
        self._silent.acquire(True, -1 if seconds is None else min(seconds, threading.TIMEOUT_MAX))


class Mailbox:
    """One thread puts blocks, another takes all that are waiting. When full it blocks or drops the oldest."""

    def __init__(self, capacity: int, drop_oldest: bool = False, arrived: Bell | None = None) -> None:
        self._capacity, self._drop_oldest = capacity, drop_oldest
        self._blocks: deque[Block] = deque()
        self._weight, self._limit = 0, capacity // 2  # past the limit, `put` has more to do
        self._lock = threading.Lock()
        self._room, self._urgent = threading.Condition(self._lock), threading.Condition(self._lock)
        self.arrived = arrived or Bell()
        self.closed = False
        self.samples = self.dropped = 0
        """How many have been put, and how many of those were dropped."""
        self.waiting_since: float | None = None
        """By `perf_counter`, while `put` waits for room."""
        self.waited = 0.0
        """The seconds of its earlier waits."""

    def put(self, block: Block) -> None:
        size = block._size
        weight = size if size > LEAST_WEIGHT else LEAST_WEIGHT
        self.samples += size
        with self._lock:
            if self._weight + weight > self._limit:
                self._make_room(weight)
            if self.closed:
                self.dropped += size
                return
            self._blocks.append(block)
            if not self._weight:
                self.arrived.ring()
            self._weight += weight

    def _make_room(self, weight: int) -> None:
        self._limit = self._capacity
        self._urgent.notify()
        while self._blocks and self._weight + weight > self._capacity and not self.closed:
            if self._drop_oldest:
                oldest = len(self._blocks.popleft())
                self._weight -= max(oldest, LEAST_WEIGHT)
                self.dropped += oldest
            else:
                self.waiting_since = began = perf_counter()
                self._room.wait()
                self.waiting_since, self.waited = None, self.waited + perf_counter() - began

    def take(self) -> list[Block] | None:
        """Every waiting block, without waiting. None once the mailbox is closed and empty."""
        with self._lock:
            if not self._blocks:
                return None if self.closed else []
            blocks = list(self._blocks)
            self._blocks.clear()
            if self.waiting_since:
                self._room.notify()
            self._weight, self._limit = 0, self._capacity // 2
            return blocks

    def linger(self, seconds: float) -> None:
        """Let blocks gather for so long, or until the mailbox is half full or closed."""
        with self._lock:
            self._urgent.wait_for(
                lambda: self.closed or self._weight > self._capacity // 2 or self.waiting_since, seconds
            )

    def close(self) -> None:
        """Refuse further blocks, counting them as dropped, and wake both sides."""
        with self._lock:
            self.closed = True
            self._room.notify()
            self._urgent.notify()
        self.arrived.ring()
