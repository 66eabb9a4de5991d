"""Layouts that a local guess misreads, written-out times, and the advice that an error gives."""

import datetime
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import streamflow as sf
from streamflow.readers import text as text_reader
from streamflow.sources import Replay
from tests.sources.test_text_files import PLAIN, ROWS, A, B, T, assert_whole, body, read

MS = body("{ms},{a},{b}")
LAYOUTS = {
    "a comment under the heading": ("Time (ms),a (V),b (A)\n# load step, 2, 3\n" + MS, "a[V] b[A]"),
    "a remark under the heading": ("Time (ms),a,b\nprobe moved\n" + MS, "a b"),
    "a rule": ("Time (ms),a,b\n----,----,----\n=====\n" + MS, "a b"),
    "a row of types": ("Time (ms),a,b\ndouble,double,double\n" + MS, "a b"),
    "settings under the heading": ("Time (ms),a,b\nGain,1.5,2.5\n" + MS, "a b"),
    "units under a comment": ("Time,a,b\n# bench 2\nms,Ah,m/s^2\n" + MS, "a[Ah] b[m/s^2]"),
    "capitals": ("TIME (MS),A (V),B\n" + MS, "A[V] B"),
    "a marked heading": ("~made by a cycler\n~\n~Time[ms]\ta[V]\tb[A]\n" + MS.replace(",", "\t"), "a[V] b[A]"),
    "a date with a space": ("Time\tStamp\ta\tb\n" + body("{t}\t01/02/2020 10:00:00\t{a}\t{b}"), "a b"),
    "words and digits between tabs": ("Time\tState\ta\tb\n" + body("{t}\tStep 3 of 12\t{a}\t{b}"), "a b"),
    "the same with no heading": (body("{t}\tStep 3 of 12\t{a}\t{b}"), "ch1 ch2"),
    "settings and no names": ("#timebase=400(ps),#gain=2(uV),#k=1\n\n" + ROWS, "ch1 ch2"),
    "names above Value": ("Vertical Units,C2:V, C4:A,,\nSource,C2,C4\nSecond,Value,Value\n" + ROWS, "C2[V] C4[A]"),
    "names far above": ("Ch,u,i\nUnit,V,A\nKind,Inst,Inst\nSampling Data\n" + ROWS, "u[V] i[A]"),
    "settings for each channel": (
        '"TraceName","a ","b "\n"VUnit","V","A"\n"SampleRate",5e3,5e3\n"HResolution",2.01E-04,2.01E-04\n'
        + body(",{a},{b},"),
        "a[V] b[A]",
    ),
    "a key before each setting": (
        "Source,a,Source,b,\nVertical Units,V,Vertical Units,A,\nWaveform Data,,Waveform Data,,\n"
        + body("{t},{a},{t},{b},"),
        "a[V] b[A]",
    ),
    "a labelled first row": (
        "name,,a,b\nunit,s,V,A\ntrace_values" + body(",{t},{a},{b}"),
        "a[V] b[A]",
    ),
    "the rate in the heading": ("a(V)  probe:X1,b(V)  probe:X1,sampling rate : 5000\n" + body("{a},{b}"), "a[V] b[V]"),
    "time again": ("time,a,time,b\n" + body("{t},{a},{t},{b}"), "a b"),
    "time again, numbered": ("Time 1 (s),a,Time 2 (s),b\n" + body("{t},{a},{t},{b}"), "a b"),
    "time again, unnamed": (body(" {t} {a} {t} {b} "), "ch1 ch2"),
    "a cycler's total time": ("Time,Total Time,a,b\n" + body("2020-01-01 10:00:00,0:00:00.{us:06},{a},{b}"), "a b"),
    "days": ("TestTime\ta\tb\n" + body("  0d 00:00:00.{us:06}\t{a}\t{b}"), "a b"),
    "a unit in the clock's name": ("uptime_us,a,b\n" + body("{us},{a},{b}"), "a b"),
    "remarks on some rows": ("time,a,b,Comment\n" + ROWS.replace("\n", ",start\n", 1), "a b"),
    "a unit where SPICE has a node": ("time,V(mV),i(l1)\n" + ROWS, "V(mV)[mV] i(l1)[A]"),
    "bare numbers above the heading": ("40,2,1\n" + PLAIN, "a b"),
    **{
        label: (f'"{label}",a,b\n' + MS, "a b")
        for label in ("Time..ms.", "Time {ms}", "Время, мс", "Time \uff08ms\uff09")
    },
    "no unit in a temperature's name": ("time,T_min,T_h\n" + ROWS, "T_min T_h"),
    "the time's unit among the settings": ("Time unit: ms\nTime,a,b\n" + MS, "a b"),
    "a dash for a unit that the name gives": ("Time (ms),a (V),b\n-,-,A\n" + MS, "a[V] b[A]"),
    "units in the cells": ("Time,a,b\n" + body("{ms} ms,{a},{b}%"), "a b[%]"),
    "a sign set apart": (PLAIN.replace(",-", ",- "), "a b"),
    "Fortran": ("time a b\n" + body("{us}D-06 {a}D+00 {b}"), "a b"),
    "R's row names": ('"time","a","b"\n' + body('"{k}",{t},{a},{b}'), "a b"),
    "names lined up in a comment": ("% Time (ms)    a 1 (V)    b (A)\n" + MS.replace(",", "   "), "a1[V] b[A]"),
    "a logger's units": ("Date&Time,a,b\nTime,V,A\n" + body("2024/03/05 12:00:00.{us:06},{a},{b}"), "a[V] b[A]"),
    "a serial monitor": (body("00:00:00.{us:06} -> {a},{b}"), "ch1 ch2"),
    "a terminal's log": (body("[2024-03-05 00:00:00.{us:06}] {a} {b}"), "ch1 ch2"),
    "a setting with no known key": (
        "Source,a,Source,b,\nMode,Fast,Mode,Fast,\nWaveform Data,,Waveform Data,,\n" + body("{t},{a},{t},{b},"),
        "a b",
    ),
    "a cycler's Test": ("Test (Sec)\ta\tb\tDPt Time\n" + body("{t}\t{a}\t{b}\t03/05/2024 12:59:00"), "a b"),
    "a page break": (PLAIN.replace("\n0.004,", "\n\ntime,a,b\n-----\n0.004,"), "a b"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same(layout):
    assert_whole(read(LAYOUTS[layout][0]), LAYOUTS[layout][1])


JUNK = ["", "# note, 1, 2", "-----", "Model,X1", "Date,2020/01/01", "Trigger Level,0.5", "bench two", "Gain: 10"]


@given(
    above=st.lists(st.sampled_from(JUNK), max_size=4),
    below=st.lists(st.sampled_from(JUNK[:3]), max_size=3),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]),
    units_row=st.booleans(),
    trailing=st.booleans(),
)
def test_no_mix_of_surroundings_changes_the_table(above, below, marks, units_row, trailing):
    heading = ["Time,a,b", "ms,V,A"] if units_row else ["Time (ms),a (V),b (A)"]
    lines = [
        *above,
        *(line + "," * trailing for line in heading),
        *below,
        *MS.replace("\n", "," * trailing + "\n").split(),
    ]
    assert_whole(read("\n".join(lines).translate(str.maketrans(",.", marks))), "a[V] b[A]")


