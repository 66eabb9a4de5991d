"""Real exports, against the readings that the data set's own README states."""

import re

import numpy as np
import pytest

import streamflow as sf
from streamflow.sources import Replay
from tests.support import ROOT, shared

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


@pytest.mark.parametrize("name", ["simulink_timeseries_mcos.mat", "simulink_v73_simout.mat"])
def test_matlab_objects_are_refused_with_the_way_out(name):
    with pytest.raises(sf.StreamflowError, match="Structure With Time"):
        Replay(shared(f"exports/{name}"))
