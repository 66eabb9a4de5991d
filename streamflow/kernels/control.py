"""Linear control laws. A row with a missing input repeats the last command."""

import numpy as np

from streamflow.kernels.jit import Array, inline, kernel

# b2/b1 beyond this makes the self-tuning law's gain blow up.
LARGEST_GAMMA = 0.8


@kernel
def lqi(gains: Array, point: Array, low: float, high: float, state: Array, u: Array, y: Array) -> None:
    """Rows of u = (reference, measurement, states); point = (states, command); state = (integral, last command).

    command = point - gains . (states - point, integral), then integral += reference - measurement, unless that
    would push a clamped command further.
    """
    n = len(point) - 1
    for k in range(len(u)):
        error, command = u[k, 0] - u[k, 1], point[n] - gains[n] * state[0]
        for i in range(n):
            command -= gains[i] * (u[k, 2 + i] - point[i])
        if np.isfinite(command + error):
            state[1] = min(max(command, low), high)
            if (command - state[1]) * gains[n] * error >= 0:
                state[0] += error
        y[k, 0] = state[1]


@inline
def _pid(law: Array, low: float, high: float, state: Array, error: float) -> float:
    """law = (q0, q1, q2, p1, p2); state = (e(k-1), e(k-2), d(k-1), d(k-2)). The clamped command is the one stored."""
    if np.isfinite(error):
        command = law[0] * error + law[1] * state[0] + law[2] * state[1] + law[3] * state[2] + law[4] * state[3]
        state[0], state[1], state[2], state[3] = error, state[0], min(max(command, low), high), state[2]
    return state[2]


@kernel
def pid(law: Array, low: float, high: float, state: Array, u: Array, y: Array) -> None:
    for k in range(len(u)):
        y[k, 0] = _pid(law, low, high, state, u[k, 0] - u[k, 1])


@inline
def _stable(loop: tuple[float, float, float, float]) -> bool:
    """Whether z^4 + c1 z^3 + c2 z^2 + c3 z + c4 has all roots inside the unit circle, by Schur and Cohn."""
    c1, c2, c3, c4 = loop
    b1, b2, b3 = (c1 - c4 * c3) / (1 - c4 * c4), c2 / (1 + c4), (c3 - c4 * c1) / (1 - c4 * c4)
    a1, a2 = (b1 - b3 * b2) / (1 - b3 * b3), (b2 - b3 * b1) / (1 - b3 * b3)
    return abs(c4) < 1 and abs(b3) < 1 and abs(a1) - 1 < a2 < 1


@kernel
def self_tuning_pid(
    law: Array, low: float, high: float, dead_time: float, kd: float, state: Array, u: Array, y: Array
) -> int:
    """Rows of u = (reference, measurement, a1, a2, b1, b2, settled); y = (command, q0, q1, q2).

    Returns the number of settled estimates that were refused.
    """
    refused = 0
    for k in range(len(u)):
        a1, a2, b1, b2 = u[k, 2], u[k, 3], u[k, 4], u[k, 5]
        if u[k, 6] > 0:
            gamma = b2 / b1
            q = (1 / (2 * dead_time * (1 - gamma * gamma)) if gamma else 1 / (2 * dead_time - 1)) / b1
            q0, q1, q2 = q + kd, q * a1 - kd, q * a2
            # The law cancels the poles, so they must be stable, and so must the loop that it would close.
            loop = a1 - 1 + b1 * q0, a2 - a1 + b1 * q1 + b2 * q0, b1 * q2 + b2 * q1 - a2, b2 * q2
            if b1 > 0 and 0 <= gamma <= LARGEST_GAMMA and abs(a1) - 1 < a2 < 1 and _stable(loop):
                law[0], law[1], law[2], law[3], law[4] = q0, q1, q2, 1.0, 0.0
            else:
                refused += 1
        y[k, 0] = _pid(law, low, high, state, u[k, 0] - u[k, 1])
        y[k, 1], y[k, 2], y[k, 3] = law[0], law[1], law[2]
    return refused


@kernel
def dither(low: float, high: float, u: Array, y: Array) -> None:
    for k in range(len(u)):
        command = u[k, 0] + u[k, 1] if u[k, 2] > 0 else u[k, 0]
        y[k, 0] = low if command < low else high if command > high else command
