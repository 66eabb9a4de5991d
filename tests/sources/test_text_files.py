"""Each quirk of an instrument's export, on a small file written here."""

from pathlib import Path

import numpy as np
import pytest

import streamflow as sf
from streamflow.readers import text as text_reader
from streamflow.sources import Replay

T, A, B = np.arange(40) * 2e-4, np.round(np.sin(np.arange(40)) * 3, 4), np.round(np.arange(40) * -0.125 + 0.01, 4)


def body(pattern, decimal="."):
    rows = [
        pattern.format(k=k, t=round(t, 9), ms=round(t * 1e3, 6), us=round(t * 1e6), a=a, b=b)
        for k, (t, a, b) in enumerate(zip(T, A, B, strict=True))
    ]
    return "".join(f"{row}\n" for row in rows).replace(".", decimal)


def read(content, encoding="utf-8", **options):
    Path("capture.csv").write_bytes(content.encode(encoding))
    return Replay("capture.csv", **options).read()


ROWS = body("{t},{a},{b}")
PLAIN = "time,a,b\n" + ROWS
QUIRKS = {
    "plain": (PLAIN, "a b"),
    "preamble": ("Model,X100\nFirmware,1.2\n\nPoints,40\nTIME,a,b\n" + ROWS + "\n", "a b"),
    "comments": ("# made by a scope, at 12.5 degrees\n#\n" + PLAIN, "a b"),
    "no header": (ROWS, "ch1 ch2"),
    "numeric names and a units row": ("x-axis,1,2\nsecond,Volt,Ampere\n" + ROWS, "1[V] 2[A]"),
    "empty names": ("time,,\n" + ROWS, "ch1 ch2"),
    "units in brackets": ("Time (s),a [V],b (mA)\n" + ROWS, "a[V] b[mA]"),
    "units in words": ("in s,a in V,b / A\n" + ROWS, "a[V] b[A]"),
    "index, start and increment": (
        "X,a,b,Start,Increment,\nSequence,Volt,Volt,0,2e-4\n" + body("{k},{a},{b},"),
        "a[V] b[V]",
    ),
    "start and step in the header": ("a,b,t0 = 0s, tInc = 2e-04,\n" + body("{a},{b},,"), "a b"),
    "rate in the preamble": ("Sample rate: 5 kHz\na,b\n" + body("{a},{b}"), "a b"),
    "milliseconds": ("Time,a,b\n(ms),(V),(V)\n\n" + body("{ms},{a},{b}"), "a[V] b[V]"),
    "microseconds": ("time_us,a,b\n" + body("{us},{a},{b}"), "a b"),
    "ISO 8601": ("Time [s],a,b\n" + body("2026-01-30T14:06:09.{us:06}000+00:00,{a},{b}"), "a b"),
    "time last": ("a,b,time\n" + body("{a},{b},{t}"), "a b"),
    "a pandas index": (",time,a,b\n" + body("{k},{t},{a},{b}"), "a b"),
    "trailing separators": ("time,a,b,\n" + body("{t},{a},{b},"), "a b"),
    "tabs": (PLAIN.replace(",", "\t"), "a b"),
    "padded spaces": ("  Time     a     b\n" + body("  {t:.6E}  {a:9.4f} {b:9.4f} "), "a b"),
    "decimal commas": ("Zeit;a;b\n" + body("{t};{a};{b}", ","), "a b"),
    "quotes": ('"time","a","b"\n' + body('"{t}","{a}","{b}"'), "a b"),
    "CRLF": (PLAIN.replace("\n", "\r\n"), "a b"),
    "CR": (PLAIN.replace("\n", "\r"), "a b"),
    "a comma in a name": ("time,V(n1,n2),I(L1)\n" + ROWS, "V(n1,n2)[V] I(L1)[A]"),
    "a text column": ("time,a,state,b\n" + body("{t},{a},run,{b}"), "a b"),
    "a cut-off last line": (PLAIN + "0.008,1.", "a b"),
}


def assert_whole(capture, labels):
    assert [channel.label.replace(" ", "") for channel in capture.schema.channels] == labels.split()
    assert capture.schema.rate == 5000
    np.testing.assert_allclose([capture.time, *capture.columns.values()], [T, A, B], rtol=0, atol=1e-12)


