"""Regressors and targets from captures, and the folds that hold some of them out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamflow.arrays import Array
from streamflow.captures import unbroken
from streamflow.engine import Block, StreamflowError
from streamflow.engine.block import stack
from streamflow.learning.memory import COARSE, Ladder, Memory, Recall, owners, span

FOLDS = 4
STRETCH = 100
FEWEST_ROWS = 20
# Training works on square matrices of the regressor's length, and holds several copies of all the regressors.
LONGEST_REGRESSOR, MOST_NUMBERS = 4096, 1 << 28
LARGEST_VALUE = 1e30
# A memory may be still filling on this share of the rows. A longer one would learn the time, and not the plant.
LONGEST_MEMORY = 0.2
PIECE = 8192
WILD = 10


@dataclass(frozen=True)
class Fold:
    train: Array
    held: Array


@dataclass(frozen=True)
class Dataset:
    """regressors[k, c*lags + j] is input c, j samples before the sample of targets[k]. The memory's numbers follow."""

    regressors: Array
    targets: Array
    capture: Array
    time: Array
    age: Array
    """How many unbroken samples each row ends. The past of a run that began at rest is known, and counts."""
    lags: int
    available: int
    """Regressors before thinning."""
    unusable: int
    """Samples with NaN or infinity."""
    memory: Memory | None = None
    depths: tuple[int, ...] = (0,)
    """The numbers of the memory's sections that may be used."""
    glitches: int = 0
    """Samples that were left out as wild."""
    split_captures: bool = False
    """Hold out stretches even where there are several captures."""

    @cached_property
    def by_capture(self) -> bool:
        """Whole captures are held out, unless one is so much of the data that too little would be left."""
        return not self.split_captures and bool(np.bincount(self.capture).max() <= 0.8 * len(self.capture))

    @cached_property
    def folds(self) -> list[Fold]:
        rows = np.arange(len(self.capture))
        if self.by_capture:
            sizes, filled = np.bincount(self.capture), np.zeros(FOLDS)
            group = np.zeros(len(sizes), int)
            for capture in np.argsort(-sizes, kind="stable"):
                group[capture] = filled.argmin()
                filled[group[capture]] += sizes[capture]
            held = [group[self.capture] == fold for fold in np.flatnonzero(filled)]
            return [Fold(rows[~mask], rows[mask]) for mask in held]
        sizes = np.bincount(self.capture)
        position, size = rows - (np.cumsum(sizes) - sizes)[self.capture], sizes[self.capture]
        # Regressors next to a held-out stretch share samples with it, so they are left out of its training.
        margin, folds = np.minimum(self.lags, size // 8), []
        for fold in range(FOLDS):
            start, stop = size * fold // FOLDS, size * (fold + 1) // FOLDS
            clear = (position < start - margin) | (position >= stop + margin)
            folds.append(Fold(rows[clear], rows[(position >= start) & (position < stop)]))
        return [fold for fold in folds if len(fold.held) and len(fold.train)]

    @property
    def held_out(self) -> str:
        return f"{'whole captures' if self.by_capture else 'contiguous stretches'}, {len(self.folds)} folds"

    @property
    def windows(self) -> Array:
        """The regressors' single samples, as (rows, inputs, lags)."""
        return self.regressors[:, : self.inputs * self.lags].reshape(len(self.regressors), -1, self.lags)

    @cached_property
    def spreads(self) -> Array:
        """Each input's standard deviation; 0 for one that is constant to rounding."""
        spread = self.windows.std(axis=(0, 2))
        return np.where(spread > 1e-9 * np.abs(self.windows[0]).max(axis=1), spread, 0.0)

    @cached_property
    def persistence(self) -> Array:
        """Each input's correlation from one sample to the next: near 0 for a constant with white noise on it."""
        if self.lags == 1:
            return np.ones(self.inputs)
        now, before = (self.windows[:, :, lag] - self.windows[:, :, lag].mean(axis=0) for lag in (0, 1))
        power = np.sqrt((now**2).mean(axis=0) * (before**2).mean(axis=0))
        return np.abs((now * before).mean(axis=0)) / np.where(power > 0, power, np.inf)

    @property
    def depth(self) -> int:
        return len(self.memory.poles) if self.memory else 0

    @property
    def poles(self) -> Array:
        return self.memory.poles if self.memory else np.empty(0)

    def is_full(self, depth: int) -> Array:
        """The rows at which so many sections of the memory have filled."""
        return self.age >= self.lags + span(self.poles[:depth])

    def only(self, rows: Array) -> "Dataset":
        kept = {name: getattr(self, name)[rows] for name in ("regressors", "targets", "capture", "time", "age")}
        return replace(self, **kept, available=self.available - len(self.age) + len(kept["age"]))

    @property
    def inputs(self) -> int:
        return int(self.regressors.shape[1] // (self.lags + self.depth))

    @property
    def owners(self) -> Array:
        return owners(self.inputs, self.lags, self.depth)

    def shortened(self, depth: int) -> "Dataset":
        """With the first `depth` sections of the memory only."""
        if self.memory is None or depth == self.depth:
            return self
        regressors = np.ascontiguousarray(self.regressors[:, : self.inputs * (self.lags + depth)])
        return replace(self, regressors=regressors, memory=self.memory.shortened(depth))


def build_dataset(
    captures: Sequence[Block],
    inputs: Sequence[str],
    targets: Sequence[str],
    lags: int,
    most: int,
    depth: int = 0,
    ladder: Ladder = COARSE,
) -> Dataset:
    """No window spans two captures, a gap or a non-finite sample. At most `most` regressors are kept.

    The memory has `depth` sections of the `ladder`, or fewer where the captures are too short or too wide for that.
    """
    names = [*inputs, *targets]
    samples = np.concatenate([stack(capture, names) for capture in captures])
    owner = np.repeat(np.arange(len(captures)), [len(capture) for capture in captures])
    follows = np.concatenate([np.arange(len(stretch)) > 0 for capture in captures for stretch in unbroken(capture)])
    finite = np.isfinite(samples)
    for name, peak in zip(names, np.abs(samples).max(axis=0, initial=0.0, where=finite), strict=True):
        if peak > LARGEST_VALUE:
            raise StreamflowError(f"channel {name!r} reaches {peak:.3g}, which no measurement does: check its scale")
    wild = np.column_stack([_wild(column) for column in samples.T])
    samples[wild], finite, glitches = np.nan, finite & ~wild, int((wild.any(axis=1) & finite.all(axis=1)).sum())
    readable, index = finite[:, : len(inputs)].all(axis=1), np.arange(len(samples))
    run_start = np.maximum.accumulate(np.where(readable, np.where(follows, 0, index), index + 1))
    rows = np.flatnonzero((index - run_start >= lags - 1) & finite.all(axis=1))
    if len(rows) < FEWEST_ROWS:
        empty = [name for name, column in zip(names, finite.T, strict=True) if len(column) and not column.any()]
        if empty:
            raise StreamflowError(f"channel {empty[0]!r} holds no finite value")
        raise StreamflowError(
            f"the capture is too short: {len(samples)} samples give {len(rows)} regressors of {lags} lags, and "
            f"training needs {FEWEST_ROWS}. Record for longer, or use fewer lags"
        )
    kept = rows if len(rows) <= most else thin(rows, samples, most)
    if len(kept) * len(inputs) * lags > MOST_NUMBERS:
        raise StreamflowError(
            f"{len(kept):,} regressors of {lags:,} lags are over the limit of {MOST_NUMBERS:,} numbers: "
            f"use fewer lags, or --max-regressors {MOST_NUMBERS // (len(inputs) * lags)}"
        )
    starts, given = np.flatnonzero(~follows), np.ascontiguousarray(samples[:, : len(inputs)])
    age = index - run_start + 1
    widest = min(LONGEST_REGRESSOR, MOST_NUMBERS // len(kept)) // len(inputs) - lags
    longest = np.quantile(age[rows], LONGEST_MEMORY) - lags
    depths = tuple(
        d for d in ladder.depths if d == 0 or (d <= min(depth, widest) and span(ladder.poles[:d]) <= longest)
    )
    memory = Memory.learn(given[readable], lags, ladder.poles[: depths[-1]]) if depths[-1] else None
    if memory:
        firsts = np.unique(run_start[rows])
        calm = (given[firsts[:, None] + np.arange(lags)].std(axis=1) <= memory.calm).all(axis=1)
        age += span(memory.poles) * np.isin(run_start, firsts[calm])
    return Dataset(
        _regressors(given, starts, kept, Recall(len(inputs), lags, memory)),
        samples[kept, len(inputs) :],
        owner[kept],
        np.concatenate([capture.time for capture in captures])[kept],
        age[kept],
        lags,
        len(rows),
        int((~finite.all(axis=1)).sum()) - glitches,
        memory,
        depths,
        glitches,
    )


def _wild(x: Array) -> Array:
    """Single samples that lie WILD times the signal's whole usual span away from it, and from both neighbours."""
    wild, usual = np.zeros(len(x), bool), x[:: len(x) // 100_000 + 1]
    if np.isfinite(usual).sum() > 200:
        low, middle, high = np.quantile(usual[np.isfinite(usual)], [0.005, 0.5, 0.995])
        away = np.pad(np.where(np.isfinite(x), np.abs(x - middle), 0.0), 1)
        wild = (high > low) & (away[1:-1] > WILD * np.maximum(high - low, np.maximum(away[:-2], away[2:])))
    return wild


def _regressors(samples: Array, starts: Array, kept: Array, recall: Recall) -> Array:
    """Those of the `kept` rows, made as a running model makes them. It begins afresh at each of `starts`."""
    regressors = np.empty((len(kept), recall(samples[:0]).shape[1]))
    for start, stop in zip(starts, [*starts[1:], len(samples)], strict=True):
        recall.reset()
        for first in range(start, stop, PIECE):
            made = recall(samples[first : min(first + PIECE, stop)])
            wanted = slice(*np.searchsorted(kept, [first, first + len(made)]))
            regressors[wanted] = made[kept[wanted] - first]
    return regressors


def thin(rows: Array, samples: Array, most: int) -> Array:
    """Cut the rows into stretches. Half of `most` goes to those in which the signals move furthest, against each
    one's overall range; the other half is spread evenly over the rest."""
    length = max(1, min(STRETCH, most // 50))
    starts = np.arange(0, len(rows), length)
    movement = np.zeros(len(starts))
    for column in samples.T:
        x = column[rows]
        swing = np.maximum.reduceat(x, starts) - np.minimum.reduceat(x, starts)
        movement += swing / (np.ptp(x) or 1.0)
    count, ranked = most // length, np.argsort(-movement, kind="stable")
    calm = np.sort(ranked[count // 2 :])
    keep = np.zeros(len(starts), bool)
    keep[ranked[: count // 2]] = True
    keep[calm[np.linspace(0, len(calm) - 1, count - count // 2).astype(int)]] = True
    return rows[np.repeat(keep, length)[: len(rows)]]


def inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros(np.shape(values)), where=values > 0)
