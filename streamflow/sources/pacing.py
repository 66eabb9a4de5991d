"""Sources that could run flat out, and can be slowed to the clock."""

import time
from collections.abc import Iterator

import numpy as np

from streamflow.engine import Block, Source
from streamflow.engine.checks import positive

# Paced blocks span about this much wall-clock time, in seconds.
TICK = 0.01


class PacedSource(Source):
    def __init__(self, speed: float | None) -> None:
        self._speed = None if speed is None else positive("speed", speed)

    def _generate(self) -> Iterator[tuple[Block, float | None]]:
        """The blocks flat out, each with the share of the stream that is done after it."""
        raise NotImplementedError

    def blocks(self) -> Iterator[Block]:
        speed, clock = self._speed, None
        for block, share in self._generate():
            if speed is None or not block:
                self.progress = share
                yield block
                continue
            clock = clock or (time.monotonic(), block.time[0])
            start, before = 0, self.progress or 0.0
            while start < len(block):
                stop = max(start + 1, int(np.searchsorted(block.time, block.time[start] + TICK * speed)))
                due = clock[0] + (block.time[stop - 1] - clock[1]) / speed
                if self.stopping.wait(max(0.0, due - time.monotonic())):
                    return
                self.progress = share and before + (share - before) * stop / len(block)
                yield block[start:stop]
                start = stop
