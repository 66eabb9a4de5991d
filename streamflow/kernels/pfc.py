"""Current-sensorless PFC control. The slow loops run at each zero crossing of the line, and the PWM law each sample."""

from typing import NamedTuple

import numpy as np

from streamflow.kernels.jit import Array, inline, kernel

# The columns of a row.
PEAK, ANGLE, CROSSING, RIPPLE, PHI, LEVEL, RECTIFIED = range(7)
# `state`: seconds run; the ramping reference, 0 until switching starts; the last energy; the sum and count of the bus
# level in this half cycle; the real-power loop's output; and the reactive loop's integral and output.
CLOCK, REFERENCE, ENERGY, TOTAL, SAMPLES, REAL, INTEGRAL, REACTIVE = range(8)
# The filters settle for this long before switching starts, in seconds.
WAIT = 0.05


class Design(NamedTuple):
    T: float
    w: float
    L: float
    RL: float
    C: float
    RC: float
    nominal_peak: float
    v_ref: float
    ramp: float
    cutoff: float
    most_current: float
    phi_ref: float
    compensated: bool
    feed_forward: bool


@inline
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@inline
def _paper_loops(d: Design, state: Array, shortfall: float, change: float, phi: float) -> None:
    """REAL is the angle psi of the converter's voltage, and REACTIVE its excess over the line's, in volts rms."""
    G = -(d.nominal_peak**2) * (np.pi / d.w) / (2 * d.w * d.L)
    # Power is not monotonic in psi, so without the upper limit the loop can latch.
    state[REAL] = _clip(state[REAL] + (shortfall - change) / G, -0.3, 0.04)
    error = d.phi_ref - phi
    if abs(state[REACTIVE]) < 20 or error * state[REACTIVE] < 0:
        state[INTEGRAL] += error
    state[REACTIVE] = _clip(10 * error + 0.2083 * state[INTEGRAL], -20.0, 20.0)


@inline
def _compensated_loops(d: Design, state: Array, shortfall: float, change: float, row: Array) -> None:
    """REAL is the peak of the current in phase with the line, and REACTIVE that in quadrature."""
    power = state[REAL] * d.nominal_peak / 2 + (0.08 * shortfall - 0.4 * change) * d.w / np.pi
    current = state[REAL] = _clip(2 * power / d.nominal_peak, 0.0, d.most_current)
    error = 0.0
    if row[RIPPLE] > 0.35:
        in_phase = np.arctan(2 * d.w * d.C * d.RC) - np.arctan2(d.w * d.L * current, row[PEAK] - d.RL * current)
        error = (in_phase + d.phi_ref - row[PHI]) * max(current, 1.0)
        state[INTEGRAL] = _clip(state[INTEGRAL] + 0.01 * error, -3.0, 3.0)
    else:  # so small a ripple has no phase to speak of
        state[INTEGRAL] *= 0.98
    state[REACTIVE] = state[INTEGRAL] + 0.5 * error


@inline
def _compensated_duty(d: Design, state: Array, row: Array) -> float:
    # The duty acts in the period after next, whose middle is 1.5 samples ahead.
    angle, X = row[ANGLE] + 1.5 * d.w * d.T, d.w * d.L
    bus, line = row[LEVEL] - row[RIPPLE] * np.sin(2 * angle + row[PHI]), abs(row[PEAK] * np.sin(angle))
    if d.feed_forward:
        line += row[RECTIFIED] - abs(row[PEAK] * np.sin(row[ANGLE]))
    real, reactive = (state[REAL] * d.nominal_peak / row[PEAK], state[REACTIVE])
    drop = (d.RL * real - X * reactive) * np.sin(angle) + (X * real + d.RL * reactive) * np.cos(angle)
    duty = 1 - (line - np.sign(np.sin(angle)) * drop) / bus
    boundary, g = 1 - line / bus, 2 * d.L * real / (row[PEAK] * d.T)
    return min(duty, np.sqrt(g * boundary)) if g < boundary else duty


@kernel
def control(settings: Array, state: Array, u: Array, y: Array) -> None:
    """`settings` is a Design as an array, which is quicker to pass. The duty is 0 while any input is missing."""
    s = settings
    d = Design(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11], s[12] > 0, s[13] > 0)
    for k in range(len(u)):
        row, y[k, 0] = u[k], 0.0
        state[CLOCK] += d.T
        if not (np.isfinite(row.sum()) and row[PEAK] > 0 and row[LEVEL] > 0):
            continue
        state[TOTAL] += row[LEVEL]
        state[SAMPLES] += 1
        if row[CROSSING]:
            level = state[TOTAL] / state[SAMPLES] if d.compensated else row[LEVEL]
            energy, state[TOTAL], state[SAMPLES] = d.C * level**2 / 2, 0.0, 0.0
            if state[CLOCK] > WAIT:
                if not state[REFERENCE]:
                    state[REFERENCE], state[ENERGY] = level, energy
                state[REFERENCE] = min(state[REFERENCE] + d.ramp * np.pi / d.w, d.v_ref)
                shortfall, change = d.C * state[REFERENCE] ** 2 / 2 - energy, energy - state[ENERGY]
                state[ENERGY] = energy
                if d.compensated:
                    _compensated_loops(d, state, shortfall, change, row)
                else:
                    _paper_loops(d, state, shortfall, change, row[PHI])
        if not state[REFERENCE] or row[LEVEL] > d.cutoff:
            continue
        if d.compensated:
            duty = _compensated_duty(d, state, row)
        else:
            bus = row[LEVEL] - row[RIPPLE] * np.sin(2 * row[ANGLE] + row[PHI])
            duty = 1 - abs((row[PEAK] + np.sqrt(2) * state[REACTIVE]) * np.sin(row[ANGLE] + state[REAL])) / bus
        y[k, 0] = _clip(duty, 0.0, 1.0)
