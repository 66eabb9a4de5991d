"""Formats beyond text, each written here by its own program or from its specification."""

import bz2
import datetime
import gc
import gzip
import lzma
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from types import SimpleNamespace

import h5py
import matio
import numpy as np
import openpyxl
import pytest
from scipy.io import savemat

import streamflow as sf
from rigs.support import ROOT, tool
from streamflow.sources import Replay
from tests.sources.test_binary_files import T, X, assert_whole

TABLE = "Time (ms),x (V)\n" + "".join(f"{1e3 * t:.1f},{x}\n" for t, x in zip(T, X, strict=True))
RC = """rc
V1 in 0 1
R1 in out 1k
C1 out 0 1u ic=0
.control
op
tran 10u 5m uic
wrdata plain.txt v(in) v(out)
print v(in) i(v1) v(in)*2 v(in)*3 v(out) > printed.txt
write binary.raw op1.all tran1.all
set wr_vecnames
wrdata named.txt v(in) v(out)
set filetype=ascii
write ascii.raw
ac dec 5 1 1k
write ac.raw
.endc
.end
"""


def refused(name, cause, **options):
    with pytest.raises(sf.StreamflowError, match=cause):
        Replay(name, **options).read()


def test_all_that_ngspice_writes():
    Path("rc.cir").write_text(RC)
    subprocess.run([tool("ngspice"), "-b", "rc.cir"], capture_output=True, check=False)
    for name in ("plain.txt", "named.txt", "printed.txt", "binary.raw", "ascii.raw"):
        capture = Replay(name).read()
        charged = capture["ch2" if name == "plain.txt" else "V(OUT)"]
        np.testing.assert_allclose(charged, 1 - np.exp(-capture.time / 1e-3), atol=1e-3)
        assert capture.time[-1] == pytest.approx(5e-3)
    refused("ac.raw", "no transient analysis, only: AC Analysis")
    Path("ascii.raw").write_text(Path("ascii.raw").read_text().replace("\n 7\t", "\n 7\t1\n\t"))
    refused("ascii.raw", "too many values")


def ltspice(flags, body, points=200):
    header = (
        f"Title: t\nPlotname: Transient Analysis\nFlags: real forward {flags}\nNo. Variables: 2\n"
        f"No. Points: {points}\nOffset: 0\nVariables:\n\t0\ttime\ttime\n\t1\tx\tvoltage\nBinary:\n"
    )
    Path("x.raw").write_bytes(header.encode("utf-16-le") + body)
    return "x.raw"


def test_ltspices_layouts():
    def records(kind):
        return np.rec.fromarrays([T * (-1) ** np.arange(200), X], formats=["<f8", kind]).tobytes()

    assert_whole(ltspice("", records("<f4")))
    assert_whole(ltspice("double", records("<f8")))
    assert_whole(ltspice("fastaccess", T.tobytes() + X.astype("<f4").tobytes()))
    assert_whole(ltspice("stepped", records("<f4") * 2, 400), run=2)
    assert_whole(ltspice("", records("<f4") + b"\1", 300))
    assert "cut short, after 200 of 300" in Replay("x.raw").notes[0]
    refused(ltspice("", records("<f8")), "longer than its header says")


def isf(settings, curve):
    header = f':WFMP:BYT_O LSB;WFI "x, DC";XIN 5.0E-4;XZE 1.0E-3;PT_O 2;YMU 0.5;YOF 200;YZE 0;{settings};:CURV #3'
    Path("x.isf").write_bytes(f"{header}{len(curve)}".encode() + curve)
    return "x.isf"


def test_an_isf_file_keeps_its_unit_and_its_kind_of_number():
    counts = (200 + 2 * X).astype(np.uint8).tobytes()
    assert assert_whole(isf('BYT_N 1;BN_F RP;XUN "s";YUN "A"', counts)).schema["x"].unit == "A"
    assert_whole(isf("BYT_NR 4;BN_FMT FP", (200 + 2 * X).astype("<f4").tobytes()))
    refused(isf('BYT_N 1;BN_F RP;XUN "Hz"', counts), "over Hz")


