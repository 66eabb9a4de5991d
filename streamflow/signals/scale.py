"""Gains and offsets."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import frozen
from streamflow.engine import Block, Operator, Schema, StreamflowError


class Scale(Operator):
    """Replace a channel by gain*channel + offset, as for a probe's factor.

    Args:
        channel: Its name.
        gain: A number, or for a vector one for each entry. Default: 1.
        offset: The same, in the new unit. Default: 0.
        unit: The new unit. Default: the old one.
    """

    def __init__(self, channel: str, gain: ArrayLike = 1.0, offset: ArrayLike = 0.0, unit: str | None = None) -> None:
        self._channel, self._unit = channel, unit
        self._gain, self._offset = np.array(gain, float), np.array(offset, float)
        if not (np.isfinite(self._gain).all() and np.isfinite(self._offset).all()):
            raise StreamflowError(f"the gain and offset of {channel!r} must be finite")

    def start(self, schema: Schema) -> Schema:
        old = schema[self._channel]
        self._name = old.name
        if not {self._gain.shape, self._offset.shape} <= {(), (old.width,)}:
            raise StreamflowError(f"gain and offset must be numbers, or have one entry for each of {old.name!r}")
        new = replace(old, unit=old.unit if self._unit is None else self._unit, dtype=float)
        return schema.with_channels(new if channel is old else channel for channel in schema.channels)

    def process(self, block: Block) -> Block:
        with np.errstate(invalid="ignore"):
            return block.add({self._name: frozen(block[self._name] * self._gain + self._offset)})
