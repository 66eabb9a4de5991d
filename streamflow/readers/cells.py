"""Splitting a line of text into cells, and telling what a cell holds."""

import csv
import re
from dataclasses import dataclass
from functools import lru_cache

from streamflow.readers.dates import parts_of
from streamflow.readers.labels import is_unit

NUMBER, STAMP, FLAG, EMPTY, TEXT = "number", "stamp", "flag", "empty", "text"
VALUES = (NUMBER, STAMP, FLAG)
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NV", "null", "NULL", "None", "-", "--", "---", "NaN", "nan")
TRUE, FALSE = ("true", "True", "TRUE"), ("false", "False", "FALSE")
DELIMITERS = {"tab": "\t", ";": ";", ",": ",", "|": "|", "space": " "}

# What a spreadsheet, an instrument out of range or an old C library writes in place of a number.
_FAULT = re.compile(
    r"#[A-Z¡¿/0]+[!?]|#{3,}|Err:\d+|\*+|\+{3,}|-{4,}|-?nan\(ind\)|-?1[.,]#(INF|IND|QNAN)\d*"
    r"|[-+]?(over(load|flow|range)?|o\.?l|ovf|err(or)?|burnout)",
    re.IGNORECASE,
)
_NUMBERS = {
    ".": re.compile(
        r"([-+] *)?((\d+\.?\d*|\.\d+)((e[-+]?|d[-+])\d+)?|inf(inity)?|nan|[1-9]\d{0,2}(,\d{3})+\.\d+)", re.I | re.A
    ),
    ",": re.compile(r"[-+]?((\d+(,\d+)?|,\d+)(e[-+]?\d+)?|inf(inity)?|nan|[1-9]\d{0,2}(\.\d{3})+,\d+)", re.I | re.A),
}
GROUPED = {".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+"), ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+")}
_SPELLINGS = str.maketrans({"∞": "inf", "\u2212": "-"})
_AS_PYTHON = str.maketrans({" ": "", "d": "e", "D": "e", ",": "."})  # a logger's "+ 2.5", and Fortran's 1D+00


@dataclass(frozen=True)
class Dialect:
    """A delimiter of " " stands for any run of spaces and tabs. With `grouped`, 1,234 is a whole number."""

    delimiter: str
    decimal: str
    grouped: bool = False

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return line.split() if self.delimiter == " " else [cell.strip() for cell in line.split(self.delimiter)]
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
        return [cell.strip() for cell in cells]

    def kind(self, cell: str) -> str:
        return _kind(cell, self.decimal, self.grouped)

    def unit_after(self, cell: str) -> str:
        """The unit of a cell such as "12.0 V"."""
        parts = re.fullmatch(r"(.*\d) ?(\D+)", cell)
        return parts[2] if parts and self.kind(parts[1]) == NUMBER and is_unit(parts[2]) else ""

    def number(self, cell: str) -> float:
        thousands = "," if self.decimal == "." else "."
        return float(cell.translate(_SPELLINGS).replace(thousands, "").translate(_AS_PYTHON))


@lru_cache(maxsize=4096)
def _kind(cell: str, decimal: str, grouped: bool) -> str:
    if cell in MISSING:
        return EMPTY
    if _NUMBERS[decimal].fullmatch(cell if cell.isascii() else cell.translate(_SPELLINGS)):
        return NUMBER
    if grouped and GROUPED[decimal].fullmatch(cell):
        return NUMBER
    if len(cell) < 80 and any(parts_of(cell)):
        return STAMP
    return FLAG if cell in TRUE + FALSE else EMPTY if _FAULT.fullmatch(cell) else TEXT


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators make."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
