"""The steps of a small Kalman filter with one measurement, for kernels that write out their own model.

predict:  P = F P F' + Q
correct:  K = P H' / (H P H' + R)    x = x + K innovation    P = (I - K H) P

A filter `kf` has the fields of `new_filter`, with P = U diag(D) U'.
"""

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array
from streamflow.kernels.filters.factored import absorb, factors_of, orthogonalise, propagate, variance_of
from streamflow.kernels.jit import Size, inline
from streamflow.kernels.stepping.fields import Fields


def new_filter(x: ArrayLike, variances: ArrayLike, Q: Array) -> dict[str, Array]:
    """The initial state of a filter whose states `x` have independent errors. Q is the process noise of a sample."""
    n, (noise_U, noise_D) = len(Q), factors_of(Q)
    estimate = dict(x=np.array(x, float), U=np.eye(n), D=np.array(variances, float))
    workspace = dict(H=np.zeros((1, n)), cross=np.zeros(n), W=np.zeros((n, 2 * n)), weights=np.zeros(2 * n))
    return dict(F=np.eye(n), noise_U=noise_U, noise_D=noise_D, **estimate, **workspace)


@inline
def predict_covariance(size: Size, kf: Fields) -> None:
    """The caller moves x itself, and sets F unless that is the identity."""
    propagate(len(size), kf.F, kf.U, kf.D, kf.noise_U, kf.noise_D, kf.W, kf.weights)
    orthogonalise(size, kf.W, kf.weights, kf.U, kf.D)


@inline
def correct(kf: Fields, jacobian: tuple[float, ...], innovation: float, R: float) -> None:
    for i in range(len(jacobian)):
        kf.H[0, i] = jacobian[i]
    weighed = innovation / absorb(len(jacobian), kf.U, kf.D, kf.H, 0, R, kf.cross)
    for i in range(len(jacobian)):
        kf.x[i] += kf.cross[i] * weighed


@inline
def variance(kf: Fields, i: int) -> float:
    """Of state i."""
    return variance_of(len(kf.D), kf.U, kf.D, i)


@inline
def variance_along(kf: Fields, direction: tuple[float, ...]) -> float:
    """direction' P direction"""
    total = 0.0
    for j in range(len(direction)):
        along = direction[j]
        for i in range(j):
            along += kf.U[i, j] * direction[i]
        total += kf.D[j] * along * along
    return total
