import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rigs.support import brute_bounds, brute_gamma
from streamflow.kernels import BoundsIndex, gamma_star


@st.composite
def data_sets(draw):
    """Points on a noisy curve, in a cloud or on a lattice, at any scale and offset; targets; and queries."""
    random = np.random.default_rng(draw(st.integers(0, 1000)))
    count, dimension = draw(st.sampled_from([1, 2, 15, 17, 257, 700])), draw(st.sampled_from([1, 2, 5, 13, 60]))
    shape = draw(st.sampled_from(["curve", "cloud", "lattice"]))
    rows = random.normal(size=(count + 30, dimension))
    if shape == "curve":
        rows = np.sin(rows[:, :1] * np.arange(1, dimension + 1) / 3) + 1e-3 * rows
    rows = np.round(rows) if shape == "lattice" else rows
    targets = np.sin(rows[:count].sum(axis=1)) * draw(st.sampled_from([0, 1e-4, 1, 1e4])) + draw(
        st.sampled_from([0, 1e3])
    )
    rows[-3:] *= np.array([[30], [1e4], [1e9]])
    rows = rows * draw(st.sampled_from([1e-6, 1, 1e5])) + draw(st.sampled_from([0, 1e3]))
    return rows[:count], targets, np.vstack([rows[count:], rows[:3]])


@given(data_sets(), st.sampled_from([0, 1e-7, 0.01, 1, 50, 1e8]), st.sampled_from([0, 0.1]))
def test_bounds_equal_the_formula(data, gamma, epsilon):
    points, targets, queries = data
    found = BoundsIndex(points, targets, gamma=gamma, epsilon=epsilon).bounds(queries)
    np.testing.assert_allclose(found, brute_bounds(points, targets, queries, gamma, epsilon), rtol=1e-12, atol=1e-10)


@given(data_sets(), st.sampled_from([0, 0.01, 0.3]))
def test_gamma_star_equals_all_pairs(data, epsilon):
    points, targets, _ = data
    assert gamma_star(points, targets, epsilon=epsilon) == pytest.approx(
        brute_gamma(points, targets, epsilon), rel=1e-9
    )


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dimension", [3, 60])
def test_large_batches_are_exact_on_the_pruned_and_the_dense_path(dimension, threads):
    random = np.random.default_rng(dimension)
    points, targets, queries = (
        random.normal(size=(3001, dimension)),
        random.normal(size=3001),
        random.normal(size=(1303, dimension)),
    )
    found = BoundsIndex(points, targets, gamma=3, epsilon=0.1, threads=threads).bounds(queries)
    np.testing.assert_allclose(found, brute_bounds(points, targets, queries, 3, 0.1), rtol=0, atol=1e-9)


@given(st.integers(0, 1000), st.floats(0.1, 10), st.floats(0, 1))
def test_bounds_hold_any_lipschitz_function_and_more_data_never_widens_them(seed, gamma, epsilon):
    random = np.random.default_rng(seed)
    anchors, heights = random.normal(size=(5, 4)), random.normal(size=5)
    rows = random.normal(size=(400, 4))
    truth = (heights + gamma * np.linalg.norm(rows[:, None] - anchors, axis=2)).min(axis=1)
    noisy = truth + random.uniform(-epsilon, epsilon, 400)
    few, many = (BoundsIndex(rows[:n], noisy[:n], gamma=gamma, epsilon=epsilon).bounds(rows[300:]) for n in (100, 300))
    assert (np.diff([few[0], many[0], truth[300:], many[1], few[1]], axis=0) > -1e-9).all()
    assert gamma_star(rows, noisy, epsilon=epsilon) <= gamma * (1 + 1e-9)


def test_a_bad_query_gives_nan_and_spoils_no_other():
    index = BoundsIndex([[0.0], [1.0]], [0.0, 1.0], gamma=2, epsilon=0)
    np.testing.assert_array_equal(
        index.bounds([[np.nan], [np.inf], [0.25]]), [[np.nan, np.nan, -0.5], [np.nan, np.nan, 0.5]]
    )
    assert index.bounds([0.25]) == (-0.5, 0.5)


@pytest.mark.parametrize(
    ("points", "targets", "gamma", "cause"),
    [([[np.nan]], [1], 1, "finite"), ([[1]], [1, 2], 1, "as many"), ([[1]], [1], -1, "gamma"), ([], [], 1, "matrix")],
)
def test_bad_data_is_refused(points, targets, gamma, cause):
    with pytest.raises(ValueError, match=cause):
        BoundsIndex(points, targets, gamma=gamma, epsilon=0)


def test_a_used_index_is_pickled_without_its_scratch():
    points = np.random.default_rng(0).normal(size=(3000, 2))
    index = BoundsIndex(points, points[:, 0], gamma=3, epsilon=0.01, backend="cpu")
    fresh = len(pickle.dumps(index))
    index.bounds(points[:20])
    assert len(pickle.dumps(index)) == fresh
