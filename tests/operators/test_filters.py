import math

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter as TheirEkf
from filterpy.kalman import KalmanFilter as TheirKf
from scipy.linalg import solve_discrete_are

import streamflow as sf
from rigs.filters import as_block, full_covariance, linear_problem, names
from rigs.support import block, rms
from streamflow.circuits import Averaged, Buck, Dynamics, Equations, StateSpace
from streamflow.operators import ExtendedKalmanFilter, KalmanFilter, ParticleFilter


def columns(run, letter, count, part):
    return np.column_stack([run[f"{name}_{part}"] for name in names(letter, count)])


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("sizes", [(4, 2, 3), (2, 1, 1), (9, 1, 2)])
def test_the_kalman_filter_agrees_with_filterpy_also_with_missing_measurements(sizes, delay):
    model, noise, u, z = linear_problem(*sizes)
    n, p, m = sizes
    z[50:55], z[80, 0], z[90, -1] = np.nan, np.nan, np.inf
    ours = KalmanFilter(model, delay=delay, **noise)
    run = ours(as_block(u, z))
    theirs = TheirKf(n, m, p)
    theirs.F, theirs.B, theirs.Q, theirs.P, theirs.x = model.A, model.B, noise["Q"], noise["P0"], noise["x0"]
    for k, found in enumerate(
        np.hstack([columns(run, "x", n, "est"), columns(run, "x", n, "std"), columns(run, "z", m, "innovation")])
    ):
        theirs.predict(u[max(k - delay, 0)])
        seen, innovation = np.isfinite(z[k]), np.full(m, np.nan)
        if seen.any():
            theirs.dim_z = seen.sum()
            theirs.update(z[k, seen], noise["R"][np.ix_(seen, seen)], model.C[seen])
            innovation[seen] = theirs.y
        np.testing.assert_allclose(found, [*theirs.x, *np.sqrt(np.diag(theirs.P)), *innovation], rtol=0, atol=1e-9)
    np.testing.assert_allclose(ours.covariance, theirs.P, rtol=0, atol=1e-9)
    assert ours.counts["missing measurements"] == 7


def swing(x, u):
    return np.array([x[0] + 0.1 * x[1], 0.98 * x[1] - 0.1 * math.sin(x[0]) + 0.1 * u[0]])


def swing_jacobian(x, u):
    return np.array([[1.0, 0.1], [-0.1 * math.cos(x[0]), 0.98]])


def sense(x, u):
    return np.array([math.sin(x[0]), x[0] * x[1]])


def sense_jacobian(x, u):
    return np.array([[math.cos(x[0]), 0.0], [x[1], x[0]]])


def only_python(function):
    table = {"function": function}
    return lambda x, u: table["function"](x, u).tolist()


@pytest.mark.parametrize(
    ("functions", "tolerance", "interpreted"),
    [
        ((swing, sense, swing_jacobian, sense_jacobian), 1e-9, 0),
        ((swing, sense), 1e-7, 0),
        (tuple(map(only_python, (swing, sense, swing_jacobian, sense_jacobian))), 1e-9, 4),
    ],
)
def test_the_ekf_agrees_with_filterpy(functions, tolerance, interpreted, caplog):
    caplog.set_level("INFO", "streamflow")
    random, x, z = np.random.default_rng(0), np.array([0.5, 0.0]), []
    u, Q, R = random.normal(size=(150, 1)), 1e-3 * full_covariance(random, 2), 1e-2 * full_covariance(random, 2)
    for drive in u:
        x = swing(x, drive)
        z.append(sense(x, drive) + 0.1 * random.normal(size=2))
    model = Equations(*functions, states=names("x", 2), inputs=["u0"], measured=names("z", 2))
    run = ExtendedKalmanFilter(model, Q=Q, R=R, x0=[0.4, 0.1], P0=0.1)(as_block(u, np.array(z)))
    assert caplog.text.count("runs as Python") == interpreted

    class Theirs(TheirEkf):
        def predict_x(self, u):
            self.F, self.x = swing_jacobian(self.x, u), swing(self.x, u)

    theirs = Theirs(2, 2)
    theirs.x, theirs.P, theirs.Q, theirs.R = np.array([0.4, 0.1]), 0.1 * np.eye(2), Q, R
    for k, found in enumerate(np.hstack([columns(run, "x", 2, "est"), columns(run, "x", 2, "std")])):
        theirs.predict(u[k])
        theirs.update(z[k], sense_jacobian, sense, args=(None,), hx_args=(None,))
        np.testing.assert_allclose(found, [*theirs.x, *np.sqrt(np.diag(theirs.P))], rtol=0, atol=tolerance)


def test_the_covariance_stays_symmetric_and_positive_over_ten_million_steps():
    model, noise, u, z = linear_problem(4, 1, 1, rows=100_000)
    Q, R, data = 1e-3 * noise["Q"], np.array([[1e-12]]), as_block(u, z)
    kalman = KalmanFilter(model, Q=Q, R=R, P0=1e8, limit=np.inf)
    kalman.start(data.schema)
    for _ in range(100):
        kalman.process(data)
        assert np.array_equal(kalman.covariance, kalman.covariance.T)
        assert np.linalg.eigvalsh(kalman.covariance)[0] > 0
    ahead = model.A @ kalman.covariance @ model.A.T + Q
    np.testing.assert_allclose(ahead, solve_discrete_are(model.A.T, model.C.T, Q, R), rtol=1e-6)


