"""A trusted estimate lies inside its bounds: in Python and in the exported C, on a plant that is not the product's."""

import tempfile
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter1d

from rigs.brute import STAGES, model
from rigs.fitting import INPUTS, held
from rigs.support import tool
from streamflow.learning.model import parts_of, with_parts
from streamflow.observer.envelope import Envelope
from streamflow.operators import Estimator, ExportedC
from streamflow.workflows import export

ROWS, RUN_IN = 3000, 1500
K = np.arange(RUN_IN + ROWS)
FOLDER = tempfile.TemporaryDirectory()
each_stage = pytest.mark.parametrize("stage", STAGES)


@cache
def compiled(stage):
    tool("gcc")
    export(model(stage), f"{FOLDER.name}/{stage}")
    return ExportedC(f"{FOLDER.name}/{stage}")


@pytest.fixture(params=["Python", "C"], scope="module")
def estimate(request):
    """From a stage and its capture to the run, with `wrong` for the rows that are trusted and outside."""

    def run(stage, capture):
        made = (compiled(stage) if request.param == "C" else Estimator(model(stage)))(capture)
        inside = (made["i_l_lower"] <= made["i_l"]) & (made["i_l"] <= made["i_l_upper"])
        return made.add(wrong=made["i_l_trusted"] & ~inside, width=(made["i_l_upper"] - made["i_l_lower"]) / 2)

    return run


def stepping(low, high, seed=0, least=300, most=900):
    return held(np.random.default_rng(seed), low, high, len(K), least, most)


def wave(stage, share, hertz):
    return 1 + share * np.sin(2 * np.pi * hertz * K / STAGES[stage].frequency)


def busy(stage, **changes):
    """The duty and the load both step, in CCM."""
    return STAGES[stage].changed(**changes).run(stepping(0.35, 0.6, 1, 100, 400), load=2 ** stepping(0.3, 1.3))[RUN_IN:]


def lossy(capture, seed=0, share=0.01, burst=30):
    rows = np.arange(len(capture))
    return capture[
        (np.random.default_rng(seed).random(len(rows)) >= share) & ((rows + 100 * seed) % 1500 < 1500 - burst)
    ]


def stuck(capture, name, at):
    return capture.add({name: np.where(np.arange(len(capture)) > at, capture[name][at], capture[name])})


def spiked(capture, name, size):
    return capture.add({name: capture[name] + size * (np.arange(len(capture)) % 431 == 200)})


@st.composite
def signals(draw, low, high):
    """Constant, stepping, ramping or waving, between these."""
    a, b = sorted(draw(st.floats(low, high)) + 0.0 for _ in range(2))
    kind, seed = draw(st.sampled_from(["constant", "steps", "ramps", "wave"])), draw(st.integers(0, 99))
    if kind == "wave":
        return a + (b - a) * (1 + np.sin(K / draw(st.floats(60, 600)))) / 2
    return (
        np.full(len(K), a) if kind == "constant" else uniform_filter1d(stepping(a, b, seed), 200 ** (kind == "ramps"))
    )


FAULTS = st.one_of(
    st.just(lambda capture: capture),
    st.builds(lambda *a: lambda c: lossy(c, *a), st.integers(0, 14), st.floats(0, 0.05), st.integers(0, 100)),
    st.builds(lambda *a: lambda c: stuck(c, *a), st.sampled_from(["v_out", "v_in"]), st.integers(400, 2000)),
    st.builds(
        lambda *a: lambda c: spiked(c, *a), st.sampled_from(INPUTS[1:]), st.sampled_from([-3, 0.5, 1e30, np.nan])
    ),
)


@each_stage
@settings(max_examples=60, phases=[Phase.generate])
@given(
    duty=signals(0.15, 0.7),
    supply=signals(0.4, 1.5),
    octaves=signals(-4, 2.5),
    start=st.sampled_from(["hard", "soft", "joined", "regulated"]),
    joined=st.integers(20, RUN_IN),
    fault=FAULTS,
)
def test_a_trusted_estimate_lies_inside_its_bounds(estimate, stage, duty, supply, octaves, start, joined, fault):
    """The bounds are set to hold 99 % of all rows. Those of a steady run share one error, so a few runs lie along
    their edge, and a quarter more is allowed for that here. A fault also takes some rows to show, so 3 % of one run
    may be beyond that. The next test has neither allowance."""
    plant = STAGES[stage]
    reference = (start == "regulated") * plant.drawing.v_in * (2 if plant.boost else 0.5)
    duty = np.minimum(duty, K / 800) if start == "soft" else 0.5 if reference else duty
    capture = plant.run(duty, supply, 2**octaves, reference)[0 if start in ("hard", "soft") else joined :][:ROWS]
    run = estimate(stage, fault(capture))
    assert np.mean(run["wrong"] & (np.abs(run["i_l_est"] - run["i_l"]) > 1.25 * run["width"])) < 0.03


