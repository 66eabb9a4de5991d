"""Signals that each bring their own time, as one table. The readers of whole files share this."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.engine.errors import unknown
from streamflow.engine.names import spelling
from streamflow.readers.raw import Column, RawTable, table_batches


@dataclass(frozen=True)
class Signal:
    """`time` is in seconds: an array, or a start and a step. `group` is the variable that holds the signal."""

    name: str
    unit: str
    values: Array
    time: Array | tuple[float, float]
    group: str = ""

    def same_time(self, other: "Signal") -> bool:
        return len(self.values) == len(other.values) and np.array_equal(self.time, other.time)


def table_of(kind: str, columns: Sequence[tuple[Column, Array]]) -> RawTable:
    arrays = [np.ascontiguousarray(x, x.dtype.newbyteorder("=")) for _, x in columns]
    table = pa.table(arrays, names=[str(i) for i in range(len(arrays))])
    return RawTable(kind, [column for column, _ in columns], table_batches(table))


def _chosen(signals: Sequence[Signal], variable: str) -> list[Signal]:
    known = list(dict.fromkeys(name for signal in signals for name in (signal.group, signal.name) if name))
    chosen = []
    for asked in variable.split(","):
        if (name := spelling("variable", asked, known)) is None:
            raise unknown("variable", asked, known)
        chosen += [signal for signal in signals if name in (signal.group, signal.name)]
    return chosen


def from_signals(kind: str, signals: Sequence[Signal], variable: str | None) -> RawTable:
    """The signals that `variable` names, or all. They must share their time."""
    chosen = _chosen(signals, variable) if variable else signals
    if not chosen:
        raise StreamflowError("it holds no samples")
    first = chosen[0]
    if others := [signal.name for signal in chosen if not signal.same_time(first)]:
        together = ",".join(signal.name for signal in chosen if signal.same_time(first))
        raise StreamflowError(
            f"{', '.join(others[:8])} and {first.name} have different times: choose with --variable, as in {together!r}"
        )
    columns = [(Column(signal.name, signal.unit), signal.values) for signal in chosen]
    if not isinstance(first.time, tuple):
        return table_of(kind, [(Column("time", "s"), first.time), *columns])
    raw = table_of(kind, columns)
    raw.start, raw.step, raw.counted = *first.time, True
    return raw


def chosen_run(count: int, run: int | None, word: str) -> int:
    """Which of a file's frames or segments to read, from 0."""
    if run is None and count > 1:
        raise StreamflowError(f"it holds {count} {word}s: choose one with --run 1, 2, ...")
    if (run or 1) > count:
        raise StreamflowError(f"it holds {count} {word}(s), so there is no run {run}")
    return (run or 1) - 1
