from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from rigs.support import block, rms, shared
from streamflow.kernels.control import arx
from streamflow.operators import Arx, Pid, Schedule, SelfTuningPid
from streamflow.sources import Replay

U = 0.3 + 0.05 * np.random.default_rng(0).choice([-1, 1], 1500)


def regressors(y, u, na, nb):
    first = max(na, nb)
    return np.array([[*-y[k - na : k][::-1], *u[k - nb : k][::-1]] for k in range(first, len(y))]), y[first:]


def coefficients(run, na=2, nb=2):
    return np.column_stack([run[f"{letter}{i + 1}"] for letter, n in (("a", na), ("b", nb)) for i in range(n)])


@pytest.mark.parametrize("update", ["full", "m-max", "m-min"])
def test_each_update_equals_a_plain_loop_also_when_the_set_changes(update):
    random = np.random.default_rng(1)
    u = random.normal(size=200)
    y = lfilter([0, 0.5, 0.2, 0.1], [1, -0.9, 0.3], u) + 0.01 * random.normal(size=200)
    theta, P, before, expected = np.zeros(5), 100 * np.eye(5), None, []
    for phi, target in zip(*regressors(y, u, 2, 3), strict=True):
        order = np.argsort(np.abs(phi))
        S = np.sort({"full": order, "m-max": order[-2:], "m-min": order[:2]}[update])
        P, before = P if np.array_equal(S, before) else np.diag(np.diag(P)), S
        block_, error = P[np.ix_(S, S)], target - phi @ theta
        K = block_ @ phi[S] / (0.095 + phi[S] @ block_ @ phi[S])
        theta[S] += K * error
        P[np.ix_(S, S)] = (np.eye(len(S)) - np.outer(K, phi[S])) @ block_ + np.diag((K * error) ** 2)
        expected.append(theta.copy())
    run = Arx("y", "u", nb=3, update=update, g=100, constant=False)(block(u=u, y=y))
    np.testing.assert_allclose(coefficients(run, 2, 3)[3:], expected, atol=1e-7)


@pytest.mark.parametrize("extra", [[], [0.3], [0.3, -0.4]])
@pytest.mark.parametrize("damping", [0.1, 0.7, 1.5])
def test_resonance_damping_and_dc_gain_at_any_order(damping, extra):
    poles = np.exp(np.roots([1, 2 * damping, 1]) * 2 * np.pi * 600 / 20e3)
    a = np.poly([*poles, *extra]).real
    run = Arx("y", "u", na=len(a) - 1, nb=1, r=1e-9)(block(20e3, u=U, y=lfilter([0, 7 * a.sum()], a, U)))
    assert [run[name][-1] for name in ("resonance", "damping", "dc_gain")] == pytest.approx([600, damping, 7], rel=1e-3)


class Counted(float):
    tally = Counter()


for symbol, kind in {
    "mul": "*",
    "rmul": "*",
    "add": "+",
    "radd": "+",
    "sub": "+",
    "rsub": "+",
    "rtruediv": "/",
}.items():

    def counting(self, other, symbol=symbol, kind=kind):
        Counted.tally[kind] += 1
        return Counted(getattr(float, f"__{symbol}__")(self, other))

    setattr(Counted, f"__{symbol}__", counting)


