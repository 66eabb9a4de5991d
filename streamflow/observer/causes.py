"""Why a fitted circuit may be wrong in service. Each cause is a change of the fit's unknowns."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array
from streamflow.circuits.tables import build, load_voltage
from streamflow.fitting.fit import Posterior
from streamflow.fitting.result import Fit
from streamflow.fitting.unknowns import Problem

# An error that lasts for so many rows counts as slow.
SLOW = 100
# From one day to the next, a voltage sensor's gain and the losses are taken to move by these shares, rms.
GAIN_DRIFT, LOSS_DRIFT = 2e-4, 0.01
# A stiff load, such as a battery, takes some of the ripple from the capacitor. That lowers its ESR by this share, rms.
SHUNTED = 0.08
# At one load the losses show only in transients, and they are not linear. So for the
# current beyond that of a trained load, they may be off by this share, rms.
OTHER_LOAD = 0.025
# Towards no current, a diode's drop falls below its fitted line by so many volts, rms.
DIODE_BEND = 0.015
# A fit hides most of its circuit's error in the values, so elsewhere that error is this many times what is left of it.
HIDDEN = 2.0
# A term that the fit left out may be there all the same. This share of its effect counts as a standard deviation.
LEFT_OUT = 0.5
# No unknown is moved further than this, so that the response stays in proportion.
LARGEST_MOVE = 0.3


def principal_changes(posterior: Posterior) -> Iterator[Array]:
    """Those of the unknowns, one standard deviation each."""
    shared = np.flatnonzero(~posterior.problem.where("state", "load_exponent"))
    variances, axes = np.linalg.eigh(posterior.covariance[np.ix_(shared, shared)])
    for axis in (axes * np.sqrt(np.maximum(variances, 0.0))).T:
        change = np.zeros(len(posterior.x))
        change[shared] = axis
        yield change


def further_changes(fit: Fit, posterior: Posterior, measured: Sequence[str], duty_resolution: float) -> Iterator[Array]:
    """Further changes of the unknowns, one standard deviation each, whose effects add in squares."""
    problem = posterior.problem

    def of(kind: str, name: str, size: float) -> Array:
        return np.array([size / t.derivative(0) * ((t.kind, t.name) == (kind, name)) for t in problem.terms])

    yield LEFT_OUT * posterior.bias * ~problem.where("state", "load_exponent")
    yield LOSS_DRIFT * losses(posterior)
    yield SHUNTED * losses(posterior) * _in_series_with_load(problem)
    # A duty that was measured from a sampled gate may be off from the one that the controller knows.
    yield of("duty_offset", "", duty_resolution / np.sqrt(12))
    errors = np.nan_to_num(np.vstack([trace.simulated - trace.measured for trace in fit.traces]))
    periods = fit.circuit.frequency * sum(np.ptp(trace.time) for trace in fit.traces)
    window = int(SLOW * max(len(errors) / periods, 1.0))
    slow = uniform_filter1d(errors, window, axis=0) ** 2
    slow = np.minimum(slow, np.quantile(slow, 0.9, axis=0)).mean(axis=0)  # an inrush says little of service
    for residual, power in zip(fit.residuals, slow, strict=True):
        if (name := residual.channel.name) in measured:
            yield of("gains", name, GAIN_DRIFT)
            # A residual that lasts acts like a wandering offset of the sensor.
            lasting = HIDDEN * np.sqrt(max(power - residual.white**2 / window, 0.0))
            yield of("offsets", name, residual.rms / HIDDEN if problem.only_tables else lasting)


def share_to_try(change: Array, posterior: Posterior) -> float:
    """How much of a change to try. It goes the way that keeps the values physical: a negative resistance can unsettle
    a circuit out of all proportion."""
    size = LARGEST_MOVE / max(np.abs(change).max(), LARGEST_MOVE)
    below = [np.maximum(posterior.problem.low - posterior.x - way * size * change, 0.0).sum() for way in (1, -1)]
    return float(size if below[0] <= below[1] else -size)


def losses(posterior: Posterior) -> Array:
    """The change of the unknowns that doubles each of the circuit's resistances."""
    circuit, pairs = posterior.problem.circuit, zip(posterior.problem.terms, posterior.x, strict=True)
    return np.array(
        [t.at(x) / t.derivative(x) * (t.kind == "value" and circuit.unit_of(t.name) == "ohm") for t, x in pairs]
    )


def _in_series_with_load(problem: Problem) -> Array:
    """Which unknowns are the output's ESR, for a board whose load is not known: its voltage depends on them at once."""
    circuit, across = problem.circuit, load_voltage(problem.circuit)
    if not problem.ranges or across is None:
        return np.zeros(len(problem.terms))

    def voltage(values: dict[str, float]) -> Array:
        return build(circuit.unchecked(values), circuit.load, constant=True).outputs(0)[across]

    raised = [{t.name: t.start + circuit.load} if t.kind == "value" and t.scale else {} for t in problem.terms]
    return np.array([np.abs(voltage(values) - voltage({})).max() > 0.1 for values in raised])


def drops(posterior: Posterior) -> Array:
    """The change of the unknowns that adds 1 V to each diode's drop. One of next to nothing is no diode's."""
    circuit, pairs = posterior.problem.circuit, zip(posterior.problem.terms, posterior.x, strict=True)
    drops = {name for name in circuit.component_values() if circuit.unit_of(name) == "V"}
    return np.array([(t.kind == "value" and t.name in drops and t.at(x) > 0.1) / t.derivative(x) for t, x in pairs])
