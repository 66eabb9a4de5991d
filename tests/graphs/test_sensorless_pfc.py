"""The PFC targets: 8 s runs with the noisy ADC, of which the last 2 s are measured."""

import numpy as np
import pytest

from rigs.pfc import CASES, EUROPE, measure, operate
from rigs.support import example, rms
from streamflow.sources import Replay, Steps


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("case", CASES)
def test_targets(case, seed):
    settings, least_factor, most_thd, least_margin = CASES[case]
    run = operate(seed, **settings)
    factor, thd, margin = measure(run, 50 if settings is EUROPE else 60)
    print(f"{case}: power factor {factor:.4f}, THD {thd:.1f} %, margin {margin:.1f}")
    assert factor >= least_factor
    assert thd <= most_thd
    assert margin >= least_margin
    assert run["v_bus"][-50_000:].mean() == pytest.approx(settings.get("v_ref", 190), abs=0.5)


@pytest.mark.parametrize("load", [760, 1900])
def test_light_load_stays_regulated_and_sinusoidal(load):
    run = operate(load=load, seconds=6)
    assert run["v_bus"][-50_000:].mean() == pytest.approx(190, abs=0.5)
    assert measure(run)[1] < 10


def test_diode_drops_cost_little():
    factor, thd, _ = measure(operate(seconds=5, circuit={"bridge_drop": 1.6, "diode_drop": 1.0}))
    assert factor > 0.99
    assert 3 < thd < 9


@pytest.mark.parametrize("method", ["compensated", "paper"])
def test_the_cutoff_holds_the_bus_when_the_load_falls_away(method):
    assert operate(seconds=2.5, load=Steps(30, {1.5: 1e4}), method=method)["v_bus"].max() < 225


def test_the_graph_starts_softly_and_reaches_its_targets(tmp_path):
    example("sensorless_pfc")["graph"].run()
    run = Replay("sensorless_pfc.parquet").read()
    factor, thd, _ = measure(run, windows=5)
    assert factor >= 0.995
    assert thd <= 3
    assert run["v_bus"].max() < 200
    assert np.abs(run["i_line"][run.time > 0.1]).max() < 9
    end = run[-25_000:]
    assert rms(end["i_line_est"] - end["i_line"]) < 0.15 * rms(end["i_line"])
    assert rms(end["i_line_est"]) == pytest.approx(rms(end["i_line"]), rel=0.05)
    for name in ("sensorless_pfc.png", "sensorless_pfc_spectrum.png"):
        assert (tmp_path / name).stat().st_size > 10_000
