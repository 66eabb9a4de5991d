"""A table's time in seconds, and the columns that only repeat it."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamflow.arrays import Array, median
from streamflow.engine import StreamflowError
from streamflow.engine.arrow import clock_seconds, clock_zero, is_clock, to_numpy
from streamflow.engine.checks import one_of
from streamflow.engine.timebase import EPOCH
from streamflow.readers.dates import SECOND, WrittenTime
from streamflow.readers.labels import A_SECOND, is_index_name, is_time_name, is_total_time, tidy_unit, words
from streamflow.readers.raw import RawTable, ReadOptions
from streamflow.readers.time_column import (
    DATE,
    TIME_OF_DAY,
    counts_up,
    find_time,
    is_written,
    may_be_an_index,
    other_clocks,
    rises,
    time_unit,
    written_parts,
)


class NoTimeBase(StreamflowError):
    pass


def _refuse_spectrum(raw: RawTable, column: int) -> None:
    name, unit = raw.columns[column].name, raw.columns[column].unit
    if unit.endswith("Hz") or re.fullmatch(r"freq(uency|\.)?", words(name)):
        raise StreamflowError(f"its rows go by frequency ({name or unit}), and a capture over time is needed")


def _stem(name: str) -> str:
    """What t1 and t2 share, or Cadence's "/in X" and "/out X"."""
    return "X" if name.endswith(" X") else name.rstrip("0123456789") if name[-1:].isdigit() else f" {name}"


