"""The time-aligned join of two streams."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from streamflow.engine.block import Block, frozen
from streamflow.engine.errors import StreamflowError, one_of
from streamflow.engine.interpolation import interpolate, locate
from streamflow.engine.nodes import Node
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Schema
from streamflow.engine.stages import Stage

MOST_WAITING = 1 << 24


class Join(Node):
    """The settings of a join, checked as the graph is built."""

    def __init__(self, left: Schema, right: Schema, channels: Sequence[str] | None, suffix: str, how: str) -> None:
        self.how = one_of("how", how, ("linear", "hold"))
        taken = [right[name] for name in (right.names if channels is None else channels)]
        self.names = {channel.name: channel.name + suffix for channel in taken}
        if shared := [name for name in self.names.values() if name in left]:
            raise StreamflowError(f"both streams have {', '.join(shared)}: choose with channels=[...] or give suffix=")
        self.schema = left.add(*(replace(channel, name=self.names[channel.name]) for channel in taken))
        self.right = right
        self.shift = 0.0 if left.origin is None or right.origin is None else right.origin - left.origin


@dataclass
class _Port:
    push: Callable[[Block], None]
    gap: Callable[[], None]
    end: Callable[[], None]


class JoinStage(Stage):
    """Gives each left sample the right stream's value at its time: NaN, and counted, where there is none."""

    def __init__(self, report: NodeReport, join: Join) -> None:
        super().__init__(report, join.schema)
        self._join = join
        # Scopes stamp channels that were sampled together a little differently.
        self._tolerance = 0.01 / join.right.rate if join.right.rate else 0.0
        self._waiting: list[Block | None] = []  # None marks a gap
        empty = Block.empty(join.right)
        self._known = Block([], {name: empty[name] for name in join.names})
        self._segment = np.empty(0, int)  # which unbroken run each known sample belongs to
        self._right_gaps = 0
        self._open = {"left", "right"}
        self.left = _Port(self._push_left, lambda: self._push_left(None), lambda: self._close("left"))
        self.right = _Port(self._push_right, self._gap_right, lambda: self._close("right"))

    def _push_left(self, block: Block | None) -> None:
        self.report.samples_in += len(block or ())
        self._waiting.append(block)
        self._advance()

    def _push_right(self, block: Block) -> None:
        if "left" in self._open or self._waiting:
            taken = Block(block.time + self._join.shift, {name: block[name] for name in self._join.names})
            self._known = Block.concat([self._known, taken])
            self._segment = np.append(self._segment, np.full(len(block), self._right_gaps))
            self._advance()

    def _gap_right(self) -> None:
        self._right_gaps += 1

    def _close(self, side: str) -> None:
        self._open.discard(side)
        self._advance()
        if not self._open:
            self.end()

    def _advance(self) -> None:
        horizon = self._known.time[-1] + self._tolerance if self._known else -np.inf
        while self._waiting:
            block = self._waiting[0]
            if block is None:
                self.gap()
            else:
                ready = int(np.searchsorted(block.time, horizon, "right")) if "right" in self._open else len(block)
                if ready:
                    self.emit(self._align(block[:ready]))
                if ready < len(block):
                    self._waiting[0] = block[ready:]
                    break
            del self._waiting[0]
        if max(self.report.samples_in - self.report.samples_out, len(self._known)) > MOST_WAITING:
            raise StreamflowError(f"{self.report.name}: one stream is over {MOST_WAITING:,} samples ahead of the other")

    def _align(self, block: Block) -> Block:
        began = perf_counter()
        known, wanted = self._known, block.time
        added = {}
        found = np.zeros(len(block), bool)
        if known:
            before, after, share = locate(known.time, wanted, self._tolerance)
            found = (wanted >= known.time[0] - self._tolerance) & (wanted <= known.time[-1] + self._tolerance)
            found &= self._segment[before] == self._segment[after]
            if self._join.how == "hold":
                after, share = before, np.zeros(len(block))
                rate = self._join.right.rate
                found |= (wanted > known.time[before]) & (wanted < known.time[before] + (1 / rate if rate else 0))
            self._known, self._segment = known[before[-1] :], self._segment[before[-1] :]
        for name, new_name in self._join.names.items():
            source = known[name]
            values = np.full((len(block), *source.shape[1:]), source.dtype.kind == "f" and np.nan, source.dtype)
            if known:
                values[found] = interpolate(source, before, after, share)[found]
            added[new_name] = frozen(values)
        self._join.counts["unmatched samples"] += int((~found).sum())
        self.report.seconds += perf_counter() - began
        return block.add(added)
