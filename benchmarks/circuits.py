"""fitting a circuit, and its filter against filterpy"""

from functools import partial
from time import perf_counter
from unittest import SkipTest

import numba
import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.measure import best_times, faster, show
from rigs import fitting as cases
from streamflow.arrays import Array
from streamflow.circuits import Buck, DiodeBuck
from streamflow.circuits.family import family
from streamflow.kernels.converter.effects import MEAN
from streamflow.kernels.converter.family import assemble
from streamflow.kernels.converter.switching import clear_totals, new_work, period, reading
from streamflow.kernels.stepping.fields import Fields
from streamflow.operators import CircuitFilter, Plant, Select
from streamflow.workflows import fit

BUCK = DiodeBuck(v_in=24, load=6, frequency=200e3, L=33e-6, C=100e-6, RL=0.1, RC=0.03, diode_drop=0.45)
SIZE = (0,) * 4


@numba.njit
def linearised(net: Fields, work: Fields, ratios: Fields, x: Array, duty: float, supply: float, F: Array) -> Array:
    """The same compiled period for filterpy, whose state is (current, voltage, load, the period's mean output)."""
    found = np.empty((4, 4))
    for j in range(4):
        point = x[:3] + 1e-6 * (np.arange(3) == j)
        assemble(ratios, point[2:], np.empty(2), net.rows)
        work.series[0] = point[0], point[1], 1.0, supply
        clear_totals(work)
        mode = period(SIZE, net, work, np.int64(0), duty)
        found[j] = work.series[0, 0], work.series[0, 1], point[2], reading(SIZE, net, work, mode, 0, net.period)
    F[:, :3] = (found[:3] - found[3]).T / 1e-6
    return found[3]


class Peer(ExtendedKalmanFilter):
    def predict_x(self, u: tuple[float, float]) -> None:
        self.x = linearised(*self.parts, self.x, u[0], u[1], self.F)


def effects() -> None:
    """A dead time and a node's capacitance, against the plain circuit."""
    random, rows = np.random.default_rng(0), 100_000
    sync = Buck(**{name: getattr(BUCK, name) for name in ("v_in", "load", "frequency", "L", "C", "RL", "RC")})
    stages = {"synchronous": (sync, {"dead_time": 80e-9}), "in DCM": (BUCK.with_values(load=100), {})}
    for name, (plain, more) in stages.items():
        pair = plain, plain.with_values(C_node=2e-9, **more)
        runs = [cases.bench(circuit, 0.5 + random.normal(0, 0.002, rows)) for circuit in pair]
        duty = Select("duty")(runs[0])
        for job, made, given in (("filter", CircuitFilter, runs), ("simulator", Plant, [duty, duty])):
            operators = [made(circuit) for circuit in pair]
            for operator, block in zip(operators, given, strict=True):
                operator.start(block.schema)
            without, with_them = best_times(*(partial(o.process, b) for o, b in zip(operators, given, strict=True)))
            show(f"{job}, {name}: the switch node's slewing takes", with_them / without, "x the time", at_most=2)


def speed() -> None:
    random, rows = np.random.default_rng(0), 200_000
    load = 6 * 2 ** cases.held(random, -1, 1, rows, 2000, 6000)
    run = cases.bench(BUCK, 0.5 + random.normal(0, 0.002, rows), load=load)
    made, ours, theirs = family(BUCK, ["load"]), CircuitFilter(BUCK), Peer(4, 1)
    net = Fields(**made.tables.net._replace(rows=made.tables.net.rows.copy())._asdict())
    theirs.parts = net, new_work(4, np.array([[2, MEAN]])), Fields(**made.ratios._asdict())
    theirs.F, H = np.zeros((4, 4)), np.eye(4)[3:]
    theirs.Q, theirs.R = np.diag([1e-6, 1e-8, 1e-6, 0]), np.array([[1e-4]])

    def filterpy() -> None:
        theirs.x, theirs.P = np.zeros(4), np.eye(4)
        for duty, z in zip(run["duty"][:5000].tolist(), run["v_out"], strict=False):
            theirs.predict((duty, 24.0))
            theirs.update(z, lambda x: H, lambda x: x[3:])

    ours.start(run.schema)
    fast, slow = best_times(lambda: (ours.flush(), ours.process(run)), filterpy, rounds=7)
    assert abs(theirs.x[0] - run["i_l"][4999]) < 1, "the peer must follow the current too"
    show("CircuitFilter on a buck, load tracked: a row", 1e6 * fast / len(run), "us")
    faster("  against filterpy on the same compiled model", fast / len(run), slow / 5000, at_least=20)
    faster("  against real time at 200 kHz, on one core", fast, len(run) / 200e3, at_least=1)


def published() -> None:
    fit(cases.zhao(0), cases.zhao_start(0))  # compiles
    means = []
    for case, network in cases.ZHAO_NETWORK.items():
        began = perf_counter()
        errors = cases.zhao_errors(fit(cases.zhao(case), cases.zhao_start(case)))
        means.append(np.mean(list(errors.values())))
        show(f"Zhao case {case}: the fit's time", perf_counter() - began, "s", at_most=10)
        show("  error of L or C", max(errors["L"], errors["C"]), "%", at_most=0.3)
        show("  error of the ESR", errors["RC"], "%", at_most=3.5)
        show(f"  mean error, where their network has {network}", means[-1], "%")
    show("mean error over those cases", np.mean(means), "%", at_most=np.mean(list(cases.ZHAO_NETWORK.values())))


def main() -> None:
    for part in (speed, effects, published):
        try:
            part()
        except SkipTest as absent:
            print(f"  {absent}")
