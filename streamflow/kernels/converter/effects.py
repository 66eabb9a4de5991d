"""What no linear mode holds: an inductor that saturates, and the time that a switch node takes to change rails.

Both are brief or slow beside a mode's own dynamics, so neither adds a state. The exported switching.c follows this.
"""

import numpy as np

from streamflow.kernels.jit import Size, inline, routine
from streamflow.kernels.stepping.fields import Fields

# The columns of `gates`: a gate turns on at DELAY + LEAD*duty, for WIDTH + GROWTH*duty, in periods.
DELAY, LEAD, WIDTH, GROWTH = range(4)
# What a probe reads of an output. A TAP is one sample at `work.tap` within the period, as by an ADC.
SAMPLE, MEAN, RMS, SIGN, TAP = range(5)
# Of a body diode in the dead time, in V. It conducts too briefly for a fit to find it.
BODY_DROP = 0.7
# A saturated core leaves an air coil, so L falls by this factor at most.
SOFTEST = 20.0


@inline
def _row(size: Size, net: Fields, work: Fields, mode: int, row: int) -> float:
    value = 0.0
    for j in range(len(size)):
        value += net.rows[mode, row, j] * work.series[0, j]
    return value


@inline
def _softness(softening: float, current: float, change: float) -> float:
    """The current's change over what it would be with L(0), for L(0)/L(i) = 1 + softening i^2.

    The flux goes as the arc tangent of the current, so this follows from the tangent of a sum, with tan(u)/u taken as
    1 + u^2/3. The volt-seconds are then kept wherever the steps are cut: a thousandth of them is amperes.
    """
    ratio = 1 + softening * change**2 / 3
    rise = ratio * (1 + softening * current**2)
    return rise / max(1 - softening * current * change * ratio, rise / SOFTEST)


@routine
def soften(size: Size, net: Fields, work: Fields, mode: int, h: float) -> None:
    """Fill `work.spans` with h times each state's softness. A diode may stop a current at zero, within the step."""
    for j in range(len(size)):
        current, change = work.series[0, j], h * _row(size, net, work, mode, j) if net.softening[j] else 0.0
        change = -current if not net.synchronous and current * (current + change) < 0 else change
        work.spans[j] = h * _softness(net.softening[j], current, change)


@inline
def _slewing(window: float, charge: float, capacitance: float, swing: float, drop: float) -> float:
    """The volt-seconds by which a node moves towards the other rail, while a current that carries `charge` in the
    `window` slews it. A diode clamps it `drop` beyond either rail."""
    reach, clamp = abs(charge) / capacitance, swing + drop if charge > 0 else drop
    area = reach / 2 if reach <= clamp else clamp * (1 - clamp / (2 * reach))
    return window * (area if charge > 0 else -area)


@routine
def commutate(
    size: Size, net: Fields, work: Fields, old: int, new: int, pattern: int, outputs: int, span: float
) -> None:
    """Let the edge from mode `old` to `new` come late by the time t that keeps its volt-seconds, at most `span`.

    To first order that adds t (the old rates - the new) to the states, and likewise to the probes' integrals, whose
    rows begin at `outputs`. The node swings by V, the largest change of an inductor's voltage, and the current that
    slews it is -sum(i dv)/V over the inductors. So it takes C_node V/i, or the dead time if that ends first.
    """
    first, before = net.links.shape[1] - (1 << len(net.gates)), 0
    while before < 1 << len(net.gates) and net.links[old, first + before] != old:
        before += 1
    swing = power = inductance = 0.0
    for j in range(len(size)):
        work.spans[j] = _row(size, net, work, old, j) - _row(size, net, work, new, j)
        step = net.inductances[j] * work.spans[j]
        power += step * work.series[0, j]
        swing, inductance = (abs(step), net.inductances[j]) if abs(step) > swing else (swing, inductance)
    if before >> len(net.gates) or not swing > 0:  # a netlist's starting mode has no gates
        return
    rises = False
    for g in range(len(net.gates)):
        rises |= net.gates[g, GROWTH] > 0 and (pattern & ~before) >> g & 1 == 1
    late, current, capacitance = net.on_delay if rises else net.off_delay, power / swing, max(net.C_node, 0.0)
    if net.synchronous and net.dead_time > 0:
        # A current that crosses zero in the dead time stays there, which spreads the step at zero as a capacitor does.
        capacitance += net.dead_time**2 / (4 * inductance)
        late += net.dead_time - _slewing(net.dead_time, current * net.dead_time, capacitance, swing, BODY_DROP) / swing
        work.reverses |= rises and current > 0
    elif capacitance and not (net.synchronous or rises) and current > 0:
        window = np.sqrt(inductance * capacitance)  # with no current, the node still rings over
        late += window - _slewing(window, current * window, capacitance, swing, 0.0) / swing
    late = min(max(late, -span), span)
    for p in range(len(work.probes)):
        row = outputs + work.probes[p, 0]
        if work.probes[p, 1] == MEAN:
            work.totals[p] += late * (_row(size, net, work, old, row) - _row(size, net, work, new, row))
    for j in range(len(size)):
        change = late * work.spans[j]
        work.series[0, j] += change * _softness(
            net.softening[j] if len(net.softening) else 0.0, work.series[0, j], change
        )
