"""Duty and switching frequency from a gate signal."""

import math

import numpy as np

from streamflow.engine import Block, Channel, Operator, Schema, StreamflowError
from streamflow.engine.checks import positive
from streamflow.kernels.signals.conditioning import measure_gate, new_gate


class Gate(Operator):
    """Add the duty and the frequency of the switching period, turn-on to turn-on, in which each sample lies.

    Both are NaN in a period that is cut off or holds a missing sample.

    Args:
        channel: The gate's signal.
        threshold: The switch turns on above this plus half the hysteresis, and off below it less half, in the signal's
            unit.
        hysteresis: In the same unit. Default: 40 % of the threshold.
        inverted: Whether the switch is on while the signal is low. Default: false.
        longest: After so many seconds with no turn-on, the duty is 0 or 1 and the frequency 0. Default: 1 ms.
        duty: The name of the channel for the duty. Default: "duty".
        frequency: The name of that for the frequency, in Hz. Default: "frequency".
    """

    def __init__(
        self,
        channel: str,
        threshold: float,
        *,
        hysteresis: float | None = None,
        inverted: bool = False,
        longest: float = 1e-3,
        duty: str = "duty",
        frequency: str = "frequency",
    ) -> None:
        if not math.isfinite(threshold):
            raise StreamflowError(f"threshold must be a finite number, not {threshold!r}")
        self._channel, self._threshold, self._sign = channel, threshold, -1.0 if inverted else 1.0
        self._band = (0.4 * abs(threshold) if hysteresis is None else positive("hysteresis", hysteresis, zero=True)) / 2
        self._longest, self._added = positive("longest", longest), (Channel(duty), Channel(frequency, "Hz"))

    def start(self, schema: Schema) -> Schema:
        schema.require(self._channel)
        # Uneven stamps, from a logic analyser or a simulator, already lie on the edges.
        self._smooth = schema.rate is not None
        self.lookahead = self._longest + (1 / schema.rate if schema.rate else 0.0)
        self._held, self._pending, self._state = Block.empty(schema), np.empty((2, 0)), new_gate()
        return schema.add(*self._added)

    def warm(self) -> None:
        self.process(self._held)

    def process(self, block: Block) -> Block:
        held, out = Block.concat([self._held, block]), np.hstack([self._pending, np.empty((2, len(block)))])
        signal = self._sign * (held[self._channel] - self._threshold)
        done = measure_gate(
            held.time, signal, len(self._held), self._band, self._longest, self._smooth, self._state, out
        )
        self._held, self._pending = held[done:], out[:, done:]
        return held[:done].add({channel.name: row[:done] for channel, row in zip(self._added, out, strict=True)})

    def flush(self) -> Block:
        rest, self._held, self._pending = self._held, self._held[:0], np.empty((2, 0))
        self._state = new_gate()
        return rest.add({channel.name: np.full(len(rest), np.nan) for channel in self._added})