@pytest.mark.parametrize("cell", ["#DIV/0!", "#WERT!", "+OVER", "-1.#IND00"])
def test_an_error_cell_in_the_first_row_is_nan_and_noted(cell):
    capture = read("Time (ms),a,b\n" + MS.replace(f",{A[0]},", f",{cell},", 1))
    np.testing.assert_allclose([capture.time, capture["a"], capture["b"]], [T, [np.nan, *A[1:]], B], atol=1e-12)
    assert f"{cell!r} on line 2" in " ".join(Replay("capture.csv").notes)


def test_an_instruments_overload_is_nan_and_noted():
    np.testing.assert_array_equal(read("time,a\n0,1\n1,+9.9E+37\n2,1e38\n")["a"], [1, np.nan, 1e38])
    assert "overload" in " ".join(Replay("capture.csv").notes)


def test_what_a_refusal_offers_gives_the_right_table():
    assert_whole(read(",a,b\n" + body("{us},{a},{b}"), time_unit="us"), "a b")
    assert_whole(read(LAYOUTS["a setting with no known key"][0], header=1), "a b")
    assert_whole(read("x X,a,y X,b\n" + body("{t},{a},{t},{b}"), time="x X"), "a b")
    assert read("Date Time,a\n45356.5,1\n45356.75,2\n", time_unit="days").schema.rate == pytest.approx(1 / 21_600)
    assert read("uptime,a\n" + body("{us},{a}"), rate=10).schema.names == ("uptime", "a")
    with pytest.raises(sf.StreamflowError, match="time columns of their own"):
        read("t1,a,t2,b\n" + body("{t},{a},{ms},{b}"), time="t1")


