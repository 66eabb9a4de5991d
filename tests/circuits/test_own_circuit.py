"""A user's own circuit meets no unwritten rule, and an averaged filter says where it is wrong."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block
from streamflow.circuits import Averaged, Buck, Circuit, Mode, Sensor
from streamflow.operators import ExtendedKalmanFilter, Plant
from streamflow.sources import Simulate
from tests.circuits.test_switched import BOOST


@dataclass(frozen=True, kw_only=True)
class Mine(Circuit):
    """The buck, with other names, its outputs in another order, and a battery in its load."""

    v_in: float = 10.0
    load: float = 5.0
    frequency: float = 20e3
    choke: "float" = 220e-6
    bank: float = 330e-6
    copper: float = 0.0
    battery: float = field(default=0.0, metadata={"signed": True})
    notes: list = field(default_factory=list)

    states = (sf.Channel("i_l", "A"), sf.Channel("v_c", "V"))
    outputs = (sf.Channel("v_out", "V"), sf.Channel("i_l", "A"))

    def modes(self, load):
        i, v, e, one = np.eye(4)
        dv = (i - (v - self.battery * one) / load) / self.bank
        return {
            name: Mode(gate, other, [(gate * e - self.copper * i - v) / self.choke, dv], [v, i])
            for name, gate, other in (("off", False, "on"), ("on", True, "off"))
        }


def test_any_value_may_be_zero_unless_the_equations_divide_by_it():
    assert Mine().copper == 0
    for name, value in (("choke", 0.0), ("bank", 0), ("copper", -1.0), ("battery", np.nan)):
        with pytest.raises(sf.StreamflowError, match=f"^{name} must be"):
            Mine(**{name: value})


def test_a_class_that_lacks_a_part_is_told_which(caplog):
    class Bare(Circuit):
        outputs = Mine.outputs

    class Undecorated(Mine):
        more: float = 1.0

    with pytest.raises(sf.StreamflowError, match="^Bare must list its states"):
        Plant(Bare(v_in=1, load=1, frequency=1))
    Plant(Mine())
    assert not caplog.text
    Plant(Undecorated())
    Plant(Undecorated())
    assert caplog.text.count("the values of Undecorated cannot be changed or fitted") == 1


def test_a_row_may_hold_a_constant():
    circuit = Mine(battery=-2.0, copper=1.0)
    np.testing.assert_allclose(Averaged(circuit).steady_state(0.4), [1, 3])
    assert Simulate(circuit, seconds=0.05, duty=0.4).read()["i_l"][-1000:].mean() == pytest.approx(1, abs=1e-3)


def test_the_default_noise_does_not_depend_on_the_order_of_the_outputs():
    ours, theirs = (Averaged(circuit).process_noise(20e3) for circuit in (Mine(), Buck(RL=0.0, RC=0.0)))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"toggled": "of"}, "leads to 'of'"),
        ({"outputs": [np.ones(3)]}, "1 rows of outputs"),
        ({"rates": [np.ones(2)] * 2}, "a coefficient for each"),
    ],
)
def test_a_malformed_mode_is_named(change, cause):
    class Wrong(Mine):
        def modes(self, load):
            return (modes := super().modes(load)) | {"on": replace(modes["on"], **change)}

    with pytest.raises(sf.StreamflowError, match=f"mode 'on' of Wrong.*{cause}"):
        Simulate(Wrong(), seconds=1, duty=0.5)


@dataclass(frozen=True, kw_only=True)
class TakingTurns(Circuit):
    """Two buck phases that take every other pulse."""

    states = outputs = (sf.Channel("i_a", "A"), sf.Channel("i_b", "A"), sf.Channel("v_out", "V"))

    def modes(self, load):
        a, b, v, e = np.eye(4)

        def mode(toggled, first, second):
            rates = [(first * e - 0.05 * a - v) / 1e-4, (second * e - 0.05 * b - v) / 1e-4, (a + b - v / load) / 1e-4]
            return Mode(bool(first or second), toggled, rates, [a, b, v])

        return {"off": mode("on", 0, 0), "on": mode("off b", 1, 0), "off b": mode("b", 0, 0), "b": mode("off", 0, 1)}


class Clocked(TakingTurns):
    """The second phase follows a ramp among the states."""

    states = (*TakingTurns.states, sf.Channel("ramp"))

    def modes(self, load):
        ramp, one = np.eye(6)[[3, 5]]

        def widened(name, toggled, **more):
            mode = TakingTurns.modes(self, load)[name]
            rates, outputs = ([np.insert(row, 3, 0) for row in rows] for rows in (mode.rates, mode.outputs))
            return Mode(name == "on", toggled, [*rates, one * self.frequency], outputs, **more)

        return {
            "off": widened("off", "on", guards={"b": 0.5 * one - ramp}),
            "on": widened("on", "off", entry=np.eye(5)[:4] * [1, 1, 1, 0, 0]),
            "b": widened("b", "on"),
        }


@pytest.mark.parametrize("kind", [TakingTurns, Clocked])
def test_a_circuit_that_is_more_than_on_and_off_is_not_averaged(kind):
    with pytest.raises(sf.StreamflowError, match="cannot be averaged"):
        Averaged(kind(v_in=12, load=5, frequency=50e3))


def filtered(circuit, load, duty, R=1e-4):
    drive = block(circuit.frequency, duty=np.full(4000, duty), v_in=np.full(4000, circuit.v_in), r=load)
    run = Plant(circuit, load="r", sensors={"v_out": Sensor(0.01)})(drive)
    (estimator := ExtendedKalmanFilter(Averaged(circuit), R=R))(run[2000:])
    return +estimator.counts


def test_a_filter_that_fits_says_nothing(caplog):
    assert not filtered(Buck(), np.full(4000, 5.0), 0.33)
    assert filtered(replace(BOOST, pwm="centred", RC=0.0), np.full(4000, 20.0), 0.4).total() < 20
    assert not caplog.text


def test_a_load_that_the_model_lacks_shows_in_the_innovations(caplog):
    counts = filtered(Buck(), np.where(np.arange(4000) < 3000, 5.0, 1.0), 0.33)
    assert 900 < counts["samples with innovations beyond their stated size"] <= 1000
    assert "not to be believed" in caplog.text


def test_discontinuous_conduction_is_reported(caplog):
    counts = filtered(replace(BOOST, load=300.0), np.full(4000, 300.0), 0.3, R=1.0)
    assert counts["samples in discontinuous conduction"] > 1900
    assert "discontinuous conduction" in caplog.text


@dataclass(frozen=True, kw_only=True)
class Tank(Circuit):
    """x = sin(w t), until it falls to -`trip`, where it stays."""

    v_in: float = 1.0
    load: float = 1.0
    frequency: float = 1e3
    w: float = 1e3
    trip: float = 2.0

    states = (sf.Channel("x"), sf.Channel("y"))
    outputs = (sf.Channel("x"),)

    def modes(self, load):
        x, y, e = np.eye(3)
        swings = {
            name: Mode(gate, other, [self.w * y, -self.w * x], [x], {"tripped": x + self.trip * e})
            for name, gate, other in (("off", False, "on"), ("on", True, "off"))
        }
        return {**swings, "tripped": Mode(False, "tripped", [0 * x, 0 * x], [x])}


@pytest.mark.parametrize("w", [10.0, 990.0, 23_456.0])
def test_the_mean_and_rms_of_a_sine_are_those_of_its_integrals(w):
    probes = {"mean": "mean(x)", "rms": "rms(x)"}
    run = Plant(Tank(w=w), probes=probes, initial=[0, 1])(block(1e3, duty=np.zeros(20)))
    angle, turn = w * run.time, w / 1e3
    np.testing.assert_allclose(run["mean"][1:], -np.diff(np.cos(angle)) / turn, atol=1e-12)
    np.testing.assert_allclose(run["rms"][1:] ** 2, np.diff(angle / 2 - np.sin(2 * angle) / 4) / turn, atol=1e-12)


def test_a_guard_that_fails_only_in_the_middle_of_a_step_is_found():
    """The steps end at sin(4) = -0.76 and sin(5) = -0.96."""
    run = Simulate(Tank(trip=0.99), seconds=0.01, duty=0, rate=1e3, initial=[0, 1]).read()
    np.testing.assert_allclose(run["x"], np.where(run.time < 4.5e-3, np.sin(1e3 * run.time), -0.99), atol=1e-8)
