"""The time-aligned join of two streams."""

import logging
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from time import monotonic, perf_counter

import numpy as np

from streamflow.arrays import frozen
from streamflow.engine.block import Block, assemble
from streamflow.engine.checks import one_of, positive
from streamflow.engine.errors import StreamflowError
from streamflow.engine.interpolation import interpolate, locate
from streamflow.engine.nodes import Node
from streamflow.engine.report import NodeReport
from streamflow.engine.schema import Schema
from streamflow.engine.stages import Stage

log = logging.getLogger("streamflow")
# What one side may hold while it waits for the other.
MOST_BYTES = 512 << 20


def origin_shift(left: float | None, right: float | None) -> float:
    """Seconds to add to the right stream's times. Streams that do not both know their origin share their time 0."""
    return 0.0 if left is None or right is None else right - left


class Join(Node):
    """The settings of a join, checked as the graph is built. See `Stream.join`."""

    def __init__(
        self, left: Schema, right: Schema, channels: Sequence[str] | None, suffix: str, how: str, wait: float = np.inf
    ) -> None:
        self.how = one_of("how", how, ("linear", "hold", "once"))
        self.wait = wait if wait == np.inf else positive("wait", wait)
        taken = [right[name] for name in (right.names if channels is None else channels)]
        self.names = {channel.name: channel.name + suffix for channel in taken}
        if shared := [name for name in self.names.values() if name in left]:
            raise StreamflowError(f"both streams have {', '.join(shared)}: choose with channels=[...] or give suffix=")
        self.schema = left.add(*(replace(channel, name=self.names[channel.name]) for channel in taken))
        if how == "once" and left.rate and right.rate and right.rate > 1.001 * left.rate:
            raise StreamflowError(
                'how="once" would lose readings, since the other stream is faster: join the other way'
            )
        self.left, self.right = left, right.with_channels(taken)


@dataclass
class _Side:
    push: Callable[[Block], None]
    gap: Callable[[bool], None]
    end: Callable[[], None]


