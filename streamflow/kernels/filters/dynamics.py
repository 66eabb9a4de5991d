"""Evaluating a discrete model x(k) = f(x(k-1), u), z = h(x, u), for the filters.

A model is a `table` or `code`. The table holds the Chebyshev coefficients, in the first input, of one matrix M with
(f, h) = M @ (x, u, 1); a linear model has a single coefficient. Otherwise `code` holds the addresses of C functions
int(x, u, out) for f, h and their Jacobians, so that the filters are compiled once for every user's model.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from streamflow.arrays import Floats
from streamflow.kernels.jit import fill, flat_rows, inline, intrinsic, routine
from streamflow.kernels.stepping.fields import Fields

# A measured duty can overshoot 0 and 1 a little; the table spans 0.5 +- this.
DUTY_REACH = 0.55
F, H = 0, 1
# Why a filter hands a sample to Python.
NOT_FINITE, INCONSISTENT, MODEL_FAILED, BAD_DUTY, BAD_VARIANCE, NO_NOISE = range(1, 7)
# What a filter notes of its innovations: running means, which a restart clears; sums; and counts for the caller.
RUNNING_MEANS = dict(strikes=0, power=0.0, bias=0.0, previous=0.0)
SUMS = dict(rows=0, innovations=0, squares=0.0, log_variances=0.0, first_squares=0.0, first_products=0.0)
COUNTS = dict(missing_inputs=0, missing_measurements=0, outside_model=0, misfits=0, collapses=0)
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


@routine
def step_in_c(library: Fields, state: Fields, u: Fields, y: Fields) -> None:
    call(library.function, state.memory, u.values, y.values)


@inline
def take_inputs(model: Fields, state: Fields, given: Floats) -> bool:
    """state.u = (1 - delay)*(this row's inputs) + delay*(the last row's). A missing input keeps its last value.

    False until each has had one.
    """
    last, complete, known = state.last_inputs, True, True
    for j in range(len(given)):
        now = given[j] if np.isfinite(given[j]) else last[j]
        complete &= np.isfinite(given[j])
        known &= np.isfinite(now)
        state.u[j] = now + model.delay * (last[j] - now) if np.isfinite(last[j]) else now
        last[j] = now
    state.watch.missing_inputs += not complete
    return known


@inline
def take_variances(model: Fields, u: Fields, R: Floats) -> bool:
    """Fill in this row's R. False if a measurement comes with a variance that is not above 0."""
    usable = True
    for a in range(len(R)):
        for b in range(len(R)):
            R[a, b] = model.R[a, b]
        if model.variance_of[a] >= 0:
            R[a, a] = u.variances[model.variance_of[a]]
            usable &= not (R[a, a] <= 0 and np.isfinite(u.measured[a]))
    return usable


@inline
def seconds_since_last(model: Fields, state: Fields, u: Fields) -> float:
    """With uneven stamps the first row is the start, and no time leads up to it."""
    if not len(u.time):
        return float(model.step)
    seconds, state.time = u.time[0] - state.time, u.time[0]
    return 0.0 if np.isnan(seconds) else float(seconds)


@routine
def write_nothing(y: Fields) -> None:
    for values in (y.estimate, y.std, y.innovation):
        fill(values, np.nan)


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


@routine
def tabulate(table: Floats, duty: float, matrix: Floats) -> bool:
    """matrix = the sum of table[k]*T_k(s), with s the duty scaled to +-1. False if the duty is out of range."""
    s = (duty - 0.5) / DUTY_REACH
    terms, flat = flat_rows(table), flat_rows(matrix[None])[0]
    before, now = s, 1.0
    fill(flat, 0.0)
    for k in range(len(terms)):
        for i in range(len(flat)):
            flat[i] += now * terms[k, i]
        before, now = now, 2 * s * now - before
    return abs(s) <= 1


@inline
def apply(matrix: Floats, first: int, rows: int, n: int, x: Floats, u: Floats, out: Floats) -> None:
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
def mask(S: Floats, innovation: Floats) -> int:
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
def invert(S: Floats) -> bool:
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
def weighed(inverse: Floats, error: Floats) -> float:
    """error' @ inverse @ error"""
    total = 0.0
    for a in range(len(error)):
        for b in range(len(error)):
            total += error[a] * inverse[a, b] * error[b]
    return total


@inline
def judge(model: Fields, watch: Fields, sensors: int, present: int, square: float, first: float) -> None:
    """Count this row if the innovations have been too large or too one-sided for their stated size.

    In standard deviations, `square` is the sum of the squares of those `present`, and `first` is the first, or 0.
    The running means clip both, so that a spike is not enough.
    """
    watch.missing_measurements += present < sensors
    if present:
        watch.strikes = watch.strikes + 1 if square > model.limit**2 * present else 0
        watch.power += (min(square / present, 4 * LARGEST_RMS**2) - watch.power) / MEMORY
        watch.bias += (min(max(first, -4.0), 4.0) - watch.bias) / MEMORY
        watch.misfits += (watch.power > LARGEST_RMS**2) | (abs(watch.bias) > LARGEST_MEAN)
        watch.innovations += present
        watch.squares += square
        watch.first_squares += first * first
        watch.first_products += first * watch.previous
        watch.previous = first if first else watch.previous


@inline
def check_margins(margins: Floats, x: Floats, u: Floats, watch: Fields) -> None:
    """Count this row if the state lies where the model does not hold. See `Discrete.margins`."""
    outside = False
    for g in range(margins.shape[1]):
        margin = 0.0
        for j in range(margins.shape[2]):
            value = x[j] if j < len(x) else u[j - len(x)] if j < len(x) + len(u) else 1.0
            margin += (margins[0, g, j] + u[0] * margins[1, g, j]) * value
        outside |= margin < 0
    watch.outside_model += outside
