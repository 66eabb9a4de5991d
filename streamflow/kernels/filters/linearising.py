"""A linear stand-in for a model's f or h: by its Jacobian, by sigma points, or for a continuous one over a time."""

import numpy as np

from streamflow.arrays import Array, Floats, Integers
from streamflow.kernels.filters.dynamics import call, wrapped
from streamflow.kernels.filters.factored import divide_by, variance_of
from streamflow.kernels.jit import inline, kernel

# A difference is taken over this share of a state. An output that then moves by under the share LOST of its own size
# has lost most of its digits, and is tried again over the share WIDE of the state's standard deviation.
STEP, LOST, WIDE = 6e-6, 1e-9, 1e-3
TERMS = 16


@kernel
def _difference(
    address: int, x: Floats, u: Floats, j: int, step: float, angles: Integers, above: Floats, below: Floats
) -> int:
    """Leave in `above` how far the outputs move from x[j] - step to x[j] + step. Not 0 if the model raised."""
    centre = x[j]
    x[j] = centre + step
    failed = call(address, x, u, above)
    x[j] = centre - step
    failed |= call(address, x, u, below)
    x[j] = centre
    for i in range(len(above)):
        above[i] = wrapped(above[i] - below[i]) if len(angles) and angles[i] else above[i] - below[i]
    return int(failed)


@kernel
def differentiate(
    code: Integers,
    which: int,
    x: Floats,
    u: Floats,
    U: Floats,
    D: Floats,
    angles: Integers,
    out: Floats,
    jacobian: Floats,
) -> bool:
    """f or h and its Jacobian, by central differences if there is no code for it. False if the model raised."""
    failed = call(code[which], x, u, out)
    if code[2 + which]:
        return not (failed or call(code[2 + which], x, u, jacobian))
    moved, below = np.empty(len(out)), np.empty(len(out))
    for j in range(len(x)):
        variance = variance_of(len(x), U, D, j)
        std = min(np.sqrt(variance), 1.0) if variance else 1.0
        step, wide = max(STEP * abs(x[j]), LOST * std), WIDE * std
        failed |= _difference(code[which], x, u, j, step, angles, moved, below)
        lost = False
        for i in range(len(out)):
            jacobian[i, j] = moved[i] / (2 * step)
            lost |= abs(moved[i]) <= LOST * abs(out[i])
        if lost and wide > 30 * step and not _difference(code[which], x, u, j, wide, angles, moved, below):
            for i in range(len(out)):
                if abs(jacobian[i, j]) * 2 * step <= LOST * abs(out[i]) and np.isfinite(moved[i]):
                    jacobian[i, j] = moved[i] / (2 * wide)
    return not failed


@kernel
def unscented(
    address: int,
    x: Floats,
    u: Floats,
    U: Floats,
    D: Floats,
    reach: float,
    tails: float,
    angles: Integers,
    out: Floats,
    jacobian: Floats,
    noise: Floats,
) -> bool:
    """The mean of a function over the sigma points x +- reach*(a column of U sqrt(D)), and the line through them.
    What that line leaves is added to `noise`. `tails` is beta - alpha^2. False if the model raised."""
    point, sides, shift = np.empty(len(x)), np.empty((2, len(out))), np.zeros(len(out))
    failed = call(address, x, u, out)
    for j in range(len(x)):
        length = reach * np.sqrt(D[j])
        for side in range(2):
            for i in range(len(x)):
                point[i] = x[i] + (1 - 2 * side) * length * U[i, j]
            failed |= call(address, point, u, sides[side])
            for i in range(len(out)):
                moved = sides[side, i] - out[i]
                sides[side, i] = wrapped(moved) if len(angles) and angles[i] else moved
        for i in range(len(out)):
            jacobian[i, j] = (sides[0, i] - sides[1, i]) / (2 * length) if length else 0.0
            sides[0, i] = (sides[0, i] + sides[1, i]) / (2 * reach)  # how far the function bends
            shift[i] += sides[0, i] / reach
        for i in range(len(out)):
            for k in range(len(out)):
                noise[i, k] += sides[0, i] * sides[0, k]
    for i in range(len(out)):
        out[i] += shift[i]
        for k in range(len(out)):
            noise[i, k] += tails * shift[i] * shift[k]
    divide_by(U, jacobian)
    return not failed


@kernel
def _product(A: Floats, B: Floats) -> Array:
    """Of the square that A begins with, and B."""
    out = np.zeros(B.shape)
    for i in range(len(B)):
        for k in range(len(B)):
            for j in range(B.shape[1]):
                out[i, j] += A[i, k] * B[k, j]
    return out


@inline
def _short_step(rates: Floats, density: Floats, h: float) -> tuple[Array, Array]:
    """The change of x and the noise's covariance over a time h, as Taylor series. The change is kept apart from x
    itself, which would swamp it."""
    n = len(density)
    term, noise_term = rates[:n] * h, density * h
    change, noise = term.copy(), noise_term.copy()
    for k in range(2, TERMS):
        term, half = _product(rates, term), _product(rates, noise_term)
        for i in range(n):
            for j in range(term.shape[1]):
                term[i, j] *= h / k
                change[i, j] += term[i, j]
            for j in range(n):
                noise_term[i, j] = (half[i, j] + half[j, i]) * (h / k)
                noise[i, j] += noise_term[i, j]
    return change, noise


@inline
def _double_step(change: Floats, noise: Floats) -> None:
    """With F = I + change: F = F F, and noise = F noise F' + noise."""
    half = _product(change, noise)
    twice, both = _product(change, change), _product(change, half.T.copy())
    for i in range(len(noise)):
        for j in range(change.shape[1]):
            change[i, j] = 2 * change[i, j] + twice[i, j]
        for j in range(len(noise)):
            noise[i, j] = 2 * noise[i, j] + half[i, j] + half[j, i] + both[i, j]


@kernel
def discretise(rates: Floats, Q: Floats, density: Floats, seconds: float, matrix: Floats, noise: Floats) -> None:
    """For dx/dt = rates[:n] @ (x, u, 1) + a white noise of that `density`, with u held for so many `seconds`: fill
    `matrix` with the model of a step, and `noise` with its covariance plus Q. The other rows are copied.

    Both are series over a time that is short enough, which is then doubled until it is the whole.
    """
    n, fastest = len(Q), 0.0
    for i in range(n):
        for j in range(n):
            fastest += np.sqrt(abs(rates[i, j] * rates[j, i])) + (abs(rates[i, j]) if n > 2 else 0.0) / n
    doublings = int(np.log2(1 + 8 * fastest * seconds)) if np.isfinite(fastest * seconds) else 0
    change, gathered = _short_step(rates, density, seconds / 2.0**doublings)
    for _ in range(doublings):
        _double_step(change, gathered)
    for i in range(len(rates)):
        for j in range(rates.shape[1]):
            matrix[i, j] = change[i, j] + (i == j) if i < n else rates[i, j]
    for i in range(n):
        for j in range(n):
            noise[i, j] = Q[i, j] + gathered[i, j]
