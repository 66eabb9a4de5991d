"""Which of a table's columns is its time."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from streamflow.arrays import median
from streamflow.engine.arrow import is_clock, to_numpy
from streamflow.engine.names import spelled
from streamflow.readers.dates import parts_of
from streamflow.readers.labels import (
    A_SECOND,
    hints_at_time,
    is_time_name,
    is_total_time,
    names_a_duration,
    split_label,
    time_unit_in,
)
from streamflow.readers.raw import Column, RawTable, ReadOptions

DATE, TIME_OF_DAY = (True, False), (False, True)


def is_written(values: pa.Array) -> bool:
    return bool(pa.types.is_string(values.type))


def written_parts(values: pa.Array) -> tuple[bool, bool]:
    """Whether a column of text holds dates, and whether it holds times."""
    cells = values.drop_null() if is_written(values) else []
    return parts_of(cells[0].as_py()) if len(cells) else (False, False)


def _steps(values: pa.Array) -> np.ndarray:
    """Between a column's rows. Stamps that are written out are compared as text, which shows only their direction."""
    if is_written(values):
        cells = np.array([re.sub(r"\d+", lambda n: n[0].zfill(6), c or "") for c in values[:5000].to_pylist()])
        return np.where(cells[1:] == cells[:-1], 0, np.where(cells[1:] > cells[:-1], 1, -1))
    if pa.types.is_fixed_size_list(values.type):
        return np.empty(0)
    return np.diff(to_numpy(values.cast(pa.int64()) if is_clock(values.type) else values).astype(float))


def counts_up(values: pa.Array) -> bool:
    if is_clock(values.type) or is_written(values) or pa.types.is_fixed_size_list(values.type):
        return False
    x = to_numpy(values).astype(float)
    return bool((x == np.round(x)).all() and (len(x) < 2 or median(np.diff(x)) == 1))


def rises(values: pa.Array) -> bool:
    """Nearly always: a run may restart, and a stamp may be doubled or corrupt."""
    steps = _steps(values)
    return len(steps) > 0 and (steps < 0).sum() <= 0.02 * len(steps) < 0.05 * (steps > 0).sum()


def may_be_an_index(raw: RawTable, head: Sequence[pa.Array]) -> bool:
    """Whole numbers under the one empty name, as pandas saves the labels of the rows that a filter has kept."""
    first, *others = raw.columns
    unnamed = not (first.name or first.unit) and all(column.named for column in others)
    return unnamed and pa.types.is_floating(head[0].type) and rises(head[0]) and not (to_numpy(head[0]) % 1).any()


def other_clocks(raw: RawTable, head: Sequence[pa.Array], taken: int) -> list[str]:
    """The names of further columns that could be the time."""
    return [
        column.name
        for i, column in enumerate(raw.columns)
        if i != taken and column.named and (hints_at_time(column.name) or time_unit(column) in A_SECOND)
        if not names_a_duration(column.name) and rises(head[i]) and (_steps(head[i]) > 0).all()
    ]


def time_unit(column: Column) -> str:
    """As the file gives it, or else as a word of the column's name."""
    unit = column.unit or split_label(column.name)[1] or time_unit_in(column.name)
    return "days" if unit in ("d", "day") else unit.lower() if unit.lower() in A_SECOND else unit


def _plainly_named(raw: RawTable, head: Sequence[pa.Array], usable: Sequence[int]) -> int | None:
    names = {i: raw.columns[i].name for i in usable}
    stamped = [i for i in usable if is_clock(head[i].type) or is_written(head[i])]
    candidates = [
        *(i for i, name in names.items() if name == "time"),
        *(i for i, name in names.items() if name.lower() == "time"),
        # A lone T is a temperature unless it rises like a clock.
        *(
            i
            for i, name in names.items()
            if is_time_name(name) and (i in stamped or len(name) > 2 or rises(head[i]) or (name == "t" and not i))
        ),
        *sorted(stamped, key=lambda i: written_parts(head[i]) == DATE),
        *([0] if 0 in names and raw.columns[0].unit in A_SECOND else []),
    ]
    found = next(iter(candidates), None)
    # A cycler's total time is finer than its dates, and does not restart as its plain Time does.
    totals = (
        i
        for i, name in names.items()
        if is_total_time(split_label(name)[0]) or (name == "Test" and raw.columns[i].unit in A_SECOND)
    )
    total = next(totals, None)
    if found is None or (total is not None and (written_parts(head[found])[0] or (_steps(head[found]) < 0).any())):
        return total
    return found


def find_time(raw: RawTable, head: Sequence[pa.Array], options: ReadOptions) -> int | None:
    names = [column.name for column in raw.columns]
    if options.time == "none":
        return None
    if options.time is not None:
        asked = options.time if options.time in names else split_label(options.time)[0]
        return names.index(spelled("column", asked, names))
    if raw.counted:
        return None
    usable = [i for i, values in enumerate(head) if not is_written(values) or any(written_parts(values))]
    usable = [i for i in usable if not names_a_duration(names[i]) or is_clock(head[i].type) or is_written(head[i])]
    found = _plainly_named(raw, head, usable)
    if found is not None and written_parts(head[found]) != DATE:
        return found
    first = raw.columns[0]
    bare = not first.named or first.name.lower() == "x"
    if found is None and len(names) > 1 and bare and rises(head[0]) and not counts_up(head[0]):
        return None if may_be_an_index(raw, head) and not options.time_unit else 0
    if found is None and (options.rate or raw.step):
        return None
    times_of_day = (i for i in usable if written_parts(head[i]) == TIME_OF_DAY)
    hinted = (
        i
        for i in usable
        if i != found
        and (hints_at_time(names[i]) or time_unit(raw.columns[i]) in ("s", "ms", "us", "ns"))
        and rises(head[i])
    )
    return next(times_of_day, next(hinted, found))
