"""Finding a text file's structure from its first lines: dialect, preamble, header, units and body."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from streamflow.engine import StreamflowError
from streamflow.sources.files.cells import EMPTY, FLAG, NUMBER, STAMP, TEXT, Dialect, trimmed
from streamflow.sources.files.labels import is_time_name, is_unit, split_label, tidy_unit
from streamflow.sources.files.preamble import stated
from streamflow.sources.files.raw import MOST_CHANNELS, Column, ReadOptions

MOST_PREAMBLE = 10_000
SAMPLE_BYTES = 1 << 16
VALUES = (NUMBER, STAMP, FLAG)


@dataclass
class Layout:
    dialect: Dialect
    kinds: list[str]
    """For each field of a row. A TEXT field is not read, and an EMPTY one must stay empty."""
    first: int = 0
    """The body's first line, from 0."""
    header: list[str] = field(default_factory=list)
    columns: list[Column] = field(default_factory=list)
    start: float | None = None
    step: float | None = None
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def values(self) -> list[int]:
        return [i for i, kind in enumerate(self.kinds) if kind in VALUES]

    def fits(self, cells: Sequence[str]) -> bool:
        """Whether a line has the fields of a row, trailing separators aside."""
        return len(cells) > self.values[-1] and not any(cells[len(self.kinds) :])


def _body_sample(lines: Sequence[str]) -> list[str]:
    """Lines from the end of what was read, where the preamble is surely over."""
    sample: list[str] = []
    size = 0
    for line in reversed(lines):
        if re.search(r"\d", line) and not line.lstrip().startswith(("#", "%")):
            sample.append(line)
            size += len(line)
            if len(sample) >= 200 or (size > SAMPLE_BYTES and len(sample) >= 3):
                break
    return sample[::-1]


def _find_dialect(lines: Sequence[str], sample: Sequence[str], decimal: str | None) -> Dialect:
    """The dialect under which the largest share of the text is values."""
    shares = {}
    for delimiter in ("\t", ";", ",", "|", " "):
        for point in (decimal,) if decimal else (".", ","):
            dialect = Dialect(delimiter, point)
            if delimiter == point and not any('"' in line for line in sample):
                continue
            cells = (cell for line in sample for cell in dialect.split(line))
            shares[dialect] = sum(len(re.findall(r"\d", cell)) for cell in cells if dialect.kind(cell) in VALUES)
    best = max(shares, key=lambda dialect: (shares[dialect], any(dialect.delimiter in line for line in sample)))
    if not shares[best]:
        where = f" in its first {MOST_PREAMBLE:,} lines" if len(lines) > MOST_PREAMBLE else ""
        raise StreamflowError(f"it holds no rows of numbers{where}")
    if decimal:
        return best

    ask = "say which with --decimal . or --decimal ,"
    single = Dialect(";", ",")
    if best == Dialect(",", ".") and shares[single] >= shares[best] and any("," in line for line in sample):
        titles = [line for line in lines if line.strip() and single.kind(line.strip()) == TEXT]
        if not titles:
            raise StreamflowError(f"{sample[0].strip()!r} could be two numbers or one with a decimal comma: {ask}")
        return best if "," in titles[-1] else single
    if best.decimal == ",":
        cells = (cell for line in lines for cell in best.split(line) if "," in cell and best.kind(cell) == NUMBER)
        grouped = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
        example = next(cells, "")
        if grouped.fullmatch(example) and all(map(grouped.fullmatch, cells)):
            raise StreamflowError(f"the comma in {example!r} could mark decimals or thousands: {ask}")
    return best


def _field_kinds(dialect: Dialect, sample: Sequence[str]) -> list[str]:
    rows = [[dialect.kind(cell) for cell in dialect.split(line)] for line in sample]
    rows = [row for row in rows if any(kind in VALUES for kind in row)]
    # Later lines count for more, so that in a very short file the body outweighs the preamble.
    weights: Counter[int] = Counter()
    for position, row in enumerate(rows):
        weights[len(row)] += (position + 1) * (1 if row[0] == TEXT else 4)
    width = weights.most_common(1)[0][0]
    if width > MOST_CHANNELS:
        raise StreamflowError(f"it has {width:,} columns, over the limit of {MOST_CHANNELS:,}: is it transposed?")
    rows = [row for row in rows if len(row) == width]
    if any(row[0] in VALUES for row in rows):
        rows = [row for row in rows if row[0] != TEXT]
    kinds = []
    for column in zip(*rows, strict=True):
        found = Counter(kind for kind in column if kind != EMPTY)
        # One number among text makes the column numeric: its odd cells are then reported, not dropped.
        kinds.append(
            max((kind for kind in VALUES if found[kind]), key=found.__getitem__, default=TEXT if found else EMPTY)
        )
    return kinds


