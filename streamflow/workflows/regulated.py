"""The demo's converter: a regulated synchronous buck, 36 V to 12 V, that is not quite as drawn."""

import numpy as np

from streamflow.circuits import Buck, Sensor
from streamflow.engine import Feedback, Graph, Stream
from streamflow.operators import Pid, Plant, Rename, Select
from streamflow.sources import Signals, Steps

RATED = 10.0  # A
DRAWING = Buck(v_in=36, frequency=100e3, L=33e-6, C=330e-6)
AS_BUILT = DRAWING.with_values(L=36e-6, C=290e-6, RL=0.032, RC=0.015, dead_time=60e-9, C_node=1.5e-9, I_sat=16)


def _regulated(graph: Graph, load: Steps, supply: Steps, v_ref: Steps | float, seed: int) -> Stream:
    """A row a period: the controller's duty, an ADC sample of each voltage, and the mean of a current probe."""
    noise, units = np.random.default_rng(seed).normal, {"v_in": "V", "load": "ohm"}
    drive = {"load": load, "supply": supply, "v_ref": v_ref, "v_in": lambda t: supply(t) + noise(0, 0.012, len(t))}
    signals = Signals(rate=DRAWING.frequency, seconds=0.045, speed=None, units=units, **drive)
    sensors = {"v_out": Sensor(0.004, bits=12, span=(0, 16)), "i": Sensor(0.01)}
    plant = Plant(AS_BUILT, v_in="supply", load="load", probes={"i": "mean(i_l)"}, sensors=sensors, seed=seed)
    duty = Feedback("duty", delay=1, initial=0.0)
    loop = graph.source(signals) | duty | plant | Pid((0.563, -1.06, 0.5), limits=(0.05, 0.6))
    logged = loop.feed(duty, "command") | Select("duty", "v_in", "v_out", "load", "i") | Rename(i="i_l")
    return logged | (lambda b: b[b.time >= 0.005])  # after the start-up


def on_the_bench(graph: Graph) -> Stream:
    """The load steps from 10 to 100 % of the rating and is not recorded. The supply and the reference step too."""
    load = Steps(2.4, {0.009: 1.2, 0.014: 4, 0.018: 1.5, 0.023: 12, 0.027: 2, 0.032: 6, 0.036: 1.3, 0.041: 3})
    supply, v_ref = Steps(36, {0.011: 39, 0.025: 33, 0.038: 36}), Steps(12, {0.016: 12.3, 0.029: 11.8, 0.043: 12})
    return _regulated(graph, load, supply, v_ref, seed=1) | Select("duty", "v_in", "v_out", "i_l")


def in_service(graph: Graph) -> Stream:
    load = Steps(3.4, {0.011: 1.4, 0.019: 8, 0.026: 2.2, 0.033: 1.25, 0.039: 4.8})
    return _regulated(graph, load, Steps(36, {0.015: 34, 0.03: 37.5}), 12, seed=2)
