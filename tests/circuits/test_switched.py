from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import streamflow as sf
from rigs import spice
from rigs.support import block, tool
from streamflow.circuits import Boost, BoostPfc, Buck, DiodeBuck, Sensor, Sepic
from streamflow.operators import Plant
from streamflow.sources import Aprbs, Simulate, Steps

BOOST = Boost(v_in=48.0, load=20.0, frequency=20e3, L=470e-6, C=220e-6, RL=0.1, RC=0.03)
LOSSES = {"R_on": 0.4, "diode_drop": 0.8}
CASES = {
    "SEPIC, CCM": (spice.sepic, Sepic(), 0.5),
    "SEPIC, DCM": (spice.sepic, Sepic(), 0.2),
    "SEPIC, switch and diode both on": (spice.sepic, Sepic(C1=1e-6, load=8.0), 0.6),
    "buck, centred": (spice.buck, Buck(), 0.33),
    "buck, trailing edge": (spice.buck, Buck(pwm="trailing"), 0.33),
    "boost, CCM": (spice.boost, BOOST, 0.4),
    "boost, DCM": (spice.boost, replace(BOOST, load=300.0), 0.3),
    "PFC with losses": (spice.boost, BoostPfc(bridge_drop=1.6, diode_drop=1.0, R_on=2.0), 0.25),
    "lossy SEPIC": (spice.sepic, Sepic(RC1=0.3, RC2=0.2, **LOSSES), 0.3),
    "lossy SEPIC, small C1": (spice.sepic, Sepic(C1=1e-6, load=8.0, RC1=0.3, RC2=0.2, **LOSSES), 0.6),
    "lossy buck": (spice.buck, Buck(**LOSSES), 0.33),
    "lossy boost": (spice.boost, replace(BOOST, **LOSSES), 0.4),
    "diode buck, CCM": (spice.buck, DiodeBuck(v_in=48.0, **LOSSES), 0.5),
    "diode buck, DCM": (spice.buck, DiodeBuck(v_in=48.0, load=50.0, **LOSSES), 0.3),
}


@pytest.mark.parametrize("case", CASES)
def test_period_means_agree_with_ngspice(case, tmp_path):
    netlist, circuit, duty = CASES[case]
    periods = round(0.02 * circuit.frequency)
    time, theirs = spice.run(tool("ngspice"), netlist(circuit, duty), 0.02, tmp_path)
    sampled = Simulate(circuit, seconds=0.02, duty=duty, rate=500 * circuit.frequency).read()
    probes = {f"{name}_mean": f"mean({name})" for name in theirs}
    stepped = Plant(circuit, probes=probes)(block(circuit.frequency, duty=np.full(periods + 1, duty)))
    for name, values in theirs.items():
        expected = spice.period_means(time, values, circuit.frequency, periods)
        for ours in (sampled[name].reshape(periods, -1).mean(axis=1), stepped[f"{name}_mean"][1:]):
            assert np.abs(ours - expected).max() < 0.005 * np.ptp(values)
    if "both on" in case:
        assert np.mean(np.abs(sampled["v_c1"] + sampled["v_out"]) < 1e-6) > 0.05
    if case == "SEPIC, DCM":
        assert np.mean(np.abs(sampled["i_l1"] + sampled["i_l2"]) < 1e-6) > 0.05


def test_switching_instants_are_not_rounded_to_the_samples():
    c, duty = Buck(pwm="trailing", RC=0.0), 0.337123
    M = np.array([[-c.RL / c.L, -1 / c.L, 0], [1 / c.C, -1 / (c.C * c.load), 0], [0, 0, 0]])
    on = M + np.outer([c.v_in / c.L, 0, 0], [0, 0, 1])
    period = expm(M * (1 - duty) / c.frequency) @ expm(on * duty / c.frequency)
    expected = [np.linalg.matrix_power(period, k)[:2, 2] for k in range(100)]
    run = Simulate(c, seconds=5e-3, duty=duty, rate=c.frequency).read()
    np.testing.assert_allclose(np.column_stack([run["i_l"], run["v_c"]]), expected, atol=1e-11)


def test_the_waveform_does_not_depend_on_the_rate():
    def run(rate):
        return Simulate(Sepic(), seconds=0.1, duty=Aprbs(0.1, 0.6), load=Steps(22, {0.05: 10}), rate=rate).read()[
            "i_l1"
        ]

    np.testing.assert_allclose(run(7e3), run(700e3)[::100], atol=1e-8)


def test_sensors_are_seeded_and_quantise_after_the_noise():
    def run(seed, **sensors):
        return Simulate(Sepic(), seconds=0.02, duty=0.4, sensors=sensors, seed=seed).read()["v_out"]

    assert np.std(run(1, v_out=Sensor(0.05)) - run(1)) == pytest.approx(0.05, rel=0.03)
    assert np.array_equal(run(1, v_out=Sensor(0.05)), run(1, v_out=Sensor(0.05)))
    assert not np.array_equal(run(1, v_out=Sensor(0.05)), run(2, v_out=Sensor(0.05)))
    expected = np.clip(np.rint(run(1, v_out=Sensor(0.05)) * 32), 0, 255) / 32
    np.testing.assert_array_equal(run(1, v_out=Sensor(0.05, 8, (0, 8))), expected)


def test_a_plant_sees_its_load_step_at_that_very_sample():
    run = Plant(Buck(), load="load", initial=[0.66, 3.3])(block(20e3, duty=[0.335] * 4, load=[5, 5, 1, 1]))
    np.testing.assert_allclose(run["v_out"], (run["v_c"] + 0.025 * run["i_l"]) * run["load"] / (run["load"] + 0.025))
    assert abs(run["v_c"][2] - 3.3) < 0.02 < 0.3 < 3.3 - run["v_c"][3]


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: Sepic(L1=0.0), "L1 must be"),
        (lambda: Simulate(Sepic(), seconds=1, duty=40).read(), "between 0 and 1"),
        (lambda: Simulate(Sepic(), seconds=1, duty=0.4, load=0).read(), "load"),
        (lambda: Plant(Buck())(block(20e3, duty=[0.3, np.nan])), "duty is nan"),
        (lambda: Plant(Buck())(block(15e3, duty=[0.3, 0.3])), "whole number"),
        (lambda: Plant(Buck(), load="r")(block(20e3, duty=[0.3, 0.3], r=[5, -1])), "load"),
    ],
)
def test_impossible_settings_are_named(attempt, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        attempt()