def _side_metadata(layout: Layout, rows: Sequence[list[str]]) -> list[list[str]]:
    """Settings that stand in the first columns beside the data, as Tektronix saves them."""
    kind, top = layout.dialect.kind, rows[0]
    if len(top) < 5 or kind(top[0]) != TEXT or kind(top[1]) != NUMBER or kind(top[2]) == NUMBER:
        return []
    if not (kind(top[3]) == kind(top[4]) == NUMBER and any(row[:3] == ["", "", ""] for row in rows[:100])):
        return []
    for block in range(0, len(layout.kinds) - 4, 6):
        layout.kinds[block : block + 3] = [TEXT] * 3
    return [row for row in rows[:100] if row and row[0]]


def _find_body(layout: Layout, rows: Sequence[list[str]]) -> int:
    kind, values = layout.dialect.kind, layout.values

    def is_heading(cells: list[str]) -> bool:
        return layout.fits(cells) and len(values) > 1 and all(kind(cells[i]) == TEXT for i in values)

    headed = False
    for number, cells in enumerate(rows[: MOST_PREAMBLE + 1]):
        found = [kind(cells[i]) for i in values if i < len(cells)]
        if cells and cells[0].startswith("#") and kind(cells[0]) == TEXT:
            found = []
        # After a heading, a line that begins as a row is one, however damaged: it must be reported, not skipped.
        if headed and found and (found[0] in VALUES or (layout.fits(cells) and _mostly_decimals(layout, cells))):
            return number
        if layout.fits(cells) and TEXT not in found and any(k in VALUES for k in found):
            following = rows[number + 1 : number + 30]
            heading = next((i for i, later in enumerate(following) if is_heading(later)), None)
            if (
                headed
                or heading is None
                or sum(layout.fits(r) and kind(r[values[0]]) != TEXT for r in following[:heading]) > 1
            ):
                return number
        if any(cells):
            headed = is_heading(cells) and any(is_time_name(split_label(cell)[0]) for cell in cells)
    raise StreamflowError(f"no table of numbers begins in its first {MOST_PREAMBLE:,} lines")


def _mostly_decimals(layout: Layout, cells: Sequence[str]) -> bool:
    rest = [cells[i] for i in layout.values[1:]]
    return all(layout.dialect.kind(cell) == NUMBER for cell in rest) and not all(cell.isdigit() for cell in rest)


def _heading_cells(layout: Layout, line: str) -> list[str]:
    """A line above the body, split with the care that names need."""
    dialect, width = layout.dialect, len(layout.kinds)
    line = line.lstrip("#% ") if re.match(r"\s*[#%]\s*[^\s,;|]", line) else line
    cells = dialect.split(line)
    if dialect.delimiter == " " and len(cells) > width and len(wide := re.split(r"\s{2,}|\t", line.strip())) == width:
        return wide
    merged: list[str] = []
    for cell in cells:
        inside = merged and (
            merged[-1].count("(") > merged[-1].count(")") or merged[-1].count("[") > merged[-1].count("]")
        )
        if merged and len(cells) > width and (inside or (dialect.delimiter == " " and cell[0] in "([")):
            merged[-1] += dialect.delimiter + cell
        else:
            merged.append(cell)
    return merged


