"""The lines that could name a text file's columns, each with points for the evidence that it does."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from streamflow.readers.cells import NUMBER, STAMP, TEXT, VALUES, Dialect, trimmed
from streamflow.readers.dates import parts_of
from streamflow.readers.labels import A_SECOND, is_index_name, is_unit, names_time, split_label, tidy_unit
from streamflow.readers.preamble import NAME_KEYS, for_each_channel, is_setting_key, key_of, stated, values_of
from streamflow.readers.text_body import COMMENT, Body, is_comment

# Points. A table with no names has 0.
NAMES, KEYED_NAMES, UNITS_AS_NAMES, WRONG_COUNT = 5.0, 3.25, 1.6, 1.6
TIME_NAMED, UNITS_GIVEN, COMMENTED, REPEATED, AMONG_SETTINGS, ROW_LOST = 3.0, 1.0, -2.0, -4.0, -2.5, -2.5
# For a lone name with a delimiter in it; and for stray lines between the names and the rows.
UNSPLIT, APART, EASY_FIT_APART = -3.0, -1.0, -2.5
# A heading is looked for this many lines above the first row, and below it.
REACH_UP, REACH_DOWN = 60, 30
REMARKS = re.compile(r"(?i)(comments?|remarks?|notes?|events?|markers?|status|bemerkung|kommentar)")
_RULE = re.compile(r"[\s,;|\"=_*+#~-]*")


@dataclass(frozen=True)
class Heading:
    """`line` names the columns, and the rows begin at `first`. Both count from 0."""

    line: int | None
    first: int
    points: float
    names: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    units_line: int | None = None
    fits: bool = True
    """False if there are more or fewer names than fields."""


def heading_cells(body: Body, number: int) -> list[str]:
    """A line above the rows, split with the care that names need, and with a cell for each field if that can be."""
    line, dialect = body.lines[number], body.dialect
    if (mark := COMMENT.match(line)) and re.match(r"\s*[^\s,;|]", line[mark.end() :]) and line[1:2] != "\t":
        line = line[mark.end() :].lstrip(" ")
    cells = _without_settings(_rejoined(dialect.split(line), body), dialect)
    filled = [i for i, kind in enumerate(body.kinds) if kind in (*VALUES, TEXT)]
    if fits(body, cells) and (dialect.delimiter != "\t" or all(cells[i] for i in body.values[1:])):
        return cells
    if dialect.delimiter == " " and body.kinds[:2] == [STAMP, STAMP] and len(cells) == len(filled) - 1:
        dated = parts_of(body.sample[-1][0]) == (True, False)
        return ["date", *cells] if dated else cells  # one name stands over a date and its time
    if len(cells) == len(body.kinds) - 1 and _rows_are_labelled(body, cells):
        return ["", *cells]
    # Names are often lined up with spaces or more tabs than the rows have.
    for gap in (r"\t+", r"\s{2,}|\t", *[r"\s+"] * (not mark)) if dialect.delimiter in " \t" else ():
        names = re.split(gap, line.strip())
        if len(names) == len(filled) > 1 and (not (mark or gap == r"\s+") or any(map(names_time, names))):
            placed = dict(zip(filled, names, strict=True))
            return [placed.get(i, "") for i in range(len(body.kinds))]
    return cells


def _rows_are_labelled(body: Body, names: Sequence[str]) -> bool:
    """R numbers its rows, and gives those numbers no name."""
    labels = [int(row[0]) for row in body.sample[-3:] if row and row[0].isdecimal()]
    counts = len(labels) == 3 and labels == list(range(labels[0], labels[0] + 3))
    return counts and bool(names) and names_time(names[0]) and body.rises(1)


def _rejoined(cells: list[str], body: Body) -> list[str]:
    """Undo the splits inside V(a,b) and before the unit in 'Time (s)', if there are too many cells."""
    merged: list[str] = []
    for cell in cells:
        inside = merged and any(merged[-1].count(a) > merged[-1].count(b) for a, b in ("()", "[]"))
        unit = merged and body.dialect.delimiter == " " and cell[:1] in "(["
        if len(cells) > len(body.kinds) and (inside or unit):
            merged[-1] += body.dialect.delimiter + cell
        else:
            merged.append(cell)
    return merged


def _without_settings(cells: list[str], dialect: Dialect) -> list[str]:
    if [cell.lower() for cell in trimmed(cells)[-2:]] == ["start", "increment"]:  # their values are among the units
        return trimmed(cells)[:-2]

    def name(cell: str) -> str:
        setting = re.fullmatch(r"#?\w+\s*=\s*[-+\d.].*", cell) or (
            ":" in cell and any(stated(what, cell, dialect.decimal) is not None for what in ("step", "rate"))
        )
        return "" if setting else re.sub(r"(?<=[)\]])\s+\w+:\S+$", "", cell)

    return [name(cell) for cell in cells]


def fits(body: Body, cells: Sequence[str]) -> bool:
    """Whether there is a cell for each field. A column of remarks may be absent from the rows."""
    return len(cells) > body.values[-1] and all(not c or REMARKS.fullmatch(c) for c in cells[len(body.kinds) :])


def _all_units(body: Body, cells: Sequence[str]) -> bool:
    given = [cells[i] for i in body.values if i < len(cells) and cells[i] and cells[i].lower() != "value"]
    return fits_units(body, cells) and bool(given) and all(map(is_unit, given))


def fits_units(body: Body, cells: Sequence[str]) -> bool:
    return len(cells) > body.values[-1] or (len(cells) > 1 and body.dialect.delimiter != " ")


def _are_units_of(body: Body, cells: Sequence[str], names: Sequence[str]) -> bool:
    pairs = [(name, cell) for name, cell in zip(names, cells, strict=False) if cell]
    timed = any(names_time(name) and tidy_unit(cell) in A_SECOND for name, cell in pairs)
    known = sum(is_unit(cell) for _, cell in pairs)
    mostly = known > max(1, 0.6 * len(pairs)) and not any(names_time(cell) for _, cell in pairs)
    return (
        _all_units(body, cells)
        or (fits_units(body, cells) and (timed or mostly))
        or _units_beside_stamps(body, cells, names)
    )


def _units_beside_stamps(body: Body, cells: Sequence[str], names: Sequence[str]) -> bool:
    """A logger's line of units has words such as "Time" and "No." over its stamps and its count."""
    given = [cell for cell, kind in zip(cells, body.kinds, strict=False) if kind == NUMBER and not is_index_name(cell)]
    return STAMP in body.kinds and any(map(names_time, names)) and bool(given) and all(map(is_unit, given))


