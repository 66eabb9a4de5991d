"""A text file's structure, from its first lines.

Whole readings compete: a way to split the rows, with a line that names them or none. The one with the most points
wins, and where another comes close and reads the file differently, the file is refused with both.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from streamflow.engine import StreamflowError
from streamflow.engine.names import spelled
from streamflow.readers.cells import DELIMITERS, EMPTY, NUMBER, TEXT, VALUES, Dialect, trimmed
from streamflow.readers.labels import A_SECOND, is_index_name, is_unit, names_time, split_label, tidy_unit
from streamflow.readers.preamble import (
    NAME_KEYS,
    TIME_UNIT_KEYS,
    UNIT_KEYS,
    for_each_channel,
    key_of,
    stated,
    stated_step,
    values_of,
)
from streamflow.readers.raw import Column, ReadOptions
from streamflow.readers.text_body import MOST_PREAMBLE, Body, bodies
from streamflow.readers.text_heading import REMARKS, Heading, channel_fields, chosen, headings

# Readings within this many points of each other are too close to call.
CLOSE = 1.25


@dataclass
class TextLayout:
    dialect: Dialect
    kinds: list[str]
    """For each field of a row. A TEXT field is not read, and an EMPTY one must stay empty."""
    first: int
    """The body's first line, from 0."""
    header: list[str]
    """A name for each field."""
    header_line: int | None
    heading_cells: list[str]
    """That line as it stands, since a long printout repeats it."""
    remarks: bool
    """Whether a row may end in one more field, of text."""
    whole: set[int] = field(default_factory=set)
    """The fields whose whole numbers are too long for a float, as Unix time in nanoseconds is."""
    suffixes: dict[int, str] = field(default_factory=dict)
    """The unit that follows each number of a field, as in 12.0 V."""
    columns: list[Column] = field(default_factory=list)
    start: float | None = None
    step: float | None = None
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def values(self) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in VALUES]

    def fits(self, cells: Sequence[str]) -> bool:
        """Whether a line has the fields of a row, trailing separators aside."""
        return len(cells) > self.values[-1] and (self.remarks or not any(cells[len(self.kinds) :]))


@dataclass(frozen=True)
class Interpretation:
    body: Body
    heading: Heading

    @property
    def points(self) -> float:
        return self.heading.points - self.body.penalty

    @property
    def names(self) -> list[str]:
        return [name for i, name in enumerate(self.heading.names) if i in self.body.values and name]

    @property
    def numbers(self) -> list[list[float | str]]:
        """The rows that were judged, as this reading takes them."""
        dialect = self.body.dialect
        return [
            [repr(dialect.number(c)) if dialect.kind(c) == NUMBER else c for c in row if dialect.kind(c) in VALUES]
            for row in self.body.sample
        ]


def begins_a_table(cells: Sequence[str], dialect: Dialect) -> bool:
    """Whether a line among rows is the heading of a table."""
    given = [cell for cell in cells if cell]
    return len(given) > 1 and any(map(names_time, given)) and all(dialect.kind(cell) == TEXT for cell in given)


def _one_table(lines: Sequence[str], header: int) -> Sequence[str]:
    """The lines up to the next heading that differs from that on line `header`."""
    if header >= len(lines):
        raise StreamflowError(f"no rows follow line {header}, which --header names")
    for number in range(header + 1, len(lines)):
        line = lines[number]
        if (
            line != lines[header - 1]
            and re.search(r"\d", lines[number - 1] + lines[number - 2])
            and _looks_headed(line)
        ):
            return lines[:number]
    return lines


def _looks_headed(line: str) -> bool:
    dialects = [Dialect(delimiter, ".") for delimiter in "\t;," if delimiter in line]
    return line[:1] not in "-+0123456789" and any(begins_a_table(d.split(line), d) for d in dialects)


def _refuse_earlier_table(lines: Sequence[str], reading: Interpretation) -> None:
    """What passes for a preamble may be a table of another width."""
    for number in range(reading.heading.line or 0):
        rows = lines[number + 2 : min(number + 10, reading.heading.first)]
        if (
            len(rows) == 8
            and all(re.fullmatch(r"\W*\d[\deE\W]*", row) for row in rows)
            and _looks_headed(lines[number])
        ):
            raise StreamflowError(
                f"it holds more than one table: choose with --header {number + 1} or "
                f"--header {(reading.heading.line or 0) + 1}"
            )


