import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block, brute_bounds, brute_gamma
from streamflow.learning import Model, score
from streamflow.learning.dataset import build_dataset
from streamflow.learning.scores import ScoreTally
from streamflow.operators import Estimator, Scale
from streamflow.workflows import train


def capture(seed=0, size=1500):
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(-1, 1, size), 6)[:size]
    lagged = np.r_[0, u[:-1]]
    made = block(u=u, x=2 * u - lagged + 0.01 * random.normal(size=size), y=np.abs(u) + lagged)
    return Scale("u", unit="V")(made)


@pytest.fixture(scope="module")
def model():
    return train([capture(0), capture(1)], ["u"], ["x", "y"], lags=3)


def test_scores_by_hand():
    s = score([0, 2, 4, 6, np.nan], [1, 2, 4, 4, 0], [-1, 1, 3, 5, 0], [1, 3, 5, 5.5, 0])
    assert (s.rae, s.rrse, s.rwce) == pytest.approx((300 / 8, 100 * (5 / 20) ** 0.5, 200 / 3))
    assert (s.samples, s.coverage, s.half_width) == (4, 75, 0.8125)


def test_a_long_run_is_scored_in_bounded_memory():
    x = 1e6 + np.sin(np.arange(200_000) / 300) + np.arange(200_000) / 1e5
    error, tally = np.random.default_rng(0).normal(0, 0.1, len(x)), ScoreTally(most=20_000)
    for part in np.array_split(np.arange(len(x)), 1500):
        tally.add(x[part], (x + error)[part], x[part], x[part], x[part] > 0)
    rae, rrse, rwce = (100 * np.linalg.norm(error, n) / np.linalg.norm(x - x.mean(), n) for n in (1, 2, np.inf))
    assert sum(map(len, tally._kept)) <= 20_000
    assert tally.scores().rae == pytest.approx(rae, rel=0.02)
    assert (tally.scores().rrse, tally.scores().rwce) == pytest.approx((rrse, rwce), rel=1e-6)
    assert np.isnan([score([], []).rrse, score([0.1] * 3, [1, 2, 3]).rrse]).all()


def test_each_target_gets_the_baseline_that_it_needs(model):
    assert [entry.baseline for entry in model.report.targets] == ["linear", "linear + network"]
    run = Estimator(model)(capture(2))
    assert all(score(run[name], run[f"{name}_est"]).rrse < 3 for name in "xy")
    assert "whole captures" in str(model.report)


@pytest.mark.parametrize(("method", "good"), [("linear", False), ("network", True)])
def test_the_baselines_work_on_their_own(method, good):
    run = Estimator(train(capture(), "u", "y", lags=3, method=method))(capture(2))
    scores = score(run["y"], run["y_est"], run["y_lower"], run["y_upper"])
    assert (scores.rrse < 5) == good
    assert scores.coverage > 97


def test_the_papers_method_is_the_formula_with_gamma_just_over_gamma_star():
    data, test = capture(size=400), capture(2, 50)
    model = train(data, "u", "x", lags=2, method="paper", epsilon=0.05)
    cones = model._heads[0].cones
    points, queries = (np.column_stack([c["u"][1:], c["u"][:-1]]) @ cones.metric.T for c in (data, test))
    assert cones.gamma == pytest.approx(1.02 * brute_gamma(points, data["x"][1:], 0.05))
    assert np.diag(cones.metric) == pytest.approx([2, 1], rel=0.1)
    lower, upper = brute_bounds(points, data["x"][1:], queries, cones.gamma, 0.05)
    run = Estimator(model)(test)[1:]
    np.testing.assert_allclose(
        [run["x_lower"], run["x_est"], run["x_upper"]], [lower, (lower + upper) / 2, upper], atol=1e-9
    )


def test_training_is_repeatable_and_the_file_gives_the_same_estimates(model):
    train([capture(0), capture(1)], ["u"], ["x", "y"], lags=3).save("m.model")
    first, second = Estimator(model)(capture(2)), Estimator.load("m.model")(capture(2))
    assert first.to_arrow().schema == second.to_arrow().schema
    for name in first.columns:
        np.testing.assert_array_equal(first[name], second[name])