def channel_fields(body: Body) -> list[int]:
    """The fields that are no clock. The first is one if it rises, unless the settings have a name for every field."""
    first, *others = body.values
    listed = (values_of(body.cells(n)) for n in range(min(100, len(body.lines))) if key_of(body.cells(n)) in NAME_KEYS)
    if not (others and body.rises(first)) or len(body.values) in map(len, listed):
        return body.values
    rows = [row for row in body.sample if len(row) > others[-1]]
    return [i for i in others if body.kinds[i] != STAMP and (i == others[-1] or any(r[i] != r[first] for r in rows))]


def _below(body: Body, line: int | None, names: list[str], start: int | None = None) -> Heading | None:
    """A heading with no points yet: the first row under `line`, and the units between them."""
    top = -1 if line is None else line
    if (first := body.first_row(top) if start is None else start) is None:
        return None
    for number in range(first - 1, top, -1) if line is not None else ():
        if _begins_as_row(body, number):  # however damaged, it is a row: it must be reported, and not skipped
            first = number
    for number in range(first - 1, top, -1)[:4] if line is not None else ():
        if not _RULE.fullmatch(body.lines[number]) and _are_units_of(body, cells := heading_cells(body, number), names):
            return Heading(line, first, 0.0, names, body.cells(number) if cells[:1] == ["Sequence"] else cells, number)
    return Heading(line, first, 0.0, names)


