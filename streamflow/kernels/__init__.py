"""Compiled functions on bare arrays."""

from streamflow.kernels.direct.bounds import BoundsIndex, gamma_star

__all__ = ["BoundsIndex", "gamma_star"]
