"""Rows on which an exported model is reduced, compared and tested."""

from collections import Counter

import numpy as np

from streamflow.arrays import Array
from streamflow.learning import Model
from streamflow.learning.model import parts_of
from streamflow.observer.bounds import Physics
from streamflow.observer.design import Tracker

ROWS = 3000


def run(model: Model, inputs: Array) -> Array:
    """The outputs, in the order that the C gives them."""
    estimator = model.estimator(Counter(), "cpu")
    outputs = np.empty((len(inputs), len(estimator.writes)))
    estimator.reset()
    estimator.step(np.ascontiguousarray(inputs), outputs)
    return outputs


def synthetic_example(model: Model) -> Array:
    """Inputs and unknown targets for a model from before version 3, which holds no example of its own.

    With no circuit they are not those of any plant, so the estimates are not trusted. They still exercise the sums.
    """
    random, basis = np.random.default_rng(0), parts_of(model).basis
    if isinstance(basis, Physics):
        design, settings, inputs = basis.design, basis.design.settings[0], np.empty((ROWS, len(model.inputs)))
        duty, u = np.repeat(random.uniform(0.3, 0.5, ROWS // 300), 300), np.full(inputs.shape, np.nan)
        u[:, 0] = (duty - settings["duty_offset"]) / settings["duty_gain"]
        u[:, 1 : 1 + settings["measures_supply"]] = settings["supply"]
        # With no measurements the filter only predicts, and so it simulates.
        readings = Tracker(design, Counter())(u)[:, design.prior.measured]
        u[:, -readings.shape[1] :] = readings * (design.prior.gains + 1e-3 * random.normal(size=readings.shape))
        inputs[:, basis.reads] = u
    else:
        low, high = basis.low[:: model.lags], basis.high[:: model.lags]
        levels = random.uniform(0.2, 0.8, (ROWS // 10, len(low)))
        inputs = low + (high - low) * np.repeat(levels, 10, axis=0)
    return np.column_stack([inputs, np.full((ROWS, len(model.targets)), np.nan)])