def _read_heading(layout: Layout, lines: Sequence[str], names_given: bool) -> tuple[list[str], int]:
    """Set `layout.header`. Returns the units row, and how many lines above the body were not used."""
    kind, width, last = layout.dialect.kind, len(layout.kinds), layout.values[-1]
    above = [(n, _heading_cells(layout, line)) for n, line in enumerate(lines[: layout.first]) if line.strip(' \t,;"')]
    total = len(above)
    above = [(n, cells) for n, cells in above[-6:] if not (last and len(trimmed(cells)) == 1 and ":" in cells[0])]
    units: list[str] = []
    if len(above) > 1 and len(above[-1][1]) > last and len(above[-2][1]) > last:
        cells = above[-1][1][: last + 1]
        known = [is_unit(cell) for cell in cells if cell]
        if known and (all(known) or (known[0] and is_time_name(split_label(above[-2][1][0])[0]))):
            units = above.pop()[1]
    if not above:
        return units, total
    number, cells = above[-1]
    if [c.lower() for c in trimmed(cells)[-2:]] == ["start", "increment"] and len(units) >= len(trimmed(cells)):
        cells = trimmed(cells)[:-2]
        layout.start, layout.step = (layout.dialect.number(text) for text in units[len(cells) : len(cells) + 2])
    cells = ["" if re.fullmatch(r"\w+\s*=\s*[-+\d.].*", cell) else cell for cell in cells]
    setting = any(kind(cell) == NUMBER and not cell.isdigit() for cell in cells[1:]) or any(
        stated(what, lines[number], layout.dialect.decimal) is not None and kind(cells[-1]) == NUMBER
        for what in ("step", "rate")
    )
    if setting or not any(cells) or (last and len(cells) == 1) or (not last and re.search(r"[:=]", cells[0])):
        return units, total
    if len(cells) <= last or len(trimmed(cells)) > width:
        if (
            names_given
            or lines[number].lstrip().startswith(("#", "%"))
            or (layout.dialect.delimiter == " " and not any(map(is_time_name, cells)))
        ):
            return [], total
        raise StreamflowError(
            f"line {number + 1} has {len(trimmed(cells))} names but the rows have {last + 1} values: "
            "name the channels with --names, or mend the line"
        )
    layout.header = cells
    return units, total - 1 - bool(units)


def _numbered_heading(layout: Layout, rows: Sequence[list[str]]) -> bool:
    """A first row of just 0, 1, 2, ... above rows of decimals names the columns."""
    top = [cell for cell in rows[layout.first] if cell]
    counts = any(top == [str(i + base) for i in range(len(top))] for base in (0, 1))
    below = [row for row in rows[layout.first + 1 : layout.first + 20] if any(row)]
    return (
        counts
        and len(top) > 2
        and bool(below)
        and all(layout.dialect.decimal in c for row in below for c in trimmed(row)[1:])
    )


def find_layout(lines: Sequence[str], options: ReadOptions) -> Layout:
    sample = _body_sample(lines)
    dialect = _find_dialect(lines, sample, options.decimal)
    layout = Layout(dialect, _field_kinds(dialect, sample))
    rows = [dialect.split(line) for line in lines[: MOST_PREAMBLE + 200]]
    side = _side_metadata(layout, rows)
    layout.first = _find_body(layout, rows)
    units, unused = _read_heading(layout, lines, options.names is not None)
    if not layout.header and _numbered_heading(layout, rows):
        layout.header, layout.first = rows[layout.first], layout.first + 1
        layout.notes["header"] = f"took line {layout.first} as the columns' names"

    width = len(layout.kinds)
    header, units = ([*cells, *[""] * width][:width] for cells in (layout.header, units))
    body = [row for row in rows[layout.first : layout.first + 200] if len(row) >= width]
    for i in range(width):
        if layout.kinds[i] == EMPTY and (header[i] or any(dialect.kind(row[i]) == NUMBER for row in body)):
            layout.kinds[i] = NUMBER
        if layout.kinds[i] == TEXT and is_time_name(split_label(header[i])[0]) and options.time is None and body:
            raise StreamflowError(
                f"cannot read {body[0][i]!r} in column {header[i]!r} as a time: save it as seconds or in ISO 8601, "
                "or give --time none and --rate"
            )

    settings = {row[0].lower(): row for row in [*rows[: layout.first], *side] if len(row) > 1}
    for position, i in enumerate(layout.values):
        name, unit = split_label(header[i])
        if side:
            at = i // 6 * 6 + 1
            key = "vertical units" if i % 6 == 4 else "horizontal units"
            name = settings["source"][at] if "source" in settings and i % 6 == 4 else ""
            unit = settings[key][at] if key in settings else ""
        elif not (unit or units[i]) and i < len(
            row := settings.get("vertical units" if position else "horizontal units", [])
        ):
            unit = row[i or 1].rpartition(":")[2]
        layout.columns.append(Column(name, tidy_unit(units[i] or unit).strip("-"), bool(name)))

    text = "\n".join([*lines[: layout.first], *(",".join(row[:2]) for row in side)])
    rate = stated("rate", text, dialect.decimal)
    layout.step = layout.step or stated("step", text, dialect.decimal) or (1 / rate if rate else None)
    layout.start = stated("start", text, dialect.decimal) if layout.start is None else layout.start
    if unused:
        layout.notes["preamble"] = f"skipped {unused} line(s) of preamble"
    if side:
        layout.notes["side"] = "skipped the settings beside the data"
    elif words := [header[i] or f"number {i + 1}" for i in range(width) if layout.kinds[i] == TEXT]:
        layout.notes["text"] = f"skipped the text column(s) {', '.join(words)}"
    return layout
