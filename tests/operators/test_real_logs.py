"""Kalman and particle filters on lost rows, uneven steps, slow sensors, angles and hard numbers."""

from fractions import Fraction

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter as TheirKf
from filterpy.kalman import MerweScaledSigmaPoints, unscented_transform
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import streamflow as sf
from rigs.support import block, collect
from streamflow.circuits import Averaged, Buck, Equations, StateSpace
from streamflow.operators import (
    ExtendedKalmanFilter,
    KalmanFilter,
    ParticleFilter,
    Resample,
    Smoother,
    UnscentedKalmanFilter,
)
from streamflow.sinks import Collect
from streamflow.sources import Replay
from streamflow.workflows import fit_noise

CONSTANT = StateSpace([[1]], None, [[1]], states=["c"], measured=["z"])
MOVING = StateSpace([[1, 0.1], [0, 1]], None, [[1, 0]], states=["p", "v"], measured=["z"])
SPRING = np.array([[0, 1], [-400, -3.0]])
NOISE = np.random.default_rng(0).normal(size=3000)


def notes(node):
    return " ".join(event for event in node.counts if event.startswith("note"))


@pytest.mark.parametrize("kind", [KalmanFilter, ParticleFilter])
def test_a_lost_row_is_a_row_of_nan(kind):
    z, kept = np.cumsum(NOISE[:300]) / 10, ~np.isin(np.arange(300), [40, *range(100, 130), 298])
    lossy, holed = (kind(MOVING, Q=0.01, R=0.1) for _ in range(2))
    found, wanted = lossy(block(z=z)[kept]), holed(block(z=np.where(kept, z, np.nan)))[kept]
    for name in ("p_est", "v_std"):
        np.testing.assert_allclose(found[name], wanted[name], rtol=1e-12)
    assert (lossy.counts["lost rows bridged"], lossy.counts["missing measurements"]) == (32, 0)


def test_a_gap_over_the_stated_length_is_a_counted_restart():
    kalman = KalmanFilter(CONSTANT, Q=0, R=1, P0=1e12, longest_gap=0.005)
    run = kalman(block(z=NOISE[:300])[~np.isin(np.arange(300), [*range(50, 55), *range(194, 200)])])
    assert (run["c_est"][-1], run["c_std"][-1]) == pytest.approx((NOISE[200:300].mean(), 0.1))
    assert kalman.counts["restarts after a long gap"] == 1


def test_uneven_steps_against_van_loans_exponential():
    time, density = np.cumsum(np.random.default_rng(1).uniform(0.001, 0.4, 60)), np.array([[0.1, 0.2], [0.2, 30]])
    model = StateSpace(SPRING, [0, 5], [[1, 0]], states=["p", "v"], inputs=["u"], measured=["z"], continuous=True)
    run = KalmanFilter(model, Q_density=density, R=0.04)({"time": time, "z": NOISE[:60], "u": NOISE[60:120]})
    theirs = TheirKf(2, 1)
    theirs.x, theirs.H, theirs.R = np.zeros(2), np.array([[1.0, 0]]), 0.04
    for k, step in enumerate(np.diff(time, prepend=time[0])):
        both = expm(np.block([[-SPRING, density], [np.zeros((2, 2)), SPRING.T]]) * step)
        F = both[2:, 2:].T
        theirs.predict(NOISE[60 + k], np.linalg.solve(SPRING, (F - np.eye(2)) @ [0, 5]), F, F @ both[:2, 2:])
        theirs.update(NOISE[k])
        assert (run["v_est"][k], run["v_std"][k]) == pytest.approx((theirs.x[1], theirs.P[1, 1] ** 0.5), rel=1e-8)


def test_an_averaged_circuit_takes_uneven_steps_as_it_takes_missing_rows():
    even = block(20e3, duty=np.full(200, 0.4), v_in=np.full(200, 10.0), v_out=4 + NOISE[:200] / 100)
    kept = np.r_[True, np.random.default_rng(0).random(199) < 0.5]
    settings = {"R": 1e-4, "Q_density": [100, 1], "P0": 0.0, "x0": Averaged(Buck()).steady_state(0.4)}
    holed = even.add(v_out=np.where(kept, even["v_out"], np.nan))
    wanted = ExtendedKalmanFilter(Averaged(Buck()), **settings)(holed)[kept]
    jittered = {name: even[name][kept] for name in ("time", *even.columns)}
    found = collect(
        lambda g: g.source(Replay(jittered, uneven=True)) | ExtendedKalmanFilter(Averaged(Buck()), **settings)
    )
    np.testing.assert_allclose(found["i_l_est"][40:], wanted["i_l_est"][40:], atol=1e-6)


