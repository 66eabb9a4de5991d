"""What a format's reader hands over, before any column is known to be time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import pyarrow as pa

from streamflow.engine import Schema, StreamflowError
from streamflow.engine.block import block_rows
from streamflow.engine.errors import cause_of

BATCH_ROWS = 1 << 18
MOST_CHANNELS = 4096


@dataclass(frozen=True)
class ReadOptions:
    """See `Replay`."""

    rate: float | None = None
    time: str | None = None
    time_unit: str | None = None
    run: int | None = None
    duplicates: str | None = None
    uneven: bool = False
    max_gap: float | None = None
    encoding: str | None = None
    decimal: str | None = None
    variable: str | None = None
    names: Sequence[str] | None = None
    delimiter: str | None = None
    header: int | None = None
    date_order: str | None = None
    start: float = -math.inf
    stop: float = math.inf


@dataclass(frozen=True)
class Column:
    """`named` is false if the file gave no name. This one is then made up, or empty for a number to be given."""

    name: str
    unit: str = ""
    named: bool = True


Batch = tuple[Sequence[pa.Array], float | None]
"""One array for each column, and the share of the file that is read after them."""


@dataclass
class RawTable:
    format: str
    columns: Sequence[Column]
    batches: Callable[[], Iterator[Batch]]
    start: float | None = None
    step: float | None = None
    """With `start`, the time base that a header states, in seconds."""
    stored: Schema | None = None
    notes: dict[str, str] = field(default_factory=dict)
    """What was skipped, assumed or repaired, by topic."""
    place: Callable[[int], str] = field(default=lambda row: f"row {row + 1}")
    """Where a row, counted from 0, stands in the file."""
    other_clocks: Sequence[str] = ()
    """Columns to offer where the one that was taken for the time falls back or repeats."""
    counted: bool = False
    """Whether `start` and `step` are the time for certain, so that no column is taken for it."""
    one_run: bool = False
    """Whether the reader has picked the run that was asked for."""
    landmarks: Callable[[int], Iterator[tuple[int, pa.Array]]] | None = None
    """The rows at which `resume` can begin, each with the one value that a given column has there."""
    resume: Callable[[int], Iterator[Batch]] | None = None


@contextmanager
def damaged(kind: str) -> Iterator[None]:
    """Parsers raise errors of many kinds for a file that is damaged."""
    try:
        yield
    except (StreamflowError, MemoryError, PermissionError, FileNotFoundError):
        raise
    except Exception as error:
        raise StreamflowError(f"it is a damaged {kind} file, or one of a kind not read ({cause_of(error)})") from error


def batch_rows(numbers_a_row: int) -> int:
    return min(BATCH_ROWS, block_rows(numbers_a_row))


def arrow_width(schema: pa.Schema) -> int:
    return sum(getattr(field.type, "list_size", 1) for field in schema)


def table_batches(table: pa.Table) -> Callable[[], Iterator[Batch]]:
    def batches() -> Iterator[Batch]:
        size = batch_rows(arrow_width(table.schema))
        for start in range(0, len(table), size):
            piece = table.slice(start, size)
            yield [column.combine_chunks() for column in piece.columns], (start + len(piece)) / len(table)

    return batches
