"""Identification away from a buck's proportional output, and on data that does not determine a model."""

import numpy as np
import pytest
from scipy.signal import freqs, lfilter

import streamflow as sf
from rigs.fitting import cpeplat
from rigs.support import block
from streamflow.circuits import Boost, Sensor
from streamflow.cli import status
from streamflow.operators import Arx, Plant
from streamflow.sources import Prbs, Signals
from streamflow.workflows import identify

V, R, L, C, RL, D = 12, 20, 1e-3, 220e-6, 0.1, 0.3
SHARE = (1 - D) ** 2 + RL / R
NATURAL, GAIN = np.sqrt(SHARE / (L * C)), V * ((1 - D) ** 2 - RL / R) / SHARE**2
DAMPING = (1 / (R * C) + RL / L) / (2 * NATURAL)
NOISE = np.random.default_rng(0).normal(size=(2, 4000))


def boost(noise=0.0):
    circuit = Boost(v_in=V, load=R, frequency=20e3, L=L, C=C, RL=RL, pwm="centred")
    drive = Signals(rate=20e3, seconds=0.35, duty=Prbs(D, 0.01, bit_time=500e-6)).read()
    return Plant(circuit, sensors={"v_out": Sensor(noise)})(drive)[3000:]


def says_to_resample(node):
    return any("resample" in event for event in node.counts)


def test_arx_is_right_on_a_boost_and_the_raw_form_is_still_there():
    found, raw = (Arx(delay=0, constant=constant)(boost())[-1:] for constant in (None, False))
    assert (found["dc_gain"], found["resonance"]) == pytest.approx((GAIN, NATURAL / (2 * np.pi)), rel=0.02)
    assert found["settled"]
    at_rest = (found["constant_term"] + D * (found["b1"] + found["b2"])) / (1 + found["a1"] + found["a2"])
    assert at_rest == pytest.approx(V * (1 - D) / SHARE, rel=0.005)
    assert raw["dc_gain"] > 2 * GAIN
    with pytest.raises(sf.StreamflowError, match="constant term needs"):
        Arx(update="m-max", constant=True)


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize(("in_input", "in_output"), [(0, 0), (0, 0.01), (1e-3, 0.01)])
def test_idle_samples_settle_nothing(constant, in_input, in_output):
    idle = block(duty=0.4 + in_input * NOISE[0], v_out=12 + in_output * NOISE[1])
    assert not Arx(constant=constant)(idle)["settled"].any()


def test_nothing_is_settled_beside_a_resonance_of_nan():
    run = Arx("y", "u")(block(u=NOISE[0], y=lfilter([0, 1, 0.5], np.poly([0.8, -0.5]), NOISE[0])))
    assert np.isnan(run["resonance"][-1])
    assert not (run["settled"] & np.isnan(run["resonance"])).any()


def test_arx_says_to_resample_where_noise_swamps_each_step():
    noisy, clean = Arx(delay=0), Arx(delay=0)
    assert not noisy(boost(0.02))["settled"][500:].any()
    clean(boost())
    assert (says_to_resample(noisy), says_to_resample(clean)) == (True, False)


@pytest.mark.parametrize("run", ["13v_ol", "20v_ol", "13v_pid", "20v_pid"])
def test_on_the_measured_buck_arx_finds_the_resonance_or_says_to_resample(run):
    node = Arx()
    found = node(cpeplat(run).read())
    assert says_to_resample(node)
    assert (np.abs(found["resonance"][found["settled"]] / 870 - 1) < 0.2).all()


def test_identify_gives_the_averaged_boosts_response_through_noise():
    found = identify(boost(0.05), "duty", "v_out")
    assert (found.gain, found.resonance, found.damping) == pytest.approx(
        (GAIN, NATURAL / (2 * np.pi), DAMPING), rel=0.03
    )
    assert found.resonance_std < 0.01 * found.resonance
    zero, hertz = (R * (1 - D) ** 2 - RL) / L, np.array([30, 240, 800])
    wanted = freqs([-GAIN / zero, GAIN], [NATURAL**-2, 2 * DAMPING / NATURAL, 1], 2 * np.pi * hertz)[1]
    assert np.abs(found(hertz) / wanted - 1).max() < 0.08
    assert not found.remarks


@pytest.mark.parametrize("order", [1, 3])
def test_identify_takes_other_orders(order):
    poles = np.array([-0.02, -0.01 + 0.2j, -0.01 - 0.2j])[:order]
    denominator = np.poly(np.exp(poles)).real
    y = 5 + lfilter([3 * denominator.sum()], denominator, NOISE[0, :1500])
    found = identify(block(u=NOISE[0, :1500], y=y + 1e-3 * NOISE[1, :1500]), "u", "y", order=order)
    assert (found.gain, found.resonance) == pytest.approx((3, 1000 * abs(poles[-1]) / (2 * np.pi)), rel=0.02)


def test_identify_warns_of_what_it_cannot_know():
    assert "does not explain" in str(identify(block(u=NOISE[0, :500], y=NOISE[1, :500]), "u", "y"))
    with pytest.raises(sf.StreamflowError, match="y does not move"):
        identify(block(u=NOISE[0], y=0 * NOISE[0]), "u", "y")
    with pytest.raises(sf.StreamflowError, match="too few"):
        identify(block(u=NOISE[0], y=np.where(np.arange(4000) % 30, NOISE[1], np.nan)), "u", "y")


def test_the_command_finds_the_measured_bucks_ringing_but_no_gain_in_a_steady_duty(capsys):
    path = str(cpeplat("13v_ol").files[0])
    assert status(["identify", path, "--input", "u", "--output", "Vo", "--plot", "bode.png"]) == 0
    printed = capsys.readouterr().out
    assert float(printed.split("resonance")[1].split()[0]) == pytest.approx(870, rel=0.05)
    assert "the gain is unknown" in printed


@pytest.mark.parametrize("late", [5, 23])
def test_identify_finds_a_dead_time(late):
    denominator, u = np.poly(np.exp([-0.04 + 0.18j, -0.04 - 0.18j])).real, 1.0 * (np.arange(600) >= 100)
    y = lfilter([0] * late + [denominator.sum() / 2] * 2, denominator, u) + 1e-3 * NOISE[0, :600]
    found = identify(block(u=u, y=y), "u", "y")
    assert (found.delay, found.resonance) == pytest.approx(
        (late / 1000, 1000 * np.hypot(0.04, 0.18) / (2 * np.pi)), rel=0.01
    )


def test_one_clean_step_is_not_taken_for_noise():
    denominator, u, node = (
        np.poly(np.exp([-0.04 + 0.18j, -0.04 - 0.18j])).real,
        1.0 * (np.arange(900) >= 100),
        Arx("y", "u"),
    )
    node(block(u=u, y=lfilter([0, 0.2, 0.2], denominator, u)))
    assert not says_to_resample(node)
