"""A covariance as P = U diag(D) U', with U unit upper triangular.

In this form a variance is never the difference of two large numbers, so a wide prior and a precise sensor, or states
of very different size, cost no digits.
"""

import numpy as np

from streamflow.arrays import Array, Floats
from streamflow.kernels.jit import REORDER, Size, inline, kernel, routine


@kernel
def factor(P: Floats, U: Floats, D: Floats) -> None:
    """From the upper half of P, which may be singular."""
    for j in range(len(D) - 1, -1, -1):
        for i in range(j, -1, -1):
            rest = P[i, j]
            for k in range(j + 1, len(D)):
                rest -= U[i, k] * D[k] * U[j, k]
            if i == j:
                U[j, j], D[j] = 1.0, 0.0 if rest <= 1e-15 * P[j, j] else rest
            else:
                U[i, j], U[j, i] = rest / D[j] if D[j] else 0.0, 0.0


@routine(fastmath=REORDER)
def orthogonalise(size: Size, W: Floats, weights: Floats, U: Floats, D: Floats) -> None:
    """The factors of W diag(weights) W', by weighted Gram-Schmidt (Thornton). This spoils W. `size` may be empty."""
    n, width = (len(size), 2 * len(size)) if len(size) else W.shape
    for j in range(n - 1, -1, -1):
        variance = 0.0
        for k in range(width):
            variance += weights[k] * W[j, k] * W[j, k]
        D[j], inverse = variance, 1 / variance if variance else 0.0
        for i in range(j):
            shared = 0.0
            for k in range(width):
                shared += weights[k] * W[j, k] * W[i, k]
            U[i, j] = share = shared * inverse
            for k in range(width):
                W[i, k] -= share * W[j, k]


@inline
def absorb(n: int, U: Floats, D: Floats, H: Floats, a: int, noise: float, cross: Floats) -> float:
    """Condition on the measurement H[a] x, whose own variance is `noise` (Bierman).

    Returns the innovation's variance, and leaves its covariance with each state in `cross`.
    """
    variance, inverse = noise, 1 / noise
    for j in range(n):
        along = H[a, j]
        for i in range(j):
            along += U[i, j] * H[a, i]
        cross[j], gain, before = D[j] * along, along * inverse, variance
        variance += along * cross[j]
        inverse = 1 / variance
        D[j] *= before * inverse
        for i in range(j):
            U[i, j], cross[i] = U[i, j] - gain * cross[i], cross[i] + U[i, j] * cross[j]
    return variance


@inline
def divide_by(U: Floats, A: Floats) -> None:
    """A = A U^-1"""
    for i in range(len(A)):
        for j in range(len(U)):
            for k in range(j):
                A[i, j] -= A[i, k] * U[k, j]


@kernel
def expand(U: Floats, D: Floats) -> Array:
    """P, symmetric to the bit."""
    P = np.zeros((len(D), len(D)))
    for i in range(len(D)):
        for j in range(i + 1):
            for k in range(i, len(D)):
                P[i, j] += U[i, k] * D[k] * U[j, k]
            P[j, i] = P[i, j]
    return P


@inline
def propagate(
    n: int, F: Floats, U: Floats, D: Floats, noise_U: Floats, noise_D: Floats, W: Floats, weights: Floats
) -> None:
    """Fill W and its weights, for `orthogonalise`, so that W diag(weights) W' = F P F' + Q. Q is given as factors."""
    for j in range(n):
        weights[j], weights[n + j] = D[j], noise_D[j]
        for i in range(n):
            total = F[i, j]
            for k in range(j):
                total += F[i, k] * U[k, j]
            W[i, j], W[i, n + j] = total, noise_U[i, j]


@inline
def variance_of(n: int, U: Floats, D: Floats, i: int) -> float:
    """P[i, i]"""
    variance = D[i]
    for j in range(i + 1, n):
        variance += D[j] * U[i, j] * U[i, j]
    return float(variance)


def factors_of(P: Array) -> tuple[Array, Array]:
    """U and D, as new arrays."""
    factor(P, U := np.empty(P.shape), D := np.empty(len(P)))
    return U, D
