"""A circuit's filter on its own training captures: its settings, and the bounds on the errors that it makes there."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from streamflow.arrays import Array, HeldOut, Mapper
from streamflow.captures import unbroken, with_lost_rows
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit, effects_of
from streamflow.circuits.tables import output_numbers
from streamflow.engine import Block, Channel, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.lost_rows import USUAL_GAP
from streamflow.fitting.fit import Posterior
from streamflow.fitting.result import Fit
from streamflow.kernels.converter.tuning import TUNING
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import LipschitzBounds, calibration_level
from streamflow.learning.dataset import FEWEST_ROWS, Dataset
from streamflow.learning.machines import OnCircuit
from streamflow.learning.parts import Head
from streamflow.learning.report import CIRCUIT, TargetReport
from streamflow.learning.scores import score
from streamflow.learning.selection import BaselineSearch, fold_errors
from streamflow.observer.bounds import Filtered, Physics, Readout, movement
from streamflow.observer.design import DUTY_NOISE, NIS_LIMIT, Design, Tracker
from streamflow.observer.uncertainty import Swept, sweep

DUTY_NOISES = (DUTY_NOISE, 1e-3, 3e-3, 1e-2)
NIS_LIMITS = (NIS_LIMIT, 4.5, 7.0)
MOST_ROWS, LAGS = 40_000, 4

Designer = Callable[[Circuit, Sensing], Design]


def _correction(data: Dataset, residual: Array, mapper: Mapper) -> tuple[Baseline, Array]:
    """A linear map of the last changes if it clearly helps, and otherwise just a level. Also its held-out output."""
    search = BaselineSearch(data, residual, 0, mapper)
    (linear,), whole = search.candidates([0.0], depth=0), search.refit(0.0, depth=0)
    level = np.full(len(residual), residual.mean())
    helped = fold_errors(data, residual, linear.held_out) / fold_errors(data, residual, level)
    if helped.max() < 1 and np.median(helped) < 0.8:
        return whole, linear.held_out
    return Baseline.linear(whole.centre, np.zeros(len(whole.centre)), float(residual.mean())), level


def refitted(fit: Fit, posterior: Posterior, left_out: Array) -> tuple[Circuit, Sensing]:
    """As the fit would have found them without those of its rows."""
    guess = posterior.problem.guess(posterior.without(left_out))
    values = guess.circuit.component_values() | effects_of(guess.circuit)
    return fit.circuit.unchecked(values | {"load": guess.loads.get(0, fit.circuit.load)}), guess.sensing


def bounded(
    target: Channel, output: int, sensing: Sensing, swept: Swept, usual: float, least: float, coverage: float
) -> tuple[LipschitzBounds, Readout]:
    """The half-width epsilon is the `least` that held the filter's errors in training, or what holds its own in the
    sweep. `usual` is its standard deviation."""
    level = calibration_level(coverage)
    sigmas = float(ndtri((1 + level) / 2))
    stated = sigmas**2 * np.maximum(np.nan_to_num(swept.filtered.std) ** 2 - usual**2, 0.0)
    epsilon = float(np.sqrt(max(least**2, np.quantile(swept.own**2 - stated, level, method="higher"))))
    probe = sensing.gains.get(target.name, 1.0), sensing.offsets.get(target.name, 0.0)
    reading = Readout(output, *probe, usual, swept.covariances((epsilon / sigmas) ** 2), sigmas)
    return LipschitzBounds.constant(2 * LAGS, epsilon), reading


def report_of(head: Head, truth: Array, held: HeldOut, time: Array, capture: Array) -> TargetReport:
    scores, chosen = score(truth, *held), (CIRCUIT, 0, 0.0, head.cones.epsilon)
    return TargetReport(head.target, scores, scores, *chosen, {}, truth, held, time, capture, 0.0)


@dataclass(frozen=True)
class _Target:
    """One target's part of the model, and the rows on which it was calibrated."""

    head: Head
    reading: Readout
    data: Dataset
    rows: Array
    correction: Array


