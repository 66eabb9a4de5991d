"""Trained models and their scores. `streamflow.workflows.train` makes a model."""

from streamflow.learning.model import Model
from streamflow.learning.report import TrainingReport
from streamflow.learning.scores import Scores, score

__all__ = ["Model", "Scores", "TrainingReport", "score"]
