import re

import numpy as np
import pytest

from rigs.converters import PARASITICS, STAGES, differences, netlist, our_means, write
from rigs.support import ROOT
from streamflow.circuits import load_circuit

pytestmark = pytest.mark.slow

STEP = 2e-7


@pytest.mark.parametrize("light", [False, True], ids=["heavy", "light"])
@pytest.mark.parametrize("name", STAGES)
def test_period_means_agree(name, light):
    assert max(differences(netlist(name, light), STEP).values()) < 1


@pytest.mark.parametrize("name", ["buck", "boost", "flyback"])
def test_an_exponential_diode_from_the_operating_point(name):
    assert max(differences(netlist(name, diode="DEXP", start=""), STEP).values()) < 2


@pytest.mark.parametrize("name", ["buck", "boost", "flyback"])
def test_tiny_parasitics_and_tied_capacitors(name):
    assert max(differences(netlist(name, more=PARASITICS), STEP).values()) < 1


@pytest.mark.parametrize("name", ["cuk", "interleaved_buck"])
def test_the_examples(name):
    text = re.sub(r"\.tran 1u \S+", ".tran 1u 6m", (ROOT / f"graphs/netlists/{name}.cir").read_text())
    assert max(differences(text).values()) < 2


def test_modes_are_made_only_as_they_are_met():
    circuit = load_circuit(write(netlist("interleaved buck", light=True)))
    first = our_means(circuit, ["v_out"])
    assert 6 <= circuit.modes_met < 2**6 / 2
    np.testing.assert_allclose(our_means(circuit, ["v_out"]), first, rtol=1e-12)
