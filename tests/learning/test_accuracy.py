"""The accuracy table, and the aims that hold whatever it says. One file, so that each model is trained once."""

import os
from fnmatch import fnmatchcase
from itertools import combinations

import numpy as np
import pytest

from rigs import accuracy_table
from rigs.accuracy import CASES, LONG, measure
from rigs.learning import BUCK, BUCK_RUNS, buck, honest, judge, peer_rrse, prepared, sepic, sepic_model
from rigs.support import block
from streamflow.operators import Estimator
from streamflow.workflows import reference, train

pytestmark = pytest.mark.slow


def figures(row):
    return measure(accuracy_table.case_of(row))[row]


@pytest.mark.parametrize("case", CASES)
def test_the_figures_are_those_of_the_table(case):
    if any(fnmatchcase(case, pattern) for pattern in LONG) and not os.environ.get("STREAMFLOW_ALL_CASES"):
        pytest.skip("a long case: set STREAMFLOW_ALL_CASES=1")
    changes = accuracy_table.changes(accuracy_table.read(), case, measure(case))
    assert not changes, "\n".join([*changes, f'If that is meant: make accuracy ONLY="{case}"'])


def test_the_papers_method_on_the_reference_case():
    plain, projected = figures("sepic/paper"), figures("sepic/paper with PCA")
    assert plain["rrse"] <= 12
    assert min(plain["coverage"], projected["coverage"]) >= 99
    assert projected["rae"] - plain["rae"] < 2


@pytest.mark.parametrize(
    ("name", "case"),
    [
        ("DS3", ("DS3", True, False)),
        ("DS1 with no noise", ("DS1", False, False)),
        ("DS4 with steps", ("DS4", True, True)),
    ],
)
def test_the_default_beats_ridge_and_the_network_with_calibrated_bounds(name, case):
    (training, test), found = sepic(*case), figures(f"sepic/{name}")
    assert found["rrse"] < min(peer_rrse(kind, [training], test) for kind in ("ridge", "adam"))
    assert found["coverage"] >= 99
    assert found["trusted"] >= 97
    assert case[2] or found["half_width"] <= 0.15


@pytest.mark.parametrize("drive", [*({"load": load} for load in (11, 18, 20, 21, 25, 44)), {"v_in": 16}, {"v_in": 21}])
def test_what_is_trusted_at_an_unseen_load_or_supply_is_inside_its_bounds(drive):
    assert honest(judge(Estimator(sepic_model("DS3", True, False))(prepared(reference.capture(0.5, 5, **drive)))))


@pytest.mark.parametrize("held", BUCK_RUNS)
def test_the_measured_buck_leaving_one_run_out(held):
    training, found = [buck(name) for name in BUCK_RUNS if name != held], figures(f"cpeplat/without {held}: {held}")
    assert found["rrse"] <= 1.1 * min(peer_rrse(kind, training, buck(held), *BUCK) for kind in ("ridge", "adam"))
    assert found["trusted"] > 90
    assert found["inside"] >= 95


@pytest.mark.parametrize("pair", list(combinations(BUCK_RUNS, 2)))
def test_the_measured_buck_from_two_runs(pair):
    for found in measure(f"cpeplat/from {' and '.join(pair)}").values():
        assert found.get("inside", 100) >= 95
        assert found["rrse"] < 25 or found["trusted"] < 10


@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("buck start-up, PWM to aperiodic", 1.25 * 18),
        ("buck start-up, aperiodic to PWM", 13),
        ("buck-boost", 22),
        ("Cascaded Tanks", 30),
    ],
)
def test_the_small_measured_sets_against_their_peers_errors(name, most):
    found = figures(f"measured/{name}: pooled")
    assert found["rrse"] < most
    assert found["inside"] >= 95


@pytest.mark.parametrize(("name", "rrse", "width"), [("buck", 3, 5), ("boost", 3, 5), ("Cuk", 5, 5), ("flyback", 5, 5)])
def test_a_circuits_model_meets_its_aims_at_other_loads(name, rrse, width):
    found = figures(f"circuit/{name}")
    assert found["rrse"] < rrse
    assert found["load_error"] < 3
    assert found["trusted"] > 95
    assert found["inside"] > 98
    assert found["half_width_of_range"] < width


def test_the_measured_buck_from_one_start_up():
    assert all(found["rrse"] < 10 for found in measure("circuit/cpeplat tracking none").values())
    assert all(found["inside"] > 95 for found in measure("circuit/cpeplat tracking load").values())


def hammerstein(seed):
    """Nothing like a converter: a saturation before a lag."""
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(-2, 2, 600), 10)
    return block(u=u, x=np.convolve(np.tanh(2 * u), 0.5 ** np.arange(8))[: len(u)] + 0.02 * random.normal(size=len(u)))


def test_coverage_follows_the_setting_on_another_kind_of_system():
    loose, tight = (
        judge(Estimator(train(hammerstein(0), "u", "x", lags=8, coverage=c))(hammerstein(1)), "x") for c in (0.8, 0.99)
    )
    assert 80 <= loose.coverage < 97 < 99 <= tight.coverage
    assert loose.half_width < tight.half_width
    assert tight.rrse < 5
