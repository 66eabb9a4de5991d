"""Choosing, renaming and deriving channels."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from streamflow.engine import Block, Operator, Schema
from streamflow.engine.block import assemble, describe
from streamflow.engine.errors import unknown


class Select(Operator):
    """Keep only these channels, in this order and this spelling.

    Args:
        channels: Their names.
    """

    def __init__(self, *channels: str) -> None:
        self._names = channels

    def start(self, schema: Schema) -> Schema:
        return schema.with_channels(replace(schema[name], name=name) for name in self._names)

    def process(self, block: Block) -> Block:
        return assemble(block.time, {name: block[name] for name in self._names})


class Rename(Operator):
    """Rename channels, old to new: `Rename(CH1="v_out")` or `Rename({"Channel 1": "v_out"})`.

    Args:
        names: Each old name with its new one. Default: none.
        more: The same as keywords.
    """

    def __init__(self, names: Mapping[str, str] | None = None, /, **more: str) -> None:
        self._asked = self._new = {**(names or {}), **more}

    def start(self, schema: Schema) -> Schema:
        self._new = {schema[old].name: new for old, new in self._asked.items()}
        renamed = {old: replace(schema[old], name=new) for old, new in self._new.items()}
        return schema.with_channels(renamed.get(channel.name, channel) for channel in schema.channels)

    def process(self, block: Block) -> Block:
        return assemble(block.time, {self._new.get(name, name): x for name, x in block.columns.items()})


class Map(Operator):
    """Add channels computed sample by sample: `Map(power=lambda b: b["v"] * b["i"], units={"power": "W"})`.

    Args:
        units: By new channel. Default: none.
        functions: For each new channel, a function of a block. It may use the channels before it. It must keep no
            state, and is first tried on an empty block.
    """

    def __init__(self, *, units: Mapping[str, str] | None = None, **functions: Callable[[Block], ArrayLike]) -> None:
        self._functions, self._units = functions, units or {}
        for name in self._units.keys() - functions.keys():
            raise unknown("mapped channel", name, functions)

    def start(self, schema: Schema) -> Schema:
        made = {channel.name: channel for channel in describe(self.process(Block.empty(schema)))}
        return schema.add(*(replace(made[name], unit=self._units.get(name, "")) for name in self._functions))

    def process(self, block: Block) -> Block:
        for name, function in self._functions.items():
            values = function(block)
            block = block.add({name: np.repeat(values, len(block)) if np.ndim(values) == 0 else values})
        return block