def test_one_nan_costs_one_window_of_estimates(model):
    clean = capture(2)
    runs = [Estimator(model)(c) for c in (clean, clean.add(u=np.where(np.arange(1500) == 700, np.inf, clean["u"])))]
    assert np.flatnonzero(runs[0]["x_est"] != runs[1]["x_est"]).tolist() == [0, 1, 700, 701, 702]
    assert not runs[1]["x_trusted"][700:703].any()


def test_outside_the_data_it_is_flagged(model):
    assert not Estimator(model)(block(u=np.full(20, 3.0)))["x_trusted"].any()


def test_a_wrong_rate_or_unit_is_refused(model):
    with pytest.raises(sf.StreamflowError, match="1000 Sa/s but the stream has 2000"):
        Estimator(model)(block(2000, u=np.zeros(9)))
    with pytest.raises(sf.StreamflowError, match="unit V but the stream has mV"):
        (Scale("u", unit="mV") | Estimator(model))(capture())


def test_regressors_span_no_gap_capture_or_nan():
    x = np.arange(40.0)
    gapped = sf.Block(np.r_[0:20, 30:50], {"u": np.where(x == 5, np.nan, x), "x": x})
    data = build_dataset([gapped, block(1, u=x + 40, x=x + 40)], ["u"], ["x"], 3, 1000)
    assert data.targets[:, 0].tolist() == [2, 3, 4, *range(8, 20), *range(22, 40), *range(42, 80)]
    np.testing.assert_array_equal(data.regressors, data.targets - [0, 1, 2])


def test_thinning_keeps_the_transients():
    x = np.random.default_rng(0).normal(0, 0.01, 50_000)
    x[31_030:31_060] += 5
    data = build_dataset([block(u=x, x=x)], ["u"], ["x"], 2, 2000)
    assert len(data.targets) <= 2000
    assert (data.targets > 4).sum() == 30


def test_poor_captures_get_a_warning_in_words():
    assert "too short" in str(train(capture(size=100), "u", "x", lags=10).report)
    noise = np.random.default_rng(0).normal(size=(2, 1000))
    assert "too little excited" in str(train(block(u=1 + 1e-3 * noise[0], x=noise[1]), "u", "x", lags=3).report)


@pytest.mark.parametrize(
    ("data", "settings", "cause"),
    [
        (capture(size=10), {"lags": 20}, "too short"),
        (capture().add(u=np.full(1500, np.nan)), {}, "no finite value"),
        (
            block(u=np.zeros(99), x=np.arange(99) % 2),
            {"method": "paper", "epsilon": 0.1, "lags": 2},
            "epsilon of 0.5005",
        ),
        ([capture(), block(500, u=np.ones(99), x=np.ones(99))], {}, "differ in rate"),
        (capture(), {"pca": 2}, "belong to --method paper"),
        (capture(), {"coverage": 99}, "between 0 and 1"),
        (capture(), {"rate": 5000}, "below"),
    ],
)
def test_bad_training_input_is_named(data, settings, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        train(data, "u", "x", **settings)


def test_a_damaged_model_is_never_loaded_wrong(model):
    model.save("m.model")
    whole, expected = Path("m.model").read_bytes(), Estimator(model)(capture(2, 50))["y_upper"]
    refused = 0
    for at in range(0, len(whole), len(whole) // 60):
        for damaged in (whole[:at], whole[:at] + bytes([whole[at] ^ 0x40]) + whole[at + 1 :]):
            Path("bad.model").write_bytes(damaged)
            try:
                np.testing.assert_array_equal(Estimator.load("bad.model")(capture(2, 50))["y_upper"], expected)
            except sf.StreamflowError as error:
                refused += "bad.model is damaged" in str(error)
    assert refused > 110


def test_a_newer_model_asks_for_an_upgrade_and_the_file_holds_no_pickle(model):
    model.save("m.model")
    assert all(name.endswith(".npy") for name in zipfile.ZipFile("m.model").namelist())
    arrays = dict(np.load("m.model", allow_pickle=False))
    header = json.loads(arrays["header"].tobytes()) | {"version": 99}
    np.savez("new.npz", **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(sf.StreamflowError, match="version 99.*upgrade"):
        Model.load("new.npz")
