"""Evaluating a discrete model x(k) = f(x(k-1), u), z = h(x, u), for the filters.

A model is a `table` or `code`. The table holds the Chebyshev coefficients, in the first input, of one matrix M with
(f, h) = M @ (x, u, 1); a linear model has a single coefficient. Otherwise `code` holds the addresses of C functions
int(x, u, out) for f, h and their Jacobians, so that the filters are compiled once for every user's model.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types

from streamflow.kernels.jit import Array, inline, intrinsic, kernel

# A measured duty can overshoot 0 and 1 a little; the table spans 0.5 +- this.
DUTY_REACH = 0.55
F, H = 0, 1
# Why a filter stopped.
DONE, NOT_FINITE, INCONSISTENT, MODEL_FAILED, BAD_DUTY = range(5)
# A filter's `memory`: these, then the last value of each input.
STRIKES, PRIMED, MISSING_INPUTS, MISSING_MEASUREMENTS, OUTSIDE_MODEL, MISFITS, POWER, BIAS, INPUTS = range(9)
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
def take_inputs(rows: Array, k: int, delay: float, memory: Array, u: Array) -> None:
    """u = (1 - delay)*(this row's inputs) + delay*(the last row's). A missing input keeps its last value."""
    complete = True
    for j in range(len(u)):
        last = memory[INPUTS + j]
        now = rows[k, j] if np.isfinite(rows[k, j]) else last
        complete &= np.isfinite(rows[k, j])
        u[j] = now + delay * (last - now) if np.isfinite(last) else now
        memory[INPUTS + j] = now
    memory[MISSING_INPUTS] += not complete
    if not memory[PRIMED]:
        memory[PRIMED] = 1.0
        for j in range(len(u)):
            memory[PRIMED] *= np.isfinite(u[j])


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


@kernel
def linearise(code: Array, which: int, x: Array, u: Array, scale: Array, out: Array, jacobian: Array) -> bool:
    """f or h and its Jacobian, by central differences if there is no code for it. False if the model raised."""
    failed = call(code[which], x, u, out)
    if code[2 + which]:
        return not (failed or call(code[2 + which], x, u, jacobian))
    above, below = np.empty(len(out)), np.empty(len(out))
    for j in range(len(x)):
        centre = x[j]
        step = 6e-6 * max(abs(centre), scale[j])
        x[j] = centre + step
        failed |= call(code[which], x, u, above)
        x[j] = centre - step
        failed |= call(code[which], x, u, below)
        x[j] = centre
        for i in range(len(out)):
            jacobian[i, j] = (above[i] - below[i]) / (2 * step)
    return not failed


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
def judge(memory: Array, square: float, first: float) -> None:
    """Count this row if the innovations have been too large or too one-sided for their stated size.

    `square` is their mean square in standard deviations, and `first` the first of them. Both are clipped, so that a
    spike is not enough.
    """
    memory[POWER] += (min(square, 4 * LARGEST_RMS**2) - memory[POWER]) / MEMORY
    memory[BIAS] += (min(max(first, -4.0), 4.0) - memory[BIAS]) / MEMORY
    memory[MISFITS] += memory[POWER] > LARGEST_RMS**2 or abs(memory[BIAS]) > LARGEST_MEAN


@inline
def check_margins(margins: Array, x: Array, u: Array, memory: Array) -> None:
    """Count this row if the state lies where the model does not hold. See `Discrete.margins`."""
    outside = False
    for g in range(margins.shape[1]):
        margin = 0.0
        for j in range(margins.shape[2]):
            value = x[j] if j < len(x) else u[j - len(x)] if j < len(x) + len(u) else 1.0
            margin += (margins[0, g, j] + u[0] * margins[1, g, j]) * value
        outside |= margin < 0
    memory[OUTSIDE_MODEL] += outside
