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
from streamflow.circuits.tables import build, load_voltage
from streamflow.fitting.fit import Posterior
from streamflow.fitting.records import Recording
from streamflow.fitting.result import Fit, quantity
from streamflow.fitting.unknowns import Problem
from streamflow.observer import steady
from streamflow.observer.bounds import Filtered
from streamflow.observer.design import DUTY_NOISE, Design, Tracker
from streamflow.observer.envelope import SUPPLY_MARGIN, Envelope

# The sweep holds each of so many points for so many rows. A quarter of those go by before an error counts.
POINTS, DWELL = 32, 400
# The load's conductance is swept between these multiples of the lightest and the heaviest in training.
LIGHTER, HEAVIER = 1 / 16, 4.0
# Training that spans this ratio of loads has shown the board's own range. The load's current is then swept up to this
# many times the heaviest, and where it can, back to this share of that.
RANGE, BEYOND, BACK = 1.5, 1.25, 0.7
# A point is held for this many of the time constants in which an error of the current builds up, if that is longer.
SETTLING, LONGEST_DWELL = 4, 1600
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
# A table does not show its board's ADC, whose noise is then taken as this share of the largest reading, rms.
ADC_NOISE = 3e-4
# No unknown is moved further than this, so that the response stays in proportion.
LARGEST_MOVE = 0.3


