"""Delimited text. pyarrow parses each chunk of the body; a chunk that it refuses is gone through line by line."""

import codecs
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from streamflow.engine import StreamflowError
from streamflow.engine.arrow import to_numpy
from streamflow.readers.cells import EMPTY, FALSE, FLAG, MISSING, NUMBER, STAMP, TEXT, TRUE, VALUES, trimmed
from streamflow.readers.raw import Batch, RawTable, ReadOptions
from streamflow.readers.text_body import MOST_PREAMBLE, is_comment
from streamflow.readers.text_layout import begins_a_table, find_layout

CHUNK = 4 << 20
LONGEST_LINE = 1 << 20
OVERLOADS = (9.9e37, 9.91e37)
# What a serial terminal puts before each line: "[2024-03-05 12:59:00.100] " or "12:59:00.100 -> ".
_TERMINAL_STAMP = re.compile(rb"(?m)^\[?([-\d/ :]*\d:\d\d(?:\.\d+)?)(?:\] ?| -> )(?=[-+\w])")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_TYPES = {NUMBER: pa.float64(), STAMP: pa.string(), FLAG: pa.bool_(), EMPTY: pa.null()}


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _single_spaced(chunk: bytes) -> bytes:
    """One space between the cells of a line, and none at its ends."""
    data = np.frombuffer(b"\n" + chunk.replace(b"\t", b" ").replace(b"\r", b" ") + b"\n", np.uint8)
    data = data[1:][(data[1:] != 32) | (data[:-1] > 32)]
    return data[:-1][(data[:-1] != 32) | (data[1:] != 10)].tobytes()


