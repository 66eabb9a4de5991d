"""The one loop that calls every stepping kernel, sample after sample. It is compiled once for all graphs."""

from functools import cache
from typing import Any

import numba
from llvmlite import ir
from numba import types

from streamflow.arrays import Array
from streamflow.kernels.jit import intrinsic, kernel, routine
from streamflow.kernels.stepping.fields import WORD, Fields

CALL = [(name, "i8") for name in ("function", "settings", "state", "u", "y", "moves_end", "nanoseconds")]
"""A step. Before it come the moves up to `moves_end`. A `function` of 0 stands for a step in Python."""
MOVE = [("source", "i8"), ("target", "i8")]
"""Addresses. In a load, the source is the number of a given column."""
IN_PYTHON = -1
# Reading the clock costs as much as a small step, so only one sample in this many is timed.
TIMED = 61


@intrinsic
def _invoke(_: Any, function: Any, settings: Any, state: Any, u: Any, y: Any) -> Any:
    """Call by numba's own convention, so that an exception in a kernel reaches Python whole."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        exception = builder.function.args[1]
        with builder.goto_entry_block():
            result = builder.alloca(WORD)
        builder.store(WORD(0), result)
        kind = ir.FunctionType(ir.IntType(32), [result.type, exception.type, *[WORD.as_pointer()] * 4])
        fields = [builder.inttoptr(address, WORD.as_pointer()) for address in args[1:]]
        status = builder.call(builder.inttoptr(args[0], kind.as_pointer()), [result, exception, *fields])
        with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
            builder.ret(status)
        return builder.load(result)

    return types.int64(*[types.int64] * 5), build


@intrinsic
def _now(_: Any, clock: Any) -> Any:
    """From a C function that fills in the nanoseconds."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        with builder.goto_entry_block():
            result = builder.alloca(WORD)
        kind = ir.FunctionType(ir.IntType(32), [result.type, result.type])
        builder.call(builder.inttoptr(args[0], kind.as_pointer()), [result, result.type(None)])
        return builder.load(result)

    return types.int64(types.int64), build


@intrinsic
def _at(_: Any, address: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(types.int64), build


@routine(forceinline=True)
def _take_steps(plan: Fields, timed: bool) -> int:
    then = _now(plan.clock) if timed else 0
    move = plan.calls[plan.step - 1].moves_end if plan.step else 0
    for number in range(plan.step, len(plan.calls)):
        call, plan.step = plan.calls[number], number
        while move < call.moves_end:
            _at(plan.moves[move].target)[0] = _at(plan.moves[move].source)[0]
            move += 1
        if not call.function:
            return IN_PYTHON
        code = _invoke(call.function, call.settings, call.state, call.u, call.y)
        if code:
            return code
        if timed:
            now = _now(plan.clock)
            call.nanoseconds, then = call.nanoseconds + now - then, now
    return 0


def _run(plan: Fields, given: Array, made: Array) -> int:
    """Go on from `plan.row` and `plan.step` through the samples, which are the columns of `given` and `made`.

    Returns 0 at their end, ready for the next ones. Otherwise it returns a step's code, and `plan` says where.
    """
    for k in range(plan.row, given.shape[1]):
        plan.row = k
        for load in plan.loads:
            _at(load.target)[0] = given[load.source, k]
        plan.since_timed = plan.since_timed + 1 if plan.since_timed < TIMED - 1 else 0
        timed = plan.clock != 0 and plan.since_timed == 0
        code = _take_steps(plan, timed)
        if code:
            return code
        for column in range(len(plan.stores)):
            made[column, k] = _at(plan.stores[column])[0]
        plan.step = 0
    plan.row = 0
    return 0


@cache
def driver(plan: types.Type) -> Any:
    """`_run`, for arrays of any layout."""
    compiled: Any = kernel(_run, _nrt=False)
    compiled.compile((plan, types.Array(numba.float64, 2, "A", readonly=True), types.Array(numba.float64, 2, "A")))
    compiled.disable_compile()
    return compiled
