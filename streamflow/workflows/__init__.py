"""Whole jobs, made of sources, operators and learning."""

from streamflow.workflows.exporting import export
from streamflow.workflows.fitting import fit
from streamflow.workflows.identifying import identify
from streamflow.workflows.noise import fit_noise
from streamflow.workflows.training import train

__all__ = ["export", "fit", "fit_noise", "identify", "train"]
