"""The filter that follows the bus ripple of a PFC stage, and the line current that the ripple gives."""

import numpy as np

from streamflow.kernels.jit import Array, inline, kernel


@inline
def correct(x: Array, P: Array, H: tuple[float, ...], error: float, R: float, cross: Array) -> None:
    """One scalar measurement: K = P H'/(H P H' + R), x += K error, P -= K H P."""
    variance = R
    for i in range(len(H)):
        cross[i] = 0.0
        for j in range(len(H)):
            cross[i] += P[i, j] * H[j]
        variance += H[i] * cross[i]
    for i in range(len(H)):
        x[i] += cross[i] * error / variance
        for j in range(len(H)):
            P[i, j] -= cross[i] * cross[j] / variance


@kernel
def track_bus(Q: Array, R: float, x: Array, P: Array, u: Array, y: Array) -> int:
    """EKF2: x = (ripple, phi, level) and z = level - ripple*sin(2*angle + phi). The first z sets the level.

    Rows of u = (z, angle); y = (x, the std of each). Returns the number of missing measurements.
    """
    cross, missing = np.empty(3), 0
    for k in range(len(u)):
        usable = np.isfinite(u[k, 0] + u[k, 1])
        if np.isnan(x[2]) and usable:
            x[2] = u[k, 0]
        if np.isnan(x[2]):
            y[k] = np.nan
            continue
        for i in range(3):
            for j in range(3):
                P[i, j] += Q[i, j]
        if usable:
            sine, cosine = np.sin(2 * u[k, 1] + x[1]), np.cos(2 * u[k, 1] + x[1])
            correct(x, P, (-sine, -x[0] * cosine, 1.0), u[k, 0] - x[2] + x[0] * sine, R, cross)
            x[0], x[1] = max(x[0], 0.0), min(max(x[1], -1.0), 1.0)
        missing += not usable
        for i in range(3):
            y[k, i], y[k, 3 + i] = x[i], np.sqrt(P[i, i])
    return missing


@kernel
def ripple_current(admittance: complex, impedance: complex, u: Array, y: Array) -> None:
    """Rows of u = (line peak V, angle, bus ripple, phi, level); y = (the current, its peak, its lead).

    The power that pulses into the bus has the phasor S = 2*level*admittance*ripple*exp(j phi), and S = (V - Z I) I.
    """
    for k in range(len(u)):
        pulse = 2 * u[k, 4] * u[k, 2] * admittance * np.exp(1j * u[k, 3])
        current = 2 * pulse / (u[k, 0] + np.sqrt(u[k, 0] ** 2 - 4 * impedance * pulse) + 1e-300)
        lead = np.arctan2(current.imag, current.real)
        y[k, 0], y[k, 1], y[k, 2] = abs(current) * np.sin(u[k, 1] + lead), abs(current), lead
