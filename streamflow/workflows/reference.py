"""The direct-filter paper's converter and data sets, and a model of it for the EKF and the particle filter."""

from functools import lru_cache

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits import Equations, Sensor, Sepic
from streamflow.sources import Aprbs, Simulate
from streamflow.sources.waveforms import Waveform

INPUTS, TARGET = ["duty", "v_out", "v_in"], "i_l1"
AVERAGE, RATE = 50e-6, 5e3
VOLTAGE_NOISE, CURRENT_NOISE = 0.05, 0.01
# The least and most time for which the duty is held, in seconds: in training, and in the tests.
DWELLS = {
    "DS1": ((5e-3, 5e-3), (10e-3, 10e-3)),
    "DS2": ((10e-3, 10e-3), (20e-3, 20e-3)),
    "DS3": ((5e-3, 10e-3), (10e-3, 20e-3)),
    "DS4": ((5e-3, 10e-3), (10e-3, 30e-3)),
}


def capture(
    seconds: float, seed: int, dwell: tuple[float, float] = DWELLS["DS3"][0], noisy: bool = True, **drives: Waveform
) -> Simulate:
    """The SEPIC at 1 MSa/s under a random duty from 0.1 to 0.6. Two seconds of it train the reference case."""
    sensors = {"v_in": Sensor(VOLTAGE_NOISE), "v_out": Sensor(VOLTAGE_NOISE), TARGET: Sensor(CURRENT_NOISE)}
    duty = Aprbs(0.1, 0.6, dwell, seed)
    return Simulate(Sepic(), seconds=seconds, duty=duty, sensors=sensors if noisy else None, seed=seed, **drives)  # type: ignore[arg-type]


@lru_cache
def sepic_equations() -> Equations:
    """The averaged SEPIC with discontinuous conduction, which the study meets below a duty of 0.28.

    The diode conducts for the share d2 of a period that makes the triangle of i1 + i2 have its mean. That mean
    settles within a period, so it takes an implicit Euler step; the slow states take semi-implicit ones.
    """
    c, steps = Sepic(), 8
    L1, L2, C1, C2, R1, R2, load, period = c.L1, c.L2, c.C1, c.C2, c.R1, c.R2, c.load, 1 / c.frequency
    h = 1 / (RATE * steps)

    def advance(x: Array, u: Array) -> tuple[float, float, float, float]:
        i1, i2, v1, v2, d, e = x[0], x[1], x[2], x[3], u[0], u[1]
        for _ in range(steps):
            on, off = (e - R1 * i1) / L1, (e - R1 * i1 - v1 - v2) / L1
            rise, fall = on + (v1 - R2 * i2) / L2, off - (v2 + R2 * i2) / L2
            half_peak = max(rise * d * period / 2, 1e-9)
            d2 = (i1 + i2 + h * d * rise - d * half_peak) / max(half_peak - h * fall, 1e-9)
            d2 = min(max(d2, 0.0), 1 - d)
            total = max(i1 + i2 + h * (d * rise + d2 * fall), 0.0)
            i1 += h * (d * on + d2 * off + (1 - d - d2) * (e - v1 - R1 * i1 + R2 * i2) / (L1 + L2))
            i2, diode = total - i1, total * d2 / max(d + d2, 1e-9)
            v1 += h * (diode - i2) / C1
            v2 += h * (diode - v2 / load) / C2
        return i1, i2, v1, v2

    def measure(x: Array, u: Array) -> float:
        return x[3]

    return Equations(advance, measure, states=c.states, inputs=["duty", "v_in"], measured=["v_out"], rate=RATE)


def at_rest() -> Array:
    return np.array(Sepic().at_rest())
