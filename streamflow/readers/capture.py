"""One file or table as a schema and blocks."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamflow.arrays import frozen
from streamflow.engine import Block, Channel, Schema, StreamflowError
from streamflow.engine.arrow import clock_seconds, clock_zero, is_clock, to_numpy
from streamflow.engine.schema import same_rate
from streamflow.engine.timebase import Grid, fit_grid, uneven_grid
from streamflow.readers import columnar
from streamflow.readers.clock import TableClock
from streamflow.readers.formats import open_raw
from streamflow.readers.raw import MOST_CHANNELS, ReadOptions, batch_rows
from streamflow.readers.stamps import Mender, RowBatch, snap

# The time base is judged on at least this many rows.
HEAD_ROWS = 50_000


class Capture:
    def __init__(self, data: Any, options: ReadOptions) -> None:
        if isinstance(data, str) and re.match(r"\w\w+://", data):
            raise StreamflowError(f"{data} is a URL, and a file is needed: record it first with `streamflow subscribe`")
        self.path = Path(data) if isinstance(data, str | Path) else None
        self._options = options
        with self._reading():
            self._raw = raw = open_raw(self.path, options) if self.path else columnar.read_memory(data)
            if len(raw.columns) > MOST_CHANNELS:
                raise StreamflowError(f"it has {len(raw.columns):,} columns, over the limit of {MOST_CHANNELS:,}")
            head = self._head()
            self._clock = clock = TableClock(raw, head, options)
            self._kept = [i for i in range(len(head)) if i not in clock.used]
            if not self._kept:
                raise StreamflowError("it holds a time column and no channel")
            self._zeros = {i: clock_zero(head[i])[0] for i in self._kept if is_clock(head[i].type)}
            stamps = clock.seconds(head, 0)
            self._mender, self._first = Mender(raw, options, stamps), float(stamps[0])
            grid = self._fit()
            self.schema = Schema(self._channels(head), grid.rate, clock.origin, options.max_gap or grid.max_gap)
        self.format, self.notes = raw.format, raw.notes
        if self.path and (pending := columnar.pending_note(self.path)):
            self.notes["journal"] = pending
        self.named = all(raw.columns[i].named for i in self._kept)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        prefix = f"{self.path}: " if self.path else ""
        try:
            yield
        except StreamflowError as error:
            raise type(error)(f"{prefix}{error}") from error
        except FileNotFoundError as error:
            pending = self.path and columnar.pending_note(self.path)
            raise StreamflowError(f"{prefix}no such file" + (f"; {pending}" if pending else "")) from error
        except (OSError, pa.ArrowException) as error:
            cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({str(error).splitlines()[0]})"
            raise StreamflowError(f"{prefix}{cause}") from error

    def _head(self) -> list[pa.Array]:
        batches, rows, enough = [], 0, min(HEAD_ROWS, 2 * batch_rows(len(self._raw.columns)))
        for columns, _ in self._raw.batches() if self._raw.columns else ():
            batches.append(columns)
            rows += len(columns[0])
            if rows >= enough:
                break
        if not rows:
            raise StreamflowError("it is empty: it holds no rows of numbers")
        return [pa.concat_arrays(list(arrays)).slice(0, HEAD_ROWS) for arrays in zip(*batches, strict=True)]

    def _channels(self, head: list[pa.Array]) -> list[Channel]:
        channels, seen = [], Counter(["time"])
        for number, i in enumerate(self._kept, 1):
            column, kind = self._raw.columns[i], head[i].type
            name = base = column.name or f"ch{number}"
            while seen[name]:
                seen[base] += 1
                name = f"{base}_{seen[base]}"
                self._raw.notes[f"name {name}"] = f"the name {base!r} is taken, so a column is called {name!r}"
            seen[name] += 1
            width = kind.list_size if pa.types.is_fixed_size_list(kind) else None
            flag = pa.types.is_boolean(kind.value_type if width else kind)
            channels.append(Channel(name, "s" if is_clock(kind) else column.unit, width, bool if flag else float))
        return channels

    def _pieces(self, row: int = 0) -> Iterator[RowBatch]:
        for columns, share in self._raw.resume(row) if row and self._raw.resume else self._raw.batches():
            if size := len(columns[0]):
                values = [
                    clock_seconds(columns[i], self._zeros[i]) if i in self._zeros else to_numpy(columns[i])
                    for i in self._kept
                ]
                yield RowBatch(self._clock.seconds(columns, row), values, range(row, row + size), share)
                row += size

    def _fit(self) -> Grid:
        options, stored, times = self._options, self._raw.stored, []
        for piece in self._mender.mend(self._pieces()):
            times.append(piece.time)
            if sum(map(len, times)) >= HEAD_ROWS:
                break
        time = np.concatenate(times)[: 2 * HEAD_ROWS]
        steps = np.diff(time)
        if options.uneven:
            return uneven_grid(steps)
        if self._clock.rate:
            grid = Grid(self._clock.rate)
        elif stored and stored.rate and (len(steps) < 2 or same_rate(1 / steps.min(), stored.rate)):
            grid = Grid(stored.rate, stored.max_gap)
        else:
            grid = fit_grid(time, self._clock.slop)
            if grid.rate is None and stored and stored.rate is None:
                grid = replace(grid, max_gap=stored.max_gap)
        if options.rate and len(steps) and not (grid.rate and same_rate(grid.rate, options.rate)):
            found = f"a rate of {grid.rate:g} Sa/s" if grid.rate else "uneven time stamps"
            raise StreamflowError(
                f"it has {found}, not the {options.rate:g} Sa/s given: leave it out, or insist with --time none"
            )
        return grid if len(steps) else Grid(grid.rate or options.rate)

    def _row_before_start(self) -> int:
        """The last row that is known to lie before the span, and at which the file can be entered."""
        raw, found, latest = self._raw, 0, -np.inf
        if raw.landmarks and self._options.start > self._first and self._options.run is None and self._clock.can_jump:
            for row, value in raw.landmarks(self._clock.column or 0):
                time = self._clock.at(value, row)
                if not latest < time < self._options.start:
                    return 0 if time <= latest else found  # time that falls back is reported as it is read
                found, latest = row, time
        return found

    def _in_span(self, pieces: Iterator[RowBatch], margin: bool) -> Iterator[RowBatch]:
        start, stop = self._options.start, self._options.stop
        # 3 * 0.1 is not 0.3, and yet that sample is meant.
        slack = 1e-6 / self.schema.rate if self.schema.rate else 0.0
        earlier, rows = None, 0
        for piece in pieces:
            first, last = np.searchsorted(piece.time, [start - slack, stop - slack]).tolist()
            if margin and earlier and first == 0 and not rows:
                yield earlier.take(slice(-1, None))
            if part := piece.take(slice(max(0, first - margin), last + margin) if first < len(piece) else slice(0)):
                rows += len(part)
                yield replace(
                    part,
                    share=min(1.0, (part.time[-1] - start) / (stop - start)) if stop - start < np.inf else part.share,
                )
            if last < len(piece):
                break
            earlier = piece
        if not (rows or margin):
            reach = f"ends at {piece.time[-1]:.9g} s" if first == len(piece) else f"begins at {self._first:.9g} s"
            raise StreamflowError(f"it has no sample from {start:g} s to {stop:g} s: it {reach}")

    def blocks(self, margin: bool = False) -> Iterator[tuple[Block, float | None]]:
        """With `margin`, also the sample on either side of the span, for interpolating at its ends."""
        with self._reading():
            pieces = self._mender.mend(self._pieces(self._row_before_start()))
            if self.schema.rate and not self._clock.rate:
                anchor = None if self._options.run else self._first
                pieces = snap(pieces, self._raw, self.schema.rate, self._clock.slop, anchor)
            for piece in self._in_span(pieces, margin) if self.is_cut else pieces:
                columns = dict(zip(self.schema.names, map(frozen, piece.columns), strict=True))
                yield Block(frozen(piece.time), columns), piece.share

    @property
    def is_cut(self) -> bool:
        return bool(np.isfinite([self._options.start, self._options.stop]).any())
