"""Evaluating a discrete model x(k) = f(x(k-1), u), z = h(x, u), for the filters.

A model is a `table` or `code`. The table holds the Chebyshev coefficients, in the first input, of one matrix M with
(f, h) = M @ (x, u, 1); a linear model has a single coefficient. Otherwise `code` holds the addresses of C functions
int(x, u, out) for f, h and their Jacobians, so that the filters are compiled once for every user's model.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from streamflow.kernels.jit import Array, Record, inline, intrinsic, kernel

# A measured duty can overshoot 0 and 1 a little; the table spans 0.5 +- this.
DUTY_REACH = 0.55
F, H = 0, 1
# Why a filter stopped.
DONE, NOT_FINITE, INCONSISTENT, MODEL_FAILED, BAD_DUTY = range(5)
SETTINGS = np.dtype(
    [
        ("delay", float),  # of the inputs, in rows
        ("limit", float),  # standard deviations beyond which an innovation is a strike
        ("reach", float),  # of the sigma points, in standard deviations; or 0 for Jacobians
        ("tails", float),  # beta - alpha^2
        ("weighs", bool),  # whether the likelihood is wanted
    ],
    align=True,
)
# What a filter notes of its innovations: running means, then sums, then counts for the caller to collect.
WATCH = np.dtype(
    [
        *((name, float) for name in ("strikes", "power", "bias", "previous")),
        *((name, float) for name in ("innovations", "squares", "log_variances", "first_squares", "first_products")),
        *(
            (name, float)
            for name in ("missing_inputs", "missing_measurements", "outside_model", "misfits", "collapses")
        ),
    ]
)
# The rows of `sensors`: whether each measurement is an angle, and the column that holds its variance, or 0.
IS_ANGLE, VARIANCE_COLUMN = range(2)
# Innovations are far beyond their stated size when, over about this many rows and in standard deviations, their rms
# or their mean passes these.
MEMORY, LARGEST_RMS, LARGEST_MEAN = 64, 3.0, 1.0
# This many innovations in a row beyond the limit are a divergence.
MOST_STRIKES = 10
_POINTER = types.CPointer(types.float64)
SIGNATURE = types.int32(_POINTER, _POINTER, _POINTER)


@intrinsic
def call(_: Any, address: Any, x: Any, u: Any, out: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        arrays = zip(signature.args[1:], args[1:], strict=True)
        data = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        function = ir.FunctionType(ir.IntType(32), [pointer.type for pointer in data])
        return builder.call(builder.inttoptr(args[0], function.as_pointer()), data)

    return types.int32(types.int64, x, u, out), build


@inline
def take_inputs(rows: Array, k: int, settings: Record, watch: Record, last: Array, u: Array) -> bool:
    """u = (1 - delay)*(this row's inputs) + delay*(the last row's). A missing input keeps its last value.

    False until each has had one.
    """
    complete = known = True
    for j in range(len(u)):
        now = rows[k, j] if np.isfinite(rows[k, j]) else last[j]
        complete &= np.isfinite(rows[k, j])
        known &= np.isfinite(now)
        u[j] = now + settings.delay * (last[j] - now) if np.isfinite(last[j]) else now
        last[j] = now
    watch.missing_inputs += not complete
    return known


@inline
def take_variances(rows: Array, k: int, sensors: Array, R: Array, own: Array) -> None:
    """own = this row's R."""
    for a in range(len(R)):
        for b in range(len(R)):
            own[a, b] = R[a, b]
        if sensors[VARIANCE_COLUMN, a]:
            own[a, a] = rows[k, sensors[VARIANCE_COLUMN, a]]


@inline
def wrapped(angle: float) -> float:
    """Into -pi to pi."""
    return angle - 2 * np.pi * np.rint(angle / (2 * np.pi))


@inline
def innovation(z: float, expected: float, variance: float, is_angle: int) -> float:
    """NaN if the measurement or its variance is missing."""
    if not (np.isfinite(z) and np.isfinite(variance)):
        return np.nan
    return wrapped(z - expected) if is_angle else z - expected


