from functools import cache
from itertools import combinations

import numpy as np
import pytest

from rigs.learning import BUCK_RUNS, INPUTS, TARGET, honest, judge, peer_rrse, prepared, sepic
from rigs.measured import SETS
from rigs.support import block, shared
from streamflow.operators import Estimator
from streamflow.sources import Replay
from streamflow.workflows import reference, train

pytestmark = pytest.mark.slow

BUCK = ["u", "Vo", "Vin"], "IL_avg"


@cache
def default_filter():
    return Estimator(train(sepic()[0], INPUTS, TARGET))


def buck(name):
    return Replay(shared(f"measured/cpeplat_buck/data_{name}.csv")).read()


def test_the_papers_method_on_the_reference_case():
    plain, projected = (
        judge(
            Estimator(
                train(reference.capture(2.0, 1), INPUTS, TARGET, average=50e-6, rate=5e3, method="paper", pca=pca)
            )(sepic()[1])
        )
        for pca in (None, 13)
    )
    assert plain.rrse <= 12
    assert min(plain.coverage, projected.coverage) >= 99
    assert projected.rae - plain.rae < 2


@pytest.mark.parametrize("case", [("DS3", True, False), ("DS1", False, False), ("DS4", True, True)])
def test_the_default_beats_ridge_and_the_network_with_calibrated_bounds(case):
    training, test = sepic(*case)
    scores = judge(Estimator(train(training, INPUTS, TARGET))(test))
    assert scores.rrse < min(peer_rrse(kind, [training], test) for kind in ("ridge", "adam"))
    assert scores.coverage >= 99
    assert scores.trusted >= 97
    assert case[2] or scores.half_width <= 0.15


@pytest.mark.parametrize("drive", [*({"load": load} for load in (11, 18, 20, 21, 25, 44)), {"v_in": 16}, {"v_in": 21}])
def test_what_is_trusted_at_an_unseen_load_or_supply_is_inside_its_bounds(drive):
    assert honest(judge(default_filter()(prepared(reference.capture(0.5, 5, **drive)))))


@pytest.mark.parametrize("held", BUCK_RUNS)
def test_the_measured_buck_leaving_one_run_out(held):
    training, test = [buck(name) for name in BUCK_RUNS if name != held], buck(held)
    scores = judge(Estimator(train(training, *BUCK))(test), "IL_avg")
    assert scores.rrse <= 1.1 * min(peer_rrse(kind, training, test, *BUCK) for kind in ("ridge", "adam"))
    assert scores.trusted > 90
    assert honest(scores)


@pytest.mark.parametrize("pair", list(combinations(BUCK_RUNS, 2)))
def test_the_measured_buck_from_two_runs(pair):
    estimator = Estimator(train([buck(name) for name in pair], *BUCK))
    for scores in (judge(estimator(buck(name)), "IL_avg") for name in BUCK_RUNS if name not in pair):
        assert honest(scores)
        assert scores.rrse < 25 or scores.trusted < 10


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
    case = SETS[name]
    estimator = Estimator(case.model())
    scores = case.scores(*map(estimator, case.records(case.tests).values()))
    assert scores.rrse < most
    assert scores.trusted_coverage >= 95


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
