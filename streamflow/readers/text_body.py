"""The ways to split a text file's rows into values, each with a penalty for what it leaves unexplained."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from streamflow.engine import StreamflowError
from streamflow.readers.cells import DELIMITERS, EMPTY, GROUPED, NUMBER, STAMP, TEXT, VALUES, Dialect
from streamflow.readers.raw import MOST_CHANNELS, ReadOptions

MOST_PREAMBLE = 10_000
SAMPLE_LINES, SAMPLE_BYTES = 120, 1 << 15
# Penalties. The first two are for all of the sample's digits, and count in proportion.
DIGITS_IN_A_JUMBLE, DIGITS_IN_WORDS, SEPARATOR_IGNORED, THOUSANDS = 20.0, 5.0, 8.0, 0.5
# No heading can make up for a penalty that is this much above the least.
HOPELESS = 12.0
COMMENT = re.compile(r"\s*(#+|%+|~|//|!)")


@dataclass
class Body:
    """The rows of a file as one dialect splits them. `kinds` has an entry for each field of a row."""

    dialect: Dialect
    kinds: list[str]
    lines: Sequence[str]
    sample: list[list[str]]
    beside: list[list[str]] = field(default_factory=list)
    """Settings that stand in the columns beside the data, as Tektronix saves them."""
    penalty: float = 0.0
    _rows: dict[int, list[str]] = field(default_factory=dict)

    @cached_property
    def values(self) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in VALUES]

    def cells(self, number: int) -> list[str]:
        if number not in self._rows:
            self._rows[number] = self.dialect.split(self.lines[number])
        return self._rows[number]

    def is_row(self, number: int) -> bool:
        """Whether a line has a row's fields, some value, and no text where none belongs."""
        cells = self.cells(number)
        if len(cells) <= self.values[-1] or is_comment(self.lines[number], cells, self.dialect):
            return False
        found = [self.dialect.kind(cell) for cell in cells]
        if any(kind in VALUES for kind in found[len(self.kinds) :]):
            return False
        inside = zip(found[: self.values[-1] + 1], self.kinds, strict=False)
        return all(
            kind in (EMPTY, usual) or usual == TEXT or (kind, usual) == (NUMBER, EMPTY) for kind, usual in inside
        ) and any(found[i] in VALUES for i in self.values)

    def first_row(self, after: int = -1) -> int | None:
        return next((n for n in range(after + 1, min(len(self.lines), MOST_PREAMBLE + 1)) if self.is_row(n)), None)

    def rises(self, position: int) -> bool:
        """Whether that field could be a clock."""
        if self.kinds[position] != NUMBER:
            return self.kinds[position] == STAMP
        cells = [row[position] for row in self.sample if len(row) == len(self.kinds)]
        numbers = [self.dialect.number(cell) for cell in cells if self.dialect.kind(cell) == NUMBER]
        steps = [later - earlier for earlier, later in zip(numbers, numbers[1:], strict=False)]  # noqa: RUF007
        return sum(step < 0 for step in steps) <= 0.05 * len(steps) < 0.15 * sum(step > 0 for step in steps)


def is_comment(line: str, cells: Sequence[str], dialect: Dialect) -> bool:
    """A line that begins with an error such as #REF! is no comment."""
    return bool(COMMENT.match(line)) and dialect.kind(cells[0] if cells else "") == TEXT


def _tail(lines: Sequence[str]) -> list[str]:
    """Lines from the end of what was read, where the preamble is surely over."""
    sample: list[str] = []
    size = 0
    for line in reversed(lines):
        if re.search(r"\d", line) and not COMMENT.match(line):
            sample.append(line)
            size += len(line)
            if len(sample) >= SAMPLE_LINES or (size > SAMPLE_BYTES and len(sample) >= 3):
                break
    return sample[::-1]


def _dialects(lines: Sequence[str], sample: Sequence[str], options: ReadOptions) -> Iterator[Dialect]:
    text = "\n".join(sample)
    for delimiter in [DELIMITERS[options.delimiter]] if options.delimiter else DELIMITERS.values():
        for decimal in options.decimal or ".,":
            if delimiter == decimal and '"' not in text:
                continue
            if decimal == "," and not options.decimal and not any("," in line for line in lines):
                continue
            yield Dialect(delimiter, decimal)
            # 1.234 is taken for a thousand only on the user's word, or beside a number such as 1.234,5.
            likely = decimal == "." or options.decimal or re.search(r"\d\.\d{3},\d", text)
            if likely and GROUPED[decimal].search(text) and (delimiter != "," or '"' in text):
                yield Dialect(delimiter, decimal, grouped=True)


