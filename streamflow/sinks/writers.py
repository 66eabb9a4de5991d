"""The formats in which rows are written, chosen by a file's ending."""

import csv
import io
import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamflow.engine import StreamflowError
from streamflow.engine.arrow import FORMAT_VERSION, stored_schema, unit_of
from streamflow.engine.block import block_rows
from streamflow.engine.text import one_line

ROW_GROUP = 1 << 17
MATLAB_KEYWORDS = (
    "break case catch classdef continue else elseif end for function global if otherwise parfor persistent return "
    "spmd switch try while"
)


class Writer:
    """Gathers small batches, and writes them as larger tables."""

    def __init__(self, path: Path, schema: pa.Schema) -> None:
        self._file, self._schema = pa.OSFile(str(path), "wb"), schema
        self._waiting: list[pa.RecordBatch] = []
        self._waiting_rows = self.rows = 0
        self._enough = min(ROW_GROUP // 2, 2 * block_rows(len(schema)))
        self._begin(path)

    def _begin(self, path: Path) -> None: ...

    def _append(self, table: pa.Table) -> None:
        raise NotImplementedError

    def _finish(self) -> None: ...

    def _abandon(self) -> None:
        """Let go of what `_begin` took, whether or not the file could be finished."""

    def write(self, batch: pa.RecordBatch) -> None:
        self._waiting.append(batch)
        self._waiting_rows += len(batch)
        self.rows += len(batch)
        if self._waiting_rows >= self._enough or len(self._waiting) >= 1024:
            self._flush()

    def _flush(self) -> None:
        waiting, self._waiting, self._waiting_rows = self._waiting, [], 0
        if waiting:
            self._append(pa.Table.from_batches(waiting))

    def close(self) -> None:
        if self._file.closed:
            return
        try:
            self._flush()
            self._finish()
        finally:
            self._abandon()
            self._file.close()


class ParquetWriter(Writer):
    def _begin(self, path: Path) -> None:
        # A dictionary costs time and saves nothing on measured floats.
        self._writer = pq.ParquetWriter(self._file, self._schema, use_dictionary=False, write_page_checksum=True)

    def _append(self, table: pa.Table) -> None:
        self._writer.write_table(table, row_group_size=2 * ROW_GROUP)

    def _finish(self) -> None:
        self._writer.close()

    def _abandon(self) -> None:
        self._writer.is_open = False  # or it tries again when it is collected


class ArrowWriter(Writer):
    def _begin(self, path: Path) -> None:
        self._writer = pa.ipc.new_file(self._file, self._schema)

    def _append(self, table: pa.Table) -> None:
        self._writer.write_table(table.combine_chunks(), max_chunksize=2 * ROW_GROUP)

    def _finish(self) -> None:
        self._writer.close()


def no_formula(text: str) -> str:
    """A spreadsheet runs a cell that begins with =, +, - or @, and in many countries a semicolon begins a cell."""
    return re.sub(r"(^|;)(?=[\s\"]*[-=+@'])", r"\1'", one_line(text))


class CsvWriter(Writer):
    """One line of names, each with its unit in brackets. Numbers keep every digit, and flags are 0 and 1."""

    delimiter = ","

    def _begin(self, path: Path) -> None:
        labels = (f"{field.name} [{unit}]" if (unit := unit_of(field, None)) else field.name for field in self._schema)
        csv.writer(line := io.StringIO(), delimiter=self.delimiter, lineterminator="\n").writerow(
            map(no_formula, labels)
        )
        # Without its mark, Excel takes UTF-8 for the machine's own code page.
        self._file.write(line.getvalue().encode("utf-8" if line.getvalue().isascii() else "utf-8-sig"))

    def _append(self, table: pa.Table) -> None:
        from pyarrow.csv import WriteOptions, write_csv

        def plain(column: pa.ChunkedArray) -> Any:
            if pa.types.is_string(column.type):
                return pa.array([text and no_formula(text) for text in column.to_pylist()], pa.string())
            return column.cast(pa.int8()) if pa.types.is_boolean(column.type) else column

        table = pa.table([plain(column) for column in table.columns], names=table.column_names)
        write_csv(table, self._file, WriteOptions(include_header=False, delimiter=self.delimiter))


class TsvWriter(CsvWriter):
    delimiter = "\t"


def matlab_names(names: list[str]) -> list[str]:
    """A variable's name for each: its own where MATLAB takes that, and else the nearest that is free."""
    reserved = {"streamflow", *MATLAB_KEYWORDS.split()}
    valid = {name for name in names if re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII)} - reserved
    taken, made = valid | reserved, []
    for name in names:
        candidate = base = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_"))[:58]
        number = 1
        while name not in valid and candidate in taken:
            number += 1
            candidate = f"{base}_{number}"
        made.append(name if name in valid else candidate)
        taken.add(made[-1])
    return made


