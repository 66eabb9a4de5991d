"""Periodic steady states, many at a time, by Newton's method on the map from one period to the next."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import Family
from streamflow.circuits.runs import MEANS, call, work_for
from streamflow.kernels.converter.family import map_points

MOST_STEPS = 50
PeriodMap = Callable[[Array], Array]
"""From rows of (states, 1, supply, duty, relative conductance) to rows of (z a period later, outputs, idle)."""


class Steady(NamedTuple):
    """A row for each operating point."""

    states: Array
    """At the start of a period."""
    conductance: Array
    outputs: Array
    idle: Array
    """See `map_points`."""


def solve(mapped: PeriodMap, drives: Array, guess: Array, held: tuple[int, Array] | None = None) -> Steady:
    """For each row of `drives`: duty, supply and relative conductance. `guess` is of the states.

    With `held`, the conductance is found too: that for which this output has these values.
    """
    count = guess.shape[-1]
    points = np.ones((len(drives), count + 4))
    points[:, :count], points[:, [-2, -3, -1]] = guess, drives
    unknowns, supply = [*range(count), *[-1] * (held is not None)], np.abs(drives[:, 1:2])
    moving, last, most = np.arange(len(points)), np.zeros((len(points), len(unknowns))), 1e9 * supply
    for _ in range(MOST_STEPS):
        nudges = 1e-6 * (np.abs(points[moving][:, unknowns]) + 1e-3 * supply[moving])
        trials = np.repeat(points[None, moving], len(unknowns) + 1, axis=0)
        trials[np.arange(len(unknowns)) + 1, :, unknowns] += nudges.T
        found = mapped(trials.reshape(-1, count + 4)).reshape(*trials.shape[:2], -1)
        errors = found[..., :count] - trials[..., :count]
        if held is not None:
            errors = np.dstack([errors, found[..., count + 2 + held[0]] - held[1][moving]])
        errors = np.where(np.isfinite(errors), errors, 0.0)
        jacobians = np.moveaxis(errors[1:] - errors[0], 0, 2) / nudges[:, None]
        steps = -(np.linalg.pinv(jacobians, 1e-9) @ errors[0, :, :, None])[..., 0]
        sizes = np.abs(steps).max(axis=1, keepdims=True)
        # A dead time makes the map steep where the current reverses. Steps to and fro across that are bisected.
        turned = (steps * last[moving]).sum(axis=1, keepdims=True) < 0
        reach = 2 * (np.abs(points[moving, :count]).max(axis=1, keepdims=True) + supply[moving])
        reach = np.where(turned, np.abs(last[moving]).max(axis=1, keepdims=True) / 2, np.minimum(reach, most[moving]))
        most[moving] = np.where(turned, reach, 1.3 * most[moving])
        last[moving] = steps * reach / np.maximum(sizes, reach)
        points[moving[:, None], unknowns] += last[moving]
        left = np.maximum(sizes, np.abs(errors[0]).max(axis=1, keepdims=True))
        if not len(moving := moving[(left > 1e-6 * supply[moving])[:, 0]]):
            break
    found = mapped(points)
    return Steady(found[:, :count], points[:, -1], found[:, count + 2 : -1], found[:, -1])


def period_map(made: Family) -> PeriodMap:
    """With the outputs' means."""

    def mapped(points: Array) -> Array:
        found = np.empty((len(points), len(made.tables.size) + len(made.tables.outputs(0)) + 1))
        call(made, map_points, lambda: work_for(made, MEANS), points, found)
        return found

    return mapped


def steady_state(made: Family, duty: float, supply: float, guess: Sequence[float] | Array) -> Array:
    """The states at the start of a period, at the circuit's own load."""
    return solve(period_map(made), np.array([[duty, supply, 1.0]]), np.array(guess, float)).states[0]