@pytest.mark.parametrize(("n", "full", "partial"), [(4, 52, 20), (32, 2208, 608)])
def test_the_partial_update_skips_over_half_of_the_arithmetic(n, full, partial):
    def operations(size):
        theta, phi, P, work = arrays = [np.empty(shape, object) for shape in (n, n, (n, n), (2, n))]
        for array in arrays:
            array.fill(Counted(1))
        Counted.tally.clear()
        error = arx.prediction_error.py_func(theta, phi, Counted(1))
        arx.update.py_func(theta, phi, np.arange(n), size, P, 0.1, error, work)
        return dict(Counted.tally)

    whole, half = operations(n), operations(n // 2)
    assert (whole["*"], half["*"], half["/"]) == (full, partial, 1)
    assert half["+"] < whole["+"] / 2


def test_the_schedule_runs_full_then_m_max_then_m_min_now_and_then():
    y = lfilter([0, 0.22, 0.11], [1, -1.9, 0.94], U) + 1e-4 * np.random.default_rng(2).normal(size=len(U))
    run = Arx("y", "u", update=Schedule(0.1, 0.1, every=0.2, m_min=0.05))(block(u=U[300:], y=y[300:]))[1:]
    moved = np.diff(coefficients(run), axis=0) != 0
    for start, stop, expected in [
        (0, 100, "1111"),
        (100, 200, "1100"),
        (200, 400, "0000"),
        (400, 450, "0011"),
        (450, 650, "0000"),
        (650, 700, "0011"),
    ]:
        assert (moved[start:stop] == [digit == "1" for digit in expected]).all()
        assert (run["excite"][start:stop] == ("1" in expected)).all()


def test_the_detector_is_quiet_on_noise_and_on_a_missing_sample():
    u = np.tile(U, 20)
    y = lfilter([0, 0.22, 0.11], [1, -1.9, 0.94], u) + 1e-3 * np.random.default_rng(2).normal(size=len(u))
    y[5000] = np.nan
    run = Arx("y", "u", prefilter=4, detect=8)(block(u=u, y=y))
    assert not run["changed"].any()
    np.testing.assert_allclose(coefficients(run)[-1], [-1.9, 0.94, 0.22, 0.11], rtol=0.02)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_on_the_measured_buck_it_predicts_as_well_as_batch_least_squares(order):
    training, validation = (
        Replay(shared(f"measured/sysidentpy_buck/buck_{name}.csv")).read() for name in ("id", "valid")
    )
    batch = np.linalg.lstsq(*regressors(training["y"], training["input"], order, order))[0]
    phi, y = regressors(validation["y"], validation["input"], order, order)
    both = block(1e5, **{name: np.append(training[name], validation[name]) for name in ("y", "input")})
    running = Arx("y", "input", na=order, nb=order)(both)["prediction_error"][-len(y) :]
    assert rms(running) < 1.1 * rms(y - phi @ batch)
    # Coefficients that are to be kept need a filter that tracks less eagerly.
    frozen = coefficients(Arx("y", "input", na=order, nb=order, r=1e3, g=1e9, constant=False)(training), order, order)[
        -1
    ]
    assert rms(y - phi @ frozen) < 1.1 * rms(y - phi @ batch)


def test_the_pid_is_its_difference_equation_until_it_is_clamped():
    data = block(v_ref=U, v_out=np.full(len(U), 0.3))
    free = Pid([2, -3, 1.5], [0.6, 0.4], limits=(-99, 99))(data)["command"]
    np.testing.assert_allclose(free, lfilter([2, -3, 1.5], [1, -0.6, -0.4], U - 0.3), atol=1e-12)
    clamped = Pid([0.4, 0, 0])(block(v_ref=[1, 1, 1, 1, np.nan, -1], v_out=np.zeros(6)))["command"]
    np.testing.assert_allclose(clamped, [0.4, 0.8, 1, 1, 1, 0.6])


def gains(*estimates):
    a1, a2, b1, b2 = np.array(estimates).T
    zeros = np.zeros(len(a1))
    run = SelfTuningPid([1, 2, 3])(block(v_ref=zeros, v_out=zeros, a1=a1, a2=a2, b1=b1, b2=b2, settled=zeros == 0))
    return np.column_stack([run["q0"], run["q1"], run["q2"]])


def test_the_self_tuning_pid_keeps_its_last_good_gains():
    unusable = [
        (np.nan, 0.9, 0.2, 0.1),
        (-1.9, 0.94, 0, 0),
        (-1.9, 0.94, -0.2, -0.1),
        (-1.9, 0.94, 0.2, 0.2),
        (-2.1, 1.2, 0.2, 0.1),
    ]
    found = gains(unusable[0], (-1.9134, 0.9472, 0.2225, 0.1101), *unusable)
    assert found[0].tolist() == [1, 2, 3]
    np.testing.assert_allclose(found[1:], np.tile([1.4877 + 0.5, -2.8466 - 0.5, 1.4092], (6, 1)), rtol=1e-3)


@given(st.floats(0.5, 0.99), st.floats(0.05, 2.5), st.floats(0.05, 3), st.floats(0.05, 0.75))
def test_it_takes_an_estimate_exactly_when_the_loop_would_be_stable(radius, angle, b1, gamma):
    a, k = np.array([1, -2 * radius * np.cos(angle), radius**2]), 1 / (4 * (1 - gamma**2) * b1)
    q = k * a + [0.5, -0.5, 0]
    poles = np.roots(np.polyadd(np.polymul([1, -1, 0], a), np.polymul([b1, gamma * b1], q)))
    estimate = (a[1], a[2], b1, gamma * b1)
    np.testing.assert_allclose(gains(estimate, estimate)[-1], q if np.abs(poles).max() < 1 else [1, 2, 3])
