"""A pretend board on a pseudo-terminal, for trying the serial chain with no hardware."""

import contextlib
import os
import sys

from streamflow.engine import Block, Sink, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.checks import one_of
from streamflow.wire.frames import FRAMINGS, encode

# What a transmit buffer holds before it loses samples.
BUFFER = 1 << 16


class Board(Sink):
    """Sends its stream in float32 to whoever opens `port`. Like a real board it never waits for a listener."""

    def __init__(self, framing: str) -> None:
        self._framing = one_of("framing", framing, FRAMINGS)
        if sys.platform == "win32":
            raise StreamflowError("Windows has no pseudo-terminals: run this under WSL, Linux or macOS")
        import tty

        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.port, self._sent, self._pending = os.ttyname(self._slave), 0, b""

    def write(self, block: Block) -> None:
        self._pending += encode(self._framing, stack(block, self.schema.names), self._sent)
        self._sent += len(block)
        with contextlib.suppress(BlockingIOError):
            while self._pending:
                self._pending = self._pending[os.write(self._master, self._pending) :]
        if len(self._pending) > BUFFER:
            self.counts["bytes that nobody read"] += len(self._pending)
            self._pending = b""

    def close(self) -> None:
        self.stopping.wait(0.3)  # closing a pty discards what its listener has not yet read
        os.close(self._master)
        os.close(self._slave)