@each_stage
def test_over_many_operating_points_the_bounds_hold_their_share(estimate, stage):
    points = np.random.default_rng(5).uniform([0.15, 0.6, -4], [0.7, 1.5, 2], (200, 3))
    runs = [estimate(stage, STAGES[stage].run(np.full(1500, d), supply, 2**x)) for d, supply, x in points]
    trusted, wrong = (np.mean([run[name] for run in runs]) for name in ("i_l_trusted", "wrong"))
    assert trusted > 0.9
    assert wrong < 0.01 * trusted


@each_stage
@pytest.mark.parametrize("seed", range(3))
def test_lost_rows_and_bursts_cost_little_trust(estimate, stage, seed):
    capture = STAGES[stage].run(0.5, stepping(0.9, 1.1, seed, 900, 2000), 2 ** stepping(-1, 1, seed))[RUN_IN:]
    run = estimate(stage, lossy(capture, seed))
    assert run["i_l_trusted"].mean() > 0.9
    assert run["wrong"].mean() < 0.009


@each_stage
@pytest.mark.parametrize("what", ["duty", "load", "supply"])
@pytest.mark.parametrize("at", [0, 12, 27])
def test_a_step_inside_a_gap_is_not_trusted_away(estimate, stage, what, at):
    before, after = {"duty": (0.4, 0.55), "load": (2, 0.6), "supply": (0.9, 1.1)}[what]
    capture = STAGES[stage].run(**{"duty": 0.5, what: np.where(2000 + at > K, before, after)})
    run = estimate(stage, capture[(K > RUN_IN) & (K < 3000) & ((K < 2000) | (K >= 2030))])
    assert run["wrong"].sum() < 12
    assert run["i_l_trusted"][-650:].all()


@each_stage
@pytest.mark.parametrize("mean", [0.6, 1, 2])
@pytest.mark.parametrize("square", [False, True])
def test_a_load_that_moves_by_a_fifth_at_100_hz_is_followed(estimate, stage, mean, square):
    load = 1 + 0.2 * np.sign(wave(stage, 1, 100) - 1) if square else wave(stage, 0.2, 100)
    run = estimate(stage, STAGES[stage].run(0.5, load=mean * load)[RUN_IN:])[300:]
    assert run["i_l_trusted"].mean() > 0.99
    assert run["wrong"].mean() < 0.01
    assert np.median(run["width"]) < 0.15 * run["i_l"].mean()


@each_stage
@pytest.mark.parametrize("rows", [10, 30, 45, 60, 80, 110])
def test_joining_while_it_rings(estimate, stage, rows):
    run = estimate(stage, STAGES[stage].run(np.where(K < RUN_IN, 0.4, 0.55), load=1.7)[RUN_IN + rows : 2500])
    assert run["wrong"].sum() < 20
    assert run["i_l_trusted"][300:].all()
    assert run["width"][run["i_l_trusted"]].max() < run["i_l"].mean()


@each_stage
@pytest.mark.parametrize(("supply", "load"), [(1.14, 2.7), (0.87, 3.5), (1.14, 3.8)])
def test_joining_a_steady_converter_far_from_the_trained_load(estimate, stage, supply, load):
    run = estimate(stage, STAGES[stage].run(0.4 + 0 * K, supply, load)[RUN_IN:2000])
    assert not run["wrong"].any()
    assert run["i_l_trusted"][200:].all()


def test_a_first_row_that_is_a_mean_over_part_of_its_window_misleads_nothing(estimate):
    capture = STAGES["buck"].run(0.5 + 0 * K)[RUN_IN:2000]
    run = estimate("buck", capture.add(v_out=capture["v_out"] + 0.3 * (np.arange(len(capture)) == 0)))
    assert run["i_l_trusted"][25:].all()


