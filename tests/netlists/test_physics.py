import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view

from rigs.converters import GATE, MODELS, netlist, write
from rigs.fitting import bench
from streamflow import StreamflowError
from streamflow.circuits import Averaged, DiodeBuck, load_circuit
from streamflow.sources import Aprbs, Simulate

PAIRS = st.lists(st.sampled_from(["0", "a", "b", "out"]), min_size=2, max_size=2, unique=True).map(" ".join)
DECADES = st.floats(-2, 1).map(lambda power: 10**power)


@settings(max_examples=60)
@given(st.lists(PAIRS, min_size=7, max_size=7), st.lists(DECADES, min_size=4, max_size=4), st.sampled_from([0, 0.9, 1]))
def test_a_passive_circuit_never_gains_energy(nodes, sizes, k):
    """The parts lie anywhere, and the supply is all but cut off."""
    L1, L2, C1, C2 = np.multiply(sizes, [1e-4, 1e-4, 1e-5, 1e-5])
    parts = [f"L1 {{}} {L1} IC=1", f"L2 {{}} {L2} IC=-2", f"C1 {{}} {C1} IC=10", f"C2 {{}} {C2} IC=-5"]
    parts += ["S1 {} g 0 SW", "D1 {} DI", "D2 {} DI"]
    lines = "\n".join(part.format(pair) for part, pair in zip(parts, nodes, strict=True))
    bleeders = "Ra a b 1Meg\nRb b out 1Meg\nRc a 0 1Meg\n"
    text = f"t\nVin in 0 2\nRin in a 1T\nRload out 0 50\n{lines}\nK1 L1 L2 {k}\n{bleeders}{GATE}{MODELS}.tran 1u 1m uic"
    run = Simulate(write(text), seconds=2e-4, rate=5e6).read()

    def energy(i1, i2, v1, v2):
        return L1 * i1**2 + L2 * i2**2 + 2 * k * np.sqrt(L1 * L2) * i1 * i2 + C1 * v1**2 + C2 * v2**2

    stored = np.append(energy(1, -2, 10, -5), energy(*(run[name] for name in ("i_l1", "i_l2", "v_c1", "v_c2"))))
    # A fast decay jumps to where it would lead, and its losses fall due over the next tenth of a period at most.
    settled = sliding_window_view(stored, 10).min(axis=1)
    assert (settled - np.minimum.accumulate(settled)).max() < 1e-5 * stored[0]


@pytest.fixture
def pair():
    """The same buck, as a netlist and with its modes derived in closed form."""
    text = netlist("buck", light=True).replace("D(Is=1u N=0.05 Rs=20m)", "D(Vfwd=0.4 Ron=20m)").replace("1Meg", "1G")
    values = {"L": 100e-6, "C": 100e-6, "RL": 0.1, "RC": 0.04, "R_on": 0.03, "R_diode": 0.02, "diode_drop": 0.4}
    return load_circuit(write(text)), DiodeBuck(v_in=24, load=50, frequency=50e3, **values)


def test_a_plant_of_a_netlist_is_that_of_the_built_in_circuit(pair):
    duty, load = np.repeat([0.3, 0.6, 0.1], 100), np.repeat([50, 3], 150)
    ours, known = (bench(circuit, duty, load=load, noise=(0, 0)) for circuit in pair)
    np.testing.assert_allclose([ours["i_l1"], ours["v_out"]], [known["i_l"], known["v_out"]], atol=2e-3)


def test_waveforms_drive_a_netlist(pair):
    drives = {"duty": Aprbs(0.1, 0.8, (1e-3, 2e-3)), "v_in": Aprbs(20, 28, (1e-3, 2e-3), 1)}
    ours, known = (Simulate(circuit, seconds=0.01, **drives).read() for circuit in pair)
    np.testing.assert_allclose(ours["v_out"], known["v_out"], atol=2e-3)


def test_what_a_netlist_and_a_built_in_circuit_each_lack(pair):
    with pytest.raises(StreamflowError, match="no averaged model"):
        Averaged(pair[0])
    with pytest.raises(StreamflowError, match="give the duty"):
        Simulate(pair[1], seconds=1)
