from dataclasses import replace

import numpy as np
import pytest

from rigs.sepic import contest, errors
from rigs.support import collect, example
from streamflow.sources import Replay


def test_the_chirp_graph_writes_its_three_plants(tmp_path):
    example("sepic_ekf_chirp")["graph"].run()
    for name, ratio in {"sepic_ekf_chirp": 5, "sepic_ekf_chirp_averaged": 10, "sepic_ekf_chirp_perturbed": 10}.items():
        linear, extended = errors(Replay(f"{name}.parquet").read(), "i_l1")
        assert linear > ratio * extended
        assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("averaged", "ratio"), [(True, 10), (False, 5)])
def test_the_ekf_beats_the_linear_filter_on_both_currents(averaged, ratio, seed):
    run = contest(averaged=averaged, seed=seed)
    for current in ("i_l1", "i_l2"):
        linear, extended = errors(run, current)
        assert linear > ratio * extended


def test_the_ekf_stays_better_with_l_and_c_off_by_30_percent():
    nominal, ratios = example("sepic_ekf_chirp")["NOMINAL"], []
    for factors in np.random.default_rng(0).uniform(0.7, 1.3, (15, 4)):
        values = {name: f * getattr(nominal, name) for name, f in zip(("L1", "L2", "C1", "C2"), factors, strict=True)}
        ratios.append(np.divide(*errors(contest(replace(nominal, **values), averaged=True), "i_l1")))
    assert np.median(ratios) > 5


def test_the_linear_filters_error_grows_with_the_amplitude():
    small, large = (errors(contest(averaged=True, amplitude=a), "i_l1")[0] for a in (0.02, 0.1))
    assert large > 10 * small


def assert_regulates(run):
    for event in (0, 2, 4, 6):
        after = run[(run.time >= event + 0.05) & (run.time < event + 2)]
        error = after["v_out"] - after["v_ref"]
        assert np.abs(error / after["v_ref"]).max() < 0.02
        assert abs(error.mean()) < 0.02


def test_the_lqi_graph_regulates_through_its_three_steps(tmp_path):
    example("sepic_lqi")["graph"].run()
    run = Replay("sepic_lqi.parquet").read()
    assert_regulates(run)
    assert (run["v_in"][[0, -1]].tolist(), run["v_ref"][[0, -1]].tolist()) == ([12, 14], [15, 18])
    # As the figure's title says, the estimate lacks the supply current that feeds the load's step.
    unseen = 18**2 * (0.2 / 15) / 14
    assert (run["i_l1"] - run["i_l1_est"])[65_000:].mean() == pytest.approx(unseen, abs=0.05)
    assert (tmp_path / "sepic_lqi.png").stat().st_size > 10_000


@pytest.mark.parametrize("averaged", [True, False])
def test_lqi_regulates_with_the_supply_as_a_fifth_state(averaged):
    run = collect(lambda graph: example("sepic_lqi")["regulate"](graph, "estimated", averaged=averaged, seed=1))
    assert_regulates(run)
    assert run["v_in_est"][30_000:40_000].mean() == pytest.approx(14, abs=0.1)