def mean_duty(design: Design, u: Array) -> Array:
    """The duty of the filter's inputs `u` over about as long as the converter takes to answer it. A controller may
    choose only on or off in each row."""
    duty = design.settings["duty_gain"] * u[:, 0] + design.settings["duty_offset"]
    return np.asarray(uniform_filter1d(np.nan_to_num(duty, nan=np.nanmedian(duty)), DWELL // 8))


def _trained_currents(posterior: Posterior, design: Design) -> Array | None:
    """The least and the most of the load's current, if training spanned a range of them."""
    problem = posterior.problem
    if not (problem.ranges and design.settings["senses_load"]):
        return None
    pairs = [problem.loading(posterior.x, index) for index in range(len(problem.records))]
    currents = np.concatenate([current * np.sign(voltage) for voltage, current in pairs])
    return (
        np.array([np.nanmin(currents), np.nanmax(np.abs(currents))])
        if problem.only_tables or np.nanmax(np.abs(currents)) > RANGE * np.nanmin(currents)
        else None
    )


def _about_range(currents: Array, problem: Problem, design: Design) -> Array:
    """`Envelope.limits` for a regulated board: as far beyond training as the supply's margin takes the duty."""
    margins, records = np.array([1 - SUPPLY_MARGIN, 1 + SUPPLY_MARGIN]), problem.records
    duty = np.concatenate([r.drive if r.steady else uniform_filter1d(r.drive, DWELL // 8) for r in records])
    supply = np.concatenate([[problem.circuit.v_in] if r.supply is None else r.supply for r in records])
    duty = np.minimum(margins * [max(duty.min(), 0.0), duty.max()], [1.0, max(duty.max(), 0.9)])
    least = min(-BACK * currents[1], BEYOND * currents[0]) if design.prior.limits[0, 0] < -1 else currents[1] / 50
    return np.column_stack([duty, margins * [supply.min(), supply.max()], [least, BEYOND * currents[1]]])


def _about_point(loads: Array, design: Design, u: Array) -> Array:
    """`Envelope.limits` for a model that must extrapolate from one load."""
    settings, (low, high) = design.settings[0], np.quantile(mean_duty(design, u), [0.1, 0.9])
    supply = np.nanquantile(u[:, 1], [0.01, 0.99]) if settings["measures_supply"] else np.full(2, settings["supply"])
    conductance = [LIGHTER / loads.max(), HEAVIER / loads.min()] if settings["tracks_load"] else [0.0, 1.0]
    duty = max(low / 4, 0.0), min(high + 0.1, max(high, 0.7))
    return np.column_stack([duty, supply * [1 - SUPPLY_MARGIN, 1 + SUPPLY_MARGIN], conductance])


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


def _principal_changes(posterior: Posterior) -> Iterator[Array]:
    """Those of the unknowns, one standard deviation each."""
    shared = np.flatnonzero(~posterior.problem.where("state", "load_exponent"))
    variances, axes = np.linalg.eigh(posterior.covariance[np.ix_(shared, shared)])
    for axis in (axes * np.sqrt(np.maximum(variances, 0.0))).T:
        change = np.zeros(len(posterior.x))
        change[shared] = axis
        yield change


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


def _causes(fit: Fit, posterior: Posterior, measured: Sequence[str], duty_resolution: float) -> Iterator[Array]:
    """Further changes of the unknowns, one standard deviation each, whose effects add in squares."""
    problem = posterior.problem

    def of(kind: str, name: str, size: float) -> Array:
        return np.array([size / t.derivative(0) * ((t.kind, t.name) == (kind, name)) for t in problem.terms])

    yield LEFT_OUT * posterior.bias * ~problem.where("state", "load_exponent")
    yield LOSS_DRIFT * _losses(posterior)
    yield SHUNTED * _losses(posterior) * _in_series_with_load(problem)
    # A duty that was measured from a sampled gate may be off from the one that the controller knows.
    yield of("duty_offset", "", duty_resolution / np.sqrt(12))
    errors = np.nan_to_num(np.vstack([trace.simulated - trace.measured for trace in fit.traces]))
    periods = fit.circuit.frequency * sum(np.ptp(trace.time) for trace in fit.traces)
    window = int(DWELL // 4 * max(len(errors) / periods, 1.0))
    slow = uniform_filter1d(errors, window, axis=0) ** 2
    slow = np.minimum(slow, np.quantile(slow, 0.9, axis=0)).mean(axis=0)  # an inrush says little of service
    for residual, power in zip(fit.residuals, slow, strict=True):
        if (name := residual.channel.name) in measured:
            yield of("gains", name, GAIN_DRIFT)
            # A residual that lasts acts like a wandering offset of the sensor.
            lasting = HIDDEN * np.sqrt(max(power - residual.white**2 / window, 0.0))
            yield of("offsets", name, residual.rms / HIDDEN if problem.only_tables else lasting)


def _share(change: Array, posterior: Posterior) -> float:
    """How much of a change to try. It goes the way that keeps the values physical: a negative resistance can unsettle
    a circuit out of all proportion."""
    size = LARGEST_MOVE / max(np.abs(change).max(), LARGEST_MOVE)
    below = [np.maximum(posterior.problem.low - posterior.x - way * size * change, 0.0).sum() for way in (1, -1)]
    return float(size if below[0] <= below[1] else -size)


def _losses(posterior: Posterior) -> Array:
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


def _drops(posterior: Posterior) -> Array:
    """The change of the unknowns that adds 1 V to each diode's drop. One of next to nothing is no diode's."""
    circuit, pairs = posterior.problem.circuit, zip(posterior.problem.terms, posterior.x, strict=True)
    drops = {name for name in circuit.component_values() if circuit.unit_of(name) == "V"}
    return np.array([(t.kind == "value" and t.name in drops and t.at(x) > 0.1) / t.derivative(x) for t, x in pairs])


def trained_loads(fit: Fit, posterior: Posterior) -> Array:
    """The resistances that were fitted or recorded."""
    problem = posterior.problem
    recorded = [1 / r.conductance for r in problem.records if r.conductance is not None and not problem.ranges]
    return np.concatenate([[load.value for load in fit.loads], *recorded])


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
    loads, currents = trained_loads(fit, posterior), _trained_currents(posterior, design)
    limits = _about_point(loads, design, u) if currents is None else _about_range(currents, problem, design)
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
    uncertain = [change for change in _principal_changes(posterior) if change.any()]
    changes = [OTHER_LOAD * _losses(posterior), DIODE_BEND * _drops(posterior), *uncertain]
    changes += [change for change in _causes(fit, posterior, names[:sensors], duty_resolution) if change.any()]
    shares = [_share(change, posterior) for change in changes]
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
