"""A 16-way tree of boxes over the data, laid out so that one vector instruction serves 16 boxes or points."""

from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array, Floats, Integers
from streamflow.kernels.jit import kernel, routine
from streamflow.kernels.vectors import LANES

# Coordinates are screened this many at a time; boxes span only the leading principal axes.
STRIDE = 4
BOX_AXES = 12
# Empty lanes sit here, far from any query that the screen accepts.
NOWHERE = 1e15


class Tree(NamedTuple):
    """Screened values are float32: points are centred, rotated and divided by `length`, targets by `height`."""

    points: Floats  # (leaves * LANES, dimension) float64, as given
    targets: Floats  # (leaves * LANES,) float64
    origin: Array  # (leaves * LANES,) the row each came from
    leaves: Array  # (leaves, 1 + axes, LANES): the targets, then the coordinates
    boxes: Array  # (nodes, 2 + 2 * box axes, LANES): least and greatest target, then each axis's two ends
    children: Integers  # (nodes, LANES): a node, or ~leaf
    occupied: Array  # (nodes,) a bit for each child
    centre: Floats
    rotation: Array  # (dimension, the axes padded to whole lanes)
    length: float
    level: float
    height: float


def _aligned(shape: tuple[int, ...]) -> Array:
    """A float32 array that starts on a cache line."""
    size = int(np.prod(shape))
    raw = np.zeros(size + LANES, np.float32)
    skip = -raw.ctypes.data // 4 % LANES
    return raw[skip : skip + size].reshape(shape)


@routine
def _widest_axis(keys: Floats, rows: Array) -> int:
    widest, axis = -1.0, 0
    for j in range(keys.shape[1]):
        total = squares = 0.0
        for row in rows:
            offset = keys[row, j] - keys[rows[0], j]
            total += offset
            squares += offset * offset
        if squares - total * total / len(rows) > widest:
            widest, axis = squares - total * total / len(rows), j
    return axis


@routine
def _part(keys: Floats, axis: int, rows: Array, count: int) -> None:
    """Bring the `count` rows that are least on this axis to the front, by Hoare's selection."""
    low, high = 0, len(rows) - 1
    while low < high:
        pivot, i, j = keys[rows[count], axis], low, high
        while i <= j:
            while keys[rows[i], axis] < pivot:
                i += 1
            while keys[rows[j], axis] > pivot:
                j -= 1
            if i <= j:
                rows[i], rows[j] = rows[j], rows[i]
                i, j = i + 1, j - 1
        low, high = i if j < count else low, j if count < i else high


@kernel
def _arrange(keys: Floats, order: Integers, stops: Integers) -> None:
    """Change `order` so that every aligned run of 16, 256, ... rows is compact: halve along the widest spread.
    `stops` is workspace for the ends of the runs that wait."""
    start, top, stops[0] = 0, 0, len(order)
    while top >= 0:
        rows, unit = order[start : stops[top]], LANES
        if len(rows) <= LANES:
            start, top = stops[top], top - 1
            continue
        while unit * LANES < len(rows):
            unit *= LANES
        half = (len(rows) + unit - 1) // unit // 2 * unit
        _part(keys, _widest_axis(keys, rows), rows, half)
        stops[top + 1], top = start + half, top + 1


def _in_lanes(rows: Array, filler: Array) -> Array:
    """(n, k) as (ceil(n / 16), 16, k), with `filler` in the spare lanes."""
    spare = np.broadcast_to(filler, (-len(rows) % LANES, rows.shape[1]))
    return np.concatenate([rows, spare]).reshape(-1, LANES, rows.shape[1])


def build_tree(points: Floats, targets: Floats, gamma: float) -> Tree:
    """`gamma` only weighs the target against the coordinates when splitting; any slope can be searched."""
    count, dimension = points.shape
    centre = points.mean(axis=0)
    centred = points - centre
    length = float(np.sqrt(np.einsum("ij,ij->i", centred, centred).max())) or 1.0
    centred /= length
    axes = -(-dimension // STRIDE) * STRIDE
    rotation = np.zeros((dimension, axes))
    rotation[:, :dimension] = np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    level = float(targets.max() / 2 + targets.min() / 2)
    height = float(targets.max() - level) or 1.0
    screened = np.column_stack([(targets - level) / height, centred @ rotation])

    boxed = 1 + min(axes, BOX_AXES)
    keys = screened[:, :boxed].copy()
    keys[:, 0] *= min(height / (gamma * length), 1e6) if gamma * length > 0 else 0.0
    _arrange(keys, order := np.arange(count), np.empty(128, np.int64))
    screened = screened[order].astype(np.float32)

    nowhere = np.zeros(1 + axes, np.float32)
    nowhere[1] = NOWHERE
    lanes = _in_lanes(screened, nowhere)
    leaves = _aligned((len(lanes), 1 + axes, LANES))
    leaves[:] = lanes.transpose(0, 2, 1)

    low = high = screened[:, :boxed]
    ids = None
    boxes: list[Array] = []
    children, occupied = [], []
    while ids is None or len(ids) > 1 or not boxes:
        if ids is not None:
            ends = np.stack([low, high], axis=2).reshape(len(low), -1)
            boxes.append(_in_lanes(ends, ends[-1]).transpose(0, 2, 1))
            children.append(_in_lanes(ids[:, None], ids[-1:])[:, :, 0])
            occupied.append((1 << np.minimum(len(ids) - LANES * np.arange(len(boxes[-1])), LANES)) - 1)
        low, high = _in_lanes(low, low[-1]).min(axis=1), _in_lanes(high, high[-1]).max(axis=1)
        ids = ~np.arange(len(low)) if ids is None else np.arange(len(low)) + sum(map(len, boxes[:-1]))
    all_boxes = _aligned((sum(map(len, boxes)), 2 * boxed, LANES))
    np.concatenate(boxes, out=all_boxes)

    padded = _aligned((dimension, axes + -axes % LANES))
    padded[:, :axes] = rotation
    origin = np.concatenate([order, np.full(-count % LANES, order[-1])])
    return Tree(
        points[origin],
        targets[origin],
        origin,
        leaves,
        all_boxes,
        np.concatenate(children),
        np.concatenate(occupied),
        centre,
        padded,
        length,
        level,
        height,
    )