def test_a_damaged_first_row_is_reported_and_not_taken_for_a_heading():
    with pytest.raises(sf.StreamflowError, match="line 2: 'oops'"):
        read("Time (ms),a,b\n" + MS.replace(f",{A[0]},", ",oops,", 1))


def test_a_scopes_counts_and_millivolts_are_called_so():
    counts = "Source,CH1,\nVertical Units,V,\nHorizontal Units,s,\nSampling Period,2e-6,\nWaveform Data,\n1,\n2,\n3,\n"
    assert read(counts).schema == sf.Schema([sf.Channel("CH1", "counts")], 5e5)
    assert read("#timebase=4(ps),#voltbase=2(uV)\n\n" + body("{t},{a}")).schema["ch1"].unit == "mV"


START = datetime.datetime(2021, 3, 4, 23, 59, 50)
STAMPS = [START + datetime.timedelta(seconds=k / 2) for k in range(40)]


@pytest.mark.parametrize("chunk", [text_reader.CHUNK, 200])
@pytest.mark.parametrize(
    ("heading", "pattern", "dated"),
    [
        ("time", "%m/%d/%Y %H:%M:%S.%f", True),
        ("time", "%d/%m/%Y %I:%M:%S.%f %p", True),
        ("time", "%d.%m.%y %H:%M:%S.%f", True),
        ("time", "%d-%b-%y %H:%M:%S.%f", True),
        ("time", "%b %d %Y %H:%M:%S.%f", True),
        ("Date,Time", "%Y-%m-%d,%H:%M:%S.%f", True),
        ("Time,Date", "%H:%M:%S.%f,%m/%d/%Y", True),
        ("time", "%H:%M:%S.%f", False),
        ("time", "%M:%S.%f", False),
    ],
)
def test_a_log_runs_on_through_midnight(heading, pattern, dated, chunk, monkeypatch):
    monkeypatch.setattr(text_reader, "CHUNK", chunk)
    capture = read(f"{heading},a\n" + "".join(f"{t:{pattern}},{a}\n" for t, a in zip(STAMPS, A, strict=True)))
    np.testing.assert_array_equal([capture.time - capture.time[0], capture["a"]], [np.arange(40) / 2, A])
    if dated:
        assert capture.schema.origin + capture.time[0] == START.replace(tzinfo=datetime.UTC).timestamp()


def test_zones_milliseconds_apart_and_frames_of_text():
    zoned = read("time,a\n2021-03-28T01:59:59.5+01:00,1\n2021-03-28T03:00:00+02:00,2\n2021-03-27T21:30:00.5-03:30,3\n")
    assert zoned.time.tolist() == [0, 0.5, 1]
    logger = read("Date&Time,ms,a\n" + "".join(f"{t:%Y/%m/%d %H:%M:%S},{t.microsecond // 1000},1\n" for t in STAMPS))
    assert (logger.schema.names, logger.schema.rate) == (("a",), 2)
    assert Replay(pd.DataFrame({"timestamp": [f"{t:%F %T.%f}" for t in STAMPS], "a": A})).schema.rate == 2


