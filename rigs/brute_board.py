"""A regulated synchronous buck and boost that are integrated by brute force, with none of the product's code.

The switch node is a state of its own here, and the body diodes bend. The voltages are an ADC's samples.
"""

from dataclasses import astuple, dataclass, replace
from functools import cache

import numba
import numpy as np
import pandas as pd

from rigs.fitting import INPUTS, held
from streamflow.circuits import Buck, SyncBoost
from streamflow.workflows import train

STEPS, DEAD_STEPS = 16, 60


@numba.njit(cache=True)
def _integrate(parts, supply, reference, current, conductance, duty):
    """Each period's duty, its sample of v_out, and its means of v_out, i_l, i_in and i_out. The load draws
    current + conductance*v_out. With no reference, the duty stays as it starts."""
    boost, frequency, _, _, _, L, C, R, RC, dead, C_node, I_sat, phase, kp, ki, kd = parts
    period, vc, trim, before, rows = (
        1 / frequency,
        reference[0] or supply[0] * duty,
        duty,
        0.0,
        np.zeros((len(supply), 6)),
    )
    vc = supply[0] / (1 - duty) if boost and not reference[0] else vc
    i, node = (current[0] + conductance[0] * vc) / (1 - boost * duty), 0.0
    for k in range(len(supply)):
        if k and reference[k]:
            error = reference[k] - rows[k - 1, 1]
            trim += ki * error
            duty, before = min(max(trim + kp * error + kd * (error - before), 0.03), 0.9), error
        rows[k, 0], now, tap = duty, 0.0, (phase or duty / 2) * period
        for part, span in enumerate((dead, duty * period - dead, dead, (1 - duty) * period - dead)):
            steps = STEPS if part % 2 else DEAD_STEPS
            for _ in range(steps if span else 0):
                h, middle, vm, reached = span / steps, i, vc, node
                for share in (0.5, 1.0):
                    rail = vm if boost else supply[k]
                    if part % 2:
                        upper = (part == 1) != boost
                    else:
                        drop = 0.6 + 0.04 * np.log1p(abs(middle))
                        free = node + (2 * boost - 1) * middle * h / C_node
                        reached = min(max(free, -drop), rail + drop)
                        upper = free > reached
                    fed = middle * upper if boost else middle
                    v = (vm + RC * (fed - current[k])) / (1 + RC * conductance[k])
                    at_node = upper * (v if boost else supply[k]) if part % 2 else (node + reached) / 2
                    across = (supply[k] - at_node if boost else at_node - v) - R * middle
                    di, dv = (
                        across * (1 + 3 / 7 * (middle / I_sat) ** 2) / L,
                        (fed - current[k] - conductance[k] * v) / C,
                    )
                    mean, middle, vm = middle, i + share * h * di, vc + share * h * dv
                if now <= tap < now + h:
                    rows[k, 1] = v + (dv + RC * di * (not boost or upper)) * (tap - now - h / 2)
                for column, x in enumerate((v, mean, mean * (boost or upper), current[k] + conductance[k] * v)):
                    rows[k, 2 + column] += x * h / period
                i, vc, node, now = middle, vm, at_node if part % 2 else reached, now + h
    return rows


@dataclass(frozen=True)
class Board:
    boost: bool
    frequency: float
    v_in: float
    v_out: float
    rated: float
    """The load's current."""
    L: float
    C: float
    R: float
    RC: float
    dead_time: float
    C_node: float
    I_sat: float
    phase: float
    """Of the ADC's sample, or 0 for the middle of the on-time."""
    kp: float
    ki: float
    kd: float

    @property
    def drawing(self):
        values = dict(frequency=self.frequency, v_in=self.v_in, load=5.0, L=1.15 * self.L, C=0.85 * self.C)
        return (SyncBoost if self.boost else Buck)(**values, RL=0.02, RC=0.015, pwm="trailing")

    @property
    def exact(self):
        names = ("L", "C", "RC", "dead_time", "C_node", "I_sat")
        return self.drawing.with_values(**{name: getattr(self, name) for name in names}, RL=self.R)

    def _rows(self, supply, reference, current, conductance, duty):
        drives = [np.array(x, float) for x in np.broadcast_arrays(supply, reference, current, conductance)]
        return _integrate(tuple(map(float, astuple(self))), *drives, float(duty))

    def run(self, load, supply=1.0, reference=1.0, battery=0.0, seed=0):
        """`load`, `supply` and `reference` are shares of the rated ones. A `battery` of that conductance lies at the
        rated voltage. The first 500 periods are left out."""
        supply, size = self.v_in * supply + 0 * load, len(load)
        duty = 1 - supply[0] / self.v_out if self.boost else self.v_out / supply[0]
        rows = self._rows(supply, self.v_out * reference, self.rated * load - battery * self.v_out, battery, duty)
        noise = np.random.default_rng(seed).normal(size=(5, size))
        table = {"time": np.arange(1, size + 1) / self.frequency, "duty": rows[:, 0]}
        for name, x, n in zip(("v_out", "v_in"), (rows[:, 1], supply), noise, strict=False):
            step = 1.3 * getattr(self, name) / 4096
            table[name] = step * np.round(x / step + 0.7 * n)
        table |= {name: rows[:, 3 + k] + 0.01 * noise[2 + k] for k, name in enumerate(("i_l", "i_in", "i_out"))}
        return pd.DataFrame(table)[500:].reset_index(drop=True)

    def point(self, duty, current=0.0, supply=1.0, conductance=0.0):
        """The steady state in open loop, as meters read it."""
        rows = self._rows(np.full(4000, self.v_in * supply), 0.0, current, conductance, duty)
        read = dict(zip(("v_out", "i_l", "i_in", "i_out"), rows[-400:, 2:].mean(axis=0), strict=True))
        return {"duty": duty, "v_in": self.v_in * supply, **read}

    def sweep(self, loads, supplies=(0.9, 1.1)):
        """An efficiency sweep, at about the rated voltage."""
        ratios = [(self.v_out / self.v_in / s, s) for s in supplies]
        points = [(1 - 1 / r if self.boost else r, x * self.rated, s) for r, s in ratios for x in loads]
        return pd.DataFrame([self.point(round(duty, 3), *rest) for duty, *rest in points]).round(3)

    def steps(self, seed, low=0.15, high=1.0, size=3500):
        return held(np.random.default_rng(seed), low, high, size, 250, 450)

    def bench(self):
        """In closed loop, while the load, the supply and the reference step."""
        k = np.arange(3500)
        supply, reference = (
            np.interp(k, [1200, 1300, 2400, 2500], [1, 1.07, 1.07, 0.94]),
            1 + 0.03 * np.sign(np.sin(k / 290)),
        )
        return self.run(
            np.array([0.5, 0.5, 1, 0.2, 0.7, 0.15, 0.9, 0.35, 0.6, 0.25])[k // 350], supply, reference, seed=1
        )

    def changed(self, **values):
        return replace(self, **values)


BOARDS = {
    "buck": Board(False, 200e3, 36, 9, 12, 12e-6, 390e-6, 0.018, 0.012, 50e-9, 1.5e-9, 16, 0, 0.03, 1.5e-3, 0.8),
    "boost": Board(True, 125e3, 15, 36, 3.5, 33e-6, 270e-6, 0.035, 0.02, 70e-9, 1.2e-9, 12, 0, 0.01, 2e-4, 0.4),
}


@cache
def model(name):
    board = BOARDS[name]
    return train(board.bench()[["time", *INPUTS, "i_l"]], INPUTS, "i_l", circuit=board.drawing)
