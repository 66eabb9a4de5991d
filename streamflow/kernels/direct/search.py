"""Exact searches over cones x_i +- gamma*|p - p_i|: a float32 screen finds the few points that can win,
and float64 on the original numbers decides between them.

The screen works in the tree's units, with slope g = gamma*length/height. It keeps `up`, the lowest x + g*d so far,
and `down`, the lowest -x + g*d. A point or box can matter only if g*d <= max(up - x, down + x) + slack, where the
slack covers all that float32 can have rounded away. A `tree` has the fields of a `Tree`, with gamma and epsilon.
"""

from typing import Any

import numpy as np

from streamflow.arrays import Array, Floats
from streamflow.kernels.direct.tree import STRIDE
from streamflow.kernels.jit import REORDER, inline, kernel, routine
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.vectors import (
    LANES,
    Vector,
    at_most,
    first_lane,
    lanes,
    larger,
    least,
    load_lanes,
    root,
    smaller,
    store,
)

ROUNDING = 2.0**-24
# Beyond these the screen's squares could overflow, and the plain formula is used.
FARTHEST, STEEPEST = 1e6, 1e9
STACK = 16 * LANES
TILE = 4
f32: Any = np.float32


@inline
def _distance(points: Floats, i: int, query: Floats) -> float:
    total = 0.0
    for j in range(points.shape[1]):
        step = points[i, j] - query[j]
        total += step * step
    return np.sqrt(total)


@inline
def _place(tree: Fields, query: Floats, centred: Array, q: Array, at: int) -> float:
    """Put a query in the tree's coordinates into q[at:], and return its distance from the centre."""
    dimension, width, total = len(query), tree.rotation.shape[1], 0.0
    for j in range(dimension):
        offset = (query[j] - tree.centre[j]) * (1 / tree.length)
        centred[j], total = offset, total + offset * offset
    for a in range(0, width, LANES):
        even = odd = lanes(0)
        for j in range(1, dimension, 2):
            even = even + lanes(centred[j - 1]) * load_lanes(tree.rotation, (j - 1) * width + a)
            odd = odd + lanes(centred[j]) * load_lanes(tree.rotation, j * width + a)
        if dimension % 2:
            even = even + lanes(centred[dimension - 1]) * load_lanes(tree.rotation, (dimension - 1) * width + a)
        store(q, at + a, even + odd)
    return np.sqrt(total)


@inline
def _misplacement(g: float, radius: float, axes: int) -> float:
    """Twice the worst that rounding and rotating can change a cone by, in units of the rounding."""
    return 8 * (1 + g * (1 + radius)) + 2 * g * radius * (axes / 2 + 4) * np.sqrt(axes)


@inline
def _slack(misplacement: float, axes: int, up: float, down: float) -> float:
    """Twice the screen's worst error: that, and the error of summing `axes` squares of a cone in reach."""
    return f32(ROUNDING * (misplacement + (axes + 16) * (max(up, down, 0.0) + 1)))


