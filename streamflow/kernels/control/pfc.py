"""Current-sensorless PFC control. The slow loops run at each zero crossing of the line, and the PWM law each sample.

`design` holds the sample's time T in s, the line's w in rad/s, and the circuit's values. The inputs are the estimates
of the line (peak, angle, crossing) and of the bus (ripple, phase, level).
"""

import numpy as np

from streamflow.kernels.control.laws import clip
from streamflow.kernels.jit import inline, routine
from streamflow.kernels.stepping.fields import Fields

INITIAL_STATE = {
    "seconds": 0.0,
    "reference": 0.0,  # V; it ramps, and is 0 until switching starts
    "energy": 0.0,  # J in the bus, at the last crossing
    "level_sum": 0.0,  # over this half cycle
    "samples": 0,
    "real": 0.0,  # the output of the real-power loop
    "reactive": 0.0,  # and that of the reactive loop
    "integral": 0.0,  # the reactive loop's
}
# The filters settle for this long before switching starts, in seconds.
WAIT = 0.05
# A ripple under this many volts has no phase to speak of.
LEAST_RIPPLE = 0.35


@inline
def _paper_loops(design: Fields, state: Fields, shortfall: float, change: float, phase: float) -> None:
    """`real` is the angle psi of the converter's voltage, and `reactive` its excess over the line's, in volts rms."""
    joules_a_radian = -(design.nominal_peak**2) * (np.pi / design.w) / (2 * design.w * design.L)
    # Power is not monotonic in psi, so without the upper limit the loop can latch.
    state.real = clip(state.real + (shortfall - change) / joules_a_radian, -0.3, 0.04)
    error = design.phi_ref - phase
    if abs(state.reactive) < 20 or error * state.reactive < 0:
        state.integral += error
    state.reactive = clip(10 * error + 0.2083 * state.integral, -20.0, 20.0)


@inline
def _compensated_loops(design: Fields, state: Fields, shortfall: float, change: float, u: Fields) -> None:
    """`real` is the peak of the current in phase with the line, and `reactive` that in quadrature, in amperes."""
    w, error = design.w, 0.0
    power = state.real * design.nominal_peak / 2 + (0.08 * shortfall - 0.4 * change) * w / np.pi
    current = state.real = clip(2 * power / design.nominal_peak, 0.0, design.most_current)
    if u.ripple > LEAST_RIPPLE:
        by_esr = np.arctan(2 * w * design.C * design.RC)
        by_inductor = np.arctan2(w * design.L * current, u.peak - design.RL * current)
        error = (by_esr - by_inductor + design.phi_ref - u.phase) * max(current, 1.0)
        state.integral = clip(state.integral + 0.01 * error, -3.0, 3.0)
    else:
        state.integral *= 0.98
    state.reactive = state.integral + 0.5 * error


@inline
def _end_half_cycle(design: Fields, state: Fields, u: Fields) -> None:
    """Ramp the reference, and let the loops answer the energy that the bus lacks and the energy that it has gained."""
    level = state.level_sum / state.samples if design.compensated else u.level
    energy, state.level_sum, state.samples = design.C * level**2 / 2, 0.0, 0
    if state.seconds > WAIT:
        if not state.reference:
            state.reference, state.energy = level, energy
        state.reference = min(state.reference + design.ramp * np.pi / design.w, design.v_ref)
        shortfall, change = design.C * state.reference**2 / 2 - energy, energy - state.energy
        state.energy = energy
        if design.compensated:
            _compensated_loops(design, state, shortfall, change, u)
        else:
            _paper_loops(design, state, shortfall, change, u.phase)


@inline
def _paper_duty(state: Fields, u: Fields) -> float:
    """d = 1 - |the converter's voltage|/bus"""
    bus = u.level - u.ripple * np.sin(2 * u.angle + u.phase)
    return float(1 - abs((u.peak + np.sqrt(2) * state.reactive) * np.sin(u.angle + state.real)) / bus)


@inline
def _compensated_duty(design: Fields, state: Fields, u: Fields) -> float:
    """d = 1 - (line - the inductor's drop)/bus, or what gives the same mean current in discontinuous conduction."""
    # The duty acts in the period after next, whose middle is 1.5 samples ahead.
    angle, X = u.angle + 1.5 * design.w * design.T, design.w * design.L
    bus, line = u.level - u.ripple * np.sin(2 * angle + u.phase), abs(u.peak * np.sin(angle))
    if len(u.rectified):
        line += u.rectified[0] - abs(u.peak * np.sin(u.angle))
    # A sagging line needs more current for the same power, but gets no more than the limit.
    real, reactive = min(state.real * design.nominal_peak / u.peak, design.most_current), state.reactive
    drop = (design.RL * real - X * reactive) * np.sin(angle) + (X * real + design.RL * reactive) * np.cos(angle)
    duty = 1 - (line - np.sign(np.sin(angle)) * drop) / bus
    boundary, conductance = 1 - line / bus, 2 * design.L * real / (u.peak * design.T)
    return float(min(duty, np.sqrt(conductance * boundary)) if conductance < boundary else duty)


@inline
def _is_usable(u: Fields) -> bool:
    total = u.peak + u.angle + u.crossing + u.ripple + u.phase + u.level + (u.rectified[0] if len(u.rectified) else 0.0)
    return bool(np.isfinite(total) and u.peak > 0 and u.level > 0)


@routine
def control(design: Fields, state: Fields, u: Fields, y: Fields) -> None:
    y.duty = 0.0
    state.seconds += design.T
    if _is_usable(u):
        state.level_sum += u.level
        state.samples += 1
        if u.crossing:
            _end_half_cycle(design, state, u)
        if state.reference and u.level <= design.cutoff:
            y.duty = clip(
                _compensated_duty(design, state, u) if design.compensated else _paper_duty(state, u), 0.0, 1.0
            )
