"""closed loops of plant, estimator and controller, as the files in graphs/ declare them"""

from collections.abc import Callable
from functools import partial

import numpy as np

import streamflow as sf
from benchmarks.measure import best_times, faster, show, the_time
from rigs.support import example
from streamflow.circuits import BoostPfc
from streamflow.sinks import Collect
from streamflow.sources import Replay, Signals

Build = Callable[[sf.Graph], sf.Stream]
STEPS = 100_000


def graphs(build: Build) -> tuple[sf.Graph, sf.Graph]:
    """The loop over its scenario, repeated; and its operators run open on one block with the duty that it gave."""

    def parts() -> tuple[sf.Source, sf.Feedback, list[sf.Operator], str]:
        build(graph := sf.Graph())
        source, feedback, *operators = (vertex.node for vertex in graph._vertices)
        return source, feedback, operators, graph._vertices[1].fed_by[1]

    source, feedback, operators, command = parts()
    once = source.read()
    repeated = {name: np.resize(values, STEPS) for name, values in once.columns.items()}
    scenario = sf.Block(np.arange(STEPS) / once.schema.rate, repeated, once.schema)
    closed, kept = sf.Graph(), Collect()
    stream = closed.source(Replay(scenario)) | feedback
    for operator in operators:
        stream |= operator
    stream.feed(feedback, command).to(kept)
    closed.run()

    opened, again = sf.Graph(), Collect()
    stream = opened.source(Replay(scenario.add(duty=kept.block["duty"]), block_size=STEPS))
    for operator in parts()[2]:
        stream |= operator
    stream.to(again)
    opened.run()
    np.testing.assert_array_equal(again.block[command], kept.block[command])
    return closed, opened


def compare(name: str, build: Build) -> float:
    closed, opened = graphs(build)
    looped, open_ = best_times(closed.run, opened.run)
    show(f"{name}: a step", 1e6 * looped / STEPS, "us")
    the_time("  against the same operators run open on one block", looped, open_, at_most=2.5)
    return looped / STEPS


def main() -> None:
    regulate, correct = example("sepic_lqi")["regulate"], example("sensorless_pfc")["correct"]
    compare("switched SEPIC (ten periods a step), EKF, LQI", regulate)
    compare("averaged SEPIC, EKF, LQI", partial(regulate, averaged=True))
    compare("switched buck, ARX, self-tuning PID, PRBS", example("buck_self_tuning")["self_tune"])
    scenario = Signals(rate=25e3, seconds=1, load=100)
    step = compare("switched PFC, two EKFs, controller", lambda graph: correct(graph, BoostPfc(), scenario))
    faster("  against real time at 25 kHz", step, 1 / 25e3, at_least=15)