@inline
def _box_squares(boxes: Array, node: int, q: Array) -> Vector:
    """Squared distances from q to a node's 16 boxes."""
    at = (node * boxes.shape[1] + 2) * LANES
    zero = even = odd = lanes(0)
    for j in range(0, boxes.shape[1] // 2 - 1, 2):
        a, b = lanes(q[j]), lanes(q[j + 1])
        a = larger(larger(load_lanes(boxes, at) - a, a - load_lanes(boxes, at + LANES)), zero)
        b = larger(larger(load_lanes(boxes, at + 2 * LANES) - b, b - load_lanes(boxes, at + 3 * LANES)), zero)
        even, odd = even + a * a, odd + b * b
        at += 4 * LANES
    return even + odd


@inline
def _leaf_squares(leaves: Array, leaf: int, q: Array, limit: Vector) -> tuple[Vector, int]:
    """Squared distances from q to a leaf's 16 points, and a bit for each within `limit`. Stops once none is."""
    at = (leaf * leaves.shape[1] + 1) * LANES
    total, alive = lanes(0), 0
    for j in range(0, leaves.shape[1] - 1, STRIDE):
        a, b = load_lanes(leaves, at) - lanes(q[j]), load_lanes(leaves, at + LANES) - lanes(q[j + 1])
        c, d = (
            load_lanes(leaves, at + 2 * LANES) - lanes(q[j + 2]),
            load_lanes(leaves, at + 3 * LANES) - lanes(q[j + 3]),
        )
        total = total + ((a * a + b * b) + (c * c + d * d))
        at += STRIDE * LANES
        if j & STRIDE or j + STRIDE == leaves.shape[1] - 1:
            alive = at_most(total, limit)
            if not alive:
                break
    return total, alive


@inline
def _scan(points: Floats, targets: Floats, gamma: float, query: Floats) -> tuple[float, float]:
    low, high = -np.inf, np.inf
    for j in range(len(query)):
        if not np.isfinite(query[j]):
            return np.nan, np.nan
    for i in range(len(points)):
        reach = gamma * _distance(points, i, query)
        low, high = max(low, targets[i] - reach), min(high, targets[i] + reach)
    return low, high


def new_workspace(tree: Fields) -> Fields:
    """What one search works in."""
    leaves, axes = len(tree.leaves), tree.leaves.shape[1] - 1
    return Fields(
        hints=np.zeros(2, np.int64),  # the two leaves that won last, which are tried first
        centred=np.empty(axes, f32),  # the query, from the tree's centre
        q=np.empty(axes + LANES, f32),  # the same along the tree's axes
        stack=np.empty(STACK, np.int64),  # the nodes, and the ~leaves, that wait
        floors=np.empty((STACK, 2), f32),  # the least that each of those can give for `up` and for `down`
        lanes=np.empty(2 * LANES, f32),
        kept=np.empty(leaves, np.int64),  # the leaves that may hold a winner
        cones=np.empty((leaves, 2 * LANES), f32),  # what each of their points gives for `up` and for `down`
    )


@inline
def _push_children(tree: Fields, workspace: Fields, node: int, top: int, alive: int, best: int) -> int:
    """The most promising go on top. The hinted leaves have had their turn."""
    for bits in (alive & ~best, best):
        while bits:
            lane = first_lane(bits)
            bits &= bits - 1
            child = workspace.stack[top] = tree.children[node, lane]
            workspace.floors[top, 0], workspace.floors[top, 1] = workspace.lanes[lane], workspace.lanes[LANES + lane]
            top += child != ~workspace.hints[0] and child != ~workspace.hints[1]
    return top


@inline
def _decide(tree: Fields, workspace: Fields, query: Floats, count: int, up: float, down: float) -> tuple[float, float]:
    """The exact bounds, from the points that the screen has left."""
    low, high = -np.inf, np.inf
    for c in range(count):
        bits = at_most(load_lanes(workspace.cones, c * 2 * LANES), lanes(up))
        bits |= at_most(load_lanes(workspace.cones, c * 2 * LANES + LANES), lanes(down))
        while bits:
            i = workspace.kept[c] * LANES + first_lane(bits)
            bits &= bits - 1
            cone = tree.gamma * _distance(tree.points, i, query)
            if tree.targets[i] + cone < high:
                high, workspace.hints[0] = tree.targets[i] + cone, workspace.kept[c]
            if tree.targets[i] - cone > low:
                low, workspace.hints[1] = tree.targets[i] - cone, workspace.kept[c]
    return low, high


@routine(fastmath=REORDER)
def _branch_and_bound(tree: Fields, workspace: Fields, query: Floats) -> tuple[float, float, int]:
    """max(x_i - gamma*|p - p_i|), min(x_i + gamma*|p - p_i|), and how many leaves were opened."""
    leaves, boxes, q, stack, floors = tree.leaves, tree.boxes, workspace.q, workspace.stack, workspace.floors
    axes, g = leaves.shape[1] - 1, tree.gamma * tree.length / tree.height
    radius = _place(tree, query, workspace.centred, q, 0)
    if not (radius < FARTHEST and 1 / STEEPEST < g < STEEPEST):
        low, high = _scan(tree.points, tree.targets, tree.gamma, query)
        return low, high, 0
    slope, inverse, zero = lanes(g), lanes(1 / g), lanes(0)
    up = down = f32(2 + g * (2 + radius))
    misplacement = _misplacement(g, radius, axes)
    slack = _slack(misplacement, axes, up, down)
    stack[0], stack[1], stack[2] = len(boxes) - 1, ~workspace.hints[0], ~workspace.hints[1]
    for i in range(3):
        floors[i, 0] = floors[i, 1] = -4
    top, count, opened = 2 if stack[1] == stack[2] else 3, 0, 0
    while top:
        top -= 1
        node = stack[top]
        if floors[top, 0] > up + slack and floors[top, 1] > down + slack:
            continue
        if node < 0:
            opened += 1
            x = load_lanes(leaves, ~node * leaves.shape[1] * LANES)
            reach = larger(larger(lanes(up + slack) - x, lanes(down + slack) + x), zero) * inverse
            squares, alive = _leaf_squares(leaves, ~node, q, reach * reach)
            if alive:
                rise = slope * root(squares)
                store(workspace.cones, count * 2 * LANES, rise + x)
                store(workspace.cones, count * 2 * LANES + LANES, rise - x)
                workspace.kept[count] = ~node
                count += 1
                up, down = min(up, least(rise + x)), min(down, least(rise - x))
                slack = _slack(misplacement, axes, up, down)
            continue
        rise, at = slope * root(_box_squares(boxes, node, q)), node * boxes.shape[1] * LANES
        above, below = rise + load_lanes(boxes, at), rise - load_lanes(boxes, at + LANES)
        alive = (at_most(above, lanes(up + slack)) | at_most(below, lanes(down + slack))) & tree.occupied[node]
        if alive:
            store(workspace.lanes, 0, above)
            store(workspace.lanes, LANES, below)
            promise = smaller(above - lanes(up), below - lanes(down))
            top = _push_children(tree, workspace, node, top, alive, alive & at_most(promise, lanes(least(promise))))
    low, high = _decide(tree, workspace, query, count, up + slack, down + slack)
    return low, high, opened


@routine
def search(tree: Fields, workspace: Fields, u: Fields, y: Fields) -> None:
    """The step from u.place to y.lower and y.upper, which allow for epsilon."""
    low, high, _ = _branch_and_bound(tree, workspace, u.place)
    y.lower, y.upper = low - tree.epsilon, high + tree.epsilon


@kernel(_nrt=False)
def pruned_bounds(tree: Fields, workspace: Fields, queries: Floats, lower: Floats, upper: Floats) -> int:
    """The bounds for each query, without epsilon. Returns how many leaves were opened."""
    opened = 0
    for k in range(len(queries)):
        lower[k], upper[k], more = _branch_and_bound(tree, workspace, queries[k])
        opened += more
    return opened


@kernel(fastmath=REORDER)
def dense_bounds(tree: Fields, queries: Floats, lower: Floats, upper: Floats) -> None:
    """The same bounds where nothing prunes: every leaf is read once for each tile of queries."""
    points, targets, leaves, gamma = tree.points, tree.targets, tree.leaves, tree.gamma
    axes = leaves.shape[1] - 1
    g = gamma * tree.length / tree.height
    centred, q, radii = np.empty(axes, f32), np.zeros(TILE * axes + LANES, f32), np.empty(TILE)
    rises = np.empty((TILE, len(leaves) * LANES), f32)
    slope = lanes(g)
    for start in range(0, len(queries), TILE):
        tile = min(TILE, len(queries) - start)
        for t in range(tile):
            radii[t] = _place(tree, queries[start + t], centred, q, t * axes)
        for leaf in range(len(leaves)):
            s0 = s1 = s2 = s3 = lanes(0)
            for j in range(axes):
                p = load_lanes(leaves, (leaf * (axes + 1) + 1 + j) * LANES)
                d0, d1 = p - lanes(q[j]), p - lanes(q[axes + j])
                d2, d3 = p - lanes(q[2 * axes + j]), p - lanes(q[3 * axes + j])
                s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
            store(rises, leaf * LANES, slope * root(s0))
            store(rises, (len(leaves) + leaf) * LANES, slope * root(s1))
            store(rises, (2 * len(leaves) + leaf) * LANES, slope * root(s2))
            store(rises, (3 * len(leaves) + leaf) * LANES, slope * root(s3))
        for t in range(tile):
            k = start + t
            if not (radii[t] < FARTHEST and 1 / STEEPEST < g < STEEPEST):
                lower[k], upper[k] = _scan(points, targets, gamma, queries[k])
                continue
            ups = downs = lanes(np.inf)
            for leaf in range(len(leaves)):
                x, rise = (
                    load_lanes(leaves, leaf * (axes + 1) * LANES),
                    load_lanes(rises, (t * len(leaves) + leaf) * LANES),
                )
                ups, downs = smaller(ups, rise + x), smaller(downs, rise - x)
            up, down = least(ups), least(downs)
            slack = _slack(_misplacement(g, radii[t], axes), axes, up, down)
            low, high = -np.inf, np.inf
            for leaf in range(len(leaves)):
                x, rise = (
                    load_lanes(leaves, leaf * (axes + 1) * LANES),
                    load_lanes(rises, (t * len(leaves) + leaf) * LANES),
                )
                bits = at_most(rise + x, lanes(up + slack)) | at_most(rise - x, lanes(down + slack))
                while bits:
                    i = leaf * LANES + first_lane(bits)
                    bits &= bits - 1
                    cone = gamma * _distance(points, i, queries[k])
                    low, high = max(low, targets[i] - cone), min(high, targets[i] + cone)
            lower[k], upper[k] = low, high


@kernel(fastmath=REORDER)
def steepest_pair(tree: Fields, epsilon: float, rows: Array, gamma: float) -> float:
    """The largest (x_i - x_j - 2*epsilon)/|p_i - p_j| over i in `rows` and all j, if it exceeds `gamma`.

    Only a j below the cone x_i - 2*epsilon - gamma*d can raise gamma, and the cone narrows as gamma grows.
    """
    points, targets, leaves, boxes, children = tree.points, tree.targets, tree.leaves, tree.boxes, tree.children
    axes = leaves.shape[1] - 1
    q, stack = np.empty(axes, f32), np.empty(STACK, np.int64)
    for i in rows:
        for a in range(axes):
            q[a] = leaves[i // LANES, 1 + a, i % LANES]
        ceiling = (targets[i] - 2 * epsilon - tree.level) / tree.height
        stack[0], top = len(boxes) - 1, 1
        while top:
            top -= 1
            node = stack[top]
            # A gentler slope only widens the cone, so capping it loses nothing.
            g = min(gamma * tree.length / tree.height, STEEPEST)
            roof = lanes(ceiling + _slack(8 * (1 + 2 * g), axes, 1.0, 1.0))
            if node >= 0:
                floor = lanes(g) * root(_box_squares(boxes, node, q)) + load_lanes(boxes, node * boxes.shape[1] * LANES)
                bits = at_most(floor, roof) & tree.occupied[node]
                while bits:
                    stack[top] = children[node, first_lane(bits)]
                    top += 1
                    bits &= bits - 1
                continue
            x = load_lanes(leaves, ~node * leaves.shape[1] * LANES)
            reach = (roof - x) * lanes(1 / g if g > 1 / STEEPEST else np.inf)
            bits = _leaf_squares(leaves, ~node, q, reach * larger(reach, lanes(0) - reach))[1]
            while bits:
                j = ~node * LANES + first_lane(bits)
                bits &= bits - 1
                excess = targets[i] - targets[j] - 2 * epsilon
                if excess > 0:
                    gamma = max(gamma, excess / _distance(points, j, points[i]))
        if gamma == np.inf:
            break
    return gamma
