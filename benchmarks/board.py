"""A board in a process of its own, which sends cobs frames on time and never waits for its listener."""

import multiprocessing
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from rigs.terminal import Pty
from streamflow.wire.frames import encode

CHANNELS = ["sent", "duty", "v_out", "v_in"]
FRAME_BYTES = 23


def _send(master: int, rate: float, seconds: float, go: Any, zero: float) -> None:
    """`sent` is the monotonic clock, less `zero`, as the frame is written."""
    os.set_blocking(master, False)
    encode("cobs", np.zeros((1, 4)), 0)
    go.wait()
    began, count = time.monotonic(), 0
    while count < rate * seconds:
        time.sleep(0.0005)
        now = time.monotonic()
        # After a stall it catches up no faster than a few times its baud rate.
        due = min(int((now - began) * rate), round(rate * seconds), count + 20)
        if due > count:
            with suppress(BlockingIOError):  # these frames are lost, as on a real line
                os.write(master, encode("cobs", np.tile([now - zero, 0.4, 12.0, 20.0], (due - count, 1)), count))
            count = due


@contextmanager
def board(rate: float, seconds: float, zero: float = 0.0) -> Iterator[tuple[str, Any]]:
    """Yields the port, and the event that starts the sending."""
    context = multiprocessing.get_context("fork")
    with Pty() as pty:
        go = context.Event()
        process = context.Process(target=_send, args=(pty.master, rate, seconds + 1, go, zero), daemon=True)
        process.start()
        try:
            yield pty.port, go
        finally:
            process.kill()