def test_unix_nanoseconds_keep_every_digit():
    capture = read("time_ns,v\n" + "".join(f"{1760000000123456789 + 100 * k},{k}\n" for k in range(50)))
    np.testing.assert_allclose(capture.time, np.arange(50) * 1e-7, rtol=0, atol=1e-15)


def advised(content):
    """The readings that each flag of a refusal gives."""
    with pytest.raises(sf.StreamflowError) as refusal:
        read(content)
    flags = re.findall(r"--(header|decimal|delimiter|date-order) (\w+|[.,;])", str(refusal.value))
    return [read(content, **{k.replace("-", "_"): int(v) if v.isdigit() else v}) for k, v in flags]


def test_two_close_readings_are_refused_and_each_can_be_asked_for():
    two_headings = "rate: 5000\nforce,travel,speed\nlbf,thou,ips\n" + body("{a},{b},{a}")
    assert sorted(block.schema.names for block in advised(two_headings)) == [
        ("force", "travel", "speed"),
        ("lbf", "thou", "ips"),
    ]
    assert sorted(block["a"][0] for block in advised("time;a\n1;1,234\n2;2,500\n")) == [1.234, 1234]
    days = "time,a\n01/02/2020 10:00:00,1\n01/03/2020 10:00:00,2\n"
    assert sorted(block.time[1] / 86400 for block in advised(days)) == [1, 29]


@pytest.mark.parametrize("second", ["time,c,d\n" + ROWS, "time,c\n" + body("{t},{a}")])
def test_a_second_table_is_not_a_second_run(second):
    first, other = advised(PLAIN + "\n" + second)
    assert_whole(first, "a b")
    assert (other.schema.names[0], len(other)) == ("c", 40)


def test_names_given_for_a_broken_heading_keep_the_times_unit():
    assert_whole(read("Time (ms),a,b,c,d\n" + MS, names=["a", "b"]), "a b")


def test_channels_with_times_of_their_own_are_chosen_by_name():
    content = "time,a,time,b\n" + body("{ms},{b},{t},{a}")
    with pytest.raises(sf.StreamflowError, match="differ at line 3.*--variable"):
        read(content)
    np.testing.assert_allclose(read(content, variable="B").time, T)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("time,a,b\n" + "\n".join(ROWS.split()[::-1]), "falling order"),
        (PLAIN + "0.0075,1,1\n0.0077,1,1\n", "out of order"),
        ("Frequency (Hz),gain\n" + body("{us},{a}"), "by frequency"),
        ("clock,a,b\n" + MS, "if 'clock' is the time, give --time and --time-unit"),
        ("dead_time_ns,a,b\n" + body("{us},{a},{b}"), "no time column"),
        (",a,b\n" + body("{us},{a},{b}"), "if its first column is the time, give --time-unit"),
        ("Date Time,a\n45356.5,1\n45356.6,2\n", "--time-unit days"),
        ("time,a,uptime\n0,1,0\n1,1,1\n0,1,2\n1,1,3\n", "give --time 'uptime'"),
        ("time,a\n0.0,1 V\n0.5,900 mV\n", "'900 m' in column 'a'"),
        ("time,a\n10:30,1\n10:31,2\n", "--time-unit min or s"),
        ("time,a\n2020-01-01 10:00:00,1\n2020-02-31 10:00:00,1\n", "'2020-02-31' is no date"),
        ("time,a\n2020-01-01 10:00:00,1\n10:00:01,1\n", "others have none"),
        ("time,a\nnoon,1\ndusk,2\n", "cannot read 'noon'"),
        ("TraceName,a,b\nHResolution,1e-3,2e-3\n" + body(",{a},{b}"), "differ in HResolution"),
    ],
    ids=lambda value: value[:20],
)
def test_a_refusal_names_the_cause(content, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        read(content)


def test_the_flags_reach_the_reader(cli):
    Path("x.txt").write_text("a b;c d\nu;v\n01/02/2020 10:00:00;1\n01/03/2020 10:00:00;2\n")
    assert "86400 s" in cli("inspect x.txt --delimiter ; --header 2 --date-order mdy").out
