import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import streamflow as sf
from rigs.support import block, rms, shared
from streamflow.operators import BusEstimator, LineEstimator, PowerQuality
from streamflow.sources import Replay

T = np.arange(25_000) / 25e3
NOISE = np.random.default_rng(0).normal(0, 2.5, (2, len(T)))


def assert_locked(run, peak, angle):
    late = run.time > 0.5
    assert run["line_peak"][late].mean() == pytest.approx(peak, rel=0.005)
    assert rms(np.angle(np.exp(1j * (run["line_angle"] - angle)))[late]) < 0.02
    assert rms((run["v_line_est"] - peak * np.sin(angle))[late]) < 0.012 * peak
    assert run["line_crossing"][late].sum() == pytest.approx(np.ptp(angle[late]) / np.pi, abs=1)


@pytest.mark.parametrize("start", [0.0, 1.0, 4.0])
@pytest.mark.parametrize(("nominal", "actual"), [(60, 60), (60, 59.5), (50, 50)])
def test_the_rectified_line_with_a_chattering_polarity(nominal, actual, start):
    angle = 2 * np.pi * actual * T + start
    line = 160 * np.sin(angle)
    polarity = line + NOISE[1] > 0
    assert np.diff(polarity).sum() > 2.3 * actual
    run = LineEstimator("v", "polarity", frequency=nominal)(block(25e3, v=abs(line) + NOISE[0], polarity=polarity))
    assert_locked(run, 160, angle)


@pytest.mark.parametrize("scale", [0.005, 1, 100])
@pytest.mark.parametrize(("nominal", "actual"), [(60, 60), (60, 59), (50, 50.5)])
def test_the_unrectified_line_at_any_scale_and_offset(nominal, actual, scale):
    angle = 2 * np.pi * actual * T + 2
    volts = scale * (325 * np.sin(angle) + 11 + NOISE[0] + 8 * np.sin(3 * angle))
    volts[9000] = np.nan
    assert_locked(LineEstimator("v", frequency=nominal)(block(25e3, v=volts)), 325 * scale, angle)


@pytest.mark.parametrize("polarity", [None, "v"])
@pytest.mark.parametrize(("nominal", "actual"), [(60, 50), (50, 60)])
def test_a_wrong_line_frequency_is_an_error(nominal, actual, polarity):
    with pytest.raises(sf.StreamflowError, match=f"frequency={nominal}, but the line"):
        LineEstimator("v", polarity, frequency=nominal)(block(25e3, v=170 * np.sin(2 * np.pi * actual * T)))


@pytest.mark.parametrize(
    ("name", "frequency"), [("aku_SDS00011_kettle.CSV", 50), ("labeletronica_source_60Hz.csv", 60)]
)
def test_on_measured_mains_the_amplitude_ends_within_2_percent_of_a_sine_fit(name, frequency):
    capture = Replay(shared(f"mains/{name}")).read()
    channel = capture.schema.names[0]

    def fit(f):
        angle = 2 * np.pi * f * capture.time
        return np.linalg.lstsq(np.column_stack([np.sin(angle), np.cos(angle), angle * 0 + 1]), capture[channel])

    best = fit(minimize_scalar(lambda f: fit(f)[1][0], bounds=(frequency - 1, frequency + 1)).x)[0]
    found = LineEstimator(channel, frequency=frequency)(capture)["line_peak"][-1]
    print(name, found / np.hypot(*best[:2]))
    assert found == pytest.approx(np.hypot(*best[:2]), rel=0.02)


def test_the_bus_estimator_finds_level_ripple_and_phase():
    angle = 2 * np.pi * 60 * np.arange(150_000) / 25e3
    bus = 190 - 1.4 * np.sin(2 * angle + 0.12) + np.random.default_rng(1).normal(0, 2.5, len(angle))
    late = BusEstimator("v", frequency=60, capacitance=1800e-6)(block(25e3, v=bus, line_angle=angle))[75_000:]
    for name, value, tolerance in (("bus_level", 190, 0.05), ("bus_ripple", 1.4, 0.07), ("bus_phase", 0.12, 0.04)):
        assert late[name].mean() == pytest.approx(value, abs=tolerance)
        assert rms(late[name] - value) < 2 * late[f"{name}_std"].mean()


@pytest.mark.parametrize("frequency", [50, 60])
def test_power_quality_of_a_known_current(frequency):
    angle = 2 * np.pi * frequency * T + 0.7
    current = np.sqrt(2) * (3 * np.sin(angle - 0.2) + 0.3 * np.sin(3 * angle) + 0.1 * np.sin(11 * angle + 1))
    rows = PowerQuality(frequency=frequency)(block(25e3, v_line=120 * np.sqrt(2) * np.sin(angle), i_line=current))
    power = 360 * np.cos(0.2)
    expected = {
        "power": power,
        "power_factor": power / (120 * np.sqrt(9.1)),
        "displacement": -0.2,
        "thd": 100 * np.sqrt(0.1) / 3,
        "class_d_margin": 0.35e-3 * power / 0.1,
    }
    assert len(rows) == 5
    for name, value in expected.items():
        np.testing.assert_allclose(rows[name], value)
    np.testing.assert_allclose(rows["harmonics"][0, [0, 1, 2, 10]], [3, 0, 0.3, 0.1], atol=1e-9)


def test_class_d_limits_by_the_watt_and_absolute():
    odd = [2, 4, 6, 8, 10, 12, 14, 38]
    np.testing.assert_allclose(
        1e3 * PowerQuality.class_d_limits(361)[odd], [1227, 686, 361, 180, 126, 107, 93, 36], atol=0.6
    )
    np.testing.assert_allclose(
        PowerQuality.class_d_limits(5000)[odd], [2.3, 1.14, 0.77, 0.4, 0.33, 0.21, 0.15, 0.15 * 15 / 39]
    )
