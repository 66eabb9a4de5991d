"""Parquet, Arrow IPC, folders of Parquet files, and tables in memory."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamflow.engine import Block, StreamflowError
from streamflow.engine.arrow import as_table, is_clock, is_numeric, stored_schema, unit_of
from streamflow.readers.labels import hints_at_time, is_time_name, split_label
from streamflow.readers.raw import Batch, Column, RawTable, arrow_width, batch_rows


def _is_stamps(field: pa.Field) -> bool:
    """A time or a date that is written out, as a frame holds it when nobody has parsed it."""
    text = field.type in (pa.string(), pa.large_string(), pa.string_view())
    return (text and hints_at_time(field.name)) or bool(pa.types.is_date(field.type) or pa.types.is_time(field.type))


def _raw(
    kind: str,
    schema: pa.Schema,
    rows: int | None,
    read: Callable[[int], Iterable[pa.RecordBatch]],
    firsts: Callable[[int], Iterator[tuple[int, pa.Array]]] | None = None,
) -> RawTable:
    """`read` begins at row 0, or at a row that `firsts` gives with the value of a field there."""
    stored = stored_schema(schema)
    kept = [i for i, field in enumerate(schema) if is_numeric(field.type) or is_clock(field.type) or _is_stamps(field)]
    columns = []
    for field in (schema.field(i) for i in kept):
        name, unit = split_label(field.name)
        # Other names stay as they are: a program chose them, and will ask for them again.
        whole = stored is not None or not is_time_name(name)
        columns.append(Column(field.name if whole else name, unit_of(field, stored) or ("" if stored else unit)))

    def batches(done: int = 0) -> Iterator[Batch]:
        size = batch_rows(arrow_width(schema))
        for batch in read(done):
            for start in range(0, len(batch), size):
                piece = batch.slice(start, size)
                done += len(piece)
                yield (
                    [
                        c.cast(pa.string()) if _is_stamps(schema.field(i)) else c
                        for i in kept
                        for c in [piece.column(i)]
                    ],
                    done / rows if rows else None,
                )

    raw = RawTable(kind, columns, batches, stored=stored, resume=batches)
    if firsts:
        raw.landmarks = lambda column: firsts(kept[column])
    if skipped := [f"{field.name} ({field.type})" for i, field in enumerate(schema) if i not in kept]:
        raw.notes["text"] = f"skipped the column(s) that are not numbers: {', '.join(skipped)}"
    return raw


def read_memory(data: Any) -> RawTable:
    table = data.to_arrow() if isinstance(data, Block) else as_table(data)
    return _raw("table", table.schema, len(table), lambda row: table.to_batches())


def parquet_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.parquet") if not path.name.startswith("."))


def _facts(schema: pa.Schema) -> dict[str, object]:
    """What the parts of one recording share."""
    stored = stored_schema(schema)
    units: dict[str, object] = {f"the unit of {field.name}": unit_of(field, stored) for field in schema}
    return units | {"the Unix time of time 0": stored and stored.origin}


def read_folder(folder: Path) -> RawTable:
    paths, pending = parquet_files(folder), pending_note(folder)
    if not paths:
        raise StreamflowError("the folder holds no Parquet file" + (f"; {pending}" if pending else ""))
    return read_parquet(paths)


def pending_note(path: Path) -> str:
    """Words on rows of this recording that are only in a journal, if there are any."""
    journals = sorted(path.glob("*.journal")) if path.is_dir() else [path.with_name(f"{path.name}.journal")]
    if not (journals and journals[0].exists()):
        return ""
    return f"the rows in {journals[0].name} are not read: once its run has ended, run `streamflow recover {path}`"


def _rows_of_one_recording(paths: list[Path], schema: pa.Schema) -> int:
    """How many rows the files have together. Each must have the first one's `schema`, units and origin."""
    facts, rows = _facts(schema), 0
    for path in paths:
        with pq.ParquetFile(path) as file:
            if not file.schema_arrow.equals(schema):
                raise StreamflowError(f"{path.name} has other columns than {paths[0].name}")
            for what, value in _facts(file.schema_arrow).items():
                if value != facts[what]:
                    raise StreamflowError(
                        f"its files disagree on {what}: {facts[what] or 'none'} in {paths[0].name}, and "
                        f"{value or 'none'} in {path.name}. Give them as separate captures"
                    )
            rows += file.metadata.num_rows
    return rows


def read_parquet(paths: list[Path]) -> RawTable:
    schema = pq.read_schema(paths[0])
    rows = _rows_of_one_recording(paths, schema)

    def groups() -> Iterator[tuple[int, pq.ParquetFile, int]]:
        """Each row group, with its first row and its open file."""
        row = 0
        for path in paths:
            with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True) as file:
                for group in range(file.num_row_groups):
                    yield row, file, group
                    row += file.metadata.row_group(group).num_rows

    def read(first_row: int) -> Iterator[pa.RecordBatch]:
        # Asked for all row groups at once, pyarrow keeps what it has read until the end.
        for row, file, group in groups():
            if row >= first_row:
                yield from file.iter_batches(batch_rows(arrow_width(schema)), row_groups=[group])

    def firsts(position: int) -> Iterator[tuple[int, pa.Array]]:
        """From the statistics in the file's footer: where time rises, a group's least is its first."""
        field = schema.field(position)
        for row, file, group in groups():
            facts = file.metadata.row_group(group)
            chunks = (facts.column(i) for i in range(facts.num_columns))
            known = next((chunk.statistics for chunk in chunks if chunk.path_in_schema == field.name), None)
            if known is not None and known.has_min_max and not pa.types.is_decimal(field.type):
                yield row, pa.array([known.min_raw]).cast(field.type, safe=False)

    return _raw("Parquet", schema, rows, read, firsts)


def read_ipc(path: Path, stream: bool) -> RawTable:
    opener = pa.ipc.open_stream if stream else pa.ipc.open_file

    def placed(mapped: bool) -> Iterator[tuple[int, int, pa.RecordBatch]]:
        """Each batch, with its number and its first row. A mapped batch is read only where it is touched."""
        with pa.memory_map(str(path)) if mapped else pa.OSFile(str(path)) as file:
            reader, row = opener(file), 0
            for number, batch in enumerate(
                reader if stream else map(reader.get_batch, range(reader.num_record_batches))
            ):
                yield number, row, batch
                row += len(batch)

    def read(first_row: int) -> Iterator[pa.RecordBatch]:
        if not first_row:
            yield from (batch for _, _, batch in placed(mapped=False))
            return
        first = next(number for number, row, _ in placed(mapped=True) if row >= first_row)
        with pa.OSFile(str(path)) as file:
            reader = opener(file)
            yield from map(reader.get_batch, range(first, reader.num_record_batches))

    def firsts(position: int) -> Iterator[tuple[int, pa.Array]]:
        return ((row, batch.column(position)[:1]) for _, row, batch in placed(mapped=True) if len(batch))

    with pa.OSFile(str(path)) as file:
        return _raw("Arrow", opener(file).schema, None, read, None if stream else firsts)