def _described(reading: Interpretation, other: Interpretation) -> str:
    """How to ask for a reading, and what it gives."""
    own, theirs, flags = reading.body.dialect, other.body.dialect, []
    if reading.numbers != other.numbers:
        delimiter = next(name for name, mark in DELIMITERS.items() if mark == own.delimiter)
        flags = [f"--decimal {own.decimal}" if own.decimal != theirs.decimal else f"--delimiter {delimiter}"]
    if not flags or reading.heading.line != other.heading.line:
        flags.append(f"--header {0 if reading.heading.line is None else reading.heading.line + 1}")
    names = f"the names {', '.join(reading.names[:4])} and " if reading.names else ""
    row = next((a for a, b in zip(reading.numbers, other.numbers, strict=True) if a != b), reading.numbers[0])
    return f"{' '.join(flags)} gives {names}a row such as {' | '.join(map(str, row[:4]))}"


def _best(lines: Sequence[str], options: ReadOptions) -> Interpretation:
    readings = []
    for body in bodies(lines, options):
        if options.header:
            asked = chosen(body, options.header - 1)
            found = [replace(asked, points=4.0 * asked.fits)] if asked else []
        else:
            found = [heading for heading in headings(body) if options.header is None or heading.line is None]
        readings += [Interpretation(body, heading) for heading in found]
    if not readings:
        raise StreamflowError(f"no table of numbers begins in its first {MOST_PREAMBLE:,} lines")
    best = max(readings, key=lambda reading: reading.points)
    for rival in (reading for reading in readings if reading is not best and reading.points > best.points - CLOSE):
        both_named = best.heading.fits and rival.heading.fits and best.names and rival.names
        other_names = both_named and rival.heading.line != best.heading.line and rival.names != best.names
        if other_names or (rival.body is not best.body and rival.numbers != best.numbers):
            raise StreamflowError(
                f"it can be read in two ways: {_described(best, rival)}; {_described(rival, best)}. Say which"
            )
    return best


def _names_despite_misfit(reading: Interpretation, options: ReadOptions) -> list[str]:
    """The user names the channels. The time's heading is kept, since it may hold the unit."""
    body, names, line = reading.body, trimmed(reading.heading.names), (reading.heading.line or 0) + 1
    clock = next((i for i, name in enumerate(names) if names_time(name)), None)
    placed = clock is None or (clock in body.values and body.rises(clock))
    if options.names is None or not placed:
        ways = "name the channels with --names, or mend the line" if placed else "mend the line"
        raise StreamflowError(
            f"line {line} has {len(names)} names but the rows have {body.values[-1] + 1} values: {ways}. "
            "If it holds no names, give --header 0"
        )
    return [name if i == clock else "" for i, name in enumerate(names)]


def _suffix(cells: Sequence[str], dialect: Dialect) -> str:
    """The first cell's unit, if each cell is a number and a unit."""
    units = [dialect.unit_after(cell) for cell in cells if dialect.kind(cell) != EMPTY]
    return units[0] if len(units) > 1 and all(units) else ""


def _settle_kinds(layout: TextLayout, body: Body, options: ReadOptions) -> None:
    """Correct the kinds of fields that are empty further down, by their names and their first rows."""
    rows = [body.cells(n) for n in range(layout.first, min(layout.first + 200, len(body.lines)))]
    rows = [row for row in rows if len(row) >= len(layout.kinds)]
    for i, name in enumerate(layout.header):
        found = {layout.dialect.kind(row[i]) for row in rows}
        if layout.kinds[i] == EMPTY and NUMBER not in found and (REMARKS.fullmatch(name) or TEXT in found):
            layout.kinds[i] = TEXT
        elif layout.kinds[i] == EMPTY and (NUMBER in found or (name and not names_time(name))):
            layout.kinds[i] = NUMBER
        elif layout.kinds[i] == NUMBER and rows and all(re.fullmatch(r"\d{16,18}|[1-8]\d{18}", r[i]) for r in rows):
            layout.whole.add(i)
        elif layout.kinds[i] == TEXT and not body.beside and (unit := _suffix([r[i] for r in rows], layout.dialect)):
            layout.kinds[i], layout.suffixes[i] = NUMBER, unit
    timed = any(names_time(layout.header[i]) for i in layout.values)
    for i, name in enumerate(layout.header):
        if layout.kinds[i] == TEXT and names_time(name) and not timed and options.time is None and rows:
            raise StreamflowError(
                f"cannot read {rows[0][i]!r} in column {name!r} as a time: save it as seconds or in ISO 8601. "
                "If the rows are evenly spaced, --time none and --rate will do"
            )


def _makers_unit(layout: TextLayout, body: Body, above: Sequence[list[str]], fields: Sequence[int]) -> str:
    """Where a scope's values are not in the unit of its settings: GW Instek's counts, and Hantek's millivolts."""
    whole = all(re.fullmatch(r"-?\d+", cells[i]) for cells in body.sample for i in fields if i < len(cells))
    if whole and any(key_of(cells) == "waveform data" for cells in above):
        layout.notes["unit"] = "the values are the ADC's counts: --scale and --unit turn them into volts"
        return "counts"
    if any(cell.startswith("#voltbase=") for cells in above for cell in cells):
        layout.notes["unit"] = "the values are taken to be in mV, as Hantek's scopes save them"
        return "mV"
    return ""


