"""Operators whose samples are compiled calls, alone and in loops."""

import copy
import os
import pickle
import signal
import threading

import numba
import numpy as np
import pytest
from numba.core import event
from scipy.signal import lfilter

import streamflow as sf
from rigs.support import block
from streamflow.operators import Dither, Pid
from streamflow.sinks import Collect
from streamflow.sources import Replay, Signals
from streamflow.testing import check_operator

X = np.random.default_rng(0).normal(size=300)


class Leak(sf.CompiledOperator):
    reads, writes = ["x"], [sf.Channel("y"), sf.Channel("high", dtype=bool)]
    settings, initial_state, events = {"pole": 0.9}, {"total": 0.0, "highs": 0}, {"highs": "samples over 1"}

    @staticmethod
    def kernel(settings, state, u, y):
        if u.x > 100:
            raise ValueError("x is absurd")
        y.y = state.total = settings.pole * state.total + u.x
        y.high = y.y > 1
        state.highs += y.y > 1


class Subtract(sf.CompiledOperator):
    reads, writes = ["r", "past"], [sf.Channel("x")]
    input_fields = [("both", 2)]

    @staticmethod
    def kernel(settings, state, u, y):
        y.x = u.both[0] - 0.5 * u.both[1]


class SubtractInPython(sf.SampleOperator):
    reads, writes = Subtract.reads, Subtract.writes

    def step(self, u, y):
        y[:, 0] = u[:, 0] - 0.5 * u[:, 1]


class Overridden(Subtract):
    kernel = staticmethod(lambda settings, state, u, y: None)
    step = SubtractInPython.step


def looped(first, source, sink=None):
    graph, past, sink = sf.Graph(), sf.Feedback("past", delay=1, initial=0.0), sink or Collect()
    (graph.source(source) | past | first | Leak()).feed(past, "y").to(sink)
    return graph, sink


def test_a_users_kernel_is_its_equation_and_keeps_the_contract():
    run = (leak := Leak())(block(x=X))
    np.testing.assert_allclose(run["y"], expected := lfilter([1], [1, -0.9], X))
    assert run["high"].tolist() == (expected > 1).tolist()
    assert leak.counts == {"samples over 1": (expected > 1).sum()}
    check_operator(Leak, block(x=X))


@pytest.mark.parametrize(("first", "slow"), [(Subtract, False), (SubtractInPython, True), (Overridden, True)])
def test_a_loop_gives_the_same_with_python_in_it_and_the_report_names_that(first, slow):
    graph, sink = looped(first(), Replay(block(r=X), block_size=64))
    report = graph.run()
    np.testing.assert_allclose(sink.block["y"], expected := lfilter([1], [1, -0.4], X))
    nodes = {node.name: node for node in report.nodes}
    assert (nodes["Leak"].samples_in, nodes["Leak"].samples_out) == (300, 300)
    assert nodes["Leak"].counts == {"samples over 1": (expected > 1).sum()}
    assert nodes["Leak"].seconds > 0
    assert str(report).count("keeps its loop slow") == slow == (f"{first.__name__} keeps its loop slow" in str(report))


def test_an_error_in_a_loop_names_its_node():
    with pytest.raises(sf.RunError, match="Leak: ValueError: x is absurd"):
        looped(Subtract(), Replay(block(r=np.r_[X, 1e3])))[0].run()


def test_ctrl_c_ends_a_compiled_loop():
    once = threading.Lock()
    graph, _ = looped(
        Subtract(),
        Signals(rate=1e6, seconds=1e5, r=1),
        lambda _: once.acquire(False) and os.kill(os.getpid(), signal.SIGINT),
    )
    assert graph.run().interrupted


def test_a_new_graph_of_known_operators_compiles_nothing():
    def run(dithered):
        graph, past = sf.Graph(), sf.Feedback("past", delay=1 + dithered, initial=0.0)
        stream = graph.source(Replay(block(r=X, v_ref=X, v_out=X))) | past | Subtract() | Leak()
        stream |= Pid((0.1, 0, 0))
        (stream | Dither("r", when="high") if dithered else stream).feed(past, "y").to(Collect())
        graph.run()

    run(True)
    with event.install_recorder("numba:compile") as compiled:
        run(False)
    assert not compiled.buffer


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda operator: pickle.loads(pickle.dumps(operator))])
def test_a_copy_goes_on_by_itself(twin):
    data, leak = block(x=X), Leak()
    leak.start(data.schema)
    leak.process(data[:100])
    other = twin(leak)
    for operator in (leak, other):
        np.testing.assert_allclose(operator.process(data[100:])["y"], lfilter([1], [1, -0.9], X)[100:])


def returns(settings, state, u, y):
    return u.x


def truncates(settings, state, u, y):
    state.highs += u.x


def misspells(settings, state, u, y):
    y.z = u.x


@numba.njit
def overreaches(settings, state, u, y):
    y.y = settings.taps[3]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (dict(kernel=returns), "must return nothing"),
        (dict(kernel=truncates), "gives highs a fraction"),
        (dict(kernel=misspells), "cannot compile its kernel .*y has y, high"),
        (dict(kernel=overreaches, settings={"taps": [1, 2]}), "IndexError"),
        (dict(settings={"pole": "fast"}), "'pole' must be a number"),
        (dict(input_fields=["x", "more"]), "must name each of reads and writes once"),
        (dict(events={"lows": "samples under 1"}), "'lows' must be a count"),
    ],
)
def test_a_mistake_in_an_operator_is_named(changes, cause):
    with pytest.raises(sf.StreamflowError, match=f"Wrong: .*{cause}"):
        type("Wrong", (Leak,), changes)()(block(x=X))


def test_an_operator_needs_a_kernel_and_rows_of_its_own_width():
    with pytest.raises(sf.StreamflowError, match="must define kernel"):
        sf.CompiledOperator()(block(x=X))
    with pytest.raises(ValueError, match="u needs 1 columns and y 2"):
        Leak().step(np.zeros((5, 1)), np.zeros((4, 2)))
