"""Learned at one load, and run at others."""

import io
import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import streamflow as sf
from rigs import fitting as cases
from rigs.brute import STAGES
from rigs.fitting import INPUTS, TRUE, bench, held, judge
from rigs.support import example, rms
from streamflow.circuits import DiodeBuck, Sensor
from streamflow.learning import Model, score
from streamflow.observer.uncertainty import error_covariance
from streamflow.operators import Estimator, Gate, Scale, Select
from streamflow.sources import Aprbs, Replay, Simulate
from streamflow.testing import check_operator
from streamflow.workflows import fit, train

DUTY = held(np.random.default_rng(0), 0.3, 0.65, 2500, 60, 150)
SERVICE = bench(TRUE, np.full(4000, 0.5), load=np.repeat([6.0, 3, 12, 4], 1000), v_in=np.repeat([24.0, 26], 2000))[500:]


@pytest.fixture(scope="module")
def model():
    return train(bench(TRUE, DUTY), INPUTS, "i_l", circuit=cases.DRAWINGS["buck"])


@pytest.mark.slow
def test_a_boost_in_ngspice_whose_switch_opens_late(tmp_path):
    case = cases.SPICED["boost whose switch opens 150 ns late"]
    model = train(case.learn(tmp_path, 3000), INPUTS, "i_l", circuit=case.drawing)
    assert model.report.fit.sensing.duty_offset == pytest.approx(150e-9 * 50e3, rel=0.25)
    scores = judge(model, Replay(case.use(tmp_path, 5000)))[0]
    assert scores.rrse < 4
    assert scores.trusted_coverage > 98


def test_the_report_sets_it_beside_the_model_with_no_circuit(model):
    (entry,) = model.report.targets
    assert entry.scores.rrse < entry.learned_scores.rrse
    assert "this model is better than the one with no circuit" in str(model.report)
    # In a steady buck, the current shows as the drop across RL and, for half of the time, R_on.
    worth = float(model.report.notes[0].partition("is worth ")[2].split()[0])
    assert worth == pytest.approx(10 / (TRUE.RL + TRUE.R_on / 2), rel=0.2)


def test_the_bounds_allow_for_what_one_load_cannot_show(model):
    """A sensor whose gain has drifted a little, and a warmer inductor."""
    warm = bench(TRUE.with_values(RL=1.015 * TRUE.RL), np.full(3000, 0.5), load=3.0, v_in=27.0)[1000:]
    run = Estimator(model)(Scale("v_out", 0.9998)(warm))[200:]
    assert np.mean(run["i_l_est"] - run["i_l"]) > 2 * model.report.targets[0].epsilon
    assert np.mean((run["i_l_lower"] < run["i_l"]) & (run["i_l"] < run["i_l_upper"])) > 0.98


def test_another_converter_is_not_trusted(model):
    assert Estimator(model)(bench(TRUE.with_values(C=TRUE.C / 2), DUTY))["i_l_trusted"][500:].mean() < 0.3


@pytest.mark.parametrize(
    ("capture", "cause"),
    [
        (lambda: bench(TRUE, np.full(1500, 0.5))[900:], "step the duty"),
        (lambda: Scale("i_l", -1)(bench(TRUE, DUTY[:300])), "does not explain"),
    ],
    ids=["a constant duty", "a reversed probe"],
)
def test_a_model_that_its_capture_does_not_bear_out_is_never_trusted(capture, cause):
    model = train(capture(), INPUTS, "i_l", circuit=cases.DRAWINGS["buck"])
    assert cause in model.report.warnings[-1]
    assert ("too short" in model.report.warnings[0]) == (len(capture()) < 400)
    model.save("m")
    run = Estimator.load("m")(SERVICE)
    assert not run["i_l_trusted"].any()
    assert np.isfinite(run["i_l_upper"][-1])


def test_the_error_covariance_of_a_current_that_never_flows_is_finite():
    points = np.column_stack([np.ones(50), np.zeros(50), np.linspace(0.3, 0.6, 50)])
    assert points[0] @ error_covariance(points, np.full((50, 1), 0.2), 0.0) @ points[0] == pytest.approx(0.2**2)


