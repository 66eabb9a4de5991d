"""Real exports, against the readings that the data set's own README states."""

import re
from pathlib import Path

import numpy as np
import pytest

import streamflow as sf
from rigs.support import ROOT, shared
from streamflow.sources import Replay

README = ROOT.parent / "shared" / "data" / "README.md"
ENTRY = r"\*\*(\S+)\*\*.*\n.*\n.*reading: .*n=(\d+), t0=(\S+) s, (?:dt=(\S+) s|non-uniform).*first row=\[(.*?)\]"
ENTRIES = re.findall(ENTRY, README.read_text()) if README.exists() else []
# What repair or choice makes of the rows that the README counts.
ROWS = {"exports/rs_minmax_0C_02.CSV": 10_000, "exports/ltspice_stepped.txt": 574}


@pytest.mark.skipif(not ENTRIES, reason="the shared data set is absent")
@pytest.mark.parametrize("entry", ENTRIES, ids=lambda entry: entry[0])
def test_the_reading(entry):
    name, rows, start, step, first = entry
    capture = Replay(
        shared(name), run=1 if "stepped" in name else None, duplicates="first" if name in ROWS else None
    ).read()
    assert len(capture) == ROWS.get(name, int(rows))
    assert capture.time[0] == pytest.approx(float(start), rel=1e-6, abs=1e-12)
    if step:
        assert 1 / capture.schema.rate == pytest.approx(float(step), rel=1e-4)
    # The README lists this file's variables by name, and not in the file's order.
    names = sorted(capture.columns) if "struct_with_time" in name else capture.columns
    np.testing.assert_allclose([capture[n][0] for n in names], np.array(first.split(","), float), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("keysight_scope_1.csv", "1 [V]|2 [A]|3 [V]"),
        ("tek_MSO4104.csv", "CH1 [V]|CH2 [V]|CH3 [A]|CH4 [A]"),
        ("tek_tds_F0000CH1.CSV", "CH1 [V]"),
        ("rs_WV2O.CSV", "C1 [V]|C2 [V]|C3 [V]"),
        ("digilent_acq0001.csv", "Channel 1 [V]|Channel 2 [V]"),
    ],
)
def test_names_and_units(name, labels):
    assert "|".join(channel.label for channel in Replay(shared(f"exports/{name}")).schema.channels) == labels


OTHERS = {
    "hantek_WaveData50.csv": ("ch1 [mV]", 4064, 2e-7, 2e-7, 3320),
    "eunwoo_0001.CSV": ("U1 [V]", 1602, 0, 3.125e-5, -516.74),
    "short.lvm": ("Excitation (Trigger) [Newtons]", 10, 0, 3.90625e-5, 0.914018),
    "with_comments.lvm": ("Pressão ABS. [MPa]", 9, 0, None, 1.833787),
    "gw3_A0000CH1.CSV": ("CH1 [counts]", 4000, 0, 4e-6, 3),
    "sample_data_arbin.csv": ("Data Point", 13, 30.0005, None, 1),
    "sample_ascii.cfg": ("IA [A]", 40, 0, 1 / 1200, -9.396057),
    "dspace_exp1_001.mat": ("ACC_X", 2676, 0, 0.01, 0),
    "example.isf": ("Ch2 [V]", 10_000, -1.6012e-6, 4e-10, 0.1),
    "tek_analog_waveform.wfm": ("ch1 [V]", 50_000, -1e-6, 4e-11, -0.148),
    "agilent_3.bin": ("CH1 [V]", 4000, -1e-6, 5e-10, 0.1809044),
    "keysight1.h5": ("Memory 1 [V]", 100_000, -2.9076639e-5, 5e-10, -0.03814924),
    "lecroy_4.trc": ("CH2 [V]", 502, -1.20745e-7, 1e-9, -0.02395904),
    "simulink_timeseries_mcos.mat": ("simout", 4523, 0, 0.01, 2.45),
    "simulink_v73_simout.mat": ("signal1", 140, 0, None, 0),
}


@pytest.mark.parametrize("name", OTHERS)
def test_the_first_channel_of_other_formats(name):
    capture = Replay(shared(f"exports/{name}")).read()
    first, rate = capture.schema.channels[0], capture.schema.rate
    label, rows, start, step, value = OTHERS[name]
    assert (first.label, len(capture), rate is None) == (label, rows, step is None)
    found = capture.time[0], 1 / rate if rate else 0, capture[first.name][0]
    assert found == pytest.approx((start, step or 0, value), rel=1e-5, abs=1e-15)


@pytest.mark.parametrize(
    ("name", "output", "rows"),
    [
        ("tran_ltspice.ascii.raw", "V(out)", 1049),
        ("ltspice_tran.bin.raw", "V(out)", 21),
        ("tran_qspice.bin.qraw", "V(out)", 1034),
        ("tran_xyce.ascii.raw", "OUT", 63),
    ],
)
def test_each_simulator_charges_the_same_capacitor(name, output, rows):
    capture = Replay(shared(f"exports/{name}")).read()
    assert len(capture) == rows
    np.testing.assert_allclose(capture[output], 1 - np.exp(-capture.time / 1e-3), atol=0.02)


def test_the_steps_of_a_simulation_are_runs():
    path = shared("exports/ltspice_LLC_simple.raw")
    with pytest.raises(sf.StreamflowError, match="21 runs"):
        Replay(path)
    assert sum(len(Replay(path, run=run).read()) for run in range(1, 22)) == 2861 - 20  # repeated rows


def patched(name, *changes):
    data = bytearray(shared(f"exports/{name}").read_bytes())
    for anchor, offset, new in changes:
        at = data.index(anchor) + offset
        data[at : at + len(new)] = new
    Path("patched").write_bytes(data)
    return "patched"


def test_a_current_probe_a_spectrum_and_a_sequence_in_lecroys_file():
    """The offsets are those of LeCroy's template: SUBARRAY_COUNT, VERTUNIT and HORUNIT."""
    assert Replay(patched("lecroy_4.trc", (b"WAVEDESC", 196, b"A"))).schema["CH2"].unit == "A"
    with pytest.raises(sf.StreamflowError, match="over Hz"):
        Replay(patched("lecroy_4.trc", (b"WAVEDESC", 244, b"Hz")))
    whole = Replay(shared("exports/lecroy_4.trc")).read()["CH2"]
    with pytest.raises(sf.StreamflowError, match="2 segments"):
        Replay(patched("lecroy_4.trc", (b"WAVEDESC", 144, b"\2")))
    np.testing.assert_array_equal(Replay("patched", run=2).read()["CH2"], whole[251:])


@pytest.mark.parametrize("name", [name for name in OTHERS if name[-3:] not in ("csv", "CSV", "lvm", "cfg")])
def test_half_a_binary_file_is_refused(name):
    data = shared(f"exports/{name}").read_bytes()
    Path(name).write_bytes(data[: len(data) // 2])
    with pytest.raises(sf.StreamflowError, match="damaged"):
        Replay(name).read()
