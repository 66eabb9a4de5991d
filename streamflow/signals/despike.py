"""Removing spikes."""

from collections.abc import Sequence

from streamflow.arrays import frozen
from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.checks import integer, positive
from streamflow.kernels.signals.conditioning import hampel, new_steps
from streamflow.signals.centred import Centred, chosen_floats


class Despike(Centred):
    """Replace a sample by the median of those around it, if it stands out from them (Hampel's rule).

    Steps and the ADC's last bits survive; a pulse shorter than half the window does not. Replacements are counted.

    Args:
        channels: One, or a list. Default: all.
        window: An odd number of samples. Default: 11.
        threshold: A spike lies over so many robust standard deviations from the median. Default: 4.
        least: It also lies over this far from it, in the channel's unit. Default: 0.
    """

    def __init__(
        self,
        channels: Sequence[str] | str | None = None,
        *,
        window: int = 11,
        threshold: float = 4.0,
        least: float = 0.0,
    ) -> None:
        if integer("window", window, 3, maximum=100_001) % 2 == 0:
            raise StreamflowError(f"window must be an odd number of samples, not {window}")
        self._channels, self._reach = channels, window // 2
        self._limits = positive("threshold", threshold, zero=True), positive("least", least, zero=True)

    def start(self, schema: Schema) -> Schema:
        self._names, self._input = chosen_floats(schema, self._channels), schema
        self.lookahead = self._reach * (1 / schema.rate if schema.rate else schema.longest_step)
        self._forget()
        return schema

    def _forget(self) -> None:
        super()._forget()
        self._steps = {name: new_steps() for name in self._names}

    def _compute(self, held: Block, first: int, last: int) -> Block:
        cleaned = {}
        for name in self._names:
            values, replaced = hampel(held[name].copy(), first, last, self._reach, *self._limits, self._steps[name])
            cleaned[name] = frozen(values)
            self.counts[f"spikes in {name}"] += replaced
        return held[first:last].add(cleaned)
