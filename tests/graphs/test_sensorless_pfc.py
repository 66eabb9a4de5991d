"""The PFC targets: 8 s runs with the noisy ADC, of which the last 2 s are measured."""

import numpy as np
import pytest

from streamflow.circuits import BoostPfc, Sensor
from streamflow.operators import PowerQuality
from streamflow.sources import Replay, Signals, Steps
from tests.support import collect, example, rms


def operate(seed=0, load=100, seconds=8, circuit=None, **control):
    plant = BoostPfc(phase=1.0 + 1.7 * seed % 5, **(circuit or {}))
    scenario = Signals(rate=25e3, seconds=seconds, load=load)
    return collect(lambda graph: example("sensorless_pfc")["correct"](graph, plant, scenario, seed=seed, **control))


def measure(run, frequency=60, windows=10):
    """Power factor, THD and class D margin, computed here and not by the operator."""
    end = run[-5000 * windows :]
    power = np.mean(end["v_line"] * end["i_line"])
    spectra = np.abs(np.fft.rfft(end["i_line"].reshape(windows, 5000)))[:, frequency // 5 * np.arange(1, 41)]
    harmonics = np.sqrt(np.mean(spectra**2, axis=0)) * np.sqrt(2) / 5000
    margin = (PowerQuality.class_d_limits(power) / harmonics).min()
    return (
        power / (rms(end["v_line"]) * rms(end["i_line_rms"])),
        100 * np.linalg.norm(harmonics[1:]) / harmonics[0],
        margin,
    )


EUROPE = {
    "circuit": {"v_in": 230.0, "line_frequency": 50.0},
    **{"load": 443, "v_ref": 400, "cutoff": 440, "ramp": 200, "rated_current": 2.85},
    "adc": Sensor(5.0, 12, (0, 500)),
}
CASES = {
    "B": ({"method": "paper"}, 0.97, 19, 1),
    "C": ({"method": "paper", "phi_ref": 0.12}, 0.99, 6, 3),
    "D": ({}, 0.995, 3, 6),
    "D, third": ({"feed_forward": "v_rect", "circuit": {"harmonic": (3, 0.03)}}, 0.99, 5, 4),
    "D, fifth": ({"feed_forward": "v_rect", "circuit": {"harmonic": (5, 0.03)}}, 0.99, 5, 4),
    "D, 230 V": (EUROPE, 0.96, 10, 4),
}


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
