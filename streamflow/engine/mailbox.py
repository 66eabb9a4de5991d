"""The bounded queue between a source or sink and the operators."""

import threading
from collections import deque

from streamflow.engine.block import Block

# Even a one-sample block holds about this many samples' worth of memory.
LEAST_WEIGHT = 16


class Mailbox:
    """One thread puts blocks, another takes all that are waiting. When full it blocks or drops the oldest."""

    def __init__(self, capacity: int, drop_oldest: bool = False, arrived: threading.Event | None = None) -> None:
        self._capacity, self._drop_oldest = capacity, drop_oldest
        self._blocks: deque[Block] = deque()
        self._weight = 0
        self._lock = threading.Lock()
        self._room = threading.Condition(self._lock)
        self.arrived = arrived or threading.Event()
        self.urgent = threading.Event()
        """Set when the taker should not linger: half full, or closed."""
        self.closed = False
        self.dropped = 0

    def put(self, block: Block) -> None:
        size = block._size
        weight = size if size > LEAST_WEIGHT else LEAST_WEIGHT
        with self._lock:
            if 2 * (self._weight + weight) > self._capacity:
                self._make_room(weight)
            if self.closed:
                self.dropped += size
                return
            self._blocks.append(block)
            if not self._weight:
                self.arrived.set()
            self._weight += weight

    def _make_room(self, weight: int) -> None:
        if not self.urgent.is_set():
            self.urgent.set()
        while self._blocks and self._weight + weight > self._capacity and not self.closed:
            if self._drop_oldest:
                oldest = len(self._blocks.popleft())
                self._weight -= max(oldest, LEAST_WEIGHT)
                self.dropped += oldest
            else:
                self._room.wait()

    def take(self) -> list[Block] | None:
        """Every waiting block, without waiting. None once the mailbox is closed and empty."""
        with self._lock:
            blocks = list(self._blocks)
            self._blocks.clear()
            self._weight = 0
            self._room.notify()
            if not self.closed:
                self.urgent.clear()
            return None if self.closed and not blocks else blocks

    def close(self) -> None:
        """Refuse further blocks, counting them as dropped, and wake both sides."""
        with self._lock:
            self.closed = True
            self._room.notify()
        self.arrived.set()
        self.urgent.set()
