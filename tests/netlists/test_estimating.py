import numpy as np
import pytest

from rigs import netlists as cases
from rigs.converters import netlist, write
from rigs.fitting import INPUTS, bench, held, judge
from streamflow import StreamflowError
from streamflow.circuits import load_circuit
from streamflow.learning import Model
from streamflow.operators import Select
from streamflow.sources import Replay, Simulate
from streamflow.workflows import fit, train

pytestmark = pytest.mark.slow


def test_from_a_rough_drawing_to_estimates_at_other_loads():
    case = cases.spiced("Cuk")
    train(case.learn(".", 3000), INPUTS, "i_l1", circuit="x.cir").save("a.model")
    scores, load, _ = judge(Model.load("a.model"), Replay(case.use(".", 5000)))
    assert scores.rrse < 5 and load < 3 and scores.trusted > 95 and scores.trusted_coverage > 98


@pytest.fixture
def capture():
    return bench(load_circuit(write(netlist("buck"))), held(np.random.default_rng(0), 0.3, 0.6, 1000, 50, 150))


def test_a_fits_file_stands_for_the_netlist_without_it(capture, tmp_path):
    found = fit(capture, load_circuit("x.cir", L1=130e-6, Cout=80e-6))
    assert (found.values["L1"].value, found.values["Cout"].value) == pytest.approx((100e-6, 100e-6), rel=0.01)
    found.save("fit.json")
    (tmp_path / "x.cir").unlink()
    runs = [Simulate(circuit, seconds=1e-3).read()["v_out"] for circuit in ("fit.json", found.circuit)]
    np.testing.assert_allclose(*runs, atol=1e-9)


def test_a_drawing_whose_load_is_a_current_source(capture):
    found = fit(capture, write(netlist("buck").replace("Rload out 0 4", "Iload out 0 2")))
    assert found.loads[0].value == pytest.approx(4, rel=0.01)


def test_one_gate_cannot_stand_for_several_phases():
    run = Simulate(write(netlist("interleaved buck")), seconds=2e-3).read()
    run = run.add(gate=(np.arange(len(run)) % 20 < 9) * 1.0)
    with pytest.raises(StreamflowError, match="several phases"):
        fit(Select("gate", "v_in", "v_out", "i_l1")(run), "x.cir")


def test_training_says_that_it_cannot_see_how_phases_share_the_current():
    circuit = load_circuit(write(netlist("interleaved buck")))
    run = bench(circuit, held(np.random.default_rng(0), 0.3, 0.45, 500, 50, 150))
    made = train(run, INPUTS, circuit.outputs[0].name, circuit=circuit, fix=list(circuit.component_values()))
    assert "how the phases share the current" in str(made.report)
