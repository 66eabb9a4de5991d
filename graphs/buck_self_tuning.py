"""A buck converter that identifies itself and tunes its own PID, then meets load steps from 50 ms on.

A fixed PID starts it. A PRBS on the duty feeds the full Kalman filter for 10 ms and the M-Max filter for 15 ms. Each
load step is found from the prediction error and starts that again.
Run with `streamflow run graphs/buck_self_tuning.py`.
"""

import numpy as np
from numpy.typing import ArrayLike

import streamflow as sf
from streamflow.circuits import Buck, Sensor
from streamflow.operators import Arx, Dither, Plant, Schedule, SelfTuningPid
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Prbs, Signals, Steps

BUCK, V_REF = Buck(), 3.3
ADC = Sensor(bits=12, span=(0, 6))  # 3 V behind a divider of one half
# The paper's fixed PID, with the divider's gain folded in.
Q, P = (0.5 * 4.672, 0.5 * -7.539, 0.5 * 3.184), (0.626, 0.374)
TAPS = (2, 3, 5)  # this PRBS moves the output by 2.3 %; x^9 + x^5 + 1 moves it by just over 2.5 %
LOADS = Steps(5, {0.05: 1, 0.10: 5, 0.15: 2.5, 0.20: 5})


def self_tune(graph: sf.Graph, *, schedule: Schedule | None = None, phase: int = 0) -> sf.Stream:
    scenario = Signals(
        rate=BUCK.frequency,
        seconds=0.25,
        v_ref=V_REF,
        load=LOADS,
        prbs=Prbs(0, 0.025, 1 / BUCK.frequency, phase=phase, taps=TAPS),
        units={"v_ref": "V", "load": "ohm"},
    )
    steady = V_REF * (1 + BUCK.RL / BUCK.load) / BUCK.v_in
    duty = sf.Feedback("duty", delay=1, initial=steady)
    loop = (
        graph.source(scenario)
        | duty
        | Plant(BUCK, load="load", initial=[V_REF / BUCK.load, V_REF], sensors={"v_out": ADC})
        | Arx("v_out", "duty", delay=0, update=schedule or Schedule(), prefilter=4, detect=8)
        | SelfTuningPid(Q, P, initial=steady)
        | Dither("prbs", when="excite")
    )
    return loop.feed(duty, "dithered")


def settled_only(block: sf.Block) -> dict[str, ArrayLike]:
    """The first few estimates after a restart are wild, and would set the plot's scale."""
    return {name: np.where(block["settled"], block[name], np.nan) for name in ("a1", "a2", "b1", "b2", "damping")}


graph = sf.Graph()
converter = self_tune(graph).to(Parquet("buck_self_tuning.parquet"))
panels: list[str | list[str]] = ["load", "v_out", "duty", "a1", "a2", ["b1", "b2"], "damping", "excite"]
(converter | settled_only).to(
    Plot("buck_self_tuning.png", panels, "A buck identifies itself anew after each load step")
)

if __name__ == "__main__":
    print(graph.run())
