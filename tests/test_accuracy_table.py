"""The accuracy table's bookkeeping. tests/learning/test_accuracy.py measures its figures."""

from pathlib import Path
from unittest import SkipTest

import pytest

from rigs import accuracy, accuracy_table
from rigs.accuracy_table import DOCS, case_of, changes, filled, read, rewrite, verdict

TABLE = {"a: x": {"rrse": 12.34, "inside": 99.97}, "a: y": {"rrse": 0.456}, "b": {"rrse": 3.0, "inside": 22.2}}
HEAD = "| Plant | RRSE <!-- rrse --> | Peer | Inside <!-- inside --> |\n|---|---|---|---|\n"


@pytest.mark.parametrize("page", sorted(DOCS.glob("*.md")), ids=lambda page: page.name)
def test_the_page_quotes_the_table(page):
    text = page.read_text("utf-8")
    assert text == filled(text, read()), "run make accuracy ONLY=pages"


def test_the_table_has_just_the_cases():
    assert {case_of(row) for row in read()} == set(accuracy.CASES)


@pytest.mark.parametrize(
    ("name", "stored", "within", "worse", "better"),
    [
        ("rrse", 20.0, (15.0, 22.0), 22.1, 14.9),
        ("half_width", 0.03, (0.023, 0.0334), 0.034, 0.021),
        ("inside", 100.0, (99.85,), 99.7, None),
        ("trusted", 98.0, (97.65, 98.6), 97.5, 98.8),
        ("trusted", 8.0, (7.1, 10.1), 6.9, 10.3),
    ],
)
def test_what_a_tenth_worse_is(name, stored, within, worse, better):
    assert [verdict(name, stored, found) for found in within] == [None] * len(within)
    assert verdict(name, stored, worse) == "worse"
    assert better is None or verdict(name, stored, better) == "better"


def test_a_figure_that_comes_or_goes_is_a_change():
    assert changes(TABLE, "a", {"a: x": {"rrse": 14.0}, "a: y": {"rrse": 0.46, "inside": 100}}) == [
        "a: x, inside: is gone",
        "a: y, inside: is new",
        "a: x, rrse: worse, from 12.34 to 14",
    ]


@pytest.mark.parametrize(
    ("patterns", "rrse", "inside"),
    [
        ("a: x", "12.3", " 100 "),
        ("a: y", "0.46", " "),
        ("b; a: x", "3.0, 12.3", " 22.2, 100 "),
        ("*", "0.46 to 12.3", " 100, 22.2 "),
    ],
)
def test_only_marked_cells_are_filled(patterns, rrse, inside):
    row, other = f"| Buck <!-- {patterns} --> |", "\n\n| Plain | Table |\n|---|---|\n| 1 | 2 |\n"
    assert filled(f"{HEAD}{row} **9** | 7 | 9 |{other}", TABLE) == f"{HEAD}{row} **{rrse}** | 7 |{inside}|{other}"


@pytest.mark.parametrize(
    ("page", "cause"),
    [
        (HEAD + "| Buck <!-- c --> | 1 | 2 | 3 |", "matches 'c'"),
        (HEAD + "| Buck | 1 | 2 | 3 |", "names no case"),
        (HEAD.replace("- rrse", "- rsre"), "no measure 'rsre'"),
    ],
)
def test_a_mark_that_leads_nowhere_is_an_error(page, cause):
    with pytest.raises(LookupError, match=cause):
        filled(page, TABLE)


def test_the_command_measures_what_is_named_and_keeps_the_rest(monkeypatch, capsys):
    def absent():
        raise SkipTest("its data is absent")

    cases = {"new/one": lambda: {"rrse": 2.5, "inside": 99, "other": float("nan")}, "new/two": absent, "old": None}
    for module in (accuracy, accuracy_table):
        monkeypatch.setattr(module, "CASES", cases)
    Path("accuracy.csv").write_text("case,measure,value\nnew/one,rrse,1\nnew/two,rrse,4\nold,rrse,5\ngone,rrse,6\n")
    Path("page.md").write_text(HEAD + "| Buck <!-- new/one --> | 1.0 | 7 | |")
    rewrite(["new"], Path())
    assert read(Path()) == {"new/one": {"rrse": 2.5, "inside": 99}, "new/two": {"rrse": 4}, "old": {"rrse": 5}}
    assert Path("page.md").read_text().endswith("| 2.5 | 7 | 99.0 |")
    assert "its data is absent" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="no case begins with 'nwe'"):
        rewrite(["nwe"], Path())
