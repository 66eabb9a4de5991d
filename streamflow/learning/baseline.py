"""The smooth part of an estimator: a linear map, perhaps with a small network beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.learned.network import respond, responses
from streamflow.kernels.learned.regression import affine, project
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import Step, new_row


def projection(u: Fields, centre: Array, weights: Array, columns: Array | None = None) -> Step:
    """The step y.place = weights . (u.regressor[columns] - centre). By default the columns are the first ones."""
    linear = Fields(centre=centre, weights=weights, columns=np.empty(0, np.int64) if columns is None else columns)
    return Step(project, linear, Fields(row=np.empty(len(centre))), u, new_row([("place", len(weights))]))


@dataclass(frozen=True)
class Baseline:
    """f(p) = a[0] + outer . ramp(a[1:]), with a = weights @ (p - centre) + biases.

    Away from the training data the network fades, and the linear map is left: see `kernels.learned.network`.
    """

    centre: Array
    weights: Array
    biases: Array
    outer: Array
    middle: Array
    narrowness: Array

    @classmethod
    def linear(cls, centre: Array, slope: Array, level: float) -> Baseline:
        return cls(centre, np.ascontiguousarray(slope[None]), np.array([level]), *np.empty((3, 0)))

    @classmethod
    def none(cls, dimension: int) -> Baseline:
        return cls.linear(np.zeros(dimension), np.zeros(dimension), 0.0)

    def __call__(self, regressors: Array) -> Array:
        return np.asarray(responses(self._network(), affine(regressors, self.centre, self.weights)))

    def _network(self) -> Fields:
        return Fields(biases=self.biases, outer=self.outer, middle=self.middle, narrowness=self.narrowness)

    def steps(self, u: Fields, columns: Array | None = None) -> list[Step]:
        """From those `columns` of u.regressor to the last step's y.value, and the y.share of the network in it."""
        sums = projection(u, self.centre, self.weights, columns)
        return [sums, Step(respond, self._network(), Fields(), sums.y, new_row(["value", "share"]))]

    def widened(self, columns: Array, centre: Array) -> Baseline:
        """The same function of a longer regressor, in which this one's entries are `columns`."""
        weights, centre = np.zeros((len(self.weights), len(centre))), centre.copy()
        weights[:, columns], centre[columns] = self.weights, self.centre
        return replace(self, centre=centre, weights=weights)

    def narrowed(self) -> tuple[Array | None, Baseline]:
        """The columns that it uses and the same function of those alone, where they are few."""
        columns = np.flatnonzero(self.weights.any(axis=0))
        if not 0 < 3 * len(columns) < len(self.centre):
            return None, self
        return columns, replace(self, centre=self.centre[columns], weights=self.weights.take(columns, axis=1))

    def gradients(self, regressors: Array) -> Array:
        a = affine(regressors, self.centre, self.weights)[:, 1:] + self.biases[1:]
        return self.weights[0] + (self.outer * (1 + a / np.sqrt(a * a + 1)) / 2) @ self.weights[1:]


def mean_of(members: Sequence[Baseline], shares: Sequence[float]) -> Baseline:
    """The weighted mean of baselines that share a centre, as one wider network."""
    used = [(member, share) for member, share in zip(members, shares, strict=True) if share]
    return Baseline(
        members[0].centre,
        np.vstack([sum(share * m.weights[:1] for m, share in used), *(m.weights[1:] for m, _ in used)]),
        np.concatenate([sum(share * m.biases[:1] for m, share in used), *(m.biases[1:] for m, _ in used)]),
        np.concatenate([share * m.outer for m, share in used]),
        np.concatenate([m.middle for m, _ in used]),
        np.concatenate([m.narrowness for m, _ in used]),
    )
