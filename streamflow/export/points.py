"""Choosing the stored points that matter most."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import cdist

from streamflow.arrays import Array
from streamflow.kernels import BoundsIndex
from streamflow.learning.cones import LipschitzBounds, combine

# The choice is judged at this many of the stored points themselves.
QUERIES = 2000
# A point is worth its time if it narrows the bounds by this share of the full model's ...
WORTHWHILE = 0.002
# ... or if the estimate is not yet within this share of the target's range of the full model's.
MOVED = 0.002
# Familiar places are kept until each that is dropped lies within this share of the radius of one that is not.
COVER = 0.7


def fewer_cones(cones: LipschitzBounds, places: Array, scale: float, most: int, enough: int) -> LipschitzBounds:
    """At most `most` points: each in turn is the one that narrows the bounds most at the stored points and at `places`.

    There are more than `enough` only where the estimate needs them. `scale` is the target's range.
    """
    if len(cones.points) == 1:
        return cones
    queries = np.vstack([x[:: len(x) // QUERIES + 1] for x in (cones.points, places)])
    index = BoundsIndex(cones.points, cones.values, gamma=cones.gamma, epsilon=cones.epsilon, backend="cpu")
    full = combine(np.zeros(len(queries)), *index.bounds(queries), cones.blend)
    # Only a point that sets a bound somewhere can be of use.
    useful = np.unique(np.concatenate([_winners(cones, part) for part in np.array_split(queries, 20)]))
    reach = cones.gamma * cdist(cones.points[useful], queries).astype(np.float32) + np.float32(cones.epsilon)
    values = cones.values[useful, None].astype(np.float32)
    uppers, lowers = values + reach, values - reach
    upper, lower, chosen = uppers.max(axis=0), lowers.min(axis=0), list[int]()
    gains = np.full(len(useful), np.inf)
    while len(chosen) < min(most, len(useful)):
        # A point's gain only falls as others are chosen, so it is computed again only while it leads.
        renewed = -1
        while (best := int(gains.argmax())) != renewed:
            gains[best] = np.maximum(upper - uppers[best], 0).sum() + np.maximum(lowers[best] - lower, 0).sum()
            renewed = best
        moved = np.abs(combine(np.zeros(len(queries)), lower, upper, cones.blend).estimate - full.estimate).max()
        idle = len(chosen) >= enough or gains[best] <= WORTHWHILE * np.sum(full.upper - full.lower)
        if chosen and idle and moved <= MOVED * scale:
            break
        chosen.append(best)
        upper, lower, gains[best] = np.minimum(upper, uppers[best]), np.maximum(lower, lowers[best]), -1.0
    return replace(cones, points=cones.points[useful[chosen]], values=cones.values[useful[chosen]])


def _winners(cones: LipschitzBounds, queries: Array) -> Array:
    reach = cones.gamma * cdist(queries, cones.points)
    return np.append((cones.values + reach).argmin(axis=1), (cones.values - reach).argmax(axis=1))


@dataclass(frozen=True)
class Familiar:
    """A window is near the training data if it lies within `radius` of one of `points`."""

    points: Array
    radius: float

    def thinned(self, most: int) -> "Familiar":
        """At most `most` points, each in turn the furthest from those before it, in the order of their first axis.

        The radius grows to make up for the gaps, so that the edge of what is familiar stays about where it was.
        """
        chosen, distances = [0], np.linalg.norm(self.points - self.points[0], axis=1)
        while len(chosen) < most and distances.max() > COVER * self.radius:
            chosen.append(int(distances.argmax()))
            distances = np.minimum(distances, np.linalg.norm(self.points - self.points[chosen[-1]], axis=1))
        kept = self.points[chosen]
        return Familiar(kept[np.argsort(kept[:, 0], kind="stable")], float(np.hypot(self.radius, distances.max())))

    @property
    def most_visited(self) -> int:
        """How many points a search reads at most, since it skips those that are far along the first axis."""
        first = self.points[:, 0]
        return int((np.searchsorted(first, first + 2 * self.radius, "right") - np.arange(len(first))).max()) + 1