@pytest.mark.parametrize("quirk", QUIRKS)
def test_every_way_to_save_the_table_gives_the_same(quirk):
    assert_whole(read(QUIRKS[quirk][0]), QUIRKS[quirk][1])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(encoding):
    assert_whole(read("Time (µs),Tür,b\n" + body("{us},{a},{b}"), encoding), "Tür b")


def test_another_code_page_can_be_named():
    Path("capture.csv").write_bytes(("time,ток,b\n" + ROWS).encode("cp1251"))
    assert "--encoding" in Replay("capture.csv").notes[0]
    assert_whole(Replay("capture.csv", encoding="cp1251").read(), "ток b")


def test_settings_beside_the_data():
    side = [
        "Record Length,4.0e+01,",
        "Sample Interval,2.0e-04,",
        ",,",
        "Source,CH2,",
        "Vertical Units,V,",
        *[",,"] * 35,
    ]
    capture = read("".join(f"{left},{t},{a},\n" for left, t, a in zip(side, T, A, strict=True)))
    assert capture.schema.channels == (sf.Channel("CH2", "V"),)
    np.testing.assert_array_equal(capture["CH2"], A)


def test_a_file_of_many_chunks(monkeypatch):
    monkeypatch.setattr(text_reader, "CHUNK", 301)
    assert_whole(read(PLAIN), "a b")
    with pytest.raises(sf.StreamflowError, match="line 32"):
        read(changed(31, f"{T[30]},x1,2"))


def changed(line, new):
    lines = PLAIN.splitlines()
    lines[line] = new
    return "\n".join(lines)


def test_empty_cells_are_nan_and_keep_their_rows():
    capture = read(changed(3, "0.0004,,7"))
    assert (len(capture), np.isnan(capture["a"][2]), capture["b"][2]) == (40, True, 7)


def test_one_corrupt_stamp_is_mended_and_its_line_named():
    assert_whole(read(changed(11, f"0.5,{A[10]},{B[10]}")), "a b")
    assert "line 12" in " ".join(Replay("capture.csv").notes)


def test_pairs_with_one_stamp_are_merged():
    capture = read("time,a\n" + "".join(f"{t},{a - 1}\n{t},{a + 1}\n" for t, a in zip(T, A, strict=True)))
    np.testing.assert_allclose(capture["a"], A, atol=1e-12)


def test_one_of_several_runs_is_chosen():
    runs = (
        "time\ta\tb\nStep Information: R=1\n"
        + body("{t}\t0.5\t0.5")
        + "Step Information: R=2\n"
        + body("{t}\t{a}\t{b}")
    )
    with pytest.raises(sf.StreamflowError, match="backwards at line 44.*--run"):
        read(runs)
    assert_whole(read(runs, run=2), "a b")


@pytest.mark.parametrize(
    ("content", "cause", "settled_by"),
    [
        ("a,b\n" + body("{a},{b}"), "--rate", {"rate": 5000}),
        ("clock,a,b\n" + ROWS, "--time", {"time": "clock"}),
        ("time,a,b,c,d\n" + ROWS, "--names", {"names": ["a", "b"]}),
        (changed(5, f"0.0008,{A[4]},{B[4]}\n0.0008,9,9"), "line 7.*--duplicates", {"duplicates": "first"}),
        ("Time (fortnights),a,b\n" + body("{ms},{a},{b}"), "--time-unit", {"time_unit": "ms"}),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(content, cause, settled_by):
    with pytest.raises(sf.StreamflowError, match=cause):
        read(content)
    assert_whole(read(content, **settled_by), "a b")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("time,a\n", "no rows"),
        ("just some words\n", "no rows"),
        (changed(7, "0.0012,1.2.3,4"), "line 8.*'1.2.3'"),
        (changed(7, "0.0012,1,2,3"), "line 8 has 4 fields"),
        ("time;a\n1;1,234\n2;2,500\n", "--decimal"),
        ("x" * 2**21, "limit"),
        (",".join(["1.5"] * 5000) + "\n", "limit"),
        ("words\n" * 11_000 + PLAIN, "first 10,"),
    ],
    ids=lambda value: value[:20],
)
def test_what_cannot_be_read_is_refused_with_its_cause(content, cause):
    with pytest.raises(sf.StreamflowError, match=f"capture.csv: .*{cause}"):
        read(content)