def _field_kinds(dialect: Dialect, sample: Sequence[Sequence[str]]) -> list[str]:
    rows = [[dialect.kind(cell) for cell in cells] for cells in sample]
    rows = [row for row in rows if any(kind in VALUES for kind in row)]
    # Later lines count for more, so that in a very short file the body outweighs the preamble.
    weights: Counter[int] = Counter()
    for position, row in enumerate(rows):
        weights[len(row)] += (position + 1) * (1 if row[0] == TEXT else 4)
    if not weights:
        return []
    width = weights.most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    if any(row[0] in VALUES for row in rows) or rows[-1][0] == EMPTY:
        rows = [row for row in rows if row[0] != TEXT]
    kinds = []
    for column in zip(*rows, strict=True):
        found = Counter(kind for kind in column if kind != EMPTY)
        # One number among text makes the column numeric: its odd cells are then reported, not dropped.
        values = [kind for kind in VALUES if found[kind]]
        kinds.append(max(values, key=found.__getitem__, default=TEXT if found else EMPTY))
    return kinds


def _settings_beside(dialect: Dialect, lines: Sequence[str]) -> list[list[str]]:
    """The lines of settings, if each channel's first three columns hold those and the next two its samples."""
    top = [dialect.kind(cell) for cell in dialect.split(lines[0])]
    if len(top) < 5 or top[:2] != [TEXT, NUMBER] or top[2] == NUMBER or top[3:5] != [NUMBER, NUMBER]:
        return []
    rows = [dialect.split(line) for line in lines[:100]]
    if not any(row[:3] == ["", "", ""] for row in rows):
        return []
    return [[row[0], *row[1::6]] for row in rows if row and row[0]]


def _penalty(body: Body, lines: Sequence[str]) -> float:
    digits, cost, kind = 0, 0.0, body.dialect.kind
    for line, cells in zip(lines, body.sample, strict=True):
        ragged = len(cells) <= body.values[-1] or any(kind(cell) in VALUES for cell in cells[len(body.kinds) :])
        for cell in cells:
            count = len(re.findall(r"\d", cell))
            digits += count
            if ragged or (kind(cell) == TEXT and not body.dialect.unit_after(cell)):
                wordy = re.search(r"[^\W\d_eE]", line if ragged else cell) and not re.search(r"\d[\t;]", cell)
                cost += count * (DIGITS_IN_WORDS if wordy else DIGITS_IN_A_JUMBLE)
    ignored = any(all(mark in line.strip() for line in lines) for mark in "\t;|" if mark != body.dialect.delimiter)
    if ignored and body.dialect.delimiter == ",":  # a tab after a comma only keeps a spreadsheet from reading a date
        ignored = any(re.search(r"[^,\s\"]\s*[\t;|]\s*[^,\s\"]", line) for line in lines) and '"' not in lines[-1]
    return cost / max(digits, 1) + SEPARATOR_IGNORED * ignored + THOUSANDS * body.dialect.grouped


def _body(dialect: Dialect, lines: Sequence[str], tail: Sequence[str]) -> Body | None:
    sample = [dialect.split(line) for line in tail]
    beside = _settings_beside(dialect, lines)
    kinds = _field_kinds(
        dialect, [["0" if i % 6 < 3 else c for i, c in enumerate(s)] for s in sample] if beside else sample
    )
    for block in range(0, len(kinds) - 4, 6) if beside else ():
        kinds[block : block + 3] = [TEXT] * 3
    if not any(kind in VALUES for kind in kinds):
        return None
    return Body(dialect, kinds, lines, sample, beside)


def bodies(lines: Sequence[str], options: ReadOptions) -> list[Body]:
    """Every way to split the rows that is not hopeless. Each is judged on the same lines, from all that was read."""
    tail = _tail(lines[options.header or 0 :])
    found = [body for dialect in _dialects(lines, tail, options) if (body := _body(dialect, lines, tail))]
    if not found:
        where = f" in its first {MOST_PREAMBLE:,} lines" if len(lines) > MOST_PREAMBLE else ""
        raise StreamflowError(f"it holds no rows of numbers{where}")
    likeliest = min(found, key=lambda body: _penalty(body, tail))
    if len(likeliest.kinds) > MOST_CHANNELS:
        raise StreamflowError(
            f"it has {len(likeliest.kinds):,} columns, over the limit of {MOST_CHANNELS:,}: is it transposed?"
        )
    first = likeliest.first_row((options.header or 0) - 1) or 0
    start = _tail(lines[first : first + len(tail) // 2]) if len(lines) - first > 2 * len(tail) else []
    judged = [*start, *_tail(lines[first:])]
    for body in found:
        body.sample = [body.dialect.split(line) for line in judged]
        body.penalty = _penalty(body, judged)
    least = min(body.penalty for body in found)
    return [body for body in found if body.penalty < least + HOPELESS]
