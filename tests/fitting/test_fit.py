import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import streamflow as sf
from rigs import fitting as cases
from rigs.fitting import TRUE, bench, held
from streamflow.circuits import BoostPfc, Buck, Sensor, Sepic, load_circuit
from streamflow.fitting.covariance import covariance
from streamflow.operators import CircuitFilter, Scale, Select
from streamflow.sources import Aprbs, Simulate
from streamflow.workflows import fit
from tests.circuits.test_own_circuit import Mine

DUTY = held(np.random.default_rng(0), 0.3, 0.65, 2000, 60, 150)
START = TRUE.with_values(L=2 * TRUE.L, C=2 * TRUE.C, RL=0.06, RC=0.12, R_on=0.0, diode_drop=0.0, load=12)


def assert_near(found, truth=TRUE, names=("L", "C"), share=0.01):
    assert found.explains, found
    for name in names:
        assert found.values[name].value == pytest.approx(getattr(truth, name), rel=share), found


@pytest.fixture(scope="module")
def found():
    return fit(bench(TRUE, DUTY), START)


def test_every_value_lies_within_its_stated_uncertainty(found):
    for name, true in TRUE.component_values().items():
        if name != "R_diode":
            assert abs(found.values[name].value - true) < 4 * found.values[name].std < 0.3 * true, name
    assert str(found.values["R_diode"]) == "0 ohm, not fitted"
    assert found.loads[0].value == found.circuit.load == pytest.approx(6, rel=2e-3)
    assert (found.values["L"].unit, found.values["diode_drop"].unit, found.warnings) == ("H", "V", [])
    assert found.sensing == replace(found.sensing, sampling="mean", duty_offset=0, offsets={}, gains={}, delays={})


def test_the_uncertainty_allows_for_errors_that_follow_one_another():
    """The mean of an AR(1) series, whose variance is known in closed form."""
    from scipy.signal import lfilter

    series = lfilter([1], [1, -0.9], np.random.default_rng(0).normal(size=(200, 4000)))
    stated = [covariance(np.ones((4000, 1, 1)), x[:, None] - x.mean(), np.array([1e3]))[0, 0] for x in series]
    assert np.mean(stated) == pytest.approx(1 / (1 - 0.9) ** 2 / 4000, rel=0.4)
    assert np.quantile(stated, 0.05) > 3 / (1 - 0.9**2) / 4000  # the textbook's, three times


@pytest.mark.slow
def test_the_published_benchmark_from_values_twice_off():
    means = []
    for case in cases.ZHAO_NETWORK:
        errors = cases.zhao_errors(fit(cases.zhao(case), cases.zhao_start(case)))
        assert max(errors["L"], errors["C"]) < 0.3
        assert errors["RC"] < 3.5
        means.append(np.mean(list(errors.values())))
    assert np.mean(means) < np.mean(list(cases.ZHAO_NETWORK.values()))


def test_a_sepic_from_values_twice_off():
    true = Sepic(RC2=0.05)
    start = true.with_values(L1=true.L1 / 2, L2=true.L2 * 2, C1=true.C1 * 2, C2=true.C2 / 2, R1=1.1, load=44)
    assert_near(fit(bench(true, DUTY), start), true, ("L1", "L2", "C1", "C2"), 0.03)


@pytest.mark.parametrize("rate", [1e6, 50e3, 12.5e3])
@pytest.mark.slow
def test_a_scopes_samples_at_any_rate(rate):
    sensors = {"v_out": Sensor(0.02), "i_l": Sensor(0.01)}
    run = Simulate(TRUE, seconds=0.04, duty=Aprbs(0.3, 0.65, (2e-3, 4e-3)), rate=rate, sensors=sensors).read()
    found = fit(Select("duty", "v_in", "v_out", "i_l")(run), START)
    assert_near(found, share=0.05 if rate < 50e3 else 0.01)
    assert found.sensing.sampling == ("mean" if rate > 50e3 else "instant")


def test_a_gate_at_another_frequency_than_the_drawings():
    steps = Aprbs(0.3, 0.65, (1e-3, 2e-3))
    run = Simulate(TRUE, seconds=0.01, duty=lambda t: np.round(20 * steps(t)) / 20, rate=1e6).read()
    # An edge that is half-way at its sample, as a scope's bandwidth would make it.
    on = np.arange(len(run)) % 20 < np.rint(20 * run["duty"])
    gate = 6.0 * on + 6.0 * np.roll(on, 1)
    found = fit(
        {"time": run.time, "gate": gate, "v_out": run["v_out"], "i_l": run["i_l"]}, START.with_values(frequency=20e3)
    )
    assert_near(found)
    assert (found.circuit.frequency, found.values["v_in"].value) == (50e3, pytest.approx(24, rel=0.02))


def test_lost_rows_a_gap_and_missing_values():
    run, k = bench(TRUE, DUTY), np.arange(1999)
    kept = (k % 37 != 5) & ((k < 900) | (k > 1000))
    assert_near(fit(run.add(i_l=np.where(k % 11 == 0, np.nan, run["i_l"]))[kept], START))


def test_each_capture_has_its_own_load_also_in_discontinuous_conduction():
    found = fit([bench(TRUE.with_values(load=load), DUTY[:1000]) for load in (3.0, 40.0)], START)
    assert_near(found)
    assert [load.value for load in found.loads] == pytest.approx([3, 40], rel=0.005)


def test_a_supply_that_captures_share_is_named():
    runs = [Select("duty", "v_out", "i_l")(bench(TRUE.with_values(load=load), DUTY[:300])) for load in (3.0, 6.0)]
    assert "share one supply" in str(fit(runs, TRUE))


