"""Making a file's time stamps strictly rising, or naming the line where they cannot be."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from streamflow.arrays import Array, median
from streamflow.engine import StreamflowError
from streamflow.engine.schema import GAP_STEPS
from streamflow.engine.timebase import rounding_error
from streamflow.readers.raw import RawTable, ReadOptions


@dataclass(frozen=True)
class RowBatch:
    """Some rows of a file. `rows` numbers them; `clean` says that every step is known to be the usual one."""

    time: Array
    columns: list[Array]
    rows: range | Array
    share: float | None
    clean: bool = False

    def __len__(self) -> int:
        return len(self.time)

    def take(self, key: slice | Array) -> "RowBatch":
        rows = self.rows[key] if isinstance(key, slice) else np.asarray(self.rows)[key]
        return RowBatch(self.time[key], [x[key] for x in self.columns], rows, self.share)

    def then(self, other: "RowBatch") -> "RowBatch":
        columns = [np.concatenate(pair) for pair in zip(self.columns, other.columns, strict=True)]
        return RowBatch(np.append(self.time, other.time), columns, np.append(self.rows, other.rows), other.share)


class Mender:
    """Repairs lone corrupt stamps, picks a run and settles doubled stamps, in one pass."""

    def __init__(self, raw: RawTable, options: ReadOptions, head: Array) -> None:
        self._raw, self._options, self._first = raw, options, head[0]
        steps = np.diff(head)
        forward = steps[steps > 0]
        self._step = median(forward) if len(forward) else np.nan
        self._regular = len(forward) > 0 and np.mean(np.abs(forward / self._step - 1) < 0.35) >= min(
            0.9, 1 - 2.5 / len(forward)
        )
        self._paired = len(steps) > 2 and not steps[0::2].any() and bool((steps[1::2] > 0).all())
        self._tally: dict[str, tuple[int, str]] = {}

    def _note(self, topic: str, count: int, row: int, text: str) -> None:
        total, place = self._tally.get(topic) or (0, self._raw.place(int(row)))
        self._tally[topic] = total + count, place
        self._raw.notes[topic] = f"{text.format(total + count)}, the first at {place}"

    def _offer(self) -> str:
        return "".join(f" (to keep every row, give --time {name!r})" for name in self._raw.other_clocks[:1])

    def mend(self, pieces: Iterable[RowBatch]) -> Iterator[RowBatch]:
        self._tally = {}
        return self._undouble(self._pick_run(self._repair(pieces)))

    def _repair(self, pieces: Iterable[RowBatch]) -> Iterator[RowBatch]:
        before, step = np.nan, self._step
        for piece, following in pairwise(chain(pieces, [None])):
            assert piece is not None
            time = piece.time
            steps = np.diff(time)
            low, high = steps.min(initial=step), steps.max(initial=step)
            edge = time[0] - before if np.isfinite(before) else step
            after = following.time[0] if following else np.nan
            if max(high, edge) - min(low, edge) < 1e-6 * step and np.isfinite(time[0] + low):
                before = time[-1]
                yield replace(piece, clean=True)
                continue
            earlier, later = np.append(before, time[:-1]), np.append(time[1:], after)
            lone = (np.abs(later - earlier - 2 * step) < 0.4 * step) & ~((earlier <= time) & (time <= later))
            if self._regular and lone.any():
                time = np.where(lone, (earlier + later) / 2, time)
                text = "replaced {} corrupt time stamp(s) by the midpoint of their neighbours"
                self._note("corrupt", int(lone.sum()), piece.rows[lone.argmax()], text)
            if not np.isfinite(time).all():
                place = self._raw.place(int(piece.rows[np.isfinite(time).argmin()]))
                raise StreamflowError(f"the time stamp at {place} is missing or not finite")
            before = time[-1]
            yield replace(piece, time=time)

    def _pick_run(self, pieces: Iterable[RowBatch]) -> Iterator[RowBatch]:
        wanted, run, before = None if self._raw.one_run else self._options.run, 1, -np.inf
        for piece in pieces:
            cuts = [] if piece.clean else np.flatnonzero(np.diff(piece.time, prepend=before) < 0).tolist()
            if cuts and wanted is None:
                raise self._backwards(piece, cuts, before)
            for count, (start, stop) in enumerate(pairwise([0, *cuts, len(piece)])):
                run += count > 0
                if run == (wanted or 1) and stop > start:
                    yield piece.take(slice(start, stop)) if cuts else piece
            if run > 1:
                self._raw.notes["run"] = f"only run {wanted} is read; the file holds others"
            if run > (wanted or 1):
                return
            before = piece.time[-1]
        if run < (wanted or 1):
            raise StreamflowError(f"it holds {run} run(s), so there is no run {wanted}")

    def _backwards(self, piece: RowBatch, cuts: list[int], before: float) -> StreamflowError:
        at = cuts[0]
        earlier, later = piece.time[at - 1] if at else before, piece.time[at]
        if len(cuts) > 0.9 * (len(piece) - 1) > 1:
            way = "its rows are in falling order of time, so reverse them"
        elif earlier - later > 0.5 * (earlier - self._first):
            count = f"it holds {len(cuts) + 1} runs" if piece.share == 1 else "it holds several runs"
            way = f"{count}, so choose one with --run 1, 2, ..."
        else:
            way = (
                "rows are out of order or the clock was set back. Sort the file, or read a stretch with --run 1, 2, ..."
            )
        place = self._raw.place(int(piece.rows[at]))
        return StreamflowError(
            f"time runs backwards at {place}, from {earlier:.9g} s to {later:.9g} s: {way}{self._offer()}"
        )

    def _undouble(self, pieces: Iterable[RowBatch]) -> Iterator[RowBatch]:
        held: RowBatch | None = None
        for piece in pieces:
            if held is not None and held.time[-1] == piece.time[0]:
                cut = int(np.searchsorted(held.time, piece.time[0]))
                held, piece = held.take(slice(cut)), held.take(slice(cut, None)).then(piece)
            if held:
                yield self._settle(held)
            held = piece
        if held:
            yield self._settle(held)

    def _settle(self, piece: RowBatch) -> RowBatch:
        repeats = np.empty(0, int) if piece.clean else np.flatnonzero(np.diff(piece.time) == 0) + 1
        if not len(repeats):
            return piece
        policy, row = self._options.duplicates or ("mean" if self._paired else None), piece.rows[repeats[0]]
        if policy is None and all(np.array_equal(x[repeats], x[repeats - 1], equal_nan=True) for x in piece.columns):
            policy = "first"
        if policy is None and not self._regular:
            # A variable-step solver writes both sides of a jump at one instant.
            time = piece.time.copy()
            for at in repeats:
                time[at] = np.nextafter(time[at - 1], np.inf)
            self._note("jumps", len(repeats), row, "moved {} doubled time stamp(s) on by the least amount")
            return replace(piece, time=time)
        if policy is None:
            raise StreamflowError(
                f"the time stamp {piece.time[repeats[0]]:.9g} s is repeated at {self._raw.place(int(row))} with other "
                "values: choose --duplicates mean, first or last, or ignore the stamps with --time none --rate N"
                + self._offer()
            )
        text = f"merged {{}} row(s) with a doubled time stamp, keeping the {policy} (--duplicates)"
        self._note("doubled", len(repeats), row, text)
        starts = np.delete(np.arange(len(piece)), repeats)
        sizes = np.diff(starts, append=len(piece))
        kept = piece.take(starts + sizes - 1 if policy == "last" else starts)
        if policy == "mean":
            for i, x in enumerate(piece.columns):
                if x.dtype.kind == "f":
                    kept.columns[i] = (np.add.reduceat(x, starts).T / sizes).T
        return kept


def snap(pieces: Iterable[RowBatch], raw: RawTable, rate: float, slop: float, zero: float | None) -> Iterator[RowBatch]:
    """Move stamps that printing has rounded back onto the even grid through `zero`, or else through the first, and
    check that the rate holds."""
    step, before = 1 / rate, np.nan
    for piece in pieces:
        time = piece.time
        zero = time[0] if zero is None else zero
        span = (time[-1] - time[0]) * rate - (len(time) - 1)
        if not (piece.clean and abs(span) < 1e-6 * len(time)):
            allowed = max(slop, rounding_error(time, step))
            steps = np.diff(time, prepend=before)
            odd = (np.abs(steps - step) > 2 * allowed) & (steps <= GAP_STEPS * step)
            if odd.any():
                raise StreamflowError(
                    f"its step changes from {step:.6g} s to {steps[odd][0]:.6g} s at "
                    f"{raw.place(int(piece.rows[odd.argmax()]))}: read it with --uneven"
                )
            grid = zero + np.round((time - zero) * rate) / rate
            moves = np.abs(grid - time)
            if moves.max(initial=0.0, where=moves <= 2 * allowed) > 1e-6 * step:
                raw.notes["rounding"] = f"moved rounded time stamps onto an even {rate:g} Sa/s"
                piece = replace(piece, time=np.where(moves <= 2 * allowed, grid, time))
        before = time[-1]
        yield piece