class TableClock:
    """`column` is the time or the sample index, or None; `rate` is set where time is counted and not read."""

    def __init__(self, raw: RawTable, head: Sequence[pa.Array], options: ReadOptions) -> None:
        self._raw, self.column = raw, find_time(raw, head, options)
        self.rate: float | None = None
        self.origin = raw.stored.origin if raw.stored else None
        self.slop = 0.0
        self.used = {i for i, values in enumerate(head) if is_written(values)}
        """The columns that are no channels: the time and its repeats, dates, and the rows' numbers."""
        self._zero: float = 0
        self._start, self._ticks = 0.0, 1.0
        self._written: WrittenTime | None = None
        self._dates: int | None = None
        self._milliseconds: int | None = None
        self._repeats: list[int] = []
        self._skew = 0.0
        first = raw.columns[0]
        indexed = (is_index_name(first.name) or not first.named or first.unit == "Sequence") and counts_up(head[0])
        if self.column is None:
            self._count(head, options, indexed and len(head) > 1 and options.time is None and not raw.counted)
        elif is_written(head[self.column]):
            self._read_written(self.column, head, options)
        else:
            self._read(self.column, head[self.column], options)
            if not is_clock(head[self.column].type):
                self._find_repeats(self.column, head)
        if self.column is not None:
            raw.other_clocks = other_clocks(raw, head, self.column)
        if indexed and self.column and not first.named:
            self.used.add(0)
            raw.notes["index"] = "skipped the first column, which only numbers the rows"
        if unused := [i for i in sorted(self.used) if is_written(head[i]) and i not in (self.column, self._dates)]:
            names = ", ".join(raw.columns[i].name or f"number {i + 1}" for i in unused)
            raw.notes["dates"] = f"skipped the column(s) {names}, which are not numbers and not the time"
        self.used |= {i for i in (self.column, self._milliseconds, *self._repeats) if i is not None}

    def _count(self, head: Sequence[pa.Array], options: ReadOptions, indexed: bool) -> None:
        raw = self._raw
        stated = float(f"{1 / raw.step:.15g}") if raw.step and raw.step > 0 else None
        self.rate = stated if stated and options.time is None else options.rate or stated
        rising = [i for i, x in enumerate(head[:8]) if len(head) > 1 and rises(x) and not counts_up(x)]
        clock = raw.columns[rising[0]].name if rising and options.time is None else None
        if self.rate is None:
            if rising[:1] == [0]:
                _refuse_spectrum(raw, 0)
            ways = "give the rate with --rate"
            if clock:
                ways = f"if {clock!r} is the time, give --time and --time-unit; if the rows are evenly spaced, {ways}"
            elif may_be_an_index(raw, head):
                ways = f"if its first column is the time, give --time-unit; if the rows are evenly spaced, {ways}"
            raise NoTimeBase(f"it has no time column and states no sample rate: {ways}")
        self._start, self._ticks = raw.start or 0.0, self.rate
        if indexed:
            self.column, self._zero = 0, int(to_numpy(head[0])[0] == 1)
        whence = "the header's" if self.rate == stated else "the given"
        if not (raw.counted and self.rate == stated):
            index = "from the sample index " if indexed else ""
            raw.notes["time"] = f"time is counted {index}at {whence} {self.rate:g} Sa/s"

    def _read_written(self, column: int, head: Sequence[pa.Array], options: ReadOptions) -> None:
        name, parts = self._raw.columns[column].name, written_parts(head[column])
        if not any(parts):
            raise StreamflowError(f"the column {name!r} holds text that is no time")
        if parts == TIME_OF_DAY and not is_total_time(name):
            dates = [i for i, values in enumerate(head) if written_parts(values) == DATE]
            self._dates = min(dates, key=lambda i: abs(i - column), default=None)
        if column + 1 < len(head) and tidy_unit(self._raw.columns[column + 1].name) == "ms":  # as loggers save it
            extra = to_numpy(head[column + 1])
            self._milliseconds = column + 1 if 0 <= extra.min() <= extra.max() < 1000 else None
        self._written = WrittenTime(options.date_order, options.time_unit and tidy_unit(options.time_unit))
        ticks, present = self._written.nanoseconds(head[column], None if self._dates is None else head[self._dates])
        self._zero = int(ticks[present.argmax()]) if parts[0] else 0
        if (midnight := self._written.origin) is not None:
            self.origin = midnight + self._zero / SECOND

    def _read(self, position: int, values: pa.Array, options: ReadOptions) -> None:
        raw, column = self._raw, self._raw.columns[position]
        if is_clock(values.type):
            self._zero, self.origin = clock_zero(values)
            return
        unit = tidy_unit(options.time_unit) if options.time_unit else time_unit(column)
        if unit not in A_SECOND and (unit or options.time_unit):
            _refuse_spectrum(raw, position)
            one_of("the time's unit (--time-unit)", unit, A_SECOND)
        stamps = to_numpy(values)
        if stamps.ndim != 1:
            raise StreamflowError(f"the time column {column.name!r} holds vectors")
        if not unit and abs(stamps[0]) > 100 * EPOCH:
            raise StreamflowError(f"the time {stamps[0]:.0f} is too large for seconds: give its unit with --time-unit")
        if not unit and "date" in column.name.lower() and 2e4 < stamps[0] < 8e5:
            raise StreamflowError(
                f"{column.name!r} begins at {stamps[0]:g}, as a spreadsheet counts days: give --time-unit days or s"
            )
        if column.name and options.time is None and not is_time_name(column.name):
            raw.notes["time column"] = f"took {column.name!r} as the time, in {unit or 's'}; --time names another"
        if not unit and len(stamps) > 1 and (stamps == np.round(stamps)).all() and raw.stored is None:
            raw.notes["time"] = (
                f"{column.name or 'time'!r} has whole numbers and no unit, and was taken as seconds; see --time-unit"
            )
        self._ticks = A_SECOND[unit or "s"]
        if stamps[0] / self._ticks > EPOCH and raw.stored is None:
            self._zero, self.origin = values[0].as_py(), float(stamps[0]) / self._ticks
            self.slop = 0.0 if pa.types.is_integer(values.type) else 2 * float(np.spacing(stamps[0])) / self._ticks

    def _find_repeats(self, column: int, head: Sequence[pa.Array]) -> None:
        """Simulators and some scopes write the time again before each channel, perhaps with a probe's skew."""
        columns, time = self._raw.columns, to_numpy(head[column])
        self._skew = 0.5 * median(np.abs(np.diff(time))) if len(time) > 1 else 0.0
        for i, other in enumerate(columns[:-1] if self._raw.stored is None else ()):
            if i == column or head[i].type != head[column].type:
                continue
            twin = other.named and other.name == columns[column].name
            twin |= other.named and _stem(other.name) == _stem(columns[column].name) and rises(head[i])
            numbered = is_time_name(re.sub(r"(?i)[\W_]*(ch|plot)? ?\d+\W*$", "", other.name)) and len(other.name) > 2
            apart = np.abs(to_numpy(head[i]) - time)
            if twin or (numbered and (apart <= self._skew).all()) or (not other.named and not apart.any()):
                self._repeats.append(i)
        if self._repeats:
            self._raw.notes["repeats"] = f"skipped {len(self._repeats)} column(s) that repeat the time"

    def _check_repeats(self, columns: Sequence[pa.Array], stamps: Array, first_row: int) -> None:
        for i in self._repeats:
            if (apart := np.abs(to_numpy(columns[i]) - stamps) > self._skew).any():
                raise StreamflowError(
                    f"its channels have time columns of their own, which differ at "
                    f"{self._raw.place(first_row + int(apart.argmax()))}: choose channels with --variable"
                )

    @property
    def can_jump(self) -> bool:
        """Whether a row's time can be told without the rows before it, and without other columns."""
        return self._written is None and not self._repeats

    def at(self, value: pa.Array, row: int) -> float:
        """The time of one row, from the one value of its time column."""
        return float(self.seconds([value] * ((self.column or 0) + 1), row)[0])

    def seconds(self, columns: Sequence[pa.Array], first_row: int) -> Array:
        if self.column is None:
            return self._start + np.arange(first_row, first_row + len(columns[0])) / self._ticks
        values = columns[self.column]
        if self._written:
            if first_row == 0:
                self._written.restart()
            ticks, present = self._written.nanoseconds(values, None if self._dates is None else columns[self._dates])
            extra = 0 if self._milliseconds is None else to_numpy(columns[self._milliseconds]) / 1e3
            return np.where(present, (ticks - self._zero) / SECOND + extra, np.nan)
        if is_clock(values.type):
            return clock_seconds(values, int(self._zero))
        if self._repeats:
            self._check_repeats(columns, to_numpy(values), first_row)
        if pa.types.is_integer(values.type) and not values.null_count:
            stamps = (values.to_numpy().astype(np.int64) - int(self._zero)).astype(float)
        else:
            stamps = to_numpy(values).astype(float, copy=False)
            stamps = stamps - float(self._zero) if self._zero else stamps
        return stamps if self._ticks == 1 and not self._start else self._start + stamps / self._ticks