def test_the_file_gives_the_same_estimates_and_the_operator_keeps_the_contract(model):
    model.save("m")
    before, after = Estimator(model)(SERVICE), Estimator.load("m")(SERVICE)
    assert list(after.columns)[-6:] == ["i_l_est", "i_l_lower", "i_l_upper", "i_l_trusted", "load_est", "i_out_est"]
    for name in after.columns:
        np.testing.assert_array_equal(after[name], before[name])
    assert np.flatnonzero(np.isnan(after["i_l_est"])).tolist() == list(range(19))
    check_operator(lambda: Estimator(model), SERVICE[300:700], examples=5)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("circuit.links", lambda x: x + 5),
        ("circuit.measured", lambda x: x + 9),
        ("circuit.numerators", lambda x: x[:, :, 1:]),
        ("circuit.steps", lambda x: 0 * x),
        ("envelope.limits", lambda x: x[::-1]),
        ("reading0.output", lambda x: x + 9),
        ("header", lambda x: np.frombuffer(x.tobytes().replace(b'"periods": 1', b'"periods": 0'), np.uint8)),
    ],
)
def test_a_malformed_circuit_is_never_run(model, name, change):
    model.save("m")
    arrays, changed = dict(np.load("m")), io.BytesIO()
    assert json.loads(arrays["header"].tobytes())["version"] == 4
    np.savez(changed, **arrays | {name: change(arrays[name])})
    Path("m").write_bytes(changed.getvalue())
    with pytest.raises(sf.StreamflowError, match="malformed"):
        Model.load("m")