def _begins_as_row(body: Body, number: int) -> bool:
    cells, first = body.cells(number), body.values[0]
    if len(cells) <= first or is_comment(body.lines[number], cells, body.dialect) or (first and cells[0].isalpha()):
        return False
    found = [body.dialect.kind(cell) for cell in cells]
    if first and found[0] == TEXT != body.kinds[0]:
        return False
    rest_are_values = len(body.values) > 1 and fits(body, cells) and all(found[i] in VALUES for i in body.values[1:])
    return found[first] == body.kinds[first] or (rest_are_values and bool(re.match(r"\W*\d", cells[first])))


def _are_values(body: Body, names: Sequence[str]) -> bool:
    """Whether a line is blank, or is a row. Among words, a whole number can be a name."""
    kinds = [(name, body.dialect.kind(name) in (NUMBER, STAMP)) for name in names if name]
    return all(is_value for _, is_value in kinds) or any(is_value and not name.isdigit() for name, is_value in kinds)


def _has_numbers(body: Body, names: Sequence[str]) -> bool:
    return any(body.dialect.kind(name) in (NUMBER, STAMP) for name in names if name)


def _are_units_of_the_line_above(body: Body, line: int, names: Sequence[str]) -> bool:
    return line > 0 and _units_beside_stamps(body, names, above := body.cells(line - 1)) and fits(body, above)


def _is_setting(body: Body, line: int, names: list[str], keyed: bool) -> bool:
    given = [name for name in names if name]
    repeats_its_key = keyed and len(given) > 3 and len(set(given[::2])) == 1 and not split_label(given[0])[1]
    stands_alone = len(given) == 1 and (bool(re.search(r"[:=]", given[0])) or len(names) == 1 < len(body.values))
    states_the_rate = _has_numbers(body, names) and any(
        stated(what, body.lines[line], body.dialect.decimal) is not None for what in ("step", "rate")
    )
    return is_setting_key(key_of(names)) or repeats_its_key or stands_alone or states_the_rate


def _names_the_time(body: Body, names: Sequence[str]) -> bool:
    clocks = [i for i, name in enumerate(names) if names_time(name)]
    return bool(clocks) and not (len(clocks) > 1 and clocks == body.values[1:])  # or Time is each channel's setting


def _stray_lines(body: Body, line: int, heading: Heading, commented: bool) -> int:
    """How many between a heading and its rows are not units, rules, comments or settings."""
    return sum(
        number != heading.units_line
        and not _RULE.fullmatch(text)
        and (commented or not COMMENT.match(text))
        and not re.match(r"[\w ]+: ", text)
        for number, text in enumerate(body.lines[line + 1 : heading.first], line + 1)
    )


def _points(body: Body, line: int, heading: Heading, keyed: bool) -> float | None:
    """The evidence that a line holds names, or None if it plainly does not."""
    names, text, timed = heading.names, body.lines[line], _names_the_time(body, heading.names)
    if _are_values(body, names) or _are_units_of_the_line_above(body, line, names):
        return None
    if not timed and _is_setting(body, line, names, keyed):
        return None
    commented = is_comment(text, body.cells(line), body.dialect) and not re.match(r"#\s*[,;\t]", text)
    strays, spaced = _stray_lines(body, line, heading, commented), body.dialect.delimiter == " "
    if not heading.fits:
        prose = not timed and (commented or spaced or sum(map(bool, names)) == 1)
        return None if prose or strays > timed or _has_numbers(body, names) else WRONG_COUNT + TIME_NAMED * timed
    if strays > (REACH_UP if timed else 1):
        return None
    if _all_units(body, names) and not timed:
        return UNITS_AS_NAMES - strays
    # Any key and its value fit two columns, and any few words fit columns that spaces set apart.
    easy = len(body.values) <= 2 or commented or spaced
    apart = (EASY_FIT_APART if easy else APART) * (strays > 0)
    return _points_for_names(body, heading, timed, keyed) + COMMENTED * commented + apart