@kernel
def tabulate(table: Array, duty: float, matrix: Array) -> bool:
    """matrix = the sum of table[k]*T_k(s), with s the duty scaled to +-1. False if the duty is out of range."""
    s = (duty - 0.5) / DUTY_REACH
    terms, flat = table.reshape(len(table), -1), matrix.reshape(-1)
    before, now = s, 1.0
    flat[:] = 0.0
    for k in range(len(terms)):
        for i in range(len(flat)):
            flat[i] += now * terms[k, i]
        before, now = now, 2 * s * now - before
    return abs(s) <= 1


@inline
def apply(matrix: Array, first: int, rows: int, n: int, x: Array, u: Array, out: Array) -> None:
    """out = some rows of matrix @ (x, u, 1)"""
    for i in range(rows):
        out[i] = matrix[first + i, n + len(u)]
    for j in range(len(u)):
        for i in range(rows):
            out[i] += matrix[first + i, n + j] * u[j]
    for i in range(rows):
        total = out[i]
        for j in range(n):
            total += matrix[first + i, j] * x[j]
        out[i] = total


@inline
def mask(S: Array, innovation: Array) -> int:
    """Cut the missing (NaN) measurements out of a covariance, leaving 1 on the diagonal. Returns how many remain."""
    present = len(innovation)
    for a in range(len(innovation)):
        if np.isnan(innovation[a]):
            present -= 1
            for b in range(len(innovation)):
                S[a, b] = S[b, a] = 0.0
            S[a, a] = 1.0
    return present


@inline
def invert(S: Array) -> bool:
    """Invert a small symmetric matrix in place, by Gauss-Jordan. False unless it is positive definite."""
    definite = True
    for a in range(len(S)):
        definite &= S[a, a] > 0
        pivot, S[a, a] = 1 / S[a, a], 1.0
        for c in range(len(S)):
            S[a, c] *= pivot
        for b in range(len(S)):
            if b != a:
                factor, S[b, a] = S[b, a], 0.0
                for c in range(len(S)):
                    S[b, c] -= factor * S[a, c]
    return definite


@inline
def weighed(inverse: Array, error: Array) -> float:
    """error' @ inverse @ error"""
    total = 0.0
    for a in range(len(error)):
        for b in range(len(error)):
            total += error[a] * inverse[a, b] * error[b]
    return total


@inline
def judge(settings: Record, watch: Record, sensors: int, present: int, square: float, first: float) -> None:
    """Count this row if the innovations have been too large or too one-sided for their stated size.

    In standard deviations, `square` is the sum of the squares of those `present`, and `first` is the first, or 0.
    The running means clip both, so that a spike is not enough.
    """
    watch.missing_measurements += present < sensors
    if present:
        watch.strikes = watch.strikes + 1 if square > settings.limit**2 * present else 0.0
        watch.power += (min(square / present, 4 * LARGEST_RMS**2) - watch.power) / MEMORY
        watch.bias += (min(max(first, -4.0), 4.0) - watch.bias) / MEMORY
        watch.misfits += (watch.power > LARGEST_RMS**2) | (abs(watch.bias) > LARGEST_MEAN)
        watch.innovations += present
        watch.squares += square
        watch.first_squares += first * first
        watch.first_products += first * watch.previous
        watch.previous = first if first else watch.previous


@inline
def check_margins(margins: Array, x: Array, u: Array, watch: Record) -> None:
    """Count this row if the state lies where the model does not hold. See `Discrete.margins`."""
    outside = False
    for g in range(margins.shape[1]):
        margin = 0.0
        for j in range(margins.shape[2]):
            value = x[j] if j < len(x) else u[j - len(x)] if j < len(x) + len(u) else 1.0
            margin += (margins[0, g, j] + u[0] * margins[1, g, j]) * value
        outside |= margin < 0
    watch.outside_model += outside