def test_a_duty_that_is_missing_is_not_trusted(estimate):
    capture = STAGES["buck"].run(0.5 + 0 * K)[RUN_IN:2000]
    run = estimate("buck", capture.add(duty=np.where(np.abs(np.arange(len(capture)) - 202) < 3, np.nan, 0.5)))
    assert np.flatnonzero(~run["i_l_trusted"][100:]).tolist() == list(range(100, 110))


@each_stage
def test_the_bounds_hold_the_filters_own_variance(estimate, stage):
    """A spike on the supply is believed for a row."""
    run = estimate(stage, spiked(busy(stage), "v_in", {"buck": 12.0, "boost": 8.0}[stage]))
    assert run["i_l_trusted"][200::431].all()
    assert not run["wrong"][200::431].any()
    assert np.abs(run["i_l_est"] - run["i_l"])[200:210].max() > run["width"][199]


@each_stage
def test_a_spike_on_the_output_moves_nothing(estimate, stage):
    clean, run = estimate(stage, busy(stage)), estimate(stage, spiked(busy(stage), "v_out", 3.0))
    assert np.nanmax(np.abs(run["i_l_est"] - clean["i_l_est"])) < 0.05


@each_stage
@pytest.mark.parametrize("name", ["v_out", "v_in"])
def test_a_stuck_sensor_is_seen_by_its_missing_noise(estimate, stage, name):
    """Nothing else shows it: the duty is still."""
    capture = STAGES[stage].run(0.5, stepping(0.9, 1.1), 2 ** stepping(-1, 1, 1))[RUN_IN:]
    trusted = estimate(stage, stuck(capture, name, 1000))["i_l_trusted"]
    assert trusted[100:1000].all()
    assert not trusted[1020:].any()
    assert not estimate(stage, lossy(stuck(capture, name, 1000), burst=0))["i_l_trusted"][1100:].any()


def test_a_sensor_that_sticks_while_it_moves_fast_is_seen_as_soon(estimate):
    capture = STAGES["buck"].run(0.3, 1 + 0.2 * np.sin(K / 70))[:1000]
    assert not estimate("buck", stuck(capture, "v_in", 400))["i_l_trusted"][440:].any()


@each_stage
@pytest.mark.parametrize("name", ["v_out", "v_in"])
def test_a_sensor_that_comes_back_is_trusted_once_its_error_has_died_away(estimate, stage, name):
    capture = STAGES[stage].run(0.5, np.interp(K, [2100, 2400, 2900], [1, 1.03, 1]))[RUN_IN:]
    run = estimate(
        stage, capture.add({name: np.where(np.arange(ROWS) < 1300, stuck(capture, name, 500)[name], capture[name])})
    )
    assert run["wrong"].sum() < 5
    assert run["i_l_trusted"][1800:].all()


def coarse(capture):
    return capture.add({name: np.round(capture[name] / 0.1) * 0.1 for name in ("v_out", "v_in")})


def test_a_coarse_and_quiet_sensor_is_stuck_only_if_the_circuit_says_so(estimate):
    assert estimate("buck", coarse(STAGES["buck"].run(0.5 + 0 * K)[RUN_IN:]))["i_l_trusted"][100:].mean() > 0.95
    moving = coarse(STAGES["buck"].run(0.5 + np.maximum(K - 2500, 0) * 2e-5)[RUN_IN:])
    assert not estimate("buck", stuck(moving, "v_out", 900))["i_l_trusted"][1500:].any()


@each_stage
@pytest.mark.parametrize("change", [{"L": 0.5}, {"L": 0.8}, {"C": 0.5}], ids=str)
def test_a_converter_that_has_changed_loses_the_trust(estimate, stage, change):
    """Its first transient is how that shows, so part of that one is wrong. A small change may only widen the bounds."""
    run = estimate(stage, busy(stage, **change))
    assert run["i_l_trusted"][1000:].mean() < 0.15 or change == {"L": 0.8}
    assert run["wrong"].mean() < 0.04


def test_a_brief_misfit_drops_the_flag_at_once(estimate):
    capture = STAGES["buck"].run(0.5 + 0 * K)[RUN_IN:]
    hum = 0.3 * np.sin(np.arange(ROWS) / 2) * (np.abs(np.arange(ROWS) - 1008) < 9)
    trusted = estimate("buck", capture.add(v_out=capture["v_out"] + hum))["i_l_trusted"]
    assert not trusted[1020]
    assert trusted[1500:].all()


