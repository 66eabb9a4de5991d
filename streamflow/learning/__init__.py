"""Trained models and their scores. `streamflow.workflows.train` makes a model."""

from streamflow.fitting.result import Fit
from streamflow.learning.model import Model
from streamflow.learning.report import TrainingReport
from streamflow.learning.scores import Scores, score

__all__ = ["Fit", "Model", "Scores", "TrainingReport", "score"]
