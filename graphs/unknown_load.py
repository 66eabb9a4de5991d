"""Learn a buck's inductor current at one load, then follow it in service through loads that it has never seen.

Run with `streamflow run graphs/unknown_load.py`. For your own converter, put Replay("your capture") in place of the
two simulations, and your drawing's values in DRAWING. This lossy stage is learned in open loop. Record an efficient
one in closed loop, while its load steps, as in docs/tutorial.md.
"""

import streamflow as sf
from streamflow.circuits import DiodeBuck, Sensor
from streamflow.operators import Estimator, Pid, Plant, Rename, Select
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Aprbs, Signals, Steps
from streamflow.workflows import train

DRAWING = DiodeBuck(v_in=24, load=8, frequency=50e3, L=68e-6, C=220e-6)
AS_BUILT = DRAWING.with_values(L=58e-6, C=255e-6, RL=0.12, RC=0.05, R_on=0.04, diode_drop=0.5)
UNITS = {"v_in": "V", "load": "ohm"}


def converter(seed: int) -> Plant:
    """Its sensors `v` and `i` give the means over each period."""
    probes, sensors = {"v": "mean(v_out)", "i": "mean(i_l)"}, {"v": Sensor(0.01), "i": Sensor(0.005)}
    return Plant(AS_BUILT, v_in="v_in", load="load", probes=probes, sensors=sensors, seed=seed)


def recorded(*more: str) -> sf.Operator:
    return Select("duty", "v_in", "v", "i", *more) | Rename(v="v_out", i="i_l")


bench = Signals(rate=50e3, seconds=0.12, duty=Aprbs(0.25, 0.7, (2e-3, 6e-3)), v_in=24, load=8, units=UNITS).read()
model = train((converter(seed=1) | recorded())(bench), ["duty", "v_out", "v_in"], "i_l", circuit=DRAWING)
print(model.report)

load = Steps(8, {0.06: 4, 0.09: 16, 0.13: 30, 0.17: 5.5})  # at 16 and 30 ohm, conduction is discontinuous
service = Signals(rate=50e3, seconds=0.2, v_ref=12, v_in=Steps(24, {0.11: 27, 0.185: 21}), load=load, units=UNITS)
graph, duty = sf.Graph(), sf.Feedback("duty", delay=1, initial=0.0)
loop = graph.source(service) | duty | converter(seed=2) | Pid((0.1206, -0.22, 0.1), measured="v", limits=(0, 0.9))
estimates = loop.feed(duty, "command") | recorded("load") | (lambda b: b[b.time >= 0.04]) | Estimator(model)
estimates.to(
    Parquet("unknown_load.parquet"),
    Plot(
        "unknown_load.png",
        ["duty", "v_in", "v_out", "load", "i_l"],
        "A buck's current and load, learned at 8 ohm alone",
    ),
)

if __name__ == "__main__":
    print(graph.run())