def _columns(layout: TextLayout, body: Body, heading: Heading) -> list[Column]:
    """Names and units from the heading, and where it gives none, from the settings."""
    above = [*(body.cells(n) for n in range(layout.first) if n != heading.units_line), *body.beside]
    fields = [i for i in body.values if i % 6 == 4] if body.beside else channel_fields(body)
    names = dict(zip(fields, for_each_channel(body.beside, NAME_KEYS, fields) or (), strict=False))
    units = dict(zip(fields, for_each_channel(above, UNIT_KEYS, fields) or (), strict=False))
    keyed = (re.split(r"\s*[:=]\s*", cells[0].lstrip("#% ")) if len(trimmed(cells)) == 1 else cells for cells in above)
    time_unit = next((values_of(c)[0] for c in keyed if key_of(c) in TIME_UNIT_KEYS and values_of(c)), "")
    row = dict(enumerate(heading.units))
    makers_unit = _makers_unit(layout, body, above, fields)
    columns = []
    for i in layout.values:
        name, unit = split_label(layout.header[i])
        given = layout.suffixes.get(i) or row.get(i, "")
        given = "" if given.lower() in ("value", "-") or (is_index_name(given) and not is_unit(given)) else given
        setting = units.get(i, "").rpartition(":")[2] if i in fields else time_unit if i in body.values else ""
        unit = makers_unit if makers_unit and i in fields else tidy_unit(given or unit or setting).strip("-")
        name = re.sub(r"(^|;)'(?=[\s\"]*[-=+@'])", r"\1", name or names.get(i, ""))  # a guard against formulas
        columns.append(Column(name, unit, bool(name)))
    return columns


def _keep_chosen(layout: TextLayout, variable: str) -> None:
    """Read only these channels, and the time column before each."""
    fields, names = layout.values, [column.name for column in layout.columns]
    kept = {names.index(spelled("channel", name, names)) for name in variable.split(",")}
    clocks = [k for k, c in enumerate(layout.columns) if names_time(c.name) or c.unit in A_SECOND]
    kept |= {max((k for k in clocks if k <= own), default=clocks[0]) for own in kept if clocks}
    for k in set(range(len(fields))) - kept:
        layout.kinds[fields[k]] = TEXT
    layout.columns = [layout.columns[k] for k in sorted(kept)]


def _note_skipped(layout: TextLayout, reading: Interpretation) -> None:
    body, heading = reading.body, reading.heading
    used = (heading.line, heading.units_line)
    unused = [n for n in range(layout.first) if n not in used and body.lines[n].strip(' \t,;"-=')]
    if unused:
        layout.notes["preamble"] = f"skipped {len(unused)} line(s) of preamble"
    if heading.line is not None and all(name.isdigit() for name in heading.names if name):
        layout.notes["header"] = f"took line {heading.line + 1} as the columns' names"
    if body.beside:
        layout.notes["side"] = "skipped the settings beside the data"
    elif words := [name or f"number {i + 1}" for i, name in enumerate(layout.header) if layout.kinds[i] == TEXT]:
        layout.notes["text"] = f"skipped the text column(s) {', '.join(words)}"


def find_layout(lines: Sequence[str], options: ReadOptions) -> TextLayout:
    lines = _one_table(lines, options.header) if options.header else lines
    reading = _best(lines, options)
    body, heading, width = reading.body, reading.heading, len(reading.body.kinds)
    if options.header is None:
        _refuse_earlier_table(lines, reading)
    names = heading.names if heading.fits else _names_despite_misfit(reading, options)
    header = [*names, *[""] * width][:width]
    cells = [] if heading.line is None else body.cells(heading.line)
    layout = TextLayout(body.dialect, list(body.kinds), heading.first, header, heading.line, cells, any(names[width:]))
    _settle_kinds(layout, body, options)
    layout.columns = _columns(layout, body, heading)
    _note_skipped(layout, reading)

    settings = [*(body.cells(n) for n in range(layout.first)), *body.beside]
    text = "\n".join([*lines[: layout.first], *(",".join(cells[:2]) for cells in body.beside)])
    layout.start = stated("start", text, body.dialect.decimal)
    layout.step = stated_step(text, settings, body.dialect.decimal)
    if heading.line is not None and trimmed(cells)[-2:] == ["Start", "Increment"]:
        values = trimmed(body.cells(heading.line + 1))[-2:]
        if [body.dialect.kind(cell) for cell in values] == [NUMBER, NUMBER]:
            layout.start, layout.step = map(body.dialect.number, values)
    if options.variable and any(column.name for column in layout.columns):
        _keep_chosen(layout, options.variable)
    return layout
