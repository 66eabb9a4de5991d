"""Centred moving averages. Each result depends only on its own window, so a NaN spoils nothing else."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import REORDER, inline, kernel


@kernel
def sliding_mean(x: Array, phase: int, core: int, fringe: float, out: Array) -> None:
    """out[i] = (sum of x[c - core : c + core + 1] + fringe * (the sample on either side)) / (the weights' sum),
    with c = i + core + (fringe > 0).

    Cut into segments one window long, a window is the end of one segment plus the start of the next. That costs
    two additions a sample at any width and, unlike a running sum, cannot drift. `phase`, the position of x[0] in
    the stream, fixes the segments, so the rounding is the same in any chunking.
    """
    width, skip = 2 * core + 1, 1 if fringe > 0 else 0
    weight = 1 / (width + 2 * fringe)
    for start in range(-((phase + skip) % width), len(out), width):
        total = 0.0
        for i in range(start + width - 1, max(start, 0) - 1, -1):
            total += x[i + skip]
            if i < len(out):
                out[i] = total
        total = 0.0
        for i in range(start, min(start + width, len(out))):
            if i > start:
                total += x[i + skip + width - 1]
            if i >= 0:
                rim = fringe * (x[i] + x[i + width + 1]) if skip else 0.0
                out[i] = (out[i] + total + rim) * weight


@inline
def _sum(x: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i]
    return total


@kernel(fastmath=REORDER)
def mean_at(x: Array, centres: Array, core: int, fringe: float) -> Array:
    """The same mean at chosen samples only. Near an end of x the window shrinks on both sides."""
    out = np.empty(len(centres))
    for k, c in enumerate(centres):
        room = min(c, len(x) - 1 - c)
        half = min(core, room)
        total, weight = _sum(x[c - half : c + half + 1]), 2.0 * half + 1
        if fringe > 0 and room > core:
            total, weight = total + fringe * (x[c - core - 1] + x[c + core + 1]), weight + 2 * fringe
        out[k] = total / weight
    return out


@kernel(fastmath=REORDER)
def mean_over_time(t: Array, x: Array, first: int, last: int, half: float) -> Array:
    """For samples first:last, the mean over t +- half of the straight lines through the samples."""
    areas = (x[1:] + x[:-1]) / 2 * (t[1:] - t[:-1])
    out = np.empty(last - first)
    for i in range(first, last):
        reach = min(half, t[i] - t[0], t[-1] - t[i])
        begin, end = max(t[i] - reach, t[0]), min(t[i] + reach, t[-1])
        a, b = np.searchsorted(t, begin), np.searchsorted(t, end, side="right") - 1
        total = _sum(areas[a:b])
        if t[a] > begin:
            total += (t[a] - begin) * (x[a] + (x[a - 1] - x[a]) * (t[a] - begin) / (t[a] - t[a - 1]) / 2)
        if t[b] < end:
            total += (end - t[b]) * (x[b] + (x[b + 1] - x[b]) * (end - t[b]) / (t[b + 1] - t[b]) / 2)
        out[i - first] = total / (end - begin) if end > begin else x[i]
    return out