class MatlabWriter(Writer):
    """A column vector for each channel. The format keeps each whole, so the rows wait in a scratch file."""

    MOST_ROWS = (1 << 28) - 64  # MATLAB loads no variable of 2 GB from this version of its format

    def _begin(self, path: Path) -> None:
        self._spool = tempfile.TemporaryFile(dir=path.parent)  # noqa: SIM115
        self._pieces: list[tuple[int, int]] = []  # where each table begins in the spool, and its rows

    def write(self, batch: pa.RecordBatch) -> None:
        if self.rows + len(batch) > self.MOST_ROWS:
            raise StreamflowError(f"a MATLAB file holds {self.MOST_ROWS:,} rows at most: write Parquet, or cut a span")
        super().write(batch)

    def _append(self, table: pa.Table) -> None:
        self._pieces.append((self._spool.tell(), len(table)))
        for column in table.columns:
            self._spool.write(np.asarray(column, float).tobytes())

    def _column(self, number: int) -> np.ndarray:
        values, done = np.empty(self.rows), 0
        for start, rows in self._pieces:
            self._spool.seek(start + 8 * rows * number)
            values[done : done + rows] = np.frombuffer(self._spool.read(8 * rows))
            done += rows
        return values

    def _finish(self) -> None:
        from scipy.io import savemat

        stored, fields = stored_schema(self._schema), list(self._schema)
        assert stored is not None
        variables, flags = matlab_names(self._schema.names), [pa.types.is_boolean(field.type) for field in fields]
        facts = {
            "version": FORMAT_VERSION,
            "variables": np.array(variables[1:], object),
            "names": np.array(stored.names, object),
            "units": np.array([channel.unit for channel in stored.channels], object),
            "flags": np.array(flags[1:]),
            **{key: [] if (x := getattr(stored, key)) is None else x for key in ("rate", "origin", "max_gap")},
        }
        # scipy writes the file's header only at its start, so each variable is added by itself.
        for number, (name, flag) in enumerate(zip(variables, flags, strict=True)):
            savemat(
                buffer := io.BytesIO(),
                {name: self._column(number).astype(bool if flag else float, copy=False)},
                oned_as="column",
            )
            self._file.write(buffer.getbuffer()[128 if number else 0 :])
        savemat(buffer := io.BytesIO(), {"streamflow": facts})
        self._file.write(buffer.getbuffer()[128:])

    def _abandon(self) -> None:
        self._spool.close()


WRITERS: dict[str, type[Writer]] = {
    ".parquet": ParquetWriter,
    ".csv": CsvWriter,
    ".tsv": TsvWriter,
    ".mat": MatlabWriter,
    ".arrow": ArrowWriter,
    ".feather": ArrowWriter,
}
# Endings that promise something else. Any other ending says nothing, and gets Parquet.
UNWRITTEN = re.compile(
    r"\.(txt|prn|asc|xls[xmb]?|ods|jsonl?|xml|ya?ml|np[yz]|pkl|pickle|h5|hdf5?|nc|tdms|lvm|mf4|mdf|q?raw|cfg|cff|isf|wfm|trc|wav"
    r"|vcd|db|sqlite3?|orc|avro|gz|bz2|xz|zip|zst|7z|png|jpe?g|svg|pdf|html?|fig|m|py|model|fmu)"
)


def writer_for(path: str | Path) -> type[Writer]:
    return WRITERS.get(Path(path).suffix.lower(), ParquetWriter)


def names_a_format(path: Path) -> bool:
    return path.suffix.lower() in WRITERS or bool(UNWRITTEN.fullmatch(path.suffix.lower()))


def check_ending(path: Path, allowed: tuple[str, ...] = tuple(WRITERS)) -> None:
    """Refuse a name that promises another format than the ones `allowed`."""
    if names_a_format(path) and path.suffix.lower() not in allowed:
        raise StreamflowError(f"{path} cannot be written as {path.suffix}: end its name in {' or '.join(allowed)}")