class Calibration:
    """`designer` makes the filter for a circuit and a bench. `reads` are the filter's inputs, in its order.
    `captures` go by their numbers in the fit."""

    def __init__(
        self,
        fit: Fit,
        posterior: Posterior,
        designer: Designer,
        captures: Mapping[int, Block],
        reads: Sequence[Channel],
        targets: Sequence[Channel],
    ) -> None:
        self._fit, self._posterior, self._designer, self._reads, self._targets = (
            fit,
            posterior,
            designer,
            reads,
            targets,
        )
        self.outputs, most = (
            output_numbers(fit.circuit, [target.name for target in targets]),
            MOST_ROWS // len(captures),
        )
        owned = [(n, with_lost_rows(s)) for n, c in captures.items() for s in unbroken(c[:most], USUAL_GAP)]
        self._stretches = [stack(stretch, [channel.name for channel in reads]) for _, stretch in owned]
        self.u = np.vstack(self._stretches)
        self._truth = np.vstack([stack(stretch, [target.name for target in targets]) for _, stretch in owned])
        self._time = np.concatenate([stretch.time for _, stretch in owned])
        self._capture = np.concatenate([np.full(len(stretch), number) for number, stretch in owned])
        ages = [np.arange(len(u)) for u in self._stretches]
        self._running = np.concatenate([age >= min(500, len(age) // 10) for age in ages])
        self._settled = (np.concatenate(ages) >= TUNING.hold_off) & np.isfinite(np.c_[self.u, self._truth]).all(axis=1)
        if self._settled.sum() < FEWEST_ROWS:
            needed = TUNING.hold_off + FEWEST_ROWS
            raise StreamflowError(f"the capture is too short: the filter needs {needed} rows with no gap")
        self.design = self._tuned(designer(fit.circuit, fit.sensing))

    def _run(self, design: Design) -> list[Filtered]:
        y = np.vstack([Tracker(design, Counter())(u) for u in self._stretches])
        return [Filtered.of(design, output, y) for output in self.outputs]

    def _tuned(self, design: Design) -> Design:
        """The least noise of the duty that does about best, since more makes the filter slow to see a change of load;
        and the least limit that the training data passes."""

        def error(noise: float) -> float:
            found = np.column_stack([f.estimate for f in self._run(design.with_settings(duty_noise=noise))])
            errors = (found - self._truth)[self._settled]
            return float(np.log(np.nanmedian(np.abs(errors - np.nanmedian(errors, axis=0)), axis=0) + 1e-12).mean())

        errors = [error(noise) for noise in DUTY_NOISES]
        design = design.with_settings(
            duty_noise=next(n for n, e in zip(DUTY_NOISES, errors, strict=True) if not e > min(errors) + 0.15)
        )
        passed = self._run(design.with_settings(nis_limit=np.inf))[0].trusted[self._settled].mean()
        for limit in NIS_LIMITS if self._fit.explains else ():
            design = design.with_settings(nis_limit=limit)
            if self._run(design)[0].trusted[self._settled].mean() > 0.98 * passed:
                break
        return design

    def _as_recorded(self, sensing: Sensing, number: int, filtered: Filtered) -> Array:
        name = self._targets[number].name
        return sensing.gains.get(name, 1.0) * filtered.estimate + sensing.offsets.get(name, 0.0)

    def _dataset(self, number: int, filtered: Filtered) -> tuple[Dataset, Array]:
        """The filter's residual for one target with its regressors, and which rows those are."""
        estimates = np.split(filtered.estimate, np.cumsum([len(u) for u in self._stretches])[:-1])
        regressors = np.vstack([movement(self.design, *s, LAGS) for s in zip(self._stretches, estimates, strict=True)])
        residual = self._truth[:, number] - self._as_recorded(self._fit.sensing, number, filtered)
        rows = np.flatnonzero(self._settled & np.isfinite(regressors).all(axis=1))
        if len(rows) < FEWEST_ROWS:
            raise StreamflowError("the circuit's filter gives next to no estimates on these captures")
        # These bounds speak for trusted samples of a filter that has found its feet; its own std covers the others.
        usual = filtered.trusted[rows] & (filtered.std[rows] < 3 * np.median(filtered.std[rows])) & self._running[rows]
        rows = rows[usual] if usual.sum() > max(len(rows) / 2, FEWEST_ROWS) else rows
        owners = np.unique(self._capture[rows], return_inverse=True)[1]
        columns = regressors[rows], residual[rows, None], owners, self._time[rows], rows + LAGS
        return Dataset(*columns, LAGS, len(rows), 0), rows

    def _held_out(self, number: int, data: Dataset, rows: Array) -> Array:
        """Each row's estimate by a filter whose circuit was fitted without that row's fold."""
        problem, found = self._posterior.problem, np.empty(len(rows))
        for fold in data.folds:
            held = np.zeros(len(self._time))
            held[rows[fold.held]] = 1.0
            left_out = [
                np.interp(r.time[r.rows], self._time[own], held[own]) > 0.5
                if own.any()
                else np.zeros(len(r.rows), bool)
                for r, own in ((r, self._capture == r.capture) for r in problem.records)
            ]
            circuit, sensing = refitted(self._fit, self._posterior, np.concatenate(left_out))
            tuned = {name: self.design.settings[name][0] for name in ("duty_noise", "timing", "nis_limit")}
            filtered = self._run(self._designer(circuit, sensing).with_settings(**tuned))[number]
            found[fold.held] = self._as_recorded(sensing, number, filtered)[rows[fold.held]]
        return found

    def _bounded(self, number: int, filtered: Filtered, swept: Swept, coverage: float, mapper: Mapper) -> _Target:
        target, (data, rows) = self._targets[number], self._dataset(number, filtered)
        residual = np.ascontiguousarray(data.targets[:, 0])
        baseline, correction = _correction(data, residual, mapper)
        least = float(np.quantile(np.abs(residual - correction), calibration_level(coverage), method="higher"))
        usual = float(np.median(filtered.std[rows]))
        cones, reading = bounded(target, self.outputs[number], self._fit.sensing, swept, usual, least, coverage)
        return _Target(Head(target, baseline, cones), reading, data, rows, correction)

    def _report(self, number: int, made: _Target, y: Array) -> TargetReport:
        """`y` are the model's estimate and bounds on every row. They are moved to the held-out estimate."""
        truth, data = self._truth[made.rows, number], made.data
        estimate = self._held_out(number, data, made.rows) + made.correction
        held = HeldOut(*(y[made.rows, :3] + (estimate - y[made.rows, 0])[:, None]).T)
        return report_of(made.head, truth, held, data.time, data.capture)

    def parts(
        self, coverage: float, duty_resolution: float, mapper: Mapper
    ) -> tuple[list[Head], Physics, list[TargetReport], str]:
        """The filter's inputs are in its own order. Last come the rows that were held out, in words."""
        envelope, swept = sweep(self._fit, self._posterior, self.design, self.u, self.outputs, duty_resolution, mapper)
        self.unsettled = [each.unsettled for each in swept]
        pairs = enumerate(zip(self._run(self.design), swept, strict=True))
        made = [self._bounded(number, *pair, coverage, mapper) for number, pair in pairs]
        heads, reads = [each.head for each in made], np.arange(len(self._reads))
        physics = Physics(self.design, reads, [each.reading for each in made], envelope)
        machine = OnCircuit(heads, physics, self._reads, LAGS, Counter(), "cpu", 1)
        y = np.empty((len(self.u), len(machine.writes)))
        for u, rows in zip(self._stretches, np.split(y, np.cumsum([len(u) for u in self._stretches])), strict=False):
            machine.reset()
            machine.step(u, rows)
        reports = [self._report(number, each, y[:, 4 * number :]) for number, each in enumerate(made)]
        return heads, physics, reports, made[-1].data.held_out
