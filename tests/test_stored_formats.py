"""Files that a release wrote must open in every later one. Add to tests/stored; never change what is there."""

import shutil

import numpy as np

from rigs.support import ROOT, tool
from streamflow.circuits import load_circuit
from streamflow.operators import DirectFilter, ExportedC, Select
from streamflow.sinks import recover
from streamflow.sources import Replay

STORED = ROOT / "tests" / "stored"


def test_a_version_1_model_gives_the_estimates_of_a_version_1_recording():
    recorded = Replay(STORED / "v1.parquet").read()
    again = (Select("u") | DirectFilter.load(STORED / "v1.model"))(recorded)
    assert (len(recorded), recorded.schema.rate, recorded.schema["u"].unit) == (40, 1000, "V")
    for name in ("x_est", "x_lower", "x_upper", "x_trusted"):
        np.testing.assert_allclose(again[name], recorded[name], rtol=1e-9)


def test_a_version_1_journal_is_recovered():
    recover(shutil.copy(STORED / "v1.parquet.journal", "."))
    np.testing.assert_array_equal(Replay("v1.parquet").read()["x_est"], Replay(STORED / "v1.parquet").read()["x_est"])


def test_a_version_2_model_with_a_circuit_gives_what_it_gave():
    """Within 20 mA, since the filter that runs the stored tables may improve."""
    recorded = Replay(STORED / "v2-model-estimates.parquet").read()
    again = (Select("duty", "v_out", "v_in") | DirectFilter.load(STORED / "v2.model"))(recorded)
    for name in ("i_l_est", "i_l_lower", "i_l_upper"):
        np.testing.assert_allclose(again[name][50:100], recorded[name][50:100], atol=0.02, equal_nan=False)
    np.testing.assert_allclose(again["load_est"][[90, -1]], [4, 8], rtol=0.05)


def test_a_version_3_model_with_a_memory_gives_what_it_gave():
    recorded = Replay(STORED / "v3-model-estimates.parquet").read()
    again = (Select("u", "v") | DirectFilter.load(STORED / "v3.model"))(recorded)
    for name in ("i_est", "i_lower", "i_upper", "i_trusted"):
        np.testing.assert_allclose(again[name], recorded[name], rtol=1e-9)


def test_a_version_3_model_with_a_circuit_gives_what_it_gave():
    """Within 20 mA while the load is still, since the filter that runs the stored tables may improve."""
    recorded = Replay(STORED / "v3-circuit-estimates.parquet").read()
    again = (Select("duty", "v_out", "v_in") | DirectFilter.load(STORED / "v3-circuit.model"))(recorded)
    still = np.r_[60:100, 270 : len(recorded)]
    for name in ("i_l_est", "i_l_lower", "i_l_upper"):
        np.testing.assert_allclose(again[name][still], recorded[name][still], atol=0.02, equal_nan=False)
    assert again["i_l_trusted"][still].all()


def test_a_version_1_fit_is_a_circuit():
    circuit = load_circuit(STORED / "v1-fit.json")
    np.testing.assert_allclose([circuit.frequency, circuit.L, circuit.load], [50e3, 87.957e-6, 5.9997], rtol=1e-4)


def test_a_version_1_export_runs():
    tool("gcc")
    recorded = Replay(STORED / "v1.parquet").read()
    again = (Select("u") | ExportedC(STORED / "v1-export"))(recorded)
    np.testing.assert_allclose(again["x_est"], recorded["x_est"], atol=0.01 * np.nanstd(recorded["x_est"]))