@pytest.mark.parametrize(
    ("inputs", "settings", "cause"),
    [
        (["v_out", "v_in"], {}, "must be duty or gate"),
        (["duty", "v_in"], {}, "must hold one of its outputs"),
        (["duty", "v_out", "load"], {}, "the load is tracked"),
        (INPUTS, {"track": ["load", "L3"]}, "no value to track"),
        (INPUTS, {"rate": 30e3}, "whole number"),
        (INPUTS, {"rate": 50e3, "average": 80e-6}, "may span one row at most"),
        (INPUTS, {"method": "paper"}, "leave out the method"),
        (INPUTS, {"circuit": None, "track": "C"}, "give one with --circuit"),
    ],
)
def test_mistakes_are_named(inputs, settings, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        train(SERVICE, inputs, "i_l", **{"circuit": TRUE} | settings)


def test_a_gate_with_one_sample_a_period_is_refused():
    with pytest.raises(sf.StreamflowError, match="ten even samples a period"):
        train(SERVICE.add(gate=np.arange(len(SERVICE)) % 2.0), ["gate", "v_out"], "i_l", circuit=TRUE)


def test_a_load_that_changes_and_is_not_tracked_is_named():
    run = bench(TRUE, DUTY[:600], load=np.repeat([6.0, 4], 300))
    assert "give --track load" in str(train(run, INPUTS, "i_l", circuit=TRUE, track="none").report)


def test_an_average_over_several_periods_makes_a_row_of_them():
    model = train(bench(TRUE, DUTY), INPUTS, "i_l", circuit=TRUE, average=40e-6)
    assert model.rate == 25e3
    assert judge(model, Replay(SERVICE))[0].trusted > 95


@pytest.mark.slow
def test_the_commands_from_a_raw_capture(cli):
    plant = "simulate diode-buck --set L=180u,C=400u,RL=0.15,diode_drop=0.5,v_in=24"
    cli(plant, "--seconds 0.15 --duty aprbs:0.3,0.7,3ms,8ms --out raw.parquet")
    cli(plant, "--seconds 0.2 --duty 0.5 --load steps:5,80ms=2.5,140ms=10 --seed 3 --out use.parquet")
    cli("convert raw.parquet --keep duty,v_in,v_out,i_l --out bench.parquet")
    said = cli("fit bench.parquet --circuit diode-buck --fix R_on --out fit.json --plot fit.png").out
    assert "R_on        0 ohm, not fitted" in said
    assert json.loads(Path("fit.json").read_text())["values"]["L"]["value"] == pytest.approx(180e-6, rel=0.01)
    cli("simulate fit.json --seconds 1ms --out again.parquet")
    cli(
        "train bench.parquet --circuit fit.json --inputs duty,v_out,v_in --target i_l",
        "--track load,C --out m --plot m.png",
    )
    assert "load: median error 0." in cli("replay use.parquet --model m --out e.parquet").out
    run = Replay("e.parquet").read()
    assert score(run["i_l"], run["i_l_est"]).rrse < 3
    assert np.nanmedian(run["C_est"]) == pytest.approx(400e-6, rel=0.03)
    assert "captures  m" in cli("compare use.parquet --model m").out


@pytest.mark.slow
def test_comparing_with_a_circuit_on_a_raw_capture(cli):
    cli("simulate buck --set RL=0.5 --seconds 0.1 --duty aprbs:0.3,0.7,2ms,4ms --rate 200k --out raw.parquet")
    words = "compare raw.parquet --inputs duty,v_out,v_in --target i_l --estimators linear --set L=250u"
    assert "give one with --circuit" in cli(words, expect=2).err
    cli(words, "--circuit buck")
    errors = {row["estimator"]: row["rrse"] for row in pq.read_table("compare.parquet").to_pylist()}
    assert errors["circuit"] < min(10, errors["linear"])


def test_a_gate_in_place_of_the_duty():
    def scope(duty, load):
        run = Simulate(
            TRUE, seconds=len(duty) / 50e3, duty=lambda t: duty[np.rint(t * 50e3).astype(int)], load=load
        ).read()
        gate = 1 + 4.0 * (np.arange(len(run)) % 20 < np.rint(20 * run["duty"]))
        return Select("gate", "v_out", "v_in", "i_l")(run.add(gate=gate))

    model = train(scope(np.round(20 * DUTY) / 20, 6), ["gate", "v_out", "v_in"], "i_l", circuit=cases.DRAWINGS["buck"])
    assert judge(model, Replay(scope(np.full(2000, 0.5), lambda t: np.where(t < 0.025, 3, 10))[20_000:]))[0].rrse < 3


@pytest.mark.slow
def test_the_unknown_load_graph():
    example("unknown_load")["graph"].run()
    run = Replay("unknown_load.parquet").read()
    scores = score(*(run[f"i_l{end}"] for end in ("", "_est", "_lower", "_upper", "_trusted")))
    assert (scores.rrse < 3, scores.trusted > 95, scores.trusted_coverage > 98) == (True, True, True)
    assert np.median(run["v_out"]) == pytest.approx(12, abs=0.02)


def test_training_predicts_across_lost_rows_as_a_running_model_does(model):
    run = bench(TRUE, DUTY)
    lossy = train(run[np.arange(len(run)) % 50 != 49], INPUTS, "i_l", circuit=cases.DRAWINGS["buck"])
    assert lossy.report.regressors > 0.85 * model.report.regressors
    assert judge(lossy, Replay(SERVICE))[0].rrse < 3


def test_the_reports_score_is_of_rows_that_the_fit_did_not_see():
    """Only the capture's last quarter shows L and C, so without it the fit would have kept those of the drawing."""
    duty = np.append(np.full(2600, 0.5), held(np.random.default_rng(0), 0.45, 0.55, 350, 30, 60))
    run = bench(TRUE, duty)[1000:]
    made = train(run, INPUTS, "i_l", circuit=TRUE.with_values(L=1.2 * TRUE.L))
    (entry,), seen = made.report.targets, Estimator(made)(run)
    in_sample = np.interp(entry.time, seen.time, seen["i_l_est"])
    assert rms(entry.held_out.estimate - entry.truth) > 2 * rms(in_sample - entry.truth)


def test_train_makes_the_same_fit_as_fit_and_takes_the_frequency_from_the_gate():
    steps = Aprbs(0.3, 0.65, (1e-3, 2e-3))
    run = Simulate(TRUE, seconds=0.02, duty=lambda t: np.round(20 * steps(t)) / 20, rate=1e6).read()
    on = np.arange(len(run)) % 20 < np.rint(20 * run["duty"])
    capture = Select("gate", "v_in", "v_out", "i_l")(run.add(gate=6.0 * on + 6.0 * np.roll(on, 1)))
    drawing = cases.DRAWINGS["buck"].with_values(frequency=20e3)
    made = train(capture, ["gate", "v_out", "v_in"], "i_l", circuit=drawing)
    assert made.report.fit.values == fit(capture, drawing).values
    assert (made.rate, made.report.fit.values["L"].value) == (50e3, pytest.approx(TRUE.L, rel=0.01))


def test_on_off_control_is_judged_by_its_mean_duty():
    """The duty is 0 or 1 in each row, and at neither does a boost have a steady state."""
    plant, random = STAGES["boost"], np.random.default_rng(0)
    wanted = np.cumsum(held(random, 0.4, 0.55, 2500, 200, 400))
    report = train(plant.run(np.diff(np.floor(wanted), prepend=0) * 0.95), INPUTS, "i_l", circuit=plant.drawing).report
    assert not report.failures
    assert report.targets[0].scores.half_width < 1
    assert 15 < float(report.notes[0].partition("is worth ")[2].partition(" mA")[0]) < 45


@pytest.mark.slow
def test_the_bounds_allow_for_a_duty_that_was_measured_from_a_sampled_gate():
    plant = DiodeBuck(v_in=24, load=6, L=265e-6, C=290e-6, RL=0.15, RC=0.05, diode_drop=0.45)
    noise = {"v_in": Sensor(0.03), "v_out": Sensor(0.03), "i_l": Sensor(0.02)}
    run = Simulate(plant, seconds=0.1, duty=Aprbs(0.25, 0.7, (3e-3, 6e-3)), rate=4.25e6, sensors=noise).read()
    scope = Select("gate", "v_in", "v_out", "i_l")(run.add(gate=1.0 * ((run.time * 20e3 + 1e-9) % 1 < run["duty"])))
    made = train(Gate("gate", 0.5)(scope), INPUTS, "i_l", circuit=DiodeBuck(v_in=24))
    for load in (3, 12):
        start = made.predict(Simulate(plant, seconds=0.02, duty=lambda t: 25 * t, load=load, sensors=noise).read())
        scores = score(*(start[f"i_l{end}"] for end in ("", "_est", "_lower", "_upper", "_trusted")))
        assert (scores.trusted > 90, scores.trusted_coverage > 98) == (True, True)