def test_many_particles_approach_the_kalman_filter():
    model, noise, u, z = linear_problem(2, 1, 2, rows=60)
    z /= 2
    z[20], z[30, 0] = np.nan, np.nan
    exact, sampled = (
        KalmanFilter(model, **noise)(as_block(u, z)),
        ParticleFilter(model, particles=100_000, **noise)(as_block(u, z)),
    )
    for part in ("est", "std"):
        assert rms(columns(sampled, "x", 2, part) - columns(exact, "x", 2, part)) < 0.05 * rms(
            columns(exact, "x", 2, "std")
        )


def walk(a=1.0, c=1.0):
    return StateSpace(a, 1, c, states=["x"], inputs=["u"], measured=["z"])


@pytest.mark.parametrize("kind", [KalmanFilter, ParticleFilter])
@pytest.mark.parametrize(
    ("model", "cause"), [(walk(a=1e30, c=0), "no longer finite"), (walk(), "innovations in a row")]
)
def test_divergence_is_an_error_or_with_restart_a_counted_nan(kind, model, cause):
    data, settings = block(u=np.zeros(100), z=1e4 * (np.arange(100) >= 50)), {"Q": 1e-9, "R": 1.0, "P0": 1e-6}
    with pytest.raises(sf.StreamflowError, match=f"diverged at sample.*{cause}"):
        kind(model, **settings)(data)
    restarting = kind(model, restart=True, **settings)
    run = restarting(data)
    assert np.isnan(run["x_est"]).sum() == restarting.counts["divergences"] > 0
    assert not np.isinf(run["x_std"]).any()


def test_a_missing_input_keeps_its_last_value_and_poisons_nothing():
    kalman = KalmanFilter(walk(), Q=0, R=1, P0=0)
    np.testing.assert_array_equal(kalman(block(u=[np.nan, 1, np.nan, 5], z=np.zeros(4)))["x_est"], [np.nan, 1, 2, 7])
    assert kalman.counts["missing inputs"] == 2


def fails_later(x, u):
    if u[0] > 1:
        raise ValueError("too large")
    return x


def filter_with(f):
    model = Equations(f, lambda x, u: x, states=["x"], inputs=["u"], measured=["z"])
    return ExtendedKalmanFilter(model, Q=1, R=1)(block(u=[0, 2], z=[0, 0]))


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: KalmanFilter(walk(), Q=-1, R=1), "Q must be symmetric and positive"),
        (lambda: KalmanFilter(walk(), Q=1, R=0), "R must be symmetric and positive definite"),
        (lambda: KalmanFilter(walk(), Q=np.eye(2), R=1), "Q must have shape"),
        (lambda: KalmanFilter(walk(), R=1)(block(u=[0, 0], z=[0, 0])), "give the process noise"),
        (lambda: KalmanFilter(Averaged(Buck()), R=1)(block(duty=[0, 0])), "linearised"),
        (
            lambda: ExtendedKalmanFilter(Averaged(Buck(), supply="fixed"), R=1)(block(duty=[33, 33], v_out=[0, 0])),
            "duty is 33",
        ),
        (lambda: filter_with(lambda x, u: (x[0], x[0])), "must return shape"),
        (lambda: filter_with(lambda x, u: x[3]), "IndexError"),
        (lambda: filter_with(fails_later), "failed at sample 1"),
        (lambda: filter_with(only_python(fails_later)), "too large"),
    ],
)
def test_mistakes_are_named(attempt, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        attempt()


class Decay(Dynamics):
    def __init__(self, measured="z"):
        super().__init__(["x"], [], ["z"])
        self.sensor = measured

    def at_rate(self, rate):
        return StateSpace([[math.exp(-50 / rate)]], None, [[1]], states=["x"], measured=[self.sensor])

    def initial_state(self):
        return [2.0]

    def process_noise(self, rate):
        return 1 / rate


def test_a_model_of_ones_own_needs_only_public_methods():
    unseen = block(z=np.full(40, np.nan))
    run, steps = ExtendedKalmanFilter(Decay(), R=1, P0=0)(unseen), np.arange(1, 41)
    np.testing.assert_allclose(run["x_est"], 2 * np.exp(-0.05 * steps))
    np.testing.assert_allclose(run["x_std"] ** 2, np.cumsum(1e-3 * np.exp(-0.1 * (steps - 1))))
    continuous = Decay()
    continuous.at_rate = lambda _: StateSpace([[-50]], None, [[1]], states=["x"], measured=["z"], continuous=True)
    run = KalmanFilter(continuous, R=1, P0=0, Q_density=100)(unseen)
    np.testing.assert_allclose(run["x_std"] ** 2, 1 - np.exp(-0.1 * steps))
    for wrong, cause in ((Decay("y"), "the same states"), (Dynamics(["x"], [], ["z"]), "must define at_rate")):
        with pytest.raises(sf.StreamflowError, match=cause):
            ExtendedKalmanFilter(wrong, Q=1, R=1)(unseen)
