"""The sensorless PFC stage under each controller, and its power quality."""

import numpy as np

from rigs.support import collect, example, rms
from streamflow.circuits import BoostPfc, Sensor
from streamflow.operators import PowerQuality
from streamflow.sources import Signals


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
    "paper": ({"method": "paper"}, 0.97, 19, 1),
    "paper, trimmed": ({"method": "paper", "phi_ref": 0.12}, 0.99, 6, 3),
    "compensated": ({}, 0.995, 3, 6),
    "compensated, third": ({"feed_forward": "v_rect", "circuit": {"harmonic": (3, 0.03)}}, 0.99, 5, 4),
    "compensated, fifth": ({"feed_forward": "v_rect", "circuit": {"harmonic": (5, 0.03)}}, 0.99, 5, 4),
    "compensated, 230 V": (EUROPE, 0.96, 10, 4),
}
