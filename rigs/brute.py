"""A buck and a boost that are integrated by brute force, with none of the product's code.

They have what its circuits lack: an exponential diode, an inductor that softens, and a switch that opens late.
"""

from dataclasses import astuple, dataclass, replace
from functools import cache

import numba
import numpy as np

from rigs.fitting import DRAWINGS, INPUTS, held
from rigs.support import block
from streamflow.workflows import train

STEPS = 24


@numba.njit(cache=True)
def _rates(parts, on, i, vc, supply, conductance):
    """di/dt, dvc/dt and the output voltage."""
    boost, _, L, C, RL, RC, R_on, softening, _ = parts
    fed = 0.0 if boost and on else max(i, 0.0)
    v = (vc + RC * fed) / (1 + RC * conductance)
    diode = 0.028 * np.log1p(max(i, 0.0) / 1e-7) + 0.025 * i
    across = (supply - R_on * i - (0.0 if boost else v) if on else boost * supply - diode - v) - RL * i
    return across * (1 + (i / softening) ** 2) / L, (fed - v * conductance) / C, v


@numba.njit(cache=True)
def _integrate(parts, duty, supply, conductance, reference, vc):
    """Each period's duty and its means of v_out and i_l, by the midpoint rule."""
    period, late, i, trim, rows = 1 / parts[1], parts[8], 0.0, 0.0, np.zeros((len(duty), 3))
    for k in range(len(duty)):
        if k and reference:
            trim += 25 * period * (1 - rows[k - 1, 1] / reference)
        rows[k, 0] = min(max(duty[k] + trim, 0.0), 0.95)
        on_time = rows[k, 0] * period + late * (rows[k, 0] > 0)
        for on, span in ((True, on_time), (False, period - on_time)):
            for _ in range(STEPS):
                left = span / STEPS
                while left > 0:
                    di, dv, v = _rates(parts, on, i, vc, supply[k], conductance[k])
                    di = 0.0 if i <= 0 and di < 0 else di
                    h = -i / di if i + di * left < 0 else left
                    middle = i + di * h / 2
                    slope, dv, v = _rates(parts, on, middle, vc + dv * h / 2, supply[k], conductance[k])
                    i, vc = (max(i + slope * h, 0.0) if di and h == left else 0.0), vc + dv * h
                    rows[k, 1] += v * h / period
                    rows[k, 2] += middle * h / period
                    left -= h
    return rows


@dataclass(frozen=True)
class Stage:
    boost: bool
    frequency: float
    L: float
    C: float
    RL: float
    RC: float
    R_on: float
    softening: float
    """The current at which L has halved."""
    late: float

    @property
    def drawing(self):
        return DRAWINGS["boost" if self.boost else "buck"]

    def run(self, duty, supply=1.0, load=1.0, reference=0.0, seed=0):
        """From rest. `supply` and `load`, a conductance, are shares of the drawing's. With a `reference`, an integrator
        trims the duty until the output is that."""
        duty, supply, load = (np.array(x, float) for x in np.broadcast_arrays(duty, supply, load))
        supply, load = supply * self.drawing.v_in, load / self.drawing.load
        parts, charged = tuple(map(float, astuple(self))), self.boost * (supply[0] - 0.4)
        duty, v_out, i_l = _integrate(parts, duty, supply, load, float(reference), float(charged)).T
        noise = np.random.default_rng(seed).normal(size=(3, len(duty))) * [[0.01], [0.01], [0.005]]
        columns = dict(duty=duty, v_in=supply + noise[0], v_out=v_out + noise[1], i_l=i_l + noise[2])
        return block(self.frequency, 1, **columns)

    def changed(self, **factors):
        return replace(self, **{name: getattr(self, name) * factor for name, factor in factors.items()})

    def bench(self, size=4000):
        """Steps of the duty, at the drawing's load and supply."""
        return self.run(held(np.random.default_rng(1), 0.3, 0.62, size, 100, 300), seed=1)


STAGES = {
    "buck": Stage(False, 50e3, 88e-6, 262e-6, 0.11, 0.06, 0.06, 90.0, 40e-9),
    "boost": Stage(True, 40e3, 255e-6, 186e-6, 0.14, 0.04, 0.05, 60.0, 40e-9),
}


@cache
def model(name):
    return train(STAGES[name].bench(), INPUTS, "i_l", circuit=STAGES[name].drawing)