def test_a_slow_sensor_counts_once_a_reading():
    slow = {"time": 0.0004 + np.arange(25) / 10, "z": NOISE[:25]}

    def build(graph):
        joined = graph.source(Replay(block(f=np.zeros(2500)))).join(graph.source(Replay(slow)), how="once")
        return joined | KalmanFilter(CONSTANT, Q=0, R=1, P0=1e12)

    run = collect(build)
    assert np.flatnonzero(np.isfinite(run["z"])).tolist() == list(range(1, 2500, 100))
    assert (run["c_est"][-1], run["c_std"][-1]) == pytest.approx((NOISE[:25].mean(), 0.2))
    graph = sf.Graph()
    with pytest.raises(sf.StreamflowError, match="join the other way"):
        graph.source(Replay(slow)).join(graph.source(Replay(block(f=np.zeros(9)))), how="once")


@pytest.mark.parametrize(("first", "erased"), [(3, True), (10, False)])
def test_resampling_says_when_it_drops_a_sparse_channel(first, erased):
    resample = Resample(100)
    resample(block(z=np.where(np.arange(500) % 50 == first, 1.0, np.nan)))
    assert ("z has single readings" in notes(resample)) == erased


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, UnscentedKalmanFilter, ParticleFilter])
def test_an_angle_may_wrap(kind):
    """Some predictions fall right on the jump."""
    z = np.angle(np.exp(1j * (np.pi / 50 * np.arange(1, 601) + 0.02 * NOISE[:600])))
    settings = {"Q": [1e-5, 1e-8], "R": 4e-4, "x0": [0, np.pi / 50], "P0": [1e-4, 1e-7]}
    run = kind(TURNING, angles="z", **settings)(block(z=np.where(np.arange(600) < 52, np.nan, z)))
    assert np.abs(run["w_est"] / (np.pi / 50) - 1).max() < 0.03
    assert np.nanmax(np.abs(run["z_innovation"])) < 0.15
    with pytest.raises(sf.StreamflowError, match="measured channel"):
        kind(TURNING, angles="w", **settings)


TURNING = Equations(
    lambda x, u: np.array([x[0] + x[1], x[1]]),
    lambda x, u: (x[0] + np.pi) % (2 * np.pi) - np.pi,
    states=["angle", "w"],
    measured=["z"],
)


def test_a_variance_from_a_channel_gives_the_weighted_mean():
    variance = np.where(np.arange(200) == 7, np.nan, 10 ** NOISE[200:400])
    kalman, weights = KalmanFilter(CONSTANT, Q=0, R="var", P0=1e14), np.nan_to_num(1 / variance)
    run = kalman(block(z=NOISE[:200], var=variance))
    assert (run["c_est"][-1], run["c_std"][-1]) == pytest.approx(
        (weights @ NOISE[:200] / weights.sum(), weights.sum() ** -0.5)
    )
    with pytest.raises(sf.StreamflowError, match="var is a variance"):
        kalman(block(z=NOISE[:3], var=[1.0, 0.0, 1.0]))


@pytest.mark.parametrize(("prior", "R", "scale"), [(1e14, 1e-10, 1.0), (1e8, 1e-10, 1e-9), (1e24, 1.0, 1e9)])
def test_wide_priors_and_unlike_sizes_against_exact_fractions(prior, R, scale):
    A = np.array([[1, 0.1 / scale, 0.005], [0, 1, 0.1 * scale], [0, 0, 1]])
    model, P0 = StateSpace(A, None, [[1, 0, 0]], states=list("pva"), measured=["z"]), prior * np.array([1, scale**2, 1])
    z = 3 + np.arange(12) / 5 + R**0.5 * NOISE[:12]
    run, exact = KalmanFilter(model, Q=0, R=R, P0=P0, limit=np.inf)(block(z=z)), np.vectorize(Fraction)
    F, P, x = exact(A), exact(np.diag(P0)), exact(np.zeros(3))
    for k in range(12):
        x, P = F @ x, F @ P @ F.T
        gain = P[:, 0] / (P[0, 0] + Fraction(R))
        x, P = x + gain * (Fraction(z[k]) - x[0]), P - np.outer(gain, P[0])
        for i, name in enumerate("pva"):
            assert run[f"{name}_std"][k] == pytest.approx(float(P[i, i]) ** 0.5, rel=1e-6)
            assert abs(run[f"{name}_est"][k] - float(x[i])) < 1e-3 * float(P[i, i]) ** 0.5