def test_comtrade_in_binary_by_either_file():
    Path("r.CFG").write_text(
        "b,r,1999\n2,1A,1D\n1,x,,,kV,0.5,1,0,-32768,32767,1,1,P\n1,trip,,,0\n50\n1\n2000,200\n"
        "01/01/2020,00:00:00.0\n01/01/2020,00:00:00.0\nBINARY\n1\n"
    )
    rows = np.rec.fromarrays([np.arange(1, 201), T * 1e6, 2 * X - 2, X > 3], formats="<u4,<u4,<i2,<u2")
    Path("r.DAT").write_bytes(rows.tobytes())
    for name in ("r.CFG", "r.DAT"):
        np.testing.assert_array_equal(assert_whole(name, ("x", "trip"))["trip"], X > 3, strict=True)
    Path("r.DAT").write_bytes(rows[:100].tobytes())
    refused("r.CFG", "fewer than the 200 samples|damaged")
    Path("r.DAT").unlink()
    refused("r.CFG", "r.dat, which is not there")


def test_comtrade_in_text_with_too_few_rows_or_too_many():
    settings = "b,r,1999\n1,1A,0D\n1,x,,,V,1,0,0,-9,9,1,1,P\n50\n1\n2000,3\n" + "01/01/2020,00:00:00.0\n" * 2
    Path("r.cfg").write_text(settings + "ASCII\n1\n")
    Path("r.dat").write_text("1,0,5\n2,500,6\n")
    refused("r.cfg", "fewer than the 3 samples")
    Path("r.dat").write_text("1,0,5\n2,500,6\n3,1000,7\n4,1500,8\n")
    assert "last 1 row" in Replay("r.cfg").notes[0]


def test_labviews_segments_follow_each_other_and_no_pickle_is_left():
    def segment(began, values):
        return (
            f"\t\nChannels\t1\t\nDate\t2020/01/01\t\nTime\t10:00:00,{began}\t\nY_Unit_Label\tVolts\t\nX0\t0,0\t\n"
            "Delta_X\t0,0005\t\n***End_of_Header***\t\t\nX_Value\tx\tComment\n"
        ) + "".join(f"\t{x:.1f}\n".replace(".", ",") for x in values)

    head = "LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\tNo\n***End_of_Header***\t\n"
    Path("x.lvm").write_text(head + segment("00", X[:100]) + segment("05", X[100:]))
    assert assert_whole("x.lvm").schema["x"].unit == "V"
    assert [path.name for path in Path().iterdir()] == ["x.lvm"]
    Path("x.lvm").write_text(head + segment("00", X).replace("X0", "X_Dimension\tFrequency\t\nX0"))
    refused("x.lvm", "over Frequency")
    Path("x.lvm").write_text(head + segment("00", X[:100]) + segment("05", X[100:]).replace("\tx\t", "\ty\t"))
    refused("x.lvm", "different channels")


def test_hdf5_keeps_the_units_among_its_attributes():
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("time", data=1e3 * T).attrs["units"] = "ms"
        file.create_dataset("x", data=X).attrs["Unit"] = np.bytes_("Volts")
    assert assert_whole("x.h5").schema["x"].unit == "V"


def test_dspace_with_two_rasters():
    def signal(name, path, raster, values):
        return {"Name": name, "Path": f"Model Root/{path}", "Unit": "V", "XIndex": raster, "Data": values}

    signals = [signal("x", "a", 1, X), signal("Out1", "b", 2, X[::2]), signal("Out1", "c", 2, -X[::2])]
    savemat("rec.mat", {"rec1": {"X": [{"Data": T}, {"Data": T[::2]}], "Y": signals}})
    refused("rec.mat", "b/Out1, c/Out1 and x have different times.*--variable")
    assert_whole("rec.mat", variable="X")
    assert Replay("rec.mat", variable="c/Out1").schema == sf.Schema([sf.Channel("c/Out1", "V")], 1000)


