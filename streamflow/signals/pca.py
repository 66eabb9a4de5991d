"""Projection onto principal components."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import frozen
from streamflow.engine import Block, Channel, Operator, Schema, StreamflowError
from streamflow.kernels.learned.regression import affine
from streamflow.signals.axes import principal_axes


class Pca(Operator):
    """Project a vector channel onto its principal components: output = axes @ (channel - centre). `Pca.fit` makes one.

    Args:
        axes: Orthonormal rows, so that no distance grows.
        centre: The vector's mean.
        channel: The vector's name. Default: "regressor".
        output: The name of the channel that it adds. Default: "components".
    """

    def __init__(
        self, axes: ArrayLike, centre: ArrayLike, channel: str = "regressor", output: str = "components"
    ) -> None:
        self.axes, self.centre = np.array(axes, float, order="C", ndmin=2), np.array(centre, float)
        if self.axes.shape[1:] != self.centre.shape or not np.allclose(self.axes @ self.axes.T, np.eye(len(self.axes))):
            raise StreamflowError("Pca needs orthonormal rows as long as the centre: make it with Pca.fit")
        self._channel, self._output = channel, output

    @classmethod
    def fit(cls, rows: ArrayLike, keep: float, channel: str = "regressor", output: str = "components") -> Pca:
        """Find the principal components of some data.

        Args:
            rows: A matrix with a row for each sample. Those that are not finite are left out.
            keep: How many components; or below 1, the share of the variance that they are to hold.
            channel: The name of the vector to project. Default: "regressor".
            output: The name of the channel that it adds. Default: "components".
        """
        matrix = np.asarray(rows, float)
        if matrix.ndim != 2 or len(matrix := matrix[np.isfinite(matrix).all(axis=1)]) < 2:
            raise StreamflowError("Pca.fit needs a matrix with at least two finite rows")
        return cls(principal_axes(matrix, keep), matrix.mean(axis=0), channel, output)

    def start(self, schema: Schema) -> Schema:
        if (width := schema[self._channel].width) != len(self.centre):
            raise StreamflowError(
                f"was fitted to vectors of length {len(self.centre)}; {self._channel!r} has {width or 1}"
            )
        return schema.add(Channel(self._output, width=len(self.axes)))

    def warm(self) -> None:
        affine(frozen(np.empty((0, len(self.centre)))), self.centre, self.axes)

    def process(self, block: Block) -> Block:
        rows = np.ascontiguousarray(block[self._channel])
        return block.add({self._output: frozen(affine(rows, self.centre, self.axes))})