def test_differences_serve_a_state_at_zero_beside_a_large_one_and_a_tiny_one():
    def f(x, u):
        return np.array([x[0] + 0.01 * x[1] + 1e-9 / x[2], x[1], x[2]])

    def F(x, u):
        return np.array([[1, 0.01, -1e-9 / x[2] ** 2], [0, 1, 0], [0, 0, 1]])

    settings = {"Q": [1e-8, 1e-4, 0], "R": 1e-4, "x0": [400, 0, 1e-6], "P0": [1, 1e-14, 1e-14]}
    numerical, exact = (
        ExtendedKalmanFilter(Equations(f, lambda x, u: x[0], given, states=list("vsc"), measured=["z"]), **settings)(
            block(z=400 + np.arange(300) / 200)
        )
        for given in (None, F)
    )
    for name in ("s_est", "c_est", "s_std"):
        np.testing.assert_allclose(numerical[name][5:], exact[name][5:], rtol=1e-3)


@pytest.mark.parametrize("sigmas", [{"alpha": 1, "beta": 2, "kappa": 0}, {"alpha": 0.3, "beta": 2, "kappa": 1}])
def test_the_unscented_filter_against_filterpys_transform(sigmas):
    Q, R, z = np.diag([1e-3, 1e-2]), np.array([[0.02, 0.01], [0.01, 0.03]]), NOISE[:80].reshape(40, 2) / 5 + [0.5, 0]
    run = UnscentedKalmanFilter(PENDULUM, Q=Q, R=R, x0=[0.6, 0], P0=0.2, **sigmas)(block(a=z[:, 0], b=z[:, 1]))
    # Any root of P will do; ours is the upper triangular one.
    points = MerweScaledSigmaPoints(2, **sigmas, sqrt_method=lambda P: np.linalg.cholesky(P[::-1, ::-1])[::-1, ::-1].T)
    x, P = np.array([0.6, 0]), 0.2 * np.eye(2)
    for k in range(40):
        x, P = unscented_transform(np.array([swing(s, 0) for s in points.sigma_points(x, P)]), points.Wm, points.Wc, Q)
        drawn = points.sigma_points(x, P)
        seen = np.array([sense(s, 0) for s in drawn])
        expected, S = unscented_transform(seen, points.Wm, points.Wc, R)
        gain = (points.Wc * (drawn - x).T) @ (seen - expected) @ np.linalg.inv(S)
        x, P = x + gain @ (z[k] - expected), P - gain @ S @ gain.T
        assert (run["w_est"][k], run["w_std"][k]) == pytest.approx((x[1], P[1, 1] ** 0.5), rel=1e-8)
    with pytest.raises(sf.StreamflowError, match="beta - alpha"):
        UnscentedKalmanFilter(PENDULUM, Q=Q, R=R, beta=0.5)


def swing(x, u):
    return np.array([x[0] + 0.1 * x[1], x[1] - 0.5 * np.sin(x[0])])


def sense(x, u):
    return np.array([np.sin(x[0]), x[0] * x[1]])


PENDULUM = Equations(swing, sense, states=["angle", "w"], measured=["a", "b"])


def their_smoother(z, Q):
    theirs = TheirKf(2, 1)
    theirs.x, theirs.F, theirs.H, theirs.Q, theirs.R = np.zeros(2), MOVING.A, MOVING.C, Q, 0.1
    return theirs.rts_smoother(*theirs.batch_filter([None if np.isnan(x) else x for x in z])[:2])[:2]


def test_the_smoother_against_filterpy_on_the_whole_capture_and_at_a_lag():
    z, Q = np.where(np.arange(60) % 9 == 4, np.nan, np.cumsum(NOISE[:60])), np.diag([0.0, 0.3])
    whole, lagged = (Smoother(KalmanFilter(MOVING, Q=Q, R=0.1), lag) for lag in (None, 0.005))
    (x, P), run, late = their_smoother(z, Q), whole(block(z=z)), lagged(block(z=z))
    np.testing.assert_allclose([run["v_est"], run["v_std"]], [x[:, 1], P[:, 1, 1] ** 0.5], rtol=1e-8)
    np.testing.assert_allclose(late["v_est"], [their_smoother(z[: k + 6], Q)[0][k, 1] for k in range(60)], rtol=1e-8)
    assert (whole.lookahead, lagged.lookahead) == (np.inf, 0.005)


def test_smoothing_a_line_from_a_wide_prior_is_least_squares():
    z = 1 + 0.2 * np.arange(50) + 1e-5 * NOISE[:50]
    run = Smoother(KalmanFilter(MOVING, Q=0, R=1e-10, P0=1e16))(block(z=z))
    (slope, _), covariance = np.polyfit(0.1 * np.arange(50), z, 1, cov="unscaled")
    np.testing.assert_allclose(run["v_est"], slope, rtol=1e-8)
    np.testing.assert_allclose(run["v_std"], (1e-10 * covariance[0, 0]) ** 0.5, rtol=1e-6)


