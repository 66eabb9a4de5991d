import numpy as np
import pytest
from scipy.signal import lfilter

import streamflow as sf
from rigs.support import block, collect
from streamflow.operators import Map
from streamflow.sources import Replay

X = np.random.default_rng(0).normal(size=200)


class Leak(sf.SampleOperator):
    reads, writes = ("x", "past"), (sf.Channel("y"),)

    def step(self, u, y):
        y[:, 0] = u[:, 0] + 0.9 * u[:, 1]


def leaky(data, operator, delay, size=None, initial=0.0):
    def build(graph):
        past = sf.Feedback("past", delay=delay, initial=initial)
        return (graph.source(Replay(data, block_size=size)) | past | operator).feed(past, "y")

    return collect(build)


@pytest.mark.parametrize("size", [1, 7, None])
@pytest.mark.parametrize("delay", [1, 3])
@pytest.mark.parametrize("make", [Leak, lambda: Map(y=lambda b: b["x"] + 0.9 * b["past"])])
def test_a_loop_is_a_recursive_filter(make, delay, size):
    np.testing.assert_allclose(
        leaky(block(x=X), make(), delay, size)["y"], lfilter([1], [1, *[0] * (delay - 1), -0.9], X)
    )


def test_the_initial_value_holds_at_the_start_and_after_a_gap():
    run = leaky({"time": np.r_[0:10, 20:30], "x": np.zeros(20)}, Leak(), 2, initial=5)
    assert np.flatnonzero(run["past"] == 5).tolist() == [0, 1, 10, 11]


def test_two_loops_can_share_operators():
    def build(graph):
        one, two = sf.Feedback("one", delay=1, initial=1), sf.Feedback("two", delay=2, initial=0)
        stream = graph.source(Replay(block(x=np.zeros(8)))) | one | two | Map(y=lambda b: b["one"] + b["two"])
        return stream.feed(one, "y").feed(two, "y")

    assert collect(build)["y"].tolist() == [1, 1, 2, 3, 5, 8, 13, 21]


def test_a_cycle_with_no_delay_is_refused():
    with pytest.raises(sf.StreamflowError, match="no delay"):
        sf.Feedback("past", delay=0, initial=0)


def test_a_loop_that_is_never_closed_is_refused():
    graph = sf.Graph()
    graph.source(Replay(block(x=X))) | sf.Feedback("past", delay=1, initial=0) | Leak()
    with pytest.raises(sf.StreamflowError, match="never fed"):
        graph.run()
