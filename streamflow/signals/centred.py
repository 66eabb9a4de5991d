"""The bookkeeping that operators with a centred window share."""

from collections.abc import Sequence

import numpy as np

from streamflow.engine import Block, Operator, Schema, StreamflowError


def chosen_floats(schema: Schema, channels: Sequence[str] | str | None) -> list[str]:
    """The named channels, or by default every scalar that is not a flag."""
    if channels is None:
        return [c.name for c in schema.channels if c.width is None and c.dtype is float]
    names = [channels] if isinstance(channels, str) else list(channels)
    schema.require(*names)
    if flags := [name for name in names if schema[name].dtype is bool]:
        raise StreamflowError(f"{flags[0]!r} is a flag, not a number")
    return [schema[name].name for name in names]


class Centred(Operator):
    """Holds samples until `_reach` later ones have come, and keeps as many earlier ones."""

    _reach = 0
    _input: Schema

    def warm(self) -> None:
        schema = self._input
        time = np.arange(2 * self._reach + 4) / (schema.rate or 1e9)
        self.process(
            Block(
                time, {name: np.resize(x, (len(time), *x.shape[1:])) for name, x in Block.empty(schema).columns.items()}
            )
        )
        self.flush()

    def _forget(self) -> None:
        self._held: Block | None = None
        self._done = 0  # held samples that are already out
        self._position = 0  # of the first held sample since the last gap

    def _compute(self, held: Block, first: int, last: int) -> Block | None:
        """The output for held[first:last]. A window that is cut short meets a true end of the data."""
        raise NotImplementedError

    def _ready(self, held: Block) -> int:
        return len(held) - self._reach

    def _needed_from(self, held: Block, first: int) -> int:
        return first - self._reach

    def process(self, block: Block) -> Block | None:
        if not block:
            return None
        if not self._held:
            return self._advance(block)
        seam = 2 * (len(self._held) + self._reach)
        if len(block) < 8 * seam:
            return self._advance(Block.concat([self._held, block]))
        # Only the start of a long block is copied onto what is held; after that, what is held lies within the block.
        first = self._advance(Block.concat([self._held, block[:seam]]))
        kept = len(self._held)
        rest = self._advance(block[seam - kept :] if kept <= seam else Block.concat([self._held, block[seam:]]))
        return Block.concat([first, rest]) if first and rest else first or rest

    def _advance(self, held: Block) -> Block | None:
        self._held = held
        last = self._ready(held)
        if last <= self._done:
            return None
        ready = self._compute(held, self._done, last)
        keep = max(0, self._needed_from(held, last))
        self._held, self._done, self._position = held[keep:], last - keep, self._position + keep
        return ready

    def flush(self) -> Block | None:
        held = self._held
        rest = self._compute(held, self._done, len(held)) if held and len(held) > self._done else None
        self._forget()
        return rest