class JoinStage(Stage):
    """Gives each left sample the right stream's value at its time: NaN, and counted, where there is none.

    `live` says whether the left and the right stream are live. `shift` replaces the difference of the declared
    origins; it is asked only once both streams have begun.
    """

    def __init__(
        self,
        report: NodeReport,
        join: Join,
        live: tuple[bool, bool] = (False, False),
        shift: Callable[[], float] | None = None,
    ) -> None:
        super().__init__(report, join.schema)
        self._join, (self._left_live, self._right_live) = join, live
        self._shift = shift or (lambda: origin_shift(join.left.origin, join.right.origin))
        # Scopes stamp channels that were sampled together a little differently.
        self._tolerance = 0.01 / join.right.rate if join.right.rate else 0.0
        if join.how == "once" and join.left.rate:  # a hundredth of a slow sensor's step could be many left samples
            self._tolerance = 0.01 / join.left.rate
        self._waiting: deque[Block | bool] = deque()  # a flag is a gap, and says whether it is marked
        self._newest = -np.inf  # of the left stamps
        self._known: deque[tuple[Block, int]] = deque()  # each with the number of its unbroken run
        self._known_rows = self._right_gaps = 0
        self._placed = -np.inf  # the stamp of the last right sample that "once" has given
        self._unplaced = 0
        self._open = {"left", "right"}
        self._unanswered_since: float | None = None
        self.silent = False
        """The right stream has been given up until it sends again."""
        self.left = _Side(self._push_left, self._push_left, lambda: self._close("left"))
        self.right = _Side(self._push_right, self._gap_right, lambda: self._close("right"))

    def _push_left(self, block: Block | bool) -> None:
        self._waiting.append(block)
        if isinstance(block, Block):
            self.report.samples_in += len(block)
            self._newest = block.time.item(-1)
        self._advance()
        if self._waiting and self._unanswered_since is None:
            self._unanswered_since = monotonic()
        if 8 * (self.report.samples_in - self.report.samples_out) * self._join.left.row_size > MOST_BYTES:
            if not self._right_live:
                raise self._too_far_ahead()
            self._give_up(f"is {MOST_BYTES >> 20} MB of samples behind")
        self.poll()

    def _push_right(self, block: Block) -> None:
        self._unanswered_since, self.silent = None, False
        self._unplaced += len(block)
        if "left" not in self._open and not self._waiting:
            return
        self._known.append((assemble(block.time, {name: block[name] for name in self._join.names}), self._right_gaps))
        self._known_rows += len(block)
        self._advance()
        if self._waiting:
            self._unanswered_since = monotonic()
        while 8 * self._known_rows * self._join.right.row_size > MOST_BYTES:
            if not self._left_live:
                raise self._too_far_ahead()
            self._known_rows -= len(self._known.popleft()[0])  # if they are wanted after all, that counts as unmatched

    def _too_far_ahead(self) -> StreamflowError:
        return StreamflowError(f"{self.report.name}: one stream is over {MOST_BYTES >> 20} MB ahead of the other")

    def poll(self) -> None:
        """Go on without a live right stream that has left samples unanswered for `wait` seconds."""
        wait, since, oldest = self._join.wait, self._unanswered_since, self._waiting[0] if self._waiting else None
        if not self._right_live or since is None or not isinstance(oldest, Block) or monotonic() - since < wait:
            return
        # Where both sides pause together, the few samples that wait lose nothing by waiting on.
        if not self._left_live or "left" not in self._open or self._newest - oldest.time[0] >= wait:
            self._give_up(f"has sent nothing for {wait:.3g} s")

    def _give_up(self, cause: str) -> None:
        log.warning("%s: the other stream %s; going on with NaN for its channels", self.report.name, cause)
        self._join.counts["silences of the other stream"] += 1
        self.silent = True
        self._advance()

    def _gap_right(self, marked: bool) -> None:
        self._right_gaps += 1

    def _close(self, side: str) -> None:
        self._open.discard(side)
        self._advance()
        if not self._open:
            if self._join.how == "once" and self._unplaced:
                self._join.counts["readings that found no sample of their own"] += self._unplaced
            self.end()

    def _advance(self) -> None:
        while self._waiting:
            block = self._waiting[0]
            if not isinstance(block, Block):
                self.gap(block)
            else:
                ready = len(block)
                if "right" in self._open and not self.silent:
                    horizon = self._known[-1][0].time[-1] + self._shift() if self._known else -np.inf
                    ready = int(np.searchsorted(block.time, horizon + self._tolerance, "right"))
                if ready:
                    self.emit(self._align(block[:ready]))
                if ready < len(block):
                    self._waiting[0] = block[ready:]
                    break
            self._waiting.popleft()

    def _around(self, first: float, last: float) -> tuple[Block, np.ndarray]:
        """The known samples from the one before `first` to the one after `last`, and the run of each. Earlier ones
        are forgotten, so the cost follows the span and not the backlog."""
        while len(self._known) > 1 and self._known[1][0].time[0] <= first:
            self._known_rows -= len(self._known.popleft()[0])
        parts = []
        for block, run in self._known:
            start, stop = np.searchsorted(block.time, [first, last + self._tolerance], "right")
            parts.append((block[max(start - 1, 0) : stop + 1], run))
            if stop < len(block):
                break
        runs = np.repeat([run for _, run in parts], [len(part) for part, _ in parts])
        return Block.concat([part for part, _ in parts] or [Block.empty(self._join.right)]), runs

    def _first_takers(self, stamps: np.ndarray, before: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The left samples that are the first at or after a right one. A reading that is a whole step old is stale."""
        newest, step = stamps[before], 1 / self._join.right.rate if self._join.right.rate else np.inf
        newest = np.where(newest <= wanted + self._tolerance, newest, -np.inf)
        found = newest > np.maximum(self._placed, np.append(-np.inf, newest[:-1]))
        self._placed = max(self._placed, newest[-1])
        found &= wanted - newest < step
        self._unplaced -= int(found.sum())
        return np.asarray(found)

    def _align(self, block: Block) -> Block:
        began = perf_counter()
        wanted = block.time - (self._shift() if self._known else 0.0)
        known, runs = self._around(wanted[0], wanted[-1])
        added = {}
        found = np.zeros(len(block), bool)
        if known:
            before, after, share = locate(known.time, wanted, self._tolerance)
            found = (wanted >= known.time[0] - self._tolerance) & (wanted <= known.time[-1] + self._tolerance)
            found &= runs[before] == runs[after]
            if self._join.how == "hold":
                after, share = before, np.zeros(len(block))
                rate = self._join.right.rate
                step = 1 / rate - self._tolerance if rate else 0.0
                found |= (wanted > known.time[before]) & (wanted < known.time[before] + step)
            elif self._join.how == "once":
                after, share, found = before, np.zeros(len(block)), self._first_takers(known.time, before, wanted)
        for name, new_name in self._join.names.items():
            source = known[name]
            values = np.full((len(block), *source.shape[1:]), source.dtype.kind == "f" and np.nan, source.dtype)
            if known:
                values[found] = interpolate(source, before, after, share)[found]
            added[new_name] = frozen(values)
        if self._join.how != "once":
            self._join.counts["unmatched samples"] += int((~found).sum())
        self.report.seconds += perf_counter() - began
        return block.add(added)
