"""Whole jobs, made of sources, operators and learning."""

from streamflow.workflows.training import train

__all__ = ["train"]