@each_stage
@pytest.mark.parametrize(
    ("inside", "outside", "far"),
    [
        ({"supply": 0.87}, {"supply": 0.7}, {"supply": 0.5}),
        ({"supply": 1.13}, {"supply": 1.4}, {"supply": 1.9}),
        ({"load": 3.5}, {"load": 5}, {"load": 7}),
    ],
    ids=["low supply", "high supply", "heavy load"],
)
def test_outside_the_envelope_the_bounds_widen_and_then_the_flag_falls(estimate, stage, inside, outside, far):
    def settled(point):
        return estimate(stage, STAGES[stage].run(**{"duty": 0.5 + 0 * K} | {k: x + 0 * K for k, x in point.items()}))[
            -500:
        ]

    within, beyond = settled(inside), settled(outside)
    assert within["i_l_trusted"].all() and beyond["i_l_trusted"].all()
    assert beyond["width"].mean() > 1.7 * within["width"].mean()
    assert not settled(far)["i_l_trusted"].any()


each_language = pytest.mark.parametrize("language", ["Python", "C"])


def altered(language, **changes):
    """The buck's estimator, with other parts for its circuit."""
    made = with_parts(model("buck"), basis=replace(parts_of(model("buck")).basis, **changes))
    if language == "Python":
        return Estimator(made)
    tool("gcc")
    export(made, "c")
    return ExportedC("c")


@each_language
def test_a_tracked_value_at_its_limit_is_not_trusted(language):
    design = parts_of(model("buck")).basis.design
    capped = replace(design, prior=design.prior._replace(limits=np.array([[-0.999], [0.5]])))
    load = 6 / model("buck").report.fit.circuit.load * np.minimum(1 + K / 4000, 1.53)
    run = altered(language, design=capped.with_settings(nis_limit=1e3))(STAGES["buck"].run(0.5, load=load))
    assert run["i_l_trusted"][500:1500].all()
    assert run["i_l_trusted"][-1000:].mean() < 0.5


@each_language
def test_a_duty_or_a_mode_outside_the_envelope_drops_the_flag(language):
    limits = np.column_stack([[0.1, 0.3], parts_of(model("buck")).basis.envelope.limits[:, 1:]])
    estimator = altered(language, envelope=Envelope(limits, np.array([1.0, 0.0])))
    runs = [STAGES["buck"].run(duty + 0 * K, load=load) for duty, load in ((0.28, 1), (0.5, 1), (0.28, 0.1))]
    assert [estimator(run)["i_l_trusted"][-500:].mean() for run in runs] == [1, 0, 0]


@pytest.mark.parametrize("load", [0.33, 0.35, 0.37, 0.39, 0.41])
def test_at_the_boundary_of_dcm_the_bounds_are_those_of_ccm(estimate, load):
    assert estimate("buck", STAGES["buck"].run(0.62 + 0 * K, load=load))["wrong"].mean() < 0.02


def test_dcm_has_bounds_of_its_own(estimate):
    """There the current follows from the voltages and L, and not from the small losses."""
    dcm, ccm = (estimate("buck", STAGES["buck"].run(0.5 + 0 * K, load=load))[-500:] for load in (0.1, 0.6))
    assert dcm["width"].mean() < 1.1 * model("buck").report.targets[0].epsilon < 0.7 * ccm["width"].mean()
    assert not dcm["wrong"].any()


def test_a_steady_point_that_no_load_explains_is_not_trusted():
    run = model("buck").predict({"duty": [0.5, 0.5], "v_in": [24.0, 24.0], "v_out": [11.4, 26.0]}, steady=True)
    assert run["i_l_trusted"].tolist() == [True, False]


def test_the_envelope_is_stored_and_told(cli):
    made = model("buck")
    made.save("m.model")
    assert "supply 20.4 V to 27.6 V, load 1.5 ohm to 96 ohm, CCM and DCM" in made.envelope
    assert made.envelope == Estimator.load("m.model").model.envelope
    assert made.envelope in str(made.report)
    cli("export m.model --out c")
    with open("c/m.h") as header:
        assert made.envelope in header.read()
    STAGES["buck"].run(0.5, np.linspace(1, 0.4, 2000)).to_pandas().to_parquet("sag.parquet")
    said = cli("replay sag.parquet --model m.model")
    assert "untrusted as far outside the envelope" in said.out + said.err
