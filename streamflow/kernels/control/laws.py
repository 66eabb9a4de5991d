"""Linear control laws, and the delay that closes a loop. A row with a missing input repeats the last command."""

import numpy as np

from streamflow.kernels.jit import inline, routine
from streamflow.kernels.stepping.fields import Fields

# b2/b1 beyond this makes the self-tuning law's gain blow up.
LARGEST_GAMMA = 0.8


@inline
def clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@routine
def lqi(law: Fields, state: Fields, u: Fields, y: Fields) -> None:
    """command = rest_command - gains . (states - rest_states, integral)

    Then integral += reference - measured, unless that would push a clamped command further.
    """
    error, integral_gain = u.reference - u.measured, law.gains[len(u.states)]
    command = law.rest_command - integral_gain * state.integral
    for i in range(len(u.states)):
        command -= law.gains[i] * (u.states[i] - law.rest_states[i])
    if np.isfinite(command + error):
        state.command = clip(command, law.low, law.high)
        if (command - state.command) * integral_gain * error >= 0:
            state.integral += error
    y.command = state.command


@inline
def _pid(limits: Fields, state: Fields, error: float) -> float:
    """d(k) = q0 e(k) + q1 e(k-1) + q2 e(k-2) + p1 d(k-1) + p2 d(k-2). The clamped command is the one stored."""
    if np.isfinite(error):
        command = (
            state.q0 * error + state.q1 * state.e1 + state.q2 * state.e2 + state.p1 * state.d1 + state.p2 * state.d2
        )
        state.e1, state.e2 = error, state.e1
        state.d1, state.d2 = clip(command, limits.low, limits.high), state.d1
    return float(state.d1)


@routine
def pid(settings: Fields, state: Fields, u: Fields, y: Fields) -> None:
    y.command = _pid(settings, state, u.reference - u.measured)


@inline
def _stable(loop: tuple[float, float, float, float]) -> bool:
    """Whether z^4 + c1 z^3 + c2 z^2 + c3 z + c4 has all roots inside the unit circle, by Schur and Cohn."""
    c1, c2, c3, c4 = loop
    b1, b2, b3 = (c1 - c4 * c3) / (1 - c4 * c4), c2 / (1 + c4), (c3 - c4 * c1) / (1 - c4 * c4)
    a1, a2 = (b1 - b3 * b2) / (1 - b3 * b3), (b2 - b3 * b1) / (1 - b3 * b3)
    return abs(c4) < 1 and abs(b3) < 1 and abs(a1) - 1 < a2 < 1


@inline
def _retune(tuning: Fields, state: Fields, a1: float, a2: float, b1: float, b2: float) -> None:
    gamma = b2 / b1
    k = (1 / (2 * tuning.dead_time * (1 - gamma * gamma)) if gamma else 1 / (2 * tuning.dead_time - 1)) / b1
    q0, q1, q2 = k + tuning.kd, k * a1 - tuning.kd, k * a2
    # The law cancels the poles, so they must be stable, and so must the loop that it would close.
    loop = a1 - 1 + b1 * q0, a2 - a1 + b1 * q1 + b2 * q0, b1 * q2 + b2 * q1 - a2, b2 * q2
    if b1 > 0 and 0 <= gamma <= LARGEST_GAMMA and abs(a1) - 1 < a2 < 1 and _stable(loop):
        state.q0, state.q1, state.q2, state.p1, state.p2 = q0, q1, q2, 1.0, 0.0
    else:
        state.refused += 1


@routine
def self_tuning_pid(settings: Fields, state: Fields, u: Fields, y: Fields) -> None:
    if u.settled > 0:
        _retune(settings, state, u.a1, u.a2, u.b1, u.b2)
    y.command = _pid(settings, state, u.reference - u.measured)
    y.q0, y.q1, y.q2 = state.q0, state.q1, state.q2


@routine
def dither(limits: Fields, state: Fields, u: Fields, y: Fields) -> None:
    command = u.command + u.signal if u.when > 0 else u.command
    y.dithered = limits.low if command < limits.low else limits.high if command > limits.high else command


@routine
def delayed(settings: Fields, line: Fields, u: Fields, y: Fields) -> None:
    """The oldest value on a delay line, which is a ring."""
    y.value = line.values[line.oldest]


@routine
def feed(settings: Fields, line: Fields, u: Fields, y: Fields) -> None:
    """Put the newest value in the oldest's place."""
    line.values[line.oldest] = u.value
    line.oldest = line.oldest + 1 if line.oldest + 1 < len(line.values) else 0


@routine
def as_flag(settings: Fields, state: Fields, u: Fields, y: Fields) -> None:
    y.value = u.value != 0
