import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA

import streamflow as sf
from rigs.support import block
from streamflow.operators import Average, Despike, Gate, Map, Pca, Regressor, Rename, Resample, Scale, Select

NOISE = np.random.default_rng(0).normal(size=400)
WINDOWS = st.floats(1e-3, 0.08)


@given(WINDOWS, st.floats(-1e6, 1e6), st.floats(-5, 5))
def test_the_average_keeps_constants_and_ramps_to_the_very_ends(window, level, slope):
    x = level + slope * np.arange(200)
    np.testing.assert_allclose(Average(window)(block(x=x))["x"], x, atol=1e-7)


@given(WINDOWS)
def test_the_average_has_zero_phase(window):
    forward, backward = (Average(window)(block(x=x))["x"] for x in (NOISE, NOISE[::-1]))
    np.testing.assert_allclose(forward, backward[::-1], atol=1e-12)


@pytest.mark.parametrize("weights", [np.ones(5), np.r_[0.5, np.ones(49), 0.5], np.r_[0.2, 1, 1, 1, 0.2]])
def test_the_average_is_a_convolution_and_states_its_lookahead(weights):
    average, reach = Average(weights.sum() / 1000), len(weights) // 2
    np.testing.assert_allclose(
        average(block(x=NOISE))["x"][reach:-reach], np.convolve(NOISE, weights / weights.sum(), "valid")
    )
    assert average.lookahead == reach / 1000


def test_uneven_samples_are_averaged_by_time():
    time = np.r_[np.linspace(0, 0.5, 2000, endpoint=False), np.linspace(0.5, 2, 40)]
    result = Average(1.0)(sf.Block(time, {"x": np.abs(time - 0.5)}, sf.Schema(["x"])))
    assert result["x"][2000] == pytest.approx(0.25)


def test_one_nan_spoils_only_its_own_window():
    result = Average(0.005)(block(x=np.where(np.arange(400) == 100, np.nan, NOISE)))
    assert np.flatnonzero(np.isnan(result["x"])).tolist() == [98, 99, 100, 101, 102]


@given(st.floats(30, 5000), st.booleans())
def test_resampling_is_linear_interpolation_on_the_grid(rate, even):
    time = np.arange(400) / 1000 if even else np.cumsum(np.random.default_rng(1).uniform(5e-4, 2e-3, 400))
    result = Resample(rate)({"time": time, "x": NOISE})
    np.testing.assert_array_equal(result.time, np.round(result.time * rate) / rate)
    assert abs(len(result) - np.ptp(time) * rate) <= 1.001
    np.testing.assert_allclose(result["x"], np.interp(result.time, time, NOISE), atol=1e-4)


def test_resampling_does_not_drift_after_a_day():
    result = Resample(3000)(block(7000, start=7000 * 86400, x=NOISE))
    assert (result.time[0], result.time[150]) == (86400, 86400.05)


@given(st.floats(30, 900), WINDOWS)
def test_the_fused_average_equals_the_two_operators(rate, window):
    np.testing.assert_allclose(
        Resample(rate, window)(block(x=NOISE))["x"], (Average(window) | Resample(rate))(block(x=NOISE))["x"], atol=1e-12
    )


def test_a_regressor_is_newest_first():
    rows = Regressor(["a", "b"], 2)(block(a=[1, 2, 3], b=[4, 5, 6]))["regressor"]
    np.testing.assert_array_equal(rows, [[1, np.nan, 4, np.nan], [2, 1, 5, 4], [3, 2, 6, 5]])


@given(st.integers(0, 100), st.sampled_from([1, 3, 6, 0.5, 0.9, 0.999]))
def test_pca_matches_scikit_learn_and_never_lengthens_a_distance(seed, keep):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(60, 6)) @ random.normal(size=(6, 6)) + 5
    found = Pca.fit(rows, keep)(block(regressor=rows))["components"]
    np.testing.assert_allclose(np.abs(found), np.abs(PCA(keep).fit_transform(rows)), atol=1e-7)
    assert (
        np.linalg.norm(np.diff(found, axis=0), axis=1) <= np.linalg.norm(np.diff(rows, axis=0), axis=1) + 1e-12
    ).all()


def test_scale_rename_map_and_select():
    chain = (
        Scale("a", 10, 1, "V") | Rename(a="v") | Map(p=lambda b: b["v"] * b["i"], units={"p": "W"}) | Select("p", "v")
    )
    result = chain(block(a=[1, 2], i=[3, 4]))
    assert [channel.label for channel in result.schema.channels] == ["p [W]", "v [V]"]
    assert result["p"].tolist() == [33, 84]


@pytest.mark.parametrize("inverted", [False, True])
@pytest.mark.parametrize("duty", [0.13, 0.5, 0.87])
def test_a_noisy_gate_with_slow_edges_gives_its_duty_and_frequency(duty, inverted):
    phase = np.arange(20_000) / 1e6 * 19.7e3 % 1
    gate = np.clip(0.5 + (duty / 2 - np.abs(phase - 0.5)) / 0.08, 0, 1)
    volts = 5 * (1 - gate if inverted else gate) + np.random.default_rng(0).normal(0, 0.15, len(gate))
    result = Gate("g", 2.5, inverted=inverted)(block(1e6, g=volts))
    assert np.isnan(result["duty"][[0, -1]]).all()
    np.testing.assert_allclose(result["duty"][100:-100], duty, atol=0.015)
    assert np.nanmean(result["frequency"]) == pytest.approx(19.7e3, rel=1e-3)


def test_hysteresis_ignores_ringing_and_a_stuck_gate_has_its_level_as_duty():
    period = [5, 2.2, 5, 5, 0, 2.8, 0, 0, 0, 0]
    result = Gate("g", 2.5, longest=0.02)(block(g=[0] * 50 + period * 5 + [5] * 50))
    np.testing.assert_allclose(result["duty"], [0] * 50 + [0.4] * 50 + [1] * 50)
    np.testing.assert_allclose(result["frequency"], [0] * 50 + [100] * 50 + [0] * 50)


def test_despike_removes_spikes_and_keeps_steps_and_ripple():
    clean = np.sin(np.arange(400) / 20) + 3 * (np.arange(400) > 200)
    dirty, despike = clean.copy(), Despike()
    dirty[[30, 100, 101, 333]] += [5, -7, 6, 40]
    result = despike(block(x=dirty, flat=dirty - clean))
    assert np.flatnonzero(result["x"] != dirty).tolist() == [30, 100, 101, 333]
    np.testing.assert_allclose(result["x"], clean, atol=0.1)
    assert not result["flat"].any()
    assert despike.counts["spikes in x"] == 4


def test_despike_leaves_an_adcs_last_bit_alone():
    codes = np.round(0.45 * NOISE) * 0.16
    spiked = np.where(np.arange(400) == 300, 4, codes)
    assert np.flatnonzero(Despike()(block(x=spiked))["x"][100:] != spiked[100:]).tolist() == [200]
