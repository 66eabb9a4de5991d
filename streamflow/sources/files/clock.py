"""Which column is time, and its values in seconds."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamflow.engine import StreamflowError
from streamflow.engine.arrow import clock_seconds, clock_zero, is_clock, to_numpy
from streamflow.engine.block import Array
from streamflow.engine.errors import one_of, unknown
from streamflow.engine.timebase import EPOCH
from streamflow.sources.files.labels import A_SECOND, is_index_name, is_time_name, tidy_unit
from streamflow.sources.files.raw import RawTable, ReadOptions


class NoTimeBase(StreamflowError):
    pass


def _counts_up(values: pa.Array) -> bool:
    if is_clock(values.type) or pa.types.is_fixed_size_list(values.type):
        return False
    x = to_numpy(values).astype(float)
    return bool((x == np.round(x)).all() and (len(x) < 2 or np.median(np.diff(x)) == 1))


def _rises(values: pa.Array) -> bool:
    """Nearly always: a run may restart, and a stamp may be doubled or corrupt."""
    steps = np.diff(to_numpy(values).astype(float), axis=0)
    return steps.ndim == 1 and len(steps) > 0 and (steps < 0).sum() <= 0.02 * len(steps) < 0.05 * (steps > 0).sum()


class Clock:
    """`column` is the time or the sample index, or None; `rate` is set where time is counted and not read."""

    def __init__(self, raw: RawTable, head: Sequence[pa.Array], options: ReadOptions) -> None:
        self.column = self._find_time(raw, head, options)
        self.rate: float | None = None
        self.origin = raw.stored.origin if raw.stored else None
        self.slop = 0.0
        self.row_numbers: int | None = None
        """A column that only numbers the rows, beside the time."""
        self._zero: float = 0
        self._start, self._ticks = 0.0, 1.0
        first = raw.columns[0]
        indexed = (is_index_name(first.name) or not first.named or first.unit == "Sequence") and _counts_up(head[0])
        if self.column is None:
            self._count(raw, head, options, indexed and len(head) > 1 and options.time is None)
            return
        if indexed and self.column != 0 and not first.named:
            self.row_numbers = 0
            raw.notes["index"] = "skipped the first column, which only numbers the rows"
        self._read(raw, head[self.column], options)

    @staticmethod
    def _find_time(raw: RawTable, head: Sequence[pa.Array], options: ReadOptions) -> int | None:
        names = [column.name for column in raw.columns]
        if options.time == "none":
            return None
        if options.time is not None:
            if options.time not in names:
                raise unknown("column", options.time, names)
            return names.index(options.time)
        first = raw.columns[0]
        candidates = [
            *(i for i, name in enumerate(names) if name == "time"),
            *(i for i, name in enumerate(names) if name.lower() == "time"),
            # A lone T is a temperature unless it rises like a clock.
            *(
                i
                for i, name in enumerate(names)
                if is_time_name(name)
                and (is_clock(head[i].type) or len(name) > 2 or _rises(head[i]) or (name == "t" and not i))
            ),
            *(i for i, values in enumerate(head) if is_clock(values.type)),
            *([0] if first.unit in A_SECOND else []),
        ]
        if candidates:
            return candidates[0]
        if (
            len(names) > 1
            and (not first.named or first.name.lower() == "x")
            and _rises(head[0])
            and not _counts_up(head[0])
        ):
            return 0
        return None

    def _count(self, raw: RawTable, head: Sequence[pa.Array], options: ReadOptions, indexed: bool) -> None:
        stated = float(f"{1 / raw.step:.15g}") if raw.step and raw.step > 0 else None
        self.rate = stated if stated and options.time is None else options.rate or stated
        if self.rate is None:
            maybe = len(head) > 1 and not indexed and _rises(head[0])
            hint = f", or say that {raw.columns[0].name!r} is the time with --time" if maybe else ""
            raise NoTimeBase(f"it has no time column and states no sample rate: give the rate with --rate{hint}")
        self._start, self._ticks = raw.start or 0.0, self.rate
        if indexed:
            self.column, self._zero = 0, int(to_numpy(head[0])[0] == 1)
        whence = "the header's" if self.rate == stated else "the given"
        raw.notes["time"] = (
            f"time is counted {'from the sample index ' if indexed else ''}at {whence} {self.rate:g} Sa/s"
        )

    def _read(self, raw: RawTable, values: pa.Array, options: ReadOptions) -> None:
        if is_clock(values.type):
            self._zero, self.origin = clock_zero(values)
            return
        assert self.column is not None
        column = raw.columns[self.column]
        unit = tidy_unit(options.time_unit or column.unit)
        if unit not in A_SECOND and (unit or options.time_unit):
            one_of("the time's unit (--time-unit)", unit, A_SECOND)
        stamps = to_numpy(values)
        if stamps.ndim != 1:
            raise StreamflowError(f"the time column {column.name!r} holds vectors")
        if not unit and abs(stamps[0]) > 100 * EPOCH:
            raise StreamflowError(f"the time {stamps[0]:.0f} is too large for seconds: give its unit with --time-unit")
        if not unit and len(stamps) > 1 and (stamps == np.round(stamps)).all() and raw.stored is None:
            raw.notes["time"] = (
                f"{column.name!r} has whole numbers and no unit, and was taken as seconds; see --time-unit"
            )
        self._ticks = A_SECOND[unit or "s"]
        if stamps[0] / self._ticks > EPOCH and raw.stored is None:
            self._zero, self.origin = values[0].as_py(), float(stamps[0]) / self._ticks
            self.slop = 0.0 if pa.types.is_integer(values.type) else 2 * float(np.spacing(stamps[0])) / self._ticks

    def seconds(self, columns: Sequence[pa.Array], first_row: int) -> Array:
        if self.column is None:
            return self._start + np.arange(first_row, first_row + len(columns[0])) / self._ticks
        values = columns[self.column]
        if is_clock(values.type):
            return clock_seconds(values, int(self._zero))
        if pa.types.is_integer(values.type) and not values.null_count:
            stamps = (values.to_numpy().astype(np.int64) - int(self._zero)).astype(float)
        else:
            stamps = to_numpy(values).astype(float, copy=False)
            stamps = stamps - float(self._zero) if self._zero else stamps
        return stamps if self._ticks == 1 and not self._start else self._start + stamps / self._ticks
