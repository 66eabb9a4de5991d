"""closed loops of plant, estimator and controller, as the files in graphs/ declare them"""

from collections.abc import Callable
from time import perf_counter

import streamflow as sf
from benchmarks.measure import show
from streamflow.circuits import BoostPfc
from streamflow.sources import Signals
from tests.support import example


def microseconds_a_step(build: Callable[[sf.Graph], sf.Stream]) -> float:
    graph, times = sf.Graph(), []
    build(graph).to(lambda block: None)
    for _ in range(4):
        began = perf_counter()
        steps = graph.run().samples
        times.append(1e6 * (perf_counter() - began) / steps)
    return min(times)


def main() -> None:
    regulate, correct = example("sepic_lqi")["regulate"], example("sensorless_pfc")["correct"]
    show("switched SEPIC (ten periods a step), EKF, LQI", microseconds_a_step(regulate), "us", most=25)
    show("averaged SEPIC, EKF, LQI", microseconds_a_step(lambda graph: regulate(graph, averaged=True)), "us", most=25)
    show(
        "switched buck, ARX, self-tuning PID, PRBS",
        microseconds_a_step(example("buck_self_tuning")["self_tune"]),
        "us",
        most=25,
    )
    step = microseconds_a_step(lambda graph: correct(graph, BoostPfc(), Signals(rate=25e3, seconds=2, load=100)))
    show("switched PFC, two EKFs, controller", step, "us", most=25)
    show("that 25 kHz loop against real time", 40 / step, "x", least=1)
