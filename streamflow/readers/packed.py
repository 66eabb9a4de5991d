"""Compressed files and spreadsheets. Each is unpacked to a scratch file, which the other readers then take."""

import bz2
import csv
import datetime
import gzip
import lzma
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from streamflow.engine import StreamflowError
from streamflow.engine.errors import import_extra
from streamflow.engine.names import spelled
from streamflow.readers.raw import RawTable, ReadOptions, damaged
from streamflow.readers.text import TextFile

COMPRESSIONS: dict[bytes, Callable[[Path], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def through_scratch(name: str, write: Callable[[Path], None], read: Callable[[Path], RawTable]) -> RawTable:
    """The scratch file lasts as long as the table does."""
    folder = Path(tempfile.mkdtemp(prefix="streamflow-"))
    try:
        write(folder / name)
        raw = read(folder / name)
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    weakref.finalize(raw, shutil.rmtree, folder, ignore_errors=True)
    return raw


def members(path: Path) -> list[str]:
    with damaged("zip"), zipfile.ZipFile(path) as archive:
        return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]


def _copy(source: IO[bytes], target: Path) -> None:
    room = shutil.disk_usage(target.parent).free // 2
    with target.open("wb") as file:
        while data := source.read(1 << 20):
            if file.tell() > room:
                raise StreamflowError(f"unpacked, it takes over half of the free room in {tempfile.gettempdir()}")
            file.write(data)


def unpacked(path: Path, head: bytes, read: Callable[[Path], RawTable]) -> RawTable:
    """What `read` makes of the one file in a gzip, bzip2, xz or zip file."""
    opener = next((opener for magic, opener in COMPRESSIONS.items() if head.startswith(magic)), None)
    names = [path.stem] if opener else members(path)
    if len(names) != 1:
        raise StreamflowError(f"it is an archive of {len(names)} files: unpack it")

    def write(target: Path) -> None:
        with damaged("compressed"), opener(path) if opener else zipfile.Path(path, names[0]).open("rb") as source:
            _copy(source, target)

    return through_scratch(f"unpacked{Path(names[0]).suffix}", write, read)


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return f"{value.days}d {datetime.datetime.min + value % datetime.timedelta(1):%H:%M:%S.%f}"
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return " ".join(str(value).split())


def _sheet(book: Any, variable: str | None) -> str:
    """The sheet that is asked for, or the one that is by far the longest and that no other continues."""
    if variable:
        return spelled("sheet", variable, book.sheet_names)
    heights = {name: book.get_sheet_by_name(name).height for name in book.sheet_names}
    tops = {name: book.get_sheet_by_name(name).to_python(nrows=1) for name in heights}
    longest = max(heights, key=heights.__getitem__)
    long = [name for name, height in heights.items() if height > heights[longest] / 4 or tops[name] == tops[longest]]
    if len(long) > 1:
        raise StreamflowError(f"it has the sheets {', '.join(long)}: choose one with --variable")
    return next(iter(long or heights))


def read_spreadsheet(path: Path, options: ReadOptions) -> RawTable:
    """A sheet has the headings, units and settings of a text file, so it is read as one. A line is a row."""
    calamine = import_extra("python_calamine", "formats")
    with damaged("spreadsheet"), path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
        name = _sheet(book, options.variable)
        sheet = book.get_sheet_by_name(name)
        margin, rows = sheet.start[1] if sheet.start else 0, sheet.to_python(skip_empty_area=False)

    def write(target: Path) -> None:
        with target.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter="\t").writerows([_cell(value) for value in row[margin:]] for row in rows)

    as_text = replace(options, delimiter="tab", encoding=None, variable=None)
    raw = through_scratch("sheet", write, lambda text: TextFile(text, as_text).table())
    raw.format = "spreadsheet"
    if others := [other for other in book.sheet_names if other != name]:
        raw.notes["sheets"] = f"read the sheet {name}, and skipped {', '.join(others)}; --variable chooses another"
    return raw