def test_matlab_7_3_numpy_and_hdf5():
    matio.save_to_mat("x.mat", {"t": T[:, None], "x": X[:, None]}, version="v7.3")
    np.savez_compressed("x.npz", x=X, fs=2000)
    np.save("x.npy", np.rec.fromarrays([T, X], names="time,x"))
    with h5py.File("x.h5", "w") as file:
        file["run/time"], file["run/x"] = T, X.astype(">f4")
    for name in ("x.mat", "x.npz", "x.npy", "x.h5"):
        assert_whole(name)
    np.savez("objects.npz", x=np.array([print, 1], object))
    refused("objects.npz", "pickle")


def test_a_spreadsheet():
    book = openpyxl.Workbook()
    book.active.append(["Operator", "bench"])
    sheet, began = book.create_sheet("Record"), datetime.datetime(2024, 5, 1)
    for row in (["", "Load test"], [], ["", "Time", "x", "State"], ["", "ms", "V"]):
        sheet.append(row)
    for t, x in zip(T, X, strict=True):
        sheet.append([None, 1e3 * t, x, "on, 3 A"])
    book.save("x.xlsx")
    assert assert_whole("x.xlsx").schema["x"].unit == "V"
    log = book.create_sheet("Log")
    for k in range(100):
        log.append([began + datetime.timedelta(seconds=k / 2), k / 8])
    book.save("x.xlsx")
    refused("x.xlsx", "sheets Record, Log: choose")
    assert Replay("x.xlsx", variable="log").schema.rate == 2
    book.remove(log)
    sheet["A1"] = book.create_sheet("More")["A1"] = "Part"
    book["More"]["B1"], book["More"]["D2"] = "Load test", 1
    book.save("x.xlsx")
    refused("x.xlsx", "sheets Record, More: choose")


def test_compressed_files_leave_nothing_behind(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    for module in (gzip, bz2, lzma):
        Path("x.csv.z").write_bytes(module.compress(TABLE.encode()))
        assert_whole("x.csv.z")
    with zipfile.ZipFile("x.zip", "w") as archive:
        archive.writestr("../run/x.csv", TABLE)
    assert_whole("x.zip")
    Path("cut.gz").write_bytes(gzip.compress(TABLE.encode())[:-30])
    refused("cut.gz", "damaged compressed file")
    Path("twice.gz").write_bytes(gzip.compress(gzip.compress(TABLE.encode())))
    refused("twice.gz", "archive within an archive")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=1 << 20))
    Path("huge.gz").write_bytes(gzip.compress(bytes(8 << 20)))
    refused("huge.gz", "over half of the free room")
    gc.collect()
    assert not list(scratch.iterdir())


def test_what_is_known_and_not_read_is_refused_by_its_name():
    Path("a").write_bytes(b"MDF     4.10    " + bytes(64))
    savemat("b.mat", {"Aclass": "Atrajectory", "data_2": np.ones((3, 50))}, format="4")
    Path("c.wdf").write_bytes(bytes(range(256)))
    for name, cause in {"a": "ASAM MDF", "b.mat": "Modelica", "c.wdf": "Yokogawa"}.items():
        refused(name, cause)
    refused(ROOT / "tests/stored/v1.model", "it is a model")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    openpyxl.Workbook().save("x.xlsx")
    refused("x.xlsx", r"pip install .*\[formats\]")


def test_a_plug_in_reads_its_suffix(tmp_path, monkeypatch):
    Path("own_reader.py").write_text(
        "import numpy as np\n"
        "def read(path):\n"
        "    if path.read_bytes().startswith(b'MDF'):\n"
        "        return {'time': np.arange(200) / 2000, 'x': np.arange(200.0) % 7}\n"
    )
    (info := tmp_path / "own-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: own\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[streamflow.readers]\nmf4 = own_reader:read\n")
    monkeypatch.syspath_prepend(tmp_path)
    Path("x.MF4").write_bytes(b"MDF     4.10    " + bytes(64))
    Path("text.mf4").write_text(TABLE)
    assert_whole("x.MF4"), assert_whole("text.mf4")
    assert (Replay("x.MF4").format, Replay("text.mf4").format) == ("mf4", "text")
