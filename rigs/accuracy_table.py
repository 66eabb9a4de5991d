"""docs/accuracy.csv, and the manual's tables that quote it. `make accuracy` runs this file.

In a page, a column's heading names its measure in a comment, as in `| RRSE % <!-- rrse --> |`. A row's first cell names
rows of the CSV in the same way: patterns such as `sepic/DS?`, with `;` between them. Other cells are left alone.
"""

import csv
import math
import re
import sys
from fnmatch import fnmatchcase
from time import perf_counter
from unittest import SkipTest

from rigs.accuracy import CASES, measure
from rigs.support import ROOT

DOCS = ROOT / "docs"
# These are percentages of the samples, and more is better. For every other measure, less is.
SHARES = {"trusted", "inside", "coverage"}
# A figure may get worse, and better, by these fractions of itself before the table has to be rewritten.
WORSE, BETTER = 0.1, 0.25
# In points of per cent: a few samples in a thousand, so that one sample more or less at 100 % decides nothing.
FEW_SAMPLES = 0.2
MARK = re.compile(r"<!-- (.*?) -->")


def read(docs=DOCS):
    """{row: {measure: value}}"""
    table = {}
    with (docs / "accuracy.csv").open(encoding="utf-8", newline="") as file:
        for line in csv.DictReader(file):
            table.setdefault(line["case"], {})[line["measure"]] = float(line["value"])
    return table


def case_of(row):
    return row.partition(": ")[0]


def decimals(name, value):
    """As the manual prints it: one decimal, or more for two significant digits."""
    if name == "memory":
        return 0
    return 1 if name in SHARES or not 0 < value < 1 else 1 - math.floor(math.log10(value))


def printed(name, value):
    text = f"{value:.{decimals(name, value)}f}"
    return text.removesuffix(".0") if text in ("0.0", "100.0") else text


def verdict(name, stored, found):
    """Gives "worse", "better" or None. A share counts from its nearer end: 90 % misses ten times what 99 % does."""
    if name in SHARES:
        loss, size, slack = stored - found, min(stored, 100 - stored), FEW_SAMPLES
    else:
        loss, size, slack = found - stored, stored, 0.5 * 10 ** -decimals(name, stored)
    return "worse" if loss > WORSE * size + slack else "better" if -loss > BETTER * size + slack else None


def changes(table, case, found):
    """A line for each figure of that case which no longer is what the table says."""
    old = {(row, name): x for row, figures in table.items() if case_of(row) == case for name, x in figures.items()}
    new = {(row, name): x for row, figures in found.items() for name, x in figures.items()}
    lines = [f"{row}, {name}: is {'new' if (row, name) in new else 'gone'}" for row, name in sorted({*old} ^ {*new})]
    for key in (key for key in old if key in new):
        if said := verdict(key[1], old[key], new[key]):
            lines.append(f"{key[0]}, {key[1]}: {said}, from {old[key]:.4g} to {new[key]:.4g}")
    return lines


def _cell(table, patterns, name):
    """One figure, two with a comma, or the range of more."""
    values = []
    for pattern in patterns.split("; "):
        if not (rows := [row for row in table if fnmatchcase(row, pattern)]):
            raise LookupError(f"no row of accuracy.csv matches {pattern!r}")
        values += [table[row][name] for row in rows if name in table[row]]
    joint, shown = (" to ", (min(values), max(values))) if len(values) > 2 else (", ", values)
    return joint.join(dict.fromkeys(printed(name, value) for value in shown))


def filled(page, table):
    """The page's text with the table's figures in its marked cells. A cell that was bold stays so."""
    lines, names, known = page.split("\n"), None, {name for figures in table.values() for name in figures}
    for number, line in enumerate(lines):
        cells = line.split("|")
        marks = [found[1] if (found := MARK.search(cell)) else None for cell in cells]
        if not line.startswith("|"):
            names = None
        elif names is None:
            names = marks
            if strangers := {*names} - {None, *known}:
                raise LookupError(f"accuracy.csv has no measure {strangers.pop()!r}")
        elif any(names) and not line.startswith("|---"):
            if not marks[1]:
                raise LookupError(f"this row names no case of accuracy.csv: {line}")
            for k, name in enumerate(names):
                if name:
                    text, bold = _cell(table, marks[1], name), "**" * ("**" in cells[k])
                    cells[k] = f" {bold}{text}{bold} " if text else " "
            lines[number] = "|".join(cells)
    return "\n".join(lines)


def rewrite(patterns, docs=DOCS):
    """Measure the cases whose names begin as one of the patterns, and rewrite the CSV and the pages."""
    for pattern in patterns:
        if pattern != "pages" and not any(fnmatchcase(name, f"{pattern}*") for name in CASES):
            sys.exit(f"no case begins with {pattern!r}: choose from {'; '.join(CASES)}")
    table = read(docs)
    for name in (name for name in CASES if any(fnmatchcase(name, f"{pattern}*") for pattern in patterns)):
        began = perf_counter()
        try:
            found = measure(name)
        except SkipTest as absent:
            print(f"{name}: kept as it was, since {absent}")
            continue
        print(f"{name}: {perf_counter() - began:.0f} s", *changes(table, name, found), sep="\n  ", flush=True)
        table = {row: figures for row, figures in table.items() if case_of(row) != name} | found
    rows = [row for name in CASES for row in table if case_of(row) == name]
    with (docs / "accuracy.csv").open("w", encoding="utf-8", newline="") as file:
        lines = [(row, name, f"{x:.5g}") for row in rows for name, x in table[row].items()]
        csv.writer(file, lineterminator="\n").writerows([("case", "measure", "value"), *lines])
    table = read(docs)
    for page in docs.glob("*.md"):
        if (text := filled(before := page.read_text("utf-8"), table)) != before:
            page.write_text(text, "utf-8", newline="\n")


if __name__ == "__main__":
    rewrite([pattern.strip() for pattern in " ".join(sys.argv[1:]).split(";")])
