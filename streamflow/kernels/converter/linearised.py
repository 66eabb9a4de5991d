"""A switched circuit's exact map from one row to the next, and its Jacobian by differences.

A row's outputs are means over its last period, so they depend on the state before it, and the map gives both at once:

    (x', y) = f(x, supply, duty)

x is the circuit's states, and then the relative change of each tracked value.
"""

from streamflow.arrays import Floats
from streamflow.kernels.converter.family import assemble
from streamflow.kernels.converter.switching import Size, clear_totals, enter, period, reading
from streamflow.kernels.jit import inline, keep_small, routine
from streamflow.kernels.stepping.fields import Fields

# The step of a difference, as a share of a value's usual size.
DIFFERENCE = 1e-6
# From a duty of 0 or 1, the least pulse makes a sample jump by its ESR's voltage. So there the step is this.
PULSE = 0.25


@inline
def _duty_of(state: Fields, begin: float, end: float) -> float:
    """The mean duty from `begin` to `end`, in rows before the present."""
    total = 0.0
    for k in range(len(state.duties)):
        total += state.duties[k] * max(0.0, min(begin, k + 1.0) - max(end, k))
    return total / (begin - end)


@routine
def _map(
    size: Size, net: Fields, work: Fields, settings: Fields, state: Fields, point: Floats, supply: float, out: Floats
) -> int:
    """out = (x', y) for point = (x, a shift of the supply, a shift of the duty). Returns the new mode."""
    keep_small()
    states, known, mode, periods = len(size) - 2, len(point) - 2, state.mode, settings.periods
    for j in range(states):
        work.series[0, j] = point[j]
    work.series[0, states], work.series[0, states + 1], work.trace, work.idle = 1.0, supply, 0, 0.0
    work.reverses = False
    enter(size, net, work, mode)
    for left in range(periods - 1, -1, -1):
        duty = _duty_of(state, settings.delay + (left + 1) / periods, settings.delay + left / periods)
        work.series[0, states + 1] = supply + (state.supply - supply) * left / periods + point[known]
        clear_totals(work)
        mode = period(size, net, work, mode, min(max(duty, 0.0), 1.0) + point[known + 1])
    if mode >= 0:
        for j in range(known):
            out[j] = work.series[0, j] if j < states else point[j]
        for p in range(len(work.probes)):
            out[known + p] = reading(size, net, work, mode, p, net.period)
    return mode


@inline
def _has_moved(design: Fields, state: Fields, supply: float) -> bool:
    """Whether the operating point has left the one at which J was last renewed. If so, it takes that one's place."""
    point, last, known = state.workspace.point, state.linearised_at, len(state.x)
    limit, states = design.tuning.relinearise, len(design.size) - 2
    supplied, moved = supply / design.settings.supply, state.work.trace != state.trace or not state.age
    for j in range(known):
        moved |= abs(point[j] - last[j]) > limit * (design.prior.sizes[j] if j < states else abs(1 + last[j]))
    moved |= max(abs(supplied - last[known]), abs(state.duties[0] - last[known + 1])) > limit
    for j in range(known + 2 if moved else 0):
        last[j] = point[j] if j < known else supplied if j == known else state.duties[0]
    return moved


@inline
def linearise(design: Fields, state: Fields, supply: float) -> int:
    """Put (x', y) into the workspace's `joint`, and renew J where that is due. Returns the new mode.

    A tracked component's column follows every swing, so it is always due.
    """
    size, settings, net, work, space = design.size, design.settings, state.net, state.work, state.workspace
    states, known, point = len(size) - 2, len(state.x), space.point
    for j in range(known):
        point[j] = state.x[j]
    assemble(design.ratios, point[states:known], space.products, net.rows)
    mode = _map(size, net, work, settings, state, point, supply, space.joint)
    moved, trace, assembled = _has_moved(design, state, supply), work.trace, True
    # Nearer to the boundary, the converter itself may well be in CCM.
    state.discontinuous = work.idle > design.tuning.boundary * net.period or work.reverses
    for j in range(known + 2):
        if not (moved or states + settings.tracks_load <= j < known):
            continue
        step = DIFFERENCE * (design.prior.sizes[j] if j < known else settings.supply if j == known else 1.0)
        if j == known + 1 and abs(state.duties[0] - 0.5) > 0.5 - DIFFERENCE:
            step = PULSE
        step = -step if j == known + 1 and state.duties[0] > 0.5 else step
        before = point[j]
        point[j] += step
        if states <= j < known or not assembled:
            assemble(design.ratios, point[states:known], space.products, net.rows)
            assembled = not states <= j < known
        nudged_mode = _map(size, net, work, settings, state, point, supply, space.nudged)
        mode = nudged_mode if nudged_mode < 0 <= mode else mode
        point[j] = before
        for i in range(len(space.joint)):
            state.J[i, j] = (space.nudged[i] - space.joint[i]) * (1 / step)
    for i in range(len(space.joint) if settings.tracks_load else 0):
        state.J[i, known + 2] = state.J[i, states]
    state.trace = trace
    return mode
