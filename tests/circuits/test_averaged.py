import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete, ss2tf

from rigs.support import block, example
from streamflow.circuits import Averaged, Buck, Sepic
from streamflow.operators import ExtendedKalmanFilter, Lqi, Plant
from tests.circuits.test_switched import BOOST


@pytest.fixture
def sepic():
    return example("sepic_lqi")["SEPIC"]


def predictions(model, data, x0):
    """With every measurement missing, the filter only runs the model."""
    blind = data.add(v_out=np.full(len(data), np.nan))
    run = ExtendedKalmanFilter(model, R=1, x0=x0)(blind)
    return np.column_stack([run[f"{state.name}_est"] for state in model.states])


def test_the_sepic_is_held_exactly_at_any_duty(sepic):
    c, random = sepic, np.random.default_rng(0)
    data, x = block(10e3, duty=random.uniform(0, 1, 20), v_in=random.uniform(10, 14, 20)), np.array([1.0, 1, 12, 14])
    found = predictions(Averaged(c), data, x)

    def rates(_, x, d, e):
        i1, i2, v1, v2 = x
        return np.array(
            [e - (1 - d) * (v1 + v2), d * v1 - (1 - d) * v2, (1 - d) * i1 - d * i2, (1 - d) * (i1 + i2) - v2 / c.load]
        ) / [c.L1, c.L2, c.C1, c.C2]

    for row, drive in zip(found, zip(data["duty"], data["v_in"], strict=True), strict=True):
        x = solve_ivp(rates, (0, 1e-4), x, "DOP853", args=drive, rtol=1e-13, atol=1e-13).y[:, -1]
        np.testing.assert_allclose(row, x, atol=1e-8)


@pytest.mark.parametrize(
    "circuit", [Sepic(pwm="centred"), Buck(), BOOST.__class__(**{**vars(BOOST), "pwm": "centred", "RC": 0.0})]
)
def test_the_average_follows_the_switched_circuit(circuit):
    model, duty = Averaged(circuit, supply="fixed"), 0.5 + 0.02 * np.sin(np.arange(400) / 30)
    x0 = model.steady_state(0.5)
    switched = Plant(circuit, initial=x0)(block(circuit.frequency, duty=duty))[1:]
    found = predictions(model, block(circuit.frequency, duty=duty[1:]), x0)
    for column, state in zip(found.T, model.states, strict=True):
        assert np.abs(column - switched[state.name]).max() < 0.02 * np.abs(column).max()


def test_the_sepics_operating_point_and_why_euler_will_not_do(sepic):
    linear = Averaged(sepic).linearised(0.55)
    np.testing.assert_allclose(linear.about[0], [1.5894, 1.3004, 12, 14.6667], atol=1e-4)
    assert (-linear.C @ np.linalg.solve(linear.A, linear.B))[0, 0] == pytest.approx(12 / 0.45**2)
    assert np.abs(np.linalg.eigvals(np.eye(4) + 1e-4 * linear.A)).max() == pytest.approx(4.48, abs=0.01)


def test_the_lqi_gains_are_the_reference_design(sepic):
    control = Lqi(Averaged(sepic).linearised(0.55))
    control(block(10e3, **{name: [0.0, 0.0] for name in control.reads}))
    np.testing.assert_allclose(control.gains, [-0.02145, 0.08127, 0.002971, 0.007613, -0.005553], rtol=1e-3)


@pytest.mark.parametrize(
    ("load", "printed", "tolerance"),
    [(5.0, [-1.913, 0.946, 0.2262, 0.1119], 0.003), (1.0, [-1.814, 0.8437, 0.2243, 0.1062], 0.01)],
)
def test_the_bucks_transfer_function_is_the_papers_but_for_its_dc_gain(load, printed, tolerance):
    m = Averaged(Buck(load=load), supply="fixed").linearised(0.33)
    b, a = ss2tf(*cont2discrete((m.A, m.B, m.C, m.D), 50e-6)[:4])
    np.testing.assert_allclose([*a[1:], *b[0, 1:] * (load + 0.081) / load], printed, rtol=tolerance)
