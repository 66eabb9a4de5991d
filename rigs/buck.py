"""The self-tuning buck with its ADC, and its true coefficients."""

import numpy as np

import streamflow as sf
from rigs.support import collect, example
from streamflow.circuits import Buck
from streamflow.operators import Pid, Plant
from streamflow.sources import Prbs, Signals

NAMES = ("a1", "a2", "b1", "b2")
# The switched circuit's own coefficients, by load.
TRUE = {5: np.array([-1.9134, 0.9472, 0.2232, 0.1097]), 1: np.array([-1.8089, 0.8422, 0.2104, 0.0976])}
PHASES = range(0, 500, 25)
RATE, STEADY = 20e3, 3.3 * (1 + 0.081 / 5) / 10


def percent_off(run, truth):
    return 100 * np.abs(np.column_stack([run[name] for name in NAMES]) / truth - 1)


def settling_ms(error, band):
    outside = np.flatnonzero(error > band)
    return 1e3 * (outside[-1] + 1) / RATE if len(outside) else 0.0


def closed_loop(*operators, seconds, command, load=5, phase=0, buck=Buck(), delay=1):  # noqa: B008
    def build(graph):
        prbs = Prbs(0, 0.025, 1 / RATE, phase=phase, taps=example("buck_self_tuning")["TAPS"])
        signals = Signals(rate=RATE, seconds=seconds, v_ref=3.3, load=load, on=1, prbs=prbs)
        duty = sf.Feedback("duty", delay=delay, initial=STEADY)
        sensors = {"v_out": example("buck_self_tuning")["ADC"]}
        stream = graph.source(signals) | duty | Plant(buck, load="load", initial=[0.66, 3.3], sensors=sensors)
        for operator in operators:
            stream |= operator
        return stream.feed(duty, command)

    return collect(build)


def fixed_pid(kind=Pid):
    settings = example("buck_self_tuning")
    return kind(settings["Q"], settings["P"], initial=STEADY)
