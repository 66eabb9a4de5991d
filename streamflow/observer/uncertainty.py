"""What a filter's estimate may be off by, at any load and supply, because its circuit and sensors are not exact.

A capture at one load cannot show that. So the fitted circuit is run through other loads, once as fitted and once for
each direction in which the fit is unsure, and the filter's errors are compared.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array, Mapper
from streamflow.fitting.fit import Posterior
from streamflow.fitting.records import Recording
from streamflow.fitting.result import Fit
from streamflow.observer.bounds import Filtered, operating_points
from streamflow.observer.design import Design, Tracker

POINTS, DWELL = 16, 400
# From one day to the next, a voltage sensor's gain and the losses are taken to move by these shares, rms.
GAIN_DRIFT, LOSS_DRIFT = 2e-4, 0.01
# A fit hides most of its circuit's error in the values, so elsewhere that error is this many times what is left of it.
HIDDEN = 2.0
# No unknown is moved further than this, so that the response stays in proportion.
LARGEST_MOVE = 0.3


def _tour(fit: Fit, record: Recording, design: Design, rate: float) -> Recording:
    """Duties somewhat beyond those of the record, supplies within 15 %, and if it is tracked loads within 2 times."""
    random = np.random.default_rng(0)

    def levels(low: float, high: float, ramp: int) -> Array:
        steps = np.repeat(random.permutation(np.linspace(low, high, POINTS)), DWELL)
        return uniform_filter1d(steps, ramp, mode="nearest")

    low, high = np.quantile(record.drive, [0.1, 0.9])
    duty = levels(max(low - 0.1, min(low, 0.1)), min(high + 0.1, max(high, 0.7)), DWELL // 4)
    supply = fit.circuit.v_in * levels(0.85, 1.15, DWELL // 4) if design.settings["measures_supply"] else None
    load = fit.circuit.load * 2 ** levels(-1, 1, 1) if design.settings["tracks_load"] else None
    return Recording(record.capture, np.arange(len(duty)) / rate, duty, None, supply, load, np.arange(len(duty)), {})


def _directions(fit: Fit, posterior: Posterior, measured: Sequence[str]) -> Iterator[Array]:
    """Changes of the unknowns, one standard deviation each, whose effects add in squares."""
    problem, x = posterior.problem, posterior.x
    shared = np.flatnonzero(~problem.where("state", "load_exponent"))
    variances, axes = np.linalg.eigh(posterior.covariance()[np.ix_(shared, shared)])
    for axis in (axes * np.sqrt(np.maximum(variances, 0.0))).T:
        change = np.zeros(len(x))
        change[shared] = axis
        yield change
    losses = [t.kind == "value" and fit.circuit.unit_of(t.name) == "ohm" for t in problem.terms]
    yield LOSS_DRIFT * np.array(
        [t.at(e) / t.slope(e) * loss for t, e, loss in zip(problem.terms, x, losses, strict=True)]
    )
    errors = np.nan_to_num(np.vstack([trace.simulated - trace.measured for trace in fit.traces]))
    slow = uniform_filter1d(errors, DWELL // 4, axis=0) ** 2
    slow = np.minimum(slow, np.quantile(slow, 0.9, axis=0)).mean(axis=0)  # an inrush says little of service
    for residual, power in zip(fit.residuals, slow, strict=True):
        wander = HIDDEN * np.sqrt(max(power - residual.white**2 / (DWELL // 4), 0.0))
        # What the circuit leaves unexplained for long acts like a wandering offset of the sensor.
        sizes = {"gains": GAIN_DRIFT, "offsets": wander} if residual.channel.name in measured else {}
        for kind, size in sizes.items():
            yield np.array(
                [size / t.slope(0) * ((t.kind, t.name) == (kind, residual.channel.name)) for t in problem.terms]
            )


def _form(points: Array, errors: Array) -> Array:
    """D, where f' D f sums the squares of the `errors`' columns, each as a line in the point f plus scatter."""
    centre, sizes = points.mean(axis=0), np.abs(points).mean(axis=0)
    sizes[sizes == 0] = 1.0  # as of a current that never flows
    z = (points - centre) / sizes
    slopes = np.linalg.solve(z.T @ z / len(z) + 1e-5 * np.eye(len(sizes)), z.T @ errors / len(z)) / sizes[:, None]
    slopes[0] = errors.mean(axis=0) - centre[1:] @ slopes[1:]
    form = slopes @ slopes.T
    form[0, 0] += ((errors - points @ slopes) ** 2).sum(axis=1).mean()
    return form


def learn_doubts(
    fit: Fit, posterior: Posterior, design: Design, targets: Sequence[int], rate: float, spread: Mapper
) -> list[Array]:
    """`Readout.doubts` for each of the outputs `targets`."""
    problem, settings = posterior.problem, design.settings[0]
    measured = [design.outputs[number].name for number in design.prior.measured]
    tour, names = _tour(fit, problem.records[0], design, rate), [*measured, *(design.outputs[t].name for t in targets)]
    whites = {residual.channel.name: residual.white for residual in fit.residuals}
    noise = np.random.default_rng(1).normal(size=(len(tour.time), len(measured))) * [whites[name] for name in measured]
    duty = (tour.drive + fit.sensing.duty_offset - settings["duty_offset"]) / settings["duty_gain"]

    def trial(change: Array) -> tuple[Array, list[Filtered], Array]:
        recorded = problem.imagine(posterior.x + change, tour, names)
        u = np.column_stack(
            [duty, *([] if tour.supply is None else [tour.supply]), recorded[:, : len(measured)] + noise]
        )
        y = Tracker(design, Counter())(u)
        filtered = [Filtered.of(design, target, y) for target in targets]
        return u, filtered, np.column_stack([f.estimate for f in filtered]) - recorded[:, len(measured) :]

    u, usual, own = trial(np.zeros(len(posterior.x)))
    changes = [change for change in _directions(fit, posterior, measured) if change.any()]
    shares = [min(1.0, LARGEST_MOVE / np.abs(change).max()) for change in changes]
    trials = spread(trial, [share * change for share, change in zip(shares, changes, strict=True)])
    errors = np.stack([error - own for _, _, error in trials], axis=2) / shares
    # Just after a step of the load the filter knows that it is unsure, and says so itself.
    settled = (np.arange(len(u)) % DWELL > DWELL // 4) & np.isfinite(errors).all(axis=(1, 2))
    doubts = []
    for number, filtered in enumerate(usual):
        points = operating_points(u, filtered.estimate)
        by_mode = [settled & (filtered.discontinuous == mode) for mode in (False, True)]
        by_mode = [rows if rows.sum() > DWELL else settled for rows in by_mode]
        doubts.append(np.array([_form(points[rows], errors[rows, number]) for rows in by_mode]))
    return doubts