class TextFile:
    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._size = path, path.stat().st_size
        self._notes: dict[str, str] = {}
        with path.open("rb") as file:
            head = file.read(4096)
        try:
            self._recode = codecs.lookup(options.encoding).name if options.encoding else _wide_encoding(head)
            "".encode(self._recode or "utf-8")  # refuses codecs such as hex, which are not for text
        except LookupError:
            raise StreamflowError(f"there is no text encoding {options.encoding!r}") from None
        if self._recode is None and b"\0" in head.rstrip(b"\0"):
            raise StreamflowError("it is binary, in no format that is known here: export it as CSV")
        stamped = [line for line in head.splitlines() if _TERMINAL_STAMP.match(line)]
        self._after_stamp = next((m for m in (b"\t", b";", b",") if m in stamped[-2]), b" ") if stamped[2:] else None
        self._layout = find_layout(self._head(), options)
        self._notes |= self._layout.notes
        self._one_of_several = bool(options.header)
        self._end: int | None = None  # the line on which another table begins
        self._rows: list[int] = []  # in each chunk read so far

    def table(self) -> RawTable:
        layout = self._layout
        return RawTable(
            "text", layout.columns, self._batches, layout.start, layout.step, None, self._notes, self._place
        )

    def _head(self) -> list[str]:
        lines: list[bytes] = []
        for count, (chunk, _) in enumerate(self._chunks()):
            lines += chunk.removesuffix(b"\n").split(b"\n", MOST_PREAMBLE + 400)[: MOST_PREAMBLE + 400]
            if len(lines) >= MOST_PREAMBLE + 400 or count == 1:
                break
        if any(len(line) > LONGEST_LINE for line in lines):
            raise StreamflowError(f"it has a line of over {LONGEST_LINE:,} bytes, which is the limit")
        raw = b"\n".join(lines[: MOST_PREAMBLE + 400]).replace(b"\r", b"")
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
            self._notes["encoding"] = "it is not UTF-8, and was read as Windows-1252; --encoding names another"
        if not text.strip():
            raise StreamflowError("the file is empty")
        return text.split("\n")

    def _chunks(self) -> Iterator[tuple[bytes, float]]:
        for chunk, share in self._decoded():
            yield _TERMINAL_STAMP.sub(rb"\1" + self._after_stamp, chunk) if self._after_stamp else chunk, share

    def _decoded(self) -> Iterator[tuple[bytes, float]]:
        """Whole lines that end in LF or CRLF, with the share of the file that is read. Wide text becomes UTF-8."""
        decoder = codecs.getincrementaldecoder(self._recode)() if self._recode else None
        rest, old_mac = b"", None
        with self._path.open("rb") as file:
            while data := file.read(CHUNK):
                done = file.tell() >= self._size
                try:
                    data = decoder.decode(data, done).encode() if decoder else data
                except UnicodeError as error:
                    raise StreamflowError(f"it is not valid {self._recode} ({error}): see --encoding") from error
                if old_mac is None:
                    data = data.removeprefix(codecs.BOM_UTF8)
                    old_mac = data.count(b"\r", 0, 1 << 16) > 3 * data.count(b"\n", 0, 1 << 16)
                data = rest + (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if old_mac else data)
                if done:
                    yield data.rstrip(b"\r\n\x1a\0"), 1.0
                    return
                cut = data.rfind(b"\n") + 1
                if len(data) - cut > LONGEST_LINE:
                    raise StreamflowError(f"it has a line of over {LONGEST_LINE:,} bytes, which is the limit")
                yield data[:cut], file.tell() / self._size
                rest = data[cut:]

    def _body(self) -> Iterator[tuple[bytes, int, float]]:
        """Each chunk below the header, with the number of its first line."""
        skip, line = self._layout.first, self._layout.first + 1
        for chunk, share in self._chunks():
            if skip:
                *skipped, chunk = chunk.split(b"\n", skip)
                skip -= len(skipped)
            if chunk and not skip:
                yield chunk, line, share
                line += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == 10))

    def _batches(self) -> Iterator[Batch]:
        self._rows.clear()
        for chunk, line, share in self._body():
            try:
                columns = self._parse(chunk)
            except pa.ArrowInvalid:
                columns = self._parse_slowly(chunk, line, share == 1.0)[0]
            self._rows.append(len(columns[0]))
            yield [self._without_overloads(column) for column in columns], share
            if self._end is not None and self._end <= line + chunk.count(b"\n"):
                return

    def _without_overloads(self, column: pa.Array) -> pa.Array:
        """SCPI instruments write 9.9E37 for a reading out of range, and 9.91E37 for none."""
        if not pa.types.is_floating(column.type) or not len(column):
            return column
        values = to_numpy(column)
        if np.fmax.reduce(values) < OVERLOADS[0] and np.fmin.reduce(values) > -OVERLOADS[0]:
            return column
        if (overloaded := np.isin(np.abs(values), OVERLOADS)).any():
            self._notes["overloads"] = "readings of 9.9E37, an instrument's overload, were read as NaN"
        return pa.array(np.where(overloaded, np.nan, values))

    def _parse(self, chunk: bytes) -> list[pa.Array]:
        layout, dialect = self._layout, self._layout.dialect
        names = [str(i) for i in range(len(layout.kinds))]
        types = {str(i): self._type(i) for i, kind in enumerate(layout.kinds) if kind != TEXT}
        table = csv.read_csv(
            pa.BufferReader(_single_spaced(chunk) if dialect.delimiter == " " else chunk),
            csv.ReadOptions(column_names=names, block_size=CHUNK // 2 + LONGEST_LINE // 4),
            csv.ParseOptions(delimiter=dialect.delimiter, ignore_empty_lines=len(names) > 1),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=MISSING,
                true_values=TRUE,
                false_values=FALSE,
                strings_can_be_null=True,
                decimal_point=dialect.decimal,
            ),
        )
        columns = [table[str(i)].combine_chunks() for i in layout.values]
        if len(columns) > 1 and all(column.null_count for column in columns):
            raise pa.ArrowInvalid("there may be rows with nothing in them")
        if all(pa.types.is_string(column.type) for column in columns):
            raise pa.ArrowInvalid("with no number to check it by, any line would pass for a row")
        return columns

    def _type(self, position: int) -> pa.DataType:
        return pa.int64() if position in self._layout.whole else _TYPES[self._layout.kinds[position]]

    def _parse_slowly(self, chunk: bytes, first: int, last_chunk: bool) -> tuple[list[pa.Array], list[int]]:
        """The columns, and each row's line. Lines that are plainly not rows are skipped and noted."""
        layout, dialect, fields = self._layout, self._layout.dialect, self._layout.values
        lines = chunk.decode(errors="replace").removesuffix("\n").split("\n")
        rows, numbers = [], []
        for number, line in enumerate(lines, first):
            cells = dialect.split(line.rstrip("\r"))
            for i, unit in layout.suffixes.items():
                cells[i : i + 1] = [cell.removesuffix(unit).rstrip() for cell in cells[i : i + 1]]
            if len(fields) == 1 and not any(cells):
                cells = [""] * len(layout.kinds)
            elif not any(cells) or (layout.fits(cells) and len(fields) > 1 and not any(cells[i] for i in fields)):
                continue
            if self._begins_another_table(number, cells):
                break
            cut_short = last_chunk and number == first + len(lines) - 1 and len(cells) <= fields[-1]
            if cut_short or self._is_no_row(line, cells):
                self._note_skipped(number, line)
            else:
                rows.append(self._row(number, cells))
                numbers.append(number)
        return [pa.array([row[c] for row in rows], self._type(i)) for c, i in enumerate(fields)], numbers

    def _begins_another_table(self, number: int, cells: list[str]) -> bool:
        layout = self._layout
        if not begins_a_table(cells, layout.dialect) or trimmed(cells) == trimmed(layout.heading_cells):
            return False
        if not self._one_of_several:
            own = f"--header {layout.header_line + 1} or " if layout.header_line is not None else ""
            raise StreamflowError(f"another table begins on line {number}: choose with {own}--header {number}")
        self._end, self._notes["table"] = number, f"stopped at line {number}, where another table begins"
        return True

    def _is_no_row(self, line: str, cells: list[str]) -> bool:
        layout, dialect, fields = self._layout, self._layout.dialect, self._layout.values
        if is_comment(line, cells, dialect) or trimmed(cells) == trimmed(layout.heading_cells) != []:
            return True
        if layout.kinds[0] == EMPTY and dialect.kind(cells[0]) == TEXT:  # a setting, where rows begin with a separator
            return True
        found = [dialect.kind(cells[i]) for i in fields if i < len(cells)]
        faults = layout.fits(cells) and TEXT not in found and any(re.search(r"\w", cells[i]) for i in fields)
        return (
            len(fields) > 1
            and not faults
            and (not set(found) & set(VALUES) or (found[0] == TEXT and not layout.fits(cells)))
        )

    def _row(self, number: int, cells: list[str]) -> list[object]:
        layout, dialect, fields = self._layout, self._layout.dialect, self._layout.values
        if not layout.fits(cells) or any(c for c, kind in zip(cells, layout.kinds, strict=False) if kind == EMPTY):
            raise StreamflowError(f"line {number} has {len(trimmed(cells))} fields, where rows have {fields[-1] + 1}")
        row: list[object] = []
        for i, column in zip(fields, layout.columns, strict=True):
            cell, kind = cells[i], dialect.kind(cells[i])
            if kind == EMPTY and cell not in MISSING:
                self._notes.setdefault("faults", f"cells such as {cell[:20]!r} on line {number} were read as NaN")
            if kind not in (EMPTY, layout.kinds[i]) or (i in layout.whole and kind == NUMBER and not cell.isdigit()):
                hint = " (for another decimal mark, give --decimal)" if set(cell) & set(",.") else ""
                hint = hint or (": delete the line if it is no sample" if i == fields[0] else "")
                name = repr(column.name) if column.name else i + 1
                raise StreamflowError(f"line {number}: {cell[:40]!r} in column {name} is not a {layout.kinds[i]}{hint}")
            if kind == NUMBER:
                row.append(int(cell) if i in layout.whole else dialect.number(cell))
            else:
                row.append(None if kind == EMPTY else cell if kind == STAMP else cell in TRUE)
        return row

    def _note_skipped(self, number: int, line: str) -> None:
        if sum(topic.startswith("line") for topic in self._notes) < 5 or f"line {number}" in self._notes:
            self._notes[f"line {number}"] = f"skipped line {number}, which is not a full row: {line.strip()[:60]!r}"
        else:
            self._notes["more lines"] = f"skipped more such lines, up to line {number}"

    def _place(self, row: int) -> str:
        for (chunk, line, share), count in zip(self._body(), self._rows, strict=False):
            if row < count:
                one_each = chunk.removesuffix(b"\n").count(b"\n") + 1 == count
                return f"line {line + row if one_each else self._parse_slowly(chunk, line, share == 1.0)[1][row]}"
            row -= count
        return "the last line"
