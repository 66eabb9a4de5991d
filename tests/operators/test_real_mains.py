"""The line off its nominal frequency, in sags and in outages."""

import numpy as np
import pytest

from rigs.support import block, rms, shared
from streamflow.cli import status
from streamflow.operators import LineEstimator, PowerQuality

ORDERS = np.arange(1, 41)


def distorted(frequency, rate, seconds):
    random, angle = np.random.default_rng(0), 2 * np.pi * frequency * np.arange(int(rate * seconds)) / rate + 1
    sizes = np.r_[2.0, 0.002 + 0.05 * random.random(39)]
    current = np.sqrt(2) * np.sin(angle[:, None] * ORDERS + random.uniform(0, 6, 40)) @ sizes
    volts = 325 * (np.sin(angle) + 0.03 * np.sin(5 * angle)) + 4 + random.normal(size=len(angle))
    return block(rate, v_line=volts, i_line=current), sizes


@pytest.mark.parametrize("rate", [5.4e3, 25e3])
@pytest.mark.parametrize("nominal", [50, 60, None])
@pytest.mark.parametrize("actual", [47, 49.8, 49.95, 55.3, 60.2, 63])
def test_every_order_is_within_2_percent_from_47_to_63_hz(actual, nominal, rate):
    data, sizes = distorted(actual, rate, 1.0)
    rows = PowerQuality(frequency=nominal)(data)
    np.testing.assert_allclose(rows["harmonics"], np.tile(sizes, (len(rows), 1)), rtol=0.02)
    np.testing.assert_allclose(rows["frequency"], actual, atol=0.005)
    np.testing.assert_allclose(rows["i_rms"], np.linalg.norm(sizes), rtol=2e-3)
    np.testing.assert_allclose(rows["v_thd"], 3, atol=0.05)
    np.testing.assert_allclose(np.diff(rows.time), rows["cycles"][1:] / actual, atol=1 / rate)
    assert len(rows) >= 4


def test_a_voltage_alone_a_short_capture_and_no_line():
    data = distorted(49.9, 25e3, 0.07)[0]
    rows = PowerQuality(frequency=50)(block(25e3, v_line=data["v_line"]))
    assert (rows["cycles"].tolist(), "thd" in rows) == ([3], False)
    assert rows["v_rms"] == pytest.approx(325 / np.sqrt(2), rel=2e-3)
    meter = PowerQuality(frequency=50)
    assert len(meter(data[:300])) == 0
    assert any("shorter than one cycle" in event for event in meter.counts)
    noise = np.random.default_rng(0).normal(size=10_000)
    assert np.isnan(meter(block(25e3, v_line=noise, i_line=noise))["class_d_margin"]).all()
    assert meter.counts["windows with no line"] == 2


def test_the_command_names_the_orders_that_are_over(capsys):
    time = np.arange(12_000) / 25e3
    angle = 2 * np.pi * 49.9 * time
    current = np.sqrt(2) * (300 / 230 * np.sin(angle) + 1.2 * 0.3 * 3.85 / 25 * np.sin(25 * angle) + np.sin(3 * angle))
    rows = np.column_stack([time, 230 * np.sqrt(2) * np.sin(angle), current])
    np.savetxt("line.csv", rows, delimiter=",", header="time,v,i", comments="")
    assert status(["quality", "line.csv", "--voltage", "v", "--current", "i", "--plot", "h.png"]) == 0
    assert "class D at 300 W: over the limit at order 25." in capsys.readouterr().out
    assert status(["quality", "line.csv", "--voltage", "v", "--frequency", "100"]) == 1
    assert "no whole cycle has a line of about 100 Hz" in capsys.readouterr().err
    assert status(["quality", "line.csv", "--voltage", "v", "--current", "i_line"]) == 1


def test_the_command_on_a_scopes_two_cycles(capsys):
    assert (
        status(["quality", str(shared("mains/aku_SDS00011_kettle.CSV")), "--voltage", "CH1", "--current", "CH2"]) == 0
    )
    printed = capsys.readouterr()
    assert "1 window(s) of 2 cycles" in printed.out
    assert "the limits need the channels in V and A" in printed.err


@pytest.mark.parametrize("rectified", [False, True])
@pytest.mark.parametrize(("noise", "seed"), [(2.5, 0), (2.5, 1), (2.5, 2), (0.0, 0)])
def test_a_late_start_a_sag_and_an_outage_are_flagged_and_it_locks_again(rectified, noise, seed):
    random, time = np.random.default_rng(seed), np.arange(75_000) / 25e3
    peak = np.select([time < 0.403, time < 1, time < 1.3, time < 1.807, time < 2.4], [0, 170, 90, 170, 0], 160)
    angle = 2 * np.pi * 59.8 * time + random.uniform(0, 6) * (time > 2) + seed
    line, hiss = peak * np.sin(angle), noise * random.normal(size=(2, len(time)))
    data = block(25e3, v=(np.abs(line) if rectified else line) + hiss[0], polarity=line + hiss[1] > 0)
    estimator = LineEstimator("v", "polarity" if rectified else None, frequency=60)
    run = estimator(data)

    for start, stop, locked, sag in [
        (0.05, 0.4, 0, 0),
        (0.7, 1, 1, 0),
        (1.15, 1.3, 1, 1),
        (1.5, 1.8, 1, 0),
        (1.87, 2.4, 0, 1),
        (2.7, 3, 1, 0),
    ]:
        at = (time > start) & (time < stop)
        assert (run["line_locked"][at].mean(), run["line_sag"][at].mean()) == (locked, sag), start
        if locked:
            assert rms((run["v_line_est"] - line)[at]) < 5
        else:
            assert np.isnan(run["line_peak"][at]).mean() > 0.99
    assert np.isfinite(run["line_peak"][(time > 0.5) & (time < 1.8)]).all()
    assert estimator.counts["samples with no line"] > 0.9 * 25e3


@pytest.mark.parametrize("rectified", [False, True])
def test_the_usual_level_after_a_swell_is_no_sag(rectified):
    time = np.arange(100_000) / 25e3
    line = np.where((time > 0.5) & (time < 3), 420, 325) * np.sin(2 * np.pi * 50 * time)
    data = block(25e3, v=np.abs(line) if rectified else line, polarity=line > 0)
    assert not LineEstimator("v", "polarity" if rectified else None, frequency=50, peak=325)(data)["line_sag"][
        80_000:
    ].any()


def test_under_a_steady_voltage_the_current_shows_the_line_and_a_low_rate_is_noted():
    data, sizes = distorted(49.8, 25e3, 0.5)
    np.testing.assert_allclose(
        PowerQuality()(data.add(v_line=np.full(len(data), 400.0)))["harmonics"][0], sizes, rtol=0.02
    )
    meter = PowerQuality()
    assert np.isnan(meter(distorted(60, 4.5e3, 0.5)[0])["thd"]).all()
    assert any("rate is too low" in event for event in meter.counts)


def test_an_idle_stretch_does_not_fail_a_load_that_complies(capsys):
    time = np.arange(25_000) / 25e3
    angle = 2 * np.pi * 50 * time
    current = np.sqrt(2) * ((time >= 0.4) * (1.3 * np.sin(angle) + 0.9 * np.sin(3 * angle)) + 0.01 * np.sin(3 * angle))
    np.savetxt(
        "line.csv", np.column_stack([time, 325 * np.sin(angle), current]), delimiter=",", header="time,v,i", comments=""
    )
    assert status(["quality", "line.csv", "--voltage", "v", "--current", "i"]) == 0
    assert "every order is within its limit" in capsys.readouterr().out
