"""The limits of a model's envelope, from what its training saw."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array
from streamflow.fitting.fit import Posterior
from streamflow.fitting.result import Fit
from streamflow.fitting.unknowns import Problem
from streamflow.observer.design import Design
from streamflow.observer.envelope import SUPPLY_MARGIN

# A converter answers its duty over about so many rows.
ANSWERING = 50
# The load's conductance is swept between these multiples of the lightest and the heaviest in training.
LIGHTER, HEAVIER = 1 / 16, 4.0
# Training that spans this ratio of loads has shown the board's own range. The load's current is then swept up to this
# many times the heaviest, and where it can, back to this share of that.
RANGE, BEYOND, BACK = 1.5, 1.25, 0.7


def mean_duty(design: Design, u: Array) -> Array:
    """The duty of the filter's inputs `u` over about as long as the converter takes to answer it. A controller may
    choose only on or off in each row."""
    duty = design.settings["duty_gain"] * u[:, 0] + design.settings["duty_offset"]
    return np.asarray(uniform_filter1d(np.nan_to_num(duty, nan=np.nanmedian(duty)), ANSWERING))


def trained_currents(posterior: Posterior, design: Design) -> Array | None:
    """The least and the most of the load's current, if training spanned a range of them."""
    problem = posterior.problem
    if not (problem.ranges and design.settings["senses_load"]):
        return None
    pairs = [problem.loading(posterior.x, index) for index in range(len(problem.records))]
    currents = np.concatenate([current * np.sign(voltage) for voltage, current in pairs])
    least, most = np.nanmin(currents), np.nanmax(np.abs(currents))
    return np.array([least, most]) if problem.only_tables or most > RANGE * least else None


def about_range(currents: Array, problem: Problem, design: Design) -> Array:
    """`Envelope.limits` for a regulated board: as far beyond training as the supply's margin takes the duty."""
    margins, records = np.array([1 - SUPPLY_MARGIN, 1 + SUPPLY_MARGIN]), problem.records
    duty = np.concatenate([r.drive if r.steady else uniform_filter1d(r.drive, ANSWERING) for r in records])
    supply = np.concatenate([[problem.circuit.v_in] if r.supply is None else r.supply for r in records])
    duty = np.minimum(margins * [max(duty.min(), 0.0), duty.max()], [1.0, max(duty.max(), 0.9)])
    least = min(-BACK * currents[1], BEYOND * currents[0]) if design.prior.limits[0, 0] < -1 else currents[1] / 50
    return np.column_stack([duty, margins * [supply.min(), supply.max()], [least, BEYOND * currents[1]]])


def about_point(loads: Array, design: Design, u: Array) -> Array:
    """`Envelope.limits` for a model that must extrapolate from one load."""
    settings, (low, high) = design.settings[0], np.quantile(mean_duty(design, u), [0.1, 0.9])
    supply = np.nanquantile(u[:, 1], [0.01, 0.99]) if settings["measures_supply"] else np.full(2, settings["supply"])
    conductance = [LIGHTER / loads.max(), HEAVIER / loads.min()] if settings["tracks_load"] else [0.0, 1.0]
    duty = max(low / 4, 0.0), min(high + 0.1, max(high, 0.7))
    return np.column_stack([duty, supply * [1 - SUPPLY_MARGIN, 1 + SUPPLY_MARGIN], conductance])


def trained_loads(fit: Fit, posterior: Posterior) -> Array:
    """The resistances that were fitted or recorded."""
    problem = posterior.problem
    recorded = [1 / r.conductance for r in problem.records if r.conductance is not None and not problem.ranges]
    return np.concatenate([[load.value for load in fit.loads], *recorded])
