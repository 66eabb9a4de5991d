"""Learning a regulated board, on plants that are not the product's: from captures, and from steady points."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from rigs.brute_board import BOARDS, model
from rigs.fitting import INPUTS
from rigs.support import rms, tool
from streamflow import StreamflowError
from streamflow.circuits import load_circuit
from streamflow.learning import Model
from streamflow.operators import CircuitFilter, ExportedC
from streamflow.sources import Replay
from streamflow.workflows import export, fit, train

each_board = pytest.mark.parametrize("name", BOARDS)
BUCK, K = BOARDS["buck"], np.arange(3500)
LOADS = (0.05, 0.15, 0.3, 0.5, 0.75, 1.0)


def judged(run, target="i_l"):
    """The rms error, the share that is trusted, the share of that inside, and the mean half-width."""
    x, estimate, lower, upper, trusted = (run[target + end] for end in ("", "_est", "_lower", "_upper", "_trusted"))
    inside = ((lower <= x) & (x <= upper))[trusted]
    return rms((estimate - x)[trusted]), trusted.mean(), inside.mean(), (upper - lower)[trusted].mean() / 2


def in_service(board, kind):
    if kind == "battery":
        return board.run(0.5 + 0 * K, reference=1 + 0.008 * np.sin(K / 150), battery=board.rated / board.v_out * 40)
    loads = board.steps(3, -0.6 if kind == "feeding" else 0.15)
    return board.run(loads, np.interp(K, [1500, 1600], [0.92, 1.1]), seed=2)


@each_board
def test_the_values_are_found_with_no_record_of_the_load(name):
    board, found = BOARDS[name], model(name).report.fit
    for key, share in {"L": 0.03, "C": 0.05, "dead_time": 0.1, "C_node": 0.15, "I_sat": 0.1}.items():
        assert found.values[key].value == pytest.approx(getattr(board, key), rel=share), key
    assert found.explains
    assert "the load moves" in str(found)


def test_where_the_adc_samples_is_found():
    assert "one ADC sample a period" in str(model("boost").report.fit)
    late = BOARDS["boost"].changed(phase=0.84)
    found = fit(late.bench()[["time", *INPUTS, "i_l"]], late.drawing).sensing
    assert found.sampling == "adc"
    assert found.phase + 0.58 * found.lead == pytest.approx(0.84, abs=0.15)


@each_board
@pytest.mark.parametrize("kind", ["sink", "feeding", "battery"])
def test_any_load_is_followed_in_python_and_in_c(name, kind):
    board, capture = BOARDS[name], Replay(in_service(BOARDS[name], kind)).read()
    rated, run = board.rated * (board.v_out / board.v_in if board.boost else 1), model(name).predict(capture)
    tool("gcc")
    export(model(name), "c")
    for each in (run, exported := ExportedC("c")(capture)):
        (_, trusted, inside, _), (error, _, _, width) = judged(each), judged(each[600:])  # once it has joined
        assert error < 0.02 * rated
        assert trusted > (0.9 if kind == "feeding" else 0.95) and inside > 0.98  # that one joins at a reversed current
        assert width < (0.25 if kind == "feeding" else 0.06) * rated
        assert np.nanmedian(np.abs(each["i_out_est"] - each["i_out"])) < 0.02 * board.rated
    assert np.nanmax(np.abs(exported["i_l_est"] - run["i_l_est"])[600:]) < 0.01 * rated


@pytest.mark.parametrize("language", ["Python", "C"])
def test_joining_on_a_row_whose_duty_jitters_is_inside_the_bounds(language):
    capture = BUCK.run(0.5 + 0 * K[:1500])
    capture = Replay(capture.assign(duty=capture.duty + 0.003 * (-1) ** K[:1000])).read()
    tool("gcc")
    export(model("buck"), "c")
    run = ExportedC("c")(capture) if language == "C" else model("buck").predict(capture)
    assert abs(run["i_l_est"] - run["i_l"])[20] > 3
    assert judged(run)[1:3] == (pytest.approx(0.9, abs=0.1), 1)


@pytest.mark.parametrize("language", ["Python", "C"])
def test_far_beyond_the_trained_currents_the_flag_falls(language):
    capture = Replay(BUCK.run(np.interp(K, [1000, 2000], [1, 2.1]))).read()
    if language == "C":
        tool("gcc")
        export(model("buck"), "c")
    run = ExportedC("c")(capture) if language == "C" else model("buck").predict(capture)
    assert run["i_l_trusted"][100:500].all()
    assert not run["i_l_trusted"][-1000:].any()


def test_the_report_says_what_to_record_next():
    assert "A, at loads that feed back: record there" in str(model("buck").report)


def test_a_saved_model_and_fit_keep_the_effects():
    made, capture = model("boost"), in_service(BOARDS["boost"], "sink")
    made.save("m.model")
    np.testing.assert_array_equal(
        Model.load("m.model").predict(capture)["i_l_upper"], made.predict(capture)["i_l_upper"]
    )
    made.report.fit.save("fit.json")
    assert load_circuit("fit.json") == made.report.fit.circuit
    run = CircuitFilter("fit.json")(Replay(capture).read())
    assert rms((run["i_l_est"] - run["i_l"])[300:]) < 0.15


def test_the_terminals_currents_are_targets_and_i_out_needs_no_other_probe():
    bench, service = BUCK.bench(), in_service(BUCK, "sink")
    run = train(bench.drop(columns="i_l"), INPUTS, ["i_out", "i_in"], circuit=BUCK.drawing).predict(service)
    for target, rated in (("i_out", 12), ("i_in", 3)):
        error, trusted, inside, _ = judged(run, target)
        assert error < 0.03 * rated and trusted > 0.95 and inside > 0.98


def test_a_mistake_on_a_regulated_board_is_named():
    bench = BUCK.bench()[["time", *INPUTS, "i_l"]][:1500]
    assert "--scale i_l=-1" in fit(bench.assign(i_l=-bench.i_l), BUCK.drawing).warnings[0]


def test_a_load_that_never_rests_leaves_c_as_drawn():
    found = fit(BUCK.run(0.6 + 0.3 * np.sin(K[:2000] / 80))[["time", *INPUTS, "i_l"]], BUCK.drawing)
    assert found.circuit.C == BUCK.drawing.C
    assert "never rests" in str(found)


def test_a_target_that_is_seldom_read_is_refused():
    bench = BUCK.bench()
    with pytest.raises(StreamflowError, match="i_in has a value on only 3 of"):
        train(bench.assign(i_in=bench.i_in[::1000]), INPUTS, "i_in", circuit=BUCK.drawing)


def test_a_dead_time_cannot_be_tracked():
    with pytest.raises(StreamflowError, match="not tracked"):
        CircuitFilter(BUCK.exact, track=["dead_time"])


@cache
def sweep(name):
    return BOARDS[name].sweep(LOADS)[[*INPUTS, "i_l"]]


@cache
def from_table(name):
    return train(sweep(name), INPUTS, "i_l", circuit=BOARDS[name].drawing, steady=True)


@each_board
def test_an_efficiency_sweep_alone_gives_other_steady_points(name):
    others = BOARDS[name].sweep((0.22, 0.4, 0.6, 0.9), (0.95, 1.05))
    run = from_table(name).predict(others, steady=True)
    error, trusted, inside, _ = judged(run)
    assert len(run) == len(others)
    assert error < 0.02 * others.i_l.max() and trusted == inside == 1
    assert "L and C" in str(from_table(name).report)


def test_a_model_from_a_sweep_runs_on_the_board_and_exports():
    error, trusted, inside, _ = judged(from_table("buck").predict(in_service(BUCK, "sink")))
    assert error < 0.04 * BUCK.rated and trusted > 0.95 and inside > 0.98
    assert not export(from_table("buck"), "c").warnings


def test_a_model_from_captures_gives_steady_points_and_trusts_no_bad_one():
    table = BUCK.sweep((0.3, 0.8), (1.0,))
    bad = pd.concat([table[:1].assign(**change) for change in ({"v_out": np.nan}, {"v_out": 30.0}, {"duty": 25.0})])
    run = model("buck").predict(pd.concat([table, bad, BUCK.sweep((0.5,), (0.4,))], ignore_index=True), steady=True)
    assert run["i_l_trusted"].tolist() == [True, True, False, False, False, False]
    np.testing.assert_allclose(run["i_l_est"][:2], table.i_l, atol=0.3)


def test_a_sweep_gives_the_losses_and_a_capture_beside_it_l_and_c():
    step = BUCK.run(0.5 + 0 * K[:1300], reference=1 + 0.03 * (K[:1300] > 800))[["time", *INPUTS, "i_l"]]
    found = fit([sweep("buck"), step], BUCK.drawing, steady=True)
    assert found.circuit.RL + found.circuit.R_on == pytest.approx(BUCK.R, rel=0.1)
    assert pytest.approx(BUCK.C, rel=0.05) == found.circuit.C


def test_the_commands_take_a_table_with_no_time_and_a_slow_log(cli):
    sweep("buck").to_csv("sweep.csv", index=False)
    sweep("buck").assign(time=np.arange(12.0)).to_csv("log.csv", index=False)
    circuit = "--circuit buck --set frequency=200k,L=12u,C=390u"
    assert "dead_time" in cli(f"fit log.csv {circuit}").out
    cli(f"train sweep.csv --steady {circuit} --inputs duty,v_out,v_in --target i_l --out m.model")
    cli("replay sweep.csv --steady --model m.model --out estimates.csv")
    assert len(pd.read_csv("estimates.csv")) == 12
    assert "--steady" in cli("replay log.csv --model m.model", expect=1).err


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t[:3], "needs 4"),
        (lambda t: t.drop(columns="i_l"), "a current or the load"),
        (lambda t: t.assign(duty=100 * t.duty), "between 0 and 1"),
        (lambda t: t.rename(columns={"duty": "gate"}), "gate|duty"),
    ],
)
def test_a_table_that_will_not_do_is_refused(change, cause):
    with pytest.raises(StreamflowError, match=cause):
        fit(change(sweep("buck")), BUCK.drawing, steady=True)


def test_a_table_that_the_circuit_does_not_explain_is_told():
    found = fit(sweep("boost"), BUCK.drawing, steady=True)
    assert not found.explains
    assert "the point that fits worst" in found.warnings[0]


def test_a_rounded_table_with_no_dead_time_gets_none():
    table = BUCK.changed(dead_time=0).sweep(LOADS)[[*INPUTS, "i_l"]].round({"v_out": 2})
    assert not {"dead_time", "C_node"} & set(fit(table, BUCK.drawing, steady=True).values)


def test_steady_points_need_a_circuit():
    with pytest.raises(StreamflowError, match="need a circuit"):
        train(sweep("buck"), INPUTS, "i_l", steady=True)
    with pytest.raises(StreamflowError, match="tracks the load"):
        train(sweep("buck"), INPUTS, "i_l", circuit=BUCK.drawing, steady=True, track="none")
    with pytest.raises(StreamflowError, match="with a circuit"):
        train(BUCK.bench(), INPUTS, "i_l", method="linear").predict(sweep("buck"), steady=True)