def test_a_steady_supplys_noise_does_not_drive_the_circuit():
    run, noise = bench(TRUE, DUTY[:600]), np.random.default_rng(0).normal(0, 0.2, 599)
    voltage = fit(run.add(v_in=run["v_in"] + noise), TRUE).residuals[0]
    assert voltage.rms == pytest.approx(0.01, rel=0.15)


def test_a_recorded_load_may_change():
    assert_near(fit(bench(TRUE, DUTY, load=held(np.random.default_rng(1), 3, 12, 2000, 200, 400)), START), share=0.02)


def test_a_probes_offset_and_a_logged_duty_that_acts_a_row_later():
    run = Scale("i_l", offset=-0.33)(bench(TRUE, DUTY))
    found = fit(run.add(duty=np.append(run["duty"][1:], run["duty"][-1])), START)
    assert_near(found)
    assert (found.sensing.offsets["i_l"], found.sensing.delay) == pytest.approx((-0.33, 20e-6), rel=0.05)
    assert "i_l has an offset of -3" in str(found)


def test_with_no_current_the_impedance_is_called_unknown_until_the_load_is_given():
    run = Select("duty", "v_in", "v_out")(bench(TRUE, DUTY))
    found = fit(run, TRUE.with_values(L=2 * TRUE.L))
    assert not any(found.values[name].determined for name in ("L", "C"))
    assert "with no current measured" in str(found)
    assert 1e-5 < found.values["L"].value < 1e-3
    assert_near(fit(run, TRUE.with_values(L=2 * TRUE.L), fix="load"), share=0.03)


def test_resistances_in_series_are_given_as_their_sum():
    true = Buck(R_on=0.04)
    found = fit(bench(true, DUTY), true.with_values(L=300e-6))
    assert found.values["RL"].value + found.values["R_on"].value == pytest.approx(0.121, rel=0.02)
    assert "cannot tell RL and R_on apart: only their sum, 12" in str(found)
    assert fit(bench(true, DUTY), true.with_values(RL=0.2), fix="R_on").values["RL"].value == pytest.approx(
        0.081, rel=0.02
    )


def test_the_wrong_topology_is_called_that(caplog):
    found = fit(bench(Sepic(), DUTY[:600]).add(i_l=bench(Sepic(), DUTY[:600])["i_l1"]), "buck")
    assert not found.explains
    assert any("does not explain the data" in warning for warning in found.warnings)
    with pytest.raises(sf.StreamflowError, match="does not explain its data"):
        CircuitFilter(found)
    found.save("fit.json"), CircuitFilter("fit.json")
    assert "fit.json is of a fit that does not explain its data" in caplog.text


@pytest.mark.parametrize("frequency", [25e3, 100e3])
def test_a_wrong_frequency_does_not_pass_for_another_load(frequency):
    found = fit(bench(TRUE, DUTY[:600]), TRUE.with_values(frequency=frequency))
    assert "switching frequency of about 50 kHz" in found.warnings[0]


def test_a_users_own_circuit():
    true = Mine(copper=0.2, battery=-1.0)
    run = bench(replace(Buck(pwm="trailing"), RL=0.2, RC=0.0), DUTY)
    assert_near(fit(run, true.with_values(choke=400e-6)), true, ("choke", "bank", "copper"), 0.02)


def test_the_file_holds_the_values_and_is_a_circuit(found):
    found.save("fit.json")
    facts = json.loads(Path("fit.json").read_text())
    assert (facts["version"], facts["loads"], facts["values"]["L"]["std"]) == (
        2,
        [found.circuit.load],
        found.values["L"].std,
    )
    assert load_circuit("fit.json", RC=0.5) == found.circuit.with_values(RC=0.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x", "is damaged, or is not the file of a fit"),
        ('{"version": 3}', "upgrade"),
        ('{"version": 1, "circuit": "Mine"}', "of the class Mine"),
        ('{"version": 1, "circuit": "buck", "values": {"L": {"value": -1}}, "loads": [1]}', "L must be"),
    ],
)
def test_a_bad_file_is_named(text, cause):
    Path("x.json").write_text(text)
    with pytest.raises(sf.StreamflowError, match=cause):
        load_circuit("x.json")


@pytest.mark.parametrize(
    ("change", "settings", "cause"),
    [
        (Select("v_out"), {}, "no channel duty or gate"),
        (Select("duty"), {}, "none of the circuit's outputs"),
        (Scale("duty", 100), {}, "must lie between 0 and 1"),
        (Scale("v_out", 1000, unit="mV"), {}, "v_out is in mV"),
        (Scale("v_in", -1), {}, "v_in is not positive"),
        (Scale("i_l", 0), {}, "i_l reaches 0"),
        (lambda run: Select("gate", "v_out")(run.add(gate=0 * run["duty"])), {}, "does not switch between two levels"),
        (lambda run: run[:5], {}, "no stretch of 12 rows"),
        (Scale("duty"), {"fix": "L3"}, "no value to fix called 'L3'"),
        (Scale("duty"), {"circuit": "bukc"}, "did you mean 'buck'"),
        (lambda run: run, {"circuit": BoostPfc()}, "makes its own supply"),
    ],
)
def test_bad_input_is_named(change, settings, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        fit(change(bench(TRUE, DUTY[:100])), **{"circuit": TRUE} | settings)


def test_a_fast_capture_is_averaged_in_phase_with_the_pwm():
    duty = Aprbs(0.3, 0.6, (1e-3, 2e-3))
    run = Simulate(TRUE, seconds=0.02, duty=duty, sensors={"v_out": Sensor(0.02), "i_l": Sensor(0.01)}).read()
    found = fit(run, TRUE.with_values(L=100e-6))
    assert found.values["L"].value == pytest.approx(TRUE.L, rel=0.003)
    assert abs(found.sensing.delay) + sum(map(abs, found.sensing.delays.values())) < 1e-6
