"""Dead time, the switch node's capacitance, delays, saturation and the terminals' currents, in the simulator."""

import numpy as np
import pytest

from rigs.brute_board import BOARDS
from rigs.converters import write
from streamflow import StreamflowError
from streamflow.circuits import Averaged, Buck, DiodeBuck, Sepic, load_circuit
from streamflow.circuits.switched import as_fitted
from streamflow.operators import Plant
from streamflow.sources import Replay, Simulate

SYNC = """a synchronous buck
V1 in 0 36
S1 in sw hi 0 FET
S2 sw 0 lo 0 FET
D1 sw in BODY
D2 0 sw BODY
Cs sw 0 1.5n
L1 sw out 12u Rser=8m
C1 out 0 390u Rser=12m
R1 out 0 2
VHI hi 0 PULSE(0 10 50n 1n 1n 1.199u 5u)
VLO lo 0 PULSE(0 10 1.3u 1n 1n 3.699u 5u)
.model FET SW(Ron=10m Roff=1G Vt=5)
.model BODY D(Is=1e-11 N=1 Rs=5m)
.tran 20m
"""


def means(circuit, duty, names=("v_out", "i_l"), periods=4000):
    """Over the last periods of a run."""
    rows = Replay({"duty": np.full(periods, duty)}, rate=circuit.frequency).read()
    run = Plant(circuit, probes={f"mean {name}": f"mean({name})" for name in names})(rows)
    return np.array([run[f"mean {name}"][-400:].mean() for name in names])


@pytest.mark.parametrize("name", BOARDS)
@pytest.mark.parametrize("load", [0.01, 0.1, 0.2, 1.0])
def test_a_synchronous_stage_agrees_with_one_whose_node_is_integrated(name, load):
    """From a current that reverses in each period, through the knee, to a saturating one."""
    board, duty = BOARDS[name], {"buck": 0.25, "boost": 0.58}[name]
    resistance, names = board.v_out / board.rated / load, ("v_out", "i_l", "i_out")
    true = board.point(duty, conductance=1 / resistance)
    found = means(board.exact.with_values(load=resistance), duty, names)
    plain = means(board.exact.with_values(load=resistance, dead_time=0, C_node=0), duty, names)
    np.testing.assert_allclose(found, [true[name] for name in names], rtol=6e-4, atol=8e-3)
    assert abs(plain[0] - true["v_out"]) > 0.1 or load < 0.2


@pytest.mark.parametrize("pwm", ["trailing", "centred"])
def test_saturation_shows_in_the_ripple_and_not_in_the_volt_seconds(pwm):
    buck = Buck(v_in=36, load=0.6, frequency=200e3, L=12e-6, C=390e-6, RL=0.02, RC=0, pwm=pwm)
    current = 9 / 0.62

    def ripple(circuit):
        return np.ptp(Simulate(circuit, seconds=0.008, duty=0.25, rate=80e6).read()["i_l"][-400:])

    assert ripple(buck.with_values(I_sat=current)) / ripple(buck) == pytest.approx(1 / 0.7, rel=0.01)
    assert means(buck.with_values(I_sat=current), 0.25)[0] == pytest.approx(0.6 * current, abs=4e-3)


@pytest.mark.parametrize("circuit", [Buck(), DiodeBuck(load=200, C=33e-6), Sepic()], ids=["sync", "DCM", "SEPIC"])
@pytest.mark.parametrize(("name", "longer"), [("on_delay", -1), ("off_delay", 1)])
def test_a_delay_at_one_edge_is_that_much_duty(circuit, name, longer):
    late, plain = means(circuit.with_values(**{name: 2e-7}), 0.4, ["v_out"]), means(circuit, 0.4, ["v_out"])
    assert late - plain == pytest.approx(means(circuit, 0.4 + longer * 0.004, ["v_out"]) - plain, rel=0.03)


def test_a_diode_stage_gains_half_the_slew_of_its_node():
    buck = DiodeBuck(v_in=24, load=5, frequency=100e3, RL=0)
    peak = 12 / 5 + 6 / 220e-6 / 100e3 / 2
    gained = means(buck.with_values(C_node=5e-9), 0.5)[0] - means(buck, 0.5)[0]
    assert gained == pytest.approx(24 * 100e3 * 5e-9 * 24 / peak / 2, rel=0.03)


@pytest.mark.parametrize("load", [0.8, 4, 100])
def test_a_netlists_brief_events_become_values_that_keep_its_steady_state(load):
    drawn = load_circuit(write(SYNC), load=load)
    lumped = as_fitted(drawn)
    values = lumped.component_values()
    assert (values["dead_time"], values["C_node"]) == pytest.approx((50e-9, 1.5e-9), rel=1e-3)
    assert [state.name for state in lumped.states] == ["i_l1", "v_c1"]
    true = BOARDS["buck"].changed(I_sat=1e9).point(0.25, conductance=1 / load)
    assert means(lumped, drawn.duty, ["v_out"])[0] == pytest.approx(true["v_out"], abs=0.01)


def test_a_netlist_takes_the_effects_by_name():
    changed = load_circuit(write(SYNC), load=0.8, Cs=3e-9).with_values(dead_time=80e-9, l1_isat=16)
    assert {"dead_time": 80e-9, "C_node": 3e-9, "L1_Isat": 16}.items() <= changed.component_values().items()


@pytest.mark.parametrize("name", ["buck", "diode-buck", "boost", "sync-boost", "sepic", "netlist"])
def test_the_terminals_currents_balance_the_power(name):
    """With no losses."""
    circuit = load_circuit(write(SYNC.replace("Cs sw 0 1.5n", "").replace("10m", "1u")) if name == "netlist" else name)
    lossy = [key for key in circuit.component_values() if circuit.unit_of(key) in ("ohm", "V")]
    circuit = circuit.with_values(**dict.fromkeys(lossy, 1e-3))
    v_out, i_in, i_out = means(circuit, 0.4, ("v_out", "i_in", "i_out"), 20_000)
    assert i_out == pytest.approx(v_out / circuit.load)
    assert circuit.v_in * i_in == pytest.approx(v_out * i_out, rel=0.01)
    assert {"i_in", "i_out"} <= set(Simulate(circuit, seconds=1e-4, duty=0.4).schema.names)


@pytest.mark.parametrize(
    ("values", "cause"),
    [({"dead_time": 100e-6}, "check its prefix"), ({"C_node": -1e-9}, "C_node"), ({"I_sat": np.nan}, "I_sat")],
)
def test_an_absurd_effect_is_refused(values, cause):
    with pytest.raises(StreamflowError, match=cause):
        Buck(**values)
    with pytest.raises(StreamflowError):
        load_circuit(write(SYNC), **{name.replace("I_sat", "L1_Isat"): x for name, x in values.items()})


def test_the_averaged_equations_say_what_they_leave_out(caplog):
    Averaged(Buck(dead_time=1e-7))
    assert "leave out dead_time" in caplog.text