def _points_for_names(body: Body, heading: Heading, timed: bool, keyed: bool) -> float:
    """For what the names themselves say, where there is one for each field."""
    given = [name for name in heading.names if name]
    others = [name for name in given if not names_time(name)]
    clock = body.values[0] if body.values[0] not in channel_fields(body) else None
    return (
        NAMES
        + TIME_NAMED * timed
        + UNITS_GIVEN * (bool(heading.units) or any(split_label(name)[1] for name in given))
        + REPEATED * (not timed and len(others) > 2 and len(set(others[1:])) == 1)
        + AMONG_SETTINGS * (keyed and not timed and clock is not None and not is_index_name(heading.names[clock]))
        + UNSPLIT * (len(given) == 1 == len(body.kinds) and bool(re.search(r"[,;\t]", given[0])))
    )


def _keyed(body: Body, first: int) -> Heading | None:
    """Names that stand among the settings, as in 'TraceName,vdc,idc'."""
    fields = channel_fields(body)
    lines = [n for n in range(first) if key_of(body.cells(n)) in NAME_KEYS]
    for number in sorted(lines, key=lambda n: (NAME_KEYS.index(key_of(body.cells(n))), -n)):
        if values := for_each_channel([body.cells(number)], NAME_KEYS, fields):
            placed = dict(zip(fields, values, strict=True))
            names = [placed.get(i, "") for i in range(len(body.kinds))]
            units = heading_cells(body, first - 1) if first - 1 > number else []
            if _all_units(body, units) and not is_setting_key(key_of(units)):
                return Heading(number, first, KEYED_NAMES, names, units, first - 1)
            return Heading(number, first, KEYED_NAMES, names)
    return None


def _is_numbering(body: Body, first: int) -> bool:
    """A first row of just 0, 1, 2, ... above rows of decimals names the columns."""
    top = [cell for cell in body.cells(first) if cell]
    below = [trimmed(body.cells(n)) for n in range(first + 1, min(first + 20, len(body.lines)))]
    return (
        len(top) > 2
        and any(top == [str(i + base) for i in range(len(top))] for base in (0, 1))
        and any(below)
        and all(body.dialect.decimal in cell for row in below for cell in row[1:])
    )


def chosen(body: Body, line: int) -> Heading | None:
    """The heading on a line that the user names."""
    keyed = _keyed(body, body.first_row(line) or 0)
    return keyed if keyed and keyed.line == line and not names_time(body.cells(line)[0]) else _named_by(body, line)


def _named_by(body: Body, line: int) -> Heading | None:
    names = heading_cells(body, line)
    heading = _below(body, line, names)
    return heading and replace(heading, fits=fits(body, names))


def headings(body: Body) -> Iterator[Heading]:
    """Each way to name this body's columns, and that of not naming them."""
    if (first := body.first_row()) is None:
        return
    if first and key_of(body.cells(first - 1)) == "trace values":  # dSPACE labels its first row
        first -= 1
        body.kinds[0] = TEXT
    yield Heading(None, first, 0.0)
    if body.beside:
        return
    if _is_numbering(body, first):
        yield Heading(first, first + 1, NAMES, body.cells(first))
    if keyed := _keyed(body, first):
        yield keyed
    lost = 0
    for line in range(max(0, first - REACH_UP), min(first + REACH_DOWN, len(body.lines) - 1)):
        if line >= first and body.is_row(line):
            lost += 1
        elif (
            not _RULE.fullmatch(body.lines[line])
            and not (keyed and keyed.line == line)
            and (heading := _named_by(body, line))
            and (points := _points(body, line, heading, keyed is not None)) is not None
        ):
            # A line or two of bare numbers above a heading are settings. More are rows, which must not be lost.
            yield replace(heading, points=points + ROW_LOST * max(0, lost - 1) - (lost > 0))