def test_the_likelihood_is_that_of_the_joint_normal():
    steps = np.arange(1, 21)
    joint = multivariate_normal(cov=2 + 0.3 * np.minimum.outer(steps, steps) + 0.5 * np.eye(20))
    assert KalmanFilter(CONSTANT, Q=0.3, R=0.5, P0=2).log_likelihood(block(z=NOISE[:20])) == pytest.approx(
        joint.logpdf(NOISE[:20])
    )


def test_q_and_r_are_found_from_guesses_that_are_far_off_and_the_summary_shows_it():
    data = block(z=np.cumsum(0.1 * NOISE) + 0.5 * np.random.default_rng(1).normal(size=3000))
    found = fit_noise(CONSTANT, data, Q=1e-9, R=100)
    for value, true, spread in ((found.Q, 0.01, found.Q_spread), (found.R, 0.25, found.R_spread)):
        assert abs(np.log(value.item() / true)) < 3 * np.log(spread.item()) < 0.4
    right, wrong = KalmanFilter(CONSTANT, Q=found.Q, R=found.R), KalmanFilter(CONSTANT, Q=found.Q / 4, R=found.R / 4)
    right(data), wrong(data)
    assert "rms is 1 of their stated size" in notes(right)
    assert "rms is 2 of their stated size" in notes(wrong)
    assert fit_noise(CONSTANT, block(z=NOISE), Q=1, R=1).Q_spread.item() > 2


@pytest.mark.parametrize(("R", "Q", "collapses"), [(1e-4, 1e-12, True), (1.0, 1e-14, True), (1.0, 0.1, False)])
def test_a_collapsed_cloud_is_reported(R, Q, collapses):
    """At once under a precise sensor, or by and by where nothing renews the particles."""
    node = ParticleFilter(CONSTANT, Q=Q, R=R, particles=20 if collapses else 200)
    node(block(z=0.7 + R**0.5 * np.random.default_rng(3).normal(size=20_000)))
    assert ("collapsed" in notes(node)) == collapses


@pytest.mark.parametrize(
    ("model", "settings", "cause"),
    [(MOVING, {"Q_density": 1}, "needs a continuous model"), (Averaged(Buck()), {}, "give the process noise")],
)
def test_noise_that_does_not_suit_the_steps_is_refused(model, settings, cause):
    data = {"time": np.cumsum(np.abs(NOISE[:50])), **dict.fromkeys(("z", "duty", "v_in", "v_out"), np.full(50, 0.5))}
    with pytest.raises(sf.StreamflowError, match=cause):
        ExtendedKalmanFilter(model, R=1, **settings)(data)


def test_a_reading_that_a_join_cannot_place_is_counted():
    graph, slow = sf.Graph(), {"time": np.array([0.0102, 0.0104, 0.05, 0.0807]), "z": NOISE[:4]}
    graph.source(Replay(block(f=np.zeros(100)))).join(
        graph.source(Replay(slow, uneven=True, max_gap=1)), how="once"
    ).to(Collect())
    assert graph.run()["Join"].counts["readings that found no sample of their own"] == 1


def test_a_density_is_fitted_on_uneven_stamps():
    steps, random = np.random.default_rng(1).uniform(0.001, 0.03, 3000), np.random.default_rng(2)
    data = {"time": np.cumsum(steps), "z": np.cumsum(np.sqrt(2 * steps) * NOISE) + 0.2 * random.normal(size=3000)}
    walk = StateSpace([[0]], None, [[1]], states=["c"], measured=["z"], continuous=True)
    found = fit_noise(walk, data, Q_density=1, R=1)
    assert (found.Q.item(), found.R.item()) == pytest.approx((2, 0.04), rel=0.15)
    with pytest.raises(sf.StreamflowError, match="either Q or Q_density"):
        fit_noise(walk, data, R=1)


def test_a_runs_summary_gives_the_innovations_consistency():
    graph = sf.Graph()
    (graph.source(Replay(block(z=2 * NOISE))) | KalmanFilter(CONSTANT, Q=0, R=1)).to(Collect())
    size = float(str(graph.run()).split("the innovations' rms is ")[1].split()[0])
    assert size == pytest.approx(2 * NOISE.std(), rel=0.01)


def test_fit_noise_says_nothing_of_the_wrong_noises_that_it_tries(caplog):
    fit_noise(CONSTANT, block(z=NOISE), Q=1e-9, R=1e-6)
    assert not caplog.text
