"""Parquet, Arrow IPC, folders of Parquet files, and tables in memory."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamflow.engine import Block, StreamflowError
from streamflow.engine.arrow import as_table, is_clock, is_numeric, stored_schema, unit_of
from streamflow.sources.files.labels import is_time_name, split_label
from streamflow.sources.files.raw import BATCH_ROWS, Batch, Column, RawTable


def _raw(kind: str, schema: pa.Schema, rows: int | None, read: Callable[[], Iterable[pa.RecordBatch]]) -> RawTable:
    stored = stored_schema(schema)
    kept = [i for i, field in enumerate(schema) if is_numeric(field.type) or is_clock(field.type)]
    columns = []
    for field in (schema.field(i) for i in kept):
        name, unit = split_label(field.name)
        # Other names stay as they are: a program chose them, and will ask for them again.
        whole = stored is not None or not is_time_name(name)
        columns.append(Column(field.name if whole else name, unit_of(field, stored) or ("" if stored else unit)))

    def batches() -> Iterator[Batch]:
        done = 0
        for batch in read():
            for start in range(0, len(batch), BATCH_ROWS):
                piece = batch.slice(start, BATCH_ROWS)
                done += len(piece)
                yield [piece.column(i) for i in kept], done / rows if rows else None

    raw = RawTable(kind, columns, batches, stored=stored)
    if skipped := [f"{field.name} ({field.type})" for i, field in enumerate(schema) if i not in kept]:
        raw.notes["text"] = f"skipped the column(s) that are not numbers: {', '.join(skipped)}"
    return raw


def read_memory(data: Any) -> RawTable:
    table = data.to_arrow() if isinstance(data, Block) else as_table(data)
    return _raw("table", table.schema, len(table), table.to_batches)


def parquet_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*.parquet") if not path.name.startswith("."))


def read_parquet(paths: list[Path]) -> RawTable:
    if not paths:
        raise StreamflowError("the folder holds no Parquet file")
    schema, rows = pq.read_schema(paths[0]), 0
    for path in paths:
        with pq.ParquetFile(path) as file:
            if not file.schema_arrow.equals(schema):
                raise StreamflowError(f"{path.name} has other columns than {paths[0].name}")
            rows += file.metadata.num_rows

    def read() -> Iterator[pa.RecordBatch]:
        for path in paths:
            with pq.ParquetFile(path, pre_buffer=False, buffer_size=1 << 16, page_checksum_verification=True) as file:
                # Asked for all row groups at once, pyarrow keeps what it has read until the end.
                for group in range(file.num_row_groups):
                    yield from file.iter_batches(BATCH_ROWS, row_groups=[group])

    return _raw("Parquet", schema, rows, read)


def read_ipc(path: Path, stream: bool) -> RawTable:
    opener = pa.ipc.open_stream if stream else pa.ipc.open_file

    def read() -> Iterator[pa.RecordBatch]:
        with pa.OSFile(str(path)) as file:
            reader = opener(file)
            yield from reader if stream else map(reader.get_batch, range(reader.num_record_batches))

    with pa.OSFile(str(path)) as file:
        return _raw("Arrow", opener(file).schema, None, read)
