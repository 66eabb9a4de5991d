"""The filter that follows the bus ripple of a PFC stage, and the line current that the ripple gives."""

import numpy as np

from streamflow.kernels.control.laws import clip
from streamflow.kernels.filters.scalar import correct, predict_covariance, variance
from streamflow.kernels.jit import fill, routine
from streamflow.kernels.stepping.fields import Fields

# The bus filter's states.
RIPPLE, PHASE, LEVEL = STATES = (0, 1, 2)


@routine
def track_bus(noise: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """An EKF on voltage = level - ripple*sin(2*angle + phase), in V and rad. The first voltage sets the level."""
    kf, x, usable = state.filter, state.filter.x, np.isfinite(u.voltage + u.angle)
    if np.isnan(x[LEVEL]) and usable:
        x[LEVEL] = u.voltage
    if np.isnan(x[LEVEL]):
        fill(y.estimate, np.nan)
        fill(y.std, np.nan)
        return
    predict_covariance(STATES, kf)
    if usable:
        sine, cosine = np.sin(2 * u.angle + x[PHASE]), np.cos(2 * u.angle + x[PHASE])
        correct(kf, (-sine, -x[RIPPLE] * cosine, 1.0), u.voltage - x[LEVEL] + x[RIPPLE] * sine, noise.R)
        x[RIPPLE], x[PHASE] = max(x[RIPPLE], 0.0), clip(x[PHASE], -1.0, 1.0)
    state.missing += not usable
    for i in range(3):
        y.estimate[i], y.std[i] = x[i], np.sqrt(variance(kf, i))


@routine
def ripple_current(circuit: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """The power that pulses into the bus has the phasor S = 2*level*admittance*ripple*exp(j phase), in watts, and
    S = (V - impedance*I) I for the peaks V and I of the line."""
    pulse = 2 * u.bus_level * u.bus_ripple * circuit.admittance * np.exp(1j * u.bus_phase)
    current = 2 * pulse / (u.line_peak + np.sqrt(u.line_peak**2 - 4 * circuit.impedance * pulse) + 1e-300)
    y.i_line_peak, y.i_line_lead = np.sqrt(current.real**2 + current.imag**2), np.arctan2(current.imag, current.real)
    y.i_line_est = y.i_line_peak * np.sin(u.line_angle + y.i_line_lead)
