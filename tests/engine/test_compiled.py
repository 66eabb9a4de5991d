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
from rigs.support import block, collect
from streamflow.circuits import StateSpace
from streamflow.kernels.stepping.fields import Fields
from streamflow.operators import Dither, KalmanFilter, Pid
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


def tunes(settings, state, u, y):
    settings.pole += 0.1


def misspells(settings, state, u, y):
    y.z = u.x


@numba.njit
def overreaches(settings, state, u, y):
    y.y = y.high = settings.taps[3]


@numba.njit
def put(line, at, value):
    line[at] = value


def overruns(settings, state, u, y):
    put(state.line, state.highs, u.x)
    y.y = y.high = state.highs = state.highs + 1


def halve(state):
    state.highs /= 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        (dict(kernel=returns), "must return nothing"),
        (dict(kernel=truncates), "gives highs a fraction"),
        (dict(kernel=misspells), "cannot compile its kernel .*y has y, high"),
        (dict(kernel=overreaches, settings={"taps": [1, 2]}), "IndexError"),
        (dict(settings={"pole": "fast"}), "'pole' must be a number"),
        (dict(input_fields=["x", "more"]), "input_fields must name each of reads once"),
        (dict(output_fields=["y"]), "output_fields must name each of writes once"),
        (dict(kernel=overruns, initial_state={"line": np.zeros(8), "highs": 0}), "IndexError"),
        (dict(kernel=lambda settings, state, u, y: halve(state)), "gives highs a fraction"),
        (dict(kernel=overruns, initial_state={"line": [0, 0], "highs": 0}), "gives an array a fraction"),
        (dict(initial_state={"total": False, "highs": 0}), "gives total a fraction"),
        (dict(initial_state={"total": 0.0, "highs": False}, events={}), "the flag highs a number"),
        (dict(initial_state={"total": 0.0, "highs": 0.0}), "'highs' must be a count"),
        (dict(kernel=tunes), "changes the setting pole"),
        (dict(kernel=lambda settings, state, u, y: None), "never writes y.high"),
        (dict(kernel=lambda self, settings, state, u, y: None), "with no self"),
        (dict(writes=["y"]), "a list of channels"),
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


class Sometimes(sf.CompiledOperator):
    reads, writes = ["x"], [sf.Channel("y"), sf.Channel("high", dtype=bool)]
    initial_state, events = {"seen": 0}, {"seen": "samples"}

    def __init__(self, gain=1.0):
        self.settings["gain"] = gain

    def start(self, schema):
        self.settings["step"] = 1 / schema.rate
        return schema.add(*self.writes)

    @staticmethod
    def kernel(settings, state, u, y):
        state.seen += 1
        if u.x > 0:
            y.y, y.high = settings.gain * settings.step * state.seen, 0.5


def test_unwritten_outputs_are_blank_and_settings_are_each_instances_own_for_each_run():
    one, other = Sometimes(2.0), Sometimes(3.0)
    for operator, gain, rate in ((one, 2, 1000), (other, 3, 1000), (one, 2, 10)):
        run = collect(lambda graph: graph.source(Replay(block(rate, x=X), block_size=7)) | operator)  # noqa: B023
        np.testing.assert_allclose(run["y"], np.where(X > 0, gain / rate * np.arange(1, 301), np.nan))
        assert (run["high"].tolist(), operator.counts) == ((X > 0).tolist(), {"samples": 300})


class Change(sf.SampleOperator):
    reads, writes, last = ["high"], [sf.Channel("change"), sf.Channel("odd", dtype=bool)], np.zeros(1)

    def step(self, u, y):
        for k in range(len(u)):
            y[k], self.last = (u[k, 0] - self.last[0], 0.5), u[k]


class Clamped(Pid):
    def process(self, block):
        block = super().process(block)
        return block.add(command=np.minimum(block["command"], 0.2))


@pytest.mark.parametrize("kind", [Pid, Clamped])
def test_operators_give_in_a_loop_what_they_give_outside_one(kind):
    def row():
        return Sometimes() | Change() | kind((0.01, 0, 0), reference="odd", measured="change")

    past = sf.Feedback("past", delay=1, initial=0.0)
    inside = collect(lambda graph: (graph.source(Replay(block(x=X))) | past | row()).feed(past, "command"))
    for name, values in row()(block(x=X)).columns.items():
        np.testing.assert_array_equal(inside[name], values)


def test_a_loop_restarts_at_a_hole_that_max_gap_forgives():
    graph, sink = looped(Subtract(), Replay(block(r=np.ones(40))[np.arange(40) != 20], max_gap=0.01))
    graph.run()
    assert np.flatnonzero(sink.block["past"] == 0).tolist() == [0, 20]


def test_a_filter_in_a_loop_reports_its_events_and_needs_times_for_uneven_steps():
    walk = StateSpace([[0]], None, [[1]], states=["s"], measured=["z"], continuous=True)
    past, kalman = sf.Feedback("past", delay=1, initial=0.0), KalmanFilter(walk, R=1, Q_density=1)
    data, graph = sf.Block(np.cumsum(1 + np.abs(X)), {"z": np.where(X > 1, np.nan, X)}), sf.Graph()
    (graph.source(Replay(data)) | past | kalman).feed(past, "s_est").to(lambda _: seen.append(dict(kalman.counts)))
    seen = []
    graph.run()
    assert seen[-1]["missing measurements"] == (X > 1).sum()
    with pytest.raises(sf.StreamflowError, match="needs their times"):
        kalman.step(np.zeros((1, 1)), np.zeros((1, 3)))


def test_step_fills_any_float_type_and_goes_on_after_an_error():
    leak, y = Leak(), np.zeros((3, 2), np.float32)
    with pytest.raises(ValueError, match="absurd"):
        leak.step(np.array([[0], [0], [1e3]]), y)
    leak.step(np.ones((3, 1)), y)
    assert y[:, 0] == pytest.approx([1, 1.9, 2.71])


def test_fields_that_are_unpickled_into_read_only_memory_get_arrays_of_their_own():
    shared, buffers = np.arange(100.0), []
    pickled = pickle.dumps([Fields(x=shared), Fields(y=shared)], 5, buffer_callback=buffers.append)
    first, second = pickle.loads(pickled, buffers=[bytes(buffer) for buffer in buffers])
    first.x[0] = 7
    assert second.y.tolist() == [7, *range(1, 100)]
