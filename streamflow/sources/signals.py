"""A clock with test signals on it: the usual head of a closed loop."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from streamflow.arrays import frozen
from streamflow.engine import Block, Channel, Schema, StreamflowError
from streamflow.engine.checks import positive
from streamflow.sources.pacing import PacedSource
from streamflow.sources.waveforms import Waveform, evaluate

BLOCK = 4096
# Beyond this, a time stamp in double precision no longer shows its step to 1 %.
MOST_SAMPLES = 1e13


def sample_count(seconds: float, rate: float) -> int:
    """How many of the times k/rate lie before `seconds`."""
    count = positive("seconds", seconds) * positive("rate", rate)
    if count > MOST_SAMPLES:
        raise StreamflowError(f"{seconds:g} s at {rate:g} Sa/s is over the limit of {MOST_SAMPLES:.0e} samples")
    return max(1, math.ceil(count - 1e-6))


class Signals(PacedSource):
    """Waveforms as a stream, such as the reference and the load of a simulated loop.

    Args:
        rate: Samples a second.
        seconds: The stream's length, in s.
        speed: Run at so many times real time. Default: flat out.
        units: By channel. Default: none.
        channels: For each, a number in its unit or a function of time, as in `v_ref=Steps(15, {6: 18})`.
    """

    def __init__(
        self,
        *,
        rate: float,
        seconds: float,
        speed: float | None = None,
        units: Mapping[str, str] | None = None,
        **channels: Waveform,
    ) -> None:
        super().__init__(speed)
        self._count, self._rate, self._waveforms = sample_count(seconds, rate), rate, channels
        self.schema = Schema([Channel(name, (units or {}).get(name, "")) for name in channels], rate)
        self.schema.require(*(units or ()))

    def _generate(self) -> Iterator[tuple[Block, float]]:
        for start in range(0, self._count, BLOCK):
            stop = min(start + BLOCK, self._count)
            time = frozen(np.arange(start, stop) / self._rate)
            columns = {name: frozen(evaluate(name, waveform, time)) for name, waveform in self._waveforms.items()}
            yield Block(time, columns), stop / self._count
