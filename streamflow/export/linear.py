"""The linear maps of a learned model, made cheaper: of a slow or steady input's samples, a few mixtures tell all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamflow.arrays import Array
from streamflow.signals.axes import eigen_directions

# The C multiplies this many rows at a time, by four columns.
BLOCK = 8
RANKS = (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 128)


def _padded(rows: Array) -> Array:
    return np.concatenate([rows, np.zeros((-len(rows) % BLOCK, *rows.shape[1:]))])


def _blocked(matrix: Array) -> Array:
    matrix = np.pad(matrix, ((0, 0), (0, -matrix.shape[1] % 4)))
    return _padded(matrix).reshape(-1, BLOCK, matrix.shape[1]).transpose(0, 2, 1).ravel()


@dataclass(frozen=True)
class Part:
    """One input's share of the sums: outer @ inner @ p[columns], where `inner` may be left out."""

    columns: Array
    outer: Array
    inner: Array | None = None

    @property
    def rank(self) -> int:
        return int(self.outer.shape[1])

    @property
    def basis(self) -> Array | None:
        """`inner`, as the C holds it."""
        return None if self.inner is None else _blocked(self.inner)

    @property
    def products(self) -> int:
        return _padded(self.outer).size + (0 if self.inner is None else _padded(self.inner).size)


@dataclass(frozen=True)
class LinearMap:
    """The sums are `levels` and what the `parts` add. `weights` and `biases` are as the C holds them."""

    parts: Sequence[Part]
    levels: Array

    @classmethod
    def of(cls, matrix: Array, levels: Array, owners: Array) -> "LinearMap":
        """`owners` gives the input of each of the matrix's columns."""
        columns = [np.flatnonzero(owners == c) for c in range(owners.max() + 1)]
        return cls([Part(own, matrix[:, own]) for own in columns], levels)

    @property
    def matrix(self) -> Array:
        matrix = np.empty((len(self.levels), sum(len(part.columns) for part in self.parts)))
        for part in self.parts:
            matrix[:, part.columns] = part.outer if part.inner is None else part.outer @ part.inner
        return matrix

    @property
    def weights(self) -> Array:
        return _blocked(np.hstack([part.outer for part in self.parts]))

    @property
    def biases(self) -> Array:
        return _padded(self.levels)

    @property
    def rows(self) -> int:
        return len(self.biases)

    @property
    def rank(self) -> int:
        return sum(part.rank for part in self.parts)

    @property
    def products(self) -> int:
        return sum(part.products for part in self.parts)


def cheapest(exact: LinearMap, x: Array, importance: Array, will_do: Callable[[LinearMap], bool]) -> LinearMap:
    """The map with each input's part at the lowest rank that `will_do`, beginning with the input that matters least.

    A part is the least-squares approximation over the rows `x`, with an error in each sum counting by its `importance`.
    """
    weighted = [importance[:, None] * part.outer for part in exact.parts]
    moments = [w @ (x[:, p.columns].T @ x[:, p.columns]) @ w.T for w, p in zip(weighted, exact.parts, strict=True)]
    best = exact
    for c in np.argsort([np.trace(moment) for moment in moments]).tolist():
        axes, parts = eigen_directions(moments[c])[1], list(best.parts)
        for rank in RANKS:
            parts[c] = Part(exact.parts[c].columns, axes[:rank].T / importance[:, None], axes[:rank] @ weighted[c])
            if parts[c].products >= exact.parts[c].products:
                break
            if will_do(replace(best, parts=parts)):
                best = replace(best, parts=parts)
                break
    return best
