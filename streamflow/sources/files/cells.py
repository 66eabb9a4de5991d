"""Splitting a line of text into cells, and telling what a cell holds."""

import csv
import re
from dataclasses import dataclass

NUMBER, STAMP, FLAG, EMPTY, TEXT = "number", "stamp", "flag", "empty", "text"
MISSING = ("", "NA", "N/A", "n/a", "#N/A", "#NV", "null", "NULL", "None", "-", "--", "---", "NaN", "nan")
TRUE, FALSE = ("true", "True", "TRUE"), ("false", "False", "FALSE")

_STAMP = re.compile(r"(\d{4}[-/]\d\d[-/]\d\d[T ])?\d\d:\d\d:\d\d([.,]\d+)?( ?(Z|[-+]\d\d(:?\d\d)?))?")
_NUMBERS = {
    ".": re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf(inity)?|nan)", re.IGNORECASE | re.ASCII),
    ",": re.compile(r"[-+]?((\d+(,\d+)?|,\d+)(e[-+]?\d+)?|inf(inity)?|nan)", re.IGNORECASE | re.ASCII),
}
_SPELLINGS = str.maketrans({"∞": "inf", "\u2212": "-"})


@dataclass(frozen=True)
class Dialect:
    """A delimiter of " " stands for any run of spaces and tabs."""

    delimiter: str
    decimal: str

    def split(self, line: str) -> list[str]:
        if '"' not in line:
            return line.split() if self.delimiter == " " else [cell.strip() for cell in line.split(self.delimiter)]
        try:
            cells = next(csv.reader([line.strip(" ")], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
        return [cell.strip() for cell in cells]

    def kind(self, cell: str) -> str:
        if cell in MISSING:
            return EMPTY
        if _NUMBERS[self.decimal].fullmatch(cell if cell.isascii() else cell.translate(_SPELLINGS)):
            return NUMBER
        return STAMP if _STAMP.fullmatch(cell) else FLAG if cell in TRUE + FALSE else TEXT

    def number(self, cell: str) -> float:
        return float(cell.translate(_SPELLINGS).replace(",", "."))


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing separators make."""
    end = len(cells)
    while end and not cells[end - 1]:
        end -= 1
    return cells[:end]
