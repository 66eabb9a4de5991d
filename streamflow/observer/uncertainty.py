"""What a filter's estimate may be off by, across an envelope, because its circuit and sensors are not exact.

A capture at one load cannot show that. So the fitted circuit is simulated over a sweep of operating points, once as
fitted and once for each independent cause of error, and the filter's estimates are compared.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array, Mapper
from streamflow.fitting.fit import Posterior
from streamflow.fitting.records import Recording
from streamflow.fitting.result import Fit, quantity
from streamflow.observer import steady
from streamflow.observer.bounds import Filtered
from streamflow.observer.causes import (
    DIODE_BEND,
    OTHER_LOAD,
    drops,
    further_changes,
    losses,
    principal_changes,
    share_to_try,
)
from streamflow.observer.design import DUTY_NOISE, Design, Tracker
from streamflow.observer.envelope import Envelope
from streamflow.observer.limits import about_point, about_range, mean_duty, trained_currents, trained_loads

# The sweep holds each of so many points for so many rows. A quarter of those go by before an error counts.
POINTS, DWELL = 32, 400
# A point is held for this many of the time constants in which an error of the current builds up, if that is longer.
SETTLING, LONGEST_DWELL = 4, 1600
# A table does not show its board's ADC, whose noise is then taken as this share of the largest reading, rms.
ADC_NOISE = 3e-4


def _sweep(limits: Array, in_amps: bool, dwell: int, capture: int, design: Design, rate: float) -> Recording:
    """A Latin hypercube, in which the load steps by up to about a third of its range. The first point is held twice."""
    random, settings, (low, high) = np.random.default_rng(0), design.settings[0], limits

    def held(levels: Array, shuffle: float, ramp: int) -> Array:
        levels = levels[np.argsort(np.arange(POINTS) + random.uniform(0, shuffle * POINTS, POINTS))]
        return uniform_filter1d(np.repeat(np.append(levels[0], levels), dwell), ramp, mode="nearest")

    duty, supply = (held(np.linspace(low[k], high[k], POINTS), POINTS, dwell // 4) for k in (0, 1))
    spaced = np.linspace if in_amps else np.geomspace
    load = held(spaced(high[2], low[2], POINTS), 1 / 3, 1) if settings["tracks_load"] else None
    rows = np.arange(len(duty))
    return Recording(capture, rows / rate, duty, None, supply if settings["measures_supply"] else None, load, rows, {})


def _least_known(record: Recording, errors: Array) -> tuple[float, str]:
    """Of the lowest and the highest third of each thing that is swept, that with the largest rms of `errors`."""
    feeds = record.conductance is not None and record.conductance.min() < 0
    swept = [
        (record.conductance, "loads that feed back" if feeds else "the lightest loads", "the heaviest loads"),
        (record.supply, "a low supply", "a high supply"),
        (record.drive, "a low duty", "a high duty"),
    ]
    thirds = [
        (errors[np.isfinite(errors) & (way * x >= np.quantile(way * x, 2 / 3))], where)
        for x, *places in swept
        if x is not None
        for way, where in zip((-1, 1), places, strict=True)
    ]
    return max((float(np.sqrt(np.mean(some**2))) if len(some) else 0.0, where) for some, where in thirds)


def error_covariance(points: Array, errors: Array, floor: float) -> Array:
    """C, where f' C f sums the squares of the `errors`' columns, each as a line in the point f plus scatter.

    This is iteratively reweighted least squares: a row counts by 1/(f' C f + `floor`), so that a corner with large
    errors does not widen the bounds everywhere.
    """
    sizes, variances = np.abs(points).mean(axis=0), np.ones(len(points))
    sizes[sizes == 0] = 1.0  # as of a current that never flows
    for _ in range(3):
        weights = 1 / variances / np.sum(1 / variances)
        z = (points - (centre := weights @ points)) / sizes
        normal = (z.T * weights) @ z + 1e-5 * np.eye(len(sizes))
        lines = np.linalg.solve(normal, (z.T * weights) @ errors) / sizes[:, None]
        lines[0] = weights @ errors - centre[1:] @ lines[1:]
        found = lines @ lines.T
        found[0, 0] += weights @ ((errors - points @ lines) ** 2).sum(axis=1)
        variances = ((points @ found) * points).sum(axis=1) + floor + 1e-30
    return np.asarray(found)


@dataclass(frozen=True)
class Swept:
    """One target over the sweep."""

    filtered: Filtered
    points: Array
    """The f of `Readout.covariances` in each row."""
    own: Array
    """The filter's error where the circuit is exact, from noise and steps of the load."""
    errors: Array
    """What each cause adds to that."""
    by_mode: Sequence[Array]
    """The rows that count, in CCM and in DCM."""
    unsettled: tuple[float, str]
    """The rms error that the fit's own uncertainty leaves where that is largest, and where that is, in words."""

    def covariances(self, floor: float) -> Array:
        either = self.by_mode[0] | self.by_mode[1]
        chosen = (rows if rows.sum() > DWELL // 2 else either for rows in self.by_mode)
        return np.array([error_covariance(self.points[rows], self.errors[rows], floor) for rows in chosen])


def sweep(
    fit: Fit,
    posterior: Posterior,
    design: Design,
    u: Array,
    targets: Sequence[int],
    duty_resolution: float,
    mapper: Mapper,
) -> tuple[Envelope, list[Swept]]:
    """`u` are the filter's inputs in training, and `targets` the numbers of outputs."""
    problem, settings = posterior.problem, design.settings[0]
    loads, currents = trained_loads(fit, posterior), trained_currents(posterior, design)
    limits = about_point(loads, design, u) if currents is None else about_range(currents, problem, design)
    lasting = 0.0 if currents is None else SETTLING / (1 - Tracker(design, Counter()).decay)
    dwell, rate = int(np.clip(lasting, DWELL, LONGEST_DWELL)), fit.circuit.frequency / settings["periods"]
    record = _sweep(limits, currents is not None, dwell, problem.records[0].capture, design, rate)
    names, sensors = [design.outputs[n].name for n in (*design.prior.measured, *targets)], len(design.prior.measured)
    # The second difference of white noise has the median size 0.6745 sqrt(6) sigma.
    whites = np.nanmedian(np.abs(np.diff(u[:, 1:], 2, axis=0)), axis=0) / 1.652
    whites = ADC_NOISE * np.abs(u[:, 1:]).max(axis=0) if problem.only_tables else whites
    noise = np.random.default_rng(1).normal(size=(len(record.time), len(whites))) * whites
    duty = (record.drive + fit.sensing.duty_offset - settings["duty_offset"]) / settings["duty_gain"]

    # With much noise on the duty, a filter takes longer than the sweep to be misled, but in service it has the time.
    misled = design.with_settings(duty_noise=DUTY_NOISE) if settings["tracks_load"] else design

    def trial(change: Array) -> tuple[Array, list[Filtered], Array]:
        recorded = problem.simulate(posterior.x + change, record, names, sink=currents is not None)
        supply = [] if record.supply is None else [record.supply]
        inputs = np.column_stack([duty, np.column_stack([*supply, recorded[:, :sensors]]) + noise])
        y = Tracker(misled, Counter())(inputs)
        filtered = [Filtered.of(design, target, y) for target in targets]
        truth = [as_output(fit, name, x) for name, x in zip(names[sensors:], recorded[:, sensors:].T, strict=True)]
        return inputs, filtered, np.column_stack([f.estimate for f in filtered]) - np.column_stack(truth)

    inputs, usual, own = trial(np.zeros(len(posterior.x)))
    uncertain = [change for change in principal_changes(posterior) if change.any()]
    changes = [OTHER_LOAD * losses(posterior), DIODE_BEND * drops(posterior), *uncertain]
    changes += [change for change in further_changes(fit, posterior, names[:sensors], duty_resolution) if change.any()]
    shares = [share_to_try(change, posterior) for change in changes]
    trials = mapper(trial, [share * change for share, change in zip(shares, changes, strict=True)])
    errors = np.stack([error - own for _, _, error in trials], axis=2) / shares
    if (load := record.conductance) is None:
        errors[:, :, 0] = 0.0
    elif currents is None:
        errors[:, :, 0] *= (1 - 1 / (load * np.clip(1 / load, loads.min(), loads.max())))[:, None]
    else:
        errors[:, :, 0] *= np.minimum(np.abs(load - np.clip(load, *currents)) / (np.abs(load) + 1e-30), 1.0)[:, None]
    counted = (record.rows >= dwell) & np.isfinite(errors).all(axis=(1, 2))
    # Just after a step of the load the filter knows that it is unsure, and says so itself.
    settled = counted & (record.rows % dwell > dwell // 4)
    settled &= usual[0].trusted if (settled & usual[0].trusted).sum() > DWELL else True
    by_mode, swept = [settled & (usual[0].discontinuous == mode) for mode in (False, True)], []
    seen = steady.settled(design, u) if problem.only_tables else Tracker(design, Counter())(u)
    trained = np.nanmedian(np.abs(seen[:, targets]), axis=0)
    for number, filtered in enumerate(usual):
        errors[:, number, 1] *= np.maximum(1 - np.abs(filtered.estimate) / (trained[number] or np.inf), 0.0)
        points = np.column_stack([np.ones(len(duty)), filtered.estimate, inputs])
        left = np.where(counted & filtered.trusted, own[:, number], 0.0)
        of_fit = np.where(settled, np.linalg.norm(errors[:, number, 2 : 2 + len(uncertain)], axis=1), np.nan)
        swept.append(Swept(filtered, points, left, errors[:, number], by_mode, _least_known(record, of_fit)))
    modes = np.array([rows.sum() > DWELL // 2 for rows in by_mode], float)
    return Envelope(limits, modes, float(currents is not None)), swept


def as_output(fit: Fit, name: str, recorded: Array) -> Array:
    """A channel without its probe's gain and offset."""
    return (recorded - fit.sensing.offsets.get(name, 0.0)) / fit.sensing.gains.get(name, 1.0)


def sensitivities(design: Design, u: Array, targets: Sequence[int]) -> Iterator[str]:
    """What an error of a voltage sensor costs at the usual operating point of the inputs `u`, in words."""
    settings, prior, first = design.settings[0], design.prior, u.shape[1] - len(design.prior.measured)
    steady = np.tile(np.nanmedian(u, axis=0), (4000, 1))
    steady[:, 0] = (np.median(mean_duty(design, u)) - settings["duty_offset"]) / settings["duty_gain"]
    steady[:, first:] = np.nan  # with no readings, the filter only predicts
    steady[:, first:] = Tracker(design, Counter())(steady[:200])[-1, prior.measured] * prior.gains + prior.offsets
    usual = Tracker(design, Counter())(steady)
    for column, sensor in enumerate((design.outputs[i] for i in prior.measured), first):
        if sensor.unit == "V" and settings["tracks_load"]:
            shifted = Tracker(design, Counter())(steady + 0.01 * (np.arange(u.shape[1]) == column))
            for output in targets:
                target, worth = design.outputs[output], np.nanmedian(np.abs(shifted - usual)[2000:, output])
                amount = quantity(float(f"{np.nan_to_num(worth):.2g}"), target.unit)
                yield (
                    f"sensitivity: with the load tracked, a steady error of 10 mV in {sensor.name} is worth {amount} "
                    f"of {target.name}, and no flag can see it."
                )
