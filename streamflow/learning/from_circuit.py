"""From a fitted circuit and its captures to the parts of a model."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from streamflow.arrays import Array, HeldOut, Mapper
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit, output_numbers
from streamflow.engine import Block, Channel, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.schema import GAP_STEPS
from streamflow.fitting.fit import Posterior
from streamflow.fitting.result import Fit, quantity
from streamflow.kernels.converter.tracking import SETTLING
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import calibrate, calibration_level, learn_metric
from streamflow.learning.dataset import FEWEST_ROWS, Dataset
from streamflow.learning.parts import Head
from streamflow.learning.report import TargetReport
from streamflow.learning.scores import score
from streamflow.learning.selection import BaselineSearch, fold_errors
from streamflow.observer.bounds import Filtered, Physics, Readout, movement, widened
from streamflow.observer.design import Design, Tracker
from streamflow.observer.uncertainty import learn_doubts

DUTY_NOISES = (2e-4, 1e-3, 3e-3, 1e-2)
MISFIT_LIMITS = (3.0, 4.5, 7.0)
MOST_ROWS = 40_000

Designer = Callable[[Circuit, Sensing], Design]


@dataclass(frozen=True)
class Stretch:
    """Unbroken rows of one capture: the filter's inputs, and the targets."""

    capture: int
    time: Array
    u: Array
    truth: Array


def stretches_of(captures: Sequence[Block], reads: Sequence[str], targets: Sequence[str]) -> list[Stretch]:
    """At most MOST_ROWS in all."""
    found = []
    for number, capture in enumerate(captures):
        capture = capture[: MOST_ROWS // len(captures)]
        cuts = np.flatnonzero(np.diff(capture.time) > GAP_STEPS / capture.schema.require_rate()) + 1
        parts = (np.split(x, cuts) for x in (capture.time, stack(capture, reads), stack(capture, targets)))
        found += [Stretch(number, *part) for part in zip(*parts, strict=True)]
    return found


def _correction(data: Dataset, residual: Array, search: BaselineSearch) -> tuple[Baseline, Sequence[Baseline]]:
    """A linear map of the last changes, on all rows and by fold, if it clearly helps; otherwise just a level."""
    (linear,), whole = search.candidates([0.0], depth=0), search.refit(0.0, depth=0)
    helped = fold_errors(data, residual, linear.held_out) / fold_errors(data, residual, 0 * residual + residual.mean())
    if helped.max() < 1 and np.median(helped) < 0.8:
        return whole, linear.by_fold
    level = replace(whole, weights=1e-12 * whole.weights)
    return level, [level] * len(data.folds)


class CircuitTrainer:
    """`designer` makes the filter for a circuit and a bench."""

    def __init__(
        self,
        fit: Fit,
        posterior: Posterior,
        designer: Designer,
        stretches: Sequence[Stretch],
        targets: Sequence[Channel],
    ) -> None:
        self._fit, self._posterior, self._designer, self._stretches = fit, posterior, designer, stretches
        self._targets, self._outputs = targets, output_numbers(fit.circuit, [target.name for target in targets])
        self._u, self._truth = (np.vstack([getattr(s, part) for s in stretches]) for part in ("u", "truth"))
        self._capture = np.concatenate([np.full(len(s.time), s.capture) for s in stretches])
        self._time = np.concatenate([s.time for s in stretches])
        self._settled = np.concatenate([np.arange(len(s.time)) >= SETTLING for s in stretches])
        self._running = np.concatenate([np.arange(len(s.time)) >= min(500, len(s.time) // 10) for s in stretches])
        self._settled &= np.isfinite(self._truth).all(axis=1)
        if self._settled.sum() < FEWEST_ROWS:
            raise StreamflowError(
                f"the capture is too short: the filter needs {SETTLING + FEWEST_ROWS} rows with no gap"
            )
        self.design = self._tuned(designer(fit.circuit, fit.sensing))

    def _run(self, design: Design) -> list[Filtered]:
        y = np.vstack([Tracker(design, Counter())(stretch.u) for stretch in self._stretches])
        return [Filtered.of(design, output, y) for output in self._outputs]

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
        for limit in MISFIT_LIMITS if self._fit.explains else ():
            design = design.with_settings(misfit_limit=limit)
            if self._run(design)[0].trusted[self._settled].mean() > 0.98:
                break
        return design

    def _as_recorded(self, sensing: Sensing, number: int, filtered: Filtered) -> Array:
        name = self._targets[number].name
        return sensing.gains.get(name, 1.0) * filtered.estimate + sensing.offsets.get(name, 0.0)

    def _dataset(self, number: int, filtered: Filtered, lags: int) -> tuple[Dataset, Array]:
        """The direct filter's data for one target, and which rows it holds."""
        estimates = np.split(filtered.estimate, np.cumsum([len(stretch.time) for stretch in self._stretches])[:-1])
        regressors = np.vstack(
            [
                movement(np.full((2, lags + 1), np.nan), self.design, s.u, e)
                for s, e in zip(self._stretches, estimates, strict=True)
            ]
        )
        residual = self._truth[:, number] - self._as_recorded(self._fit.sensing, number, filtered)
        rows = np.flatnonzero(self._settled & np.isfinite(regressors).all(axis=1) & np.isfinite(self._u).all(axis=1))
        # These bounds speak for trusted samples of a filter that has found its feet; its own std covers the others.
        usual = filtered.trusted[rows] & (filtered.std[rows] < 3 * np.median(filtered.std[rows])) & self._running[rows]
        rows = rows[usual] if usual.mean() > 0.5 else rows
        if len(rows) < FEWEST_ROWS:
            raise StreamflowError(
                "the circuit's filter gives next to no estimates on these captures: check the circuit"
            )
        owners = np.unique(self._capture[rows], return_inverse=True)[1]
        return Dataset(
            regressors[rows], residual[rows, None], owners, self._time[rows], rows + lags, lags, len(rows), 0
        ), rows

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
            guess = problem.guess(self._posterior.without(np.concatenate(left_out)))
            circuit = self._fit.circuit.unchecked(
                guess.circuit.component_values() | {"load": guess.loads.get(0, self._fit.circuit.load)}
            )
            tuned = {name: self.design.settings[name][0] for name in ("duty_noise", "timing", "misfit_limit")}
            filtered = self._run(self._designer(circuit, guess.sensing).with_settings(**tuned))[number]
            found[fold.held] = self._as_recorded(guess.sensing, number, filtered)[rows[fold.held]]
        return found

    def parts(
        self, reads: Array, lags: int, coverage: float, rate: float, spread: Mapper
    ) -> tuple[list[Head], Physics, list[TargetReport], Dataset]:
        doubts = learn_doubts(self._fit, self._posterior, self.design, self._outputs, rate, spread)
        heads, readings, reports, sensing = [], [], [], self._fit.sensing
        for number, (target, filtered) in enumerate(zip(self._targets, self._run(self.design), strict=True)):
            data, rows = self._dataset(number, filtered, lags)
            residual, truth = np.ascontiguousarray(data.targets[:, 0]), self._truth[rows, number]
            search = BaselineSearch(data, residual, 0, spread)
            baseline, by_fold = _correction(data, residual, search)
            metric = learn_metric(data, baseline, search.whole.whitening(depth=0))
            cones, held = calibrate(data, residual, by_fold, baseline, metric, coverage, spread)
            scale = sensing.gains.get(target.name, 1.0), sensing.offsets.get(target.name, 0.0)
            usual, sigmas = float(np.median(filtered.std[rows])), float(ndtri((1 + calibration_level(coverage)) / 2))
            readings.append(Readout(self._outputs[number], *scale, usual, doubts[number], sigmas))
            heads.append(Head(target, baseline, cones))

            part = Filtered(*(values[rows] for values in vars(filtered).values()))
            bounded = widened(held, readings[-1], part, self._u[rows])
            unseen = self._held_out(number, data, rows) - (truth - residual)
            held = HeldOut(bounded.estimate + unseen, bounded.lower + unseen, bounded.upper + unseen)
            scores = score(truth, held.estimate, held.lower, held.upper)
            shape = len(cones.metric), cones.gamma, cones.epsilon
            reports.append(
                TargetReport(
                    target,
                    scores,
                    scores,
                    "the circuit's filter",
                    *shape,
                    {},
                    truth,
                    held,
                    data.time,
                    data.capture,
                    cones.blend,
                )
            )
        return heads, Physics(self.design, reads, readings), reports, data

    def _steady_readings(self, drive: Array) -> Array:
        """What the sensors read in the end at this duty and supply: with no measurements, the filter only predicts."""
        prior, blind = self.design.prior, np.tile(drive, (200, 1))
        blind[:, -len(prior.measured) :] = np.nan
        return Tracker(self.design, Counter())(blind)[-1, prior.measured] * prior.gains + prior.offsets

    def sensitivities(self) -> list[str]:
        """What an error of a voltage sensor costs, in words."""
        # Held at the row with the median current, since steps of the duty show more than a converter in service does.
        rows = np.flatnonzero(self._settled & np.isfinite(self._u).all(axis=1))
        drive = self._u[rows[np.argsort(self._truth[rows, 0])[len(rows) // 2]]]
        u = np.tile(drive, (4000, 1))
        u[:, -len(self.design.prior.measured) :] = self._steady_readings(drive)
        notes, usual = [], Tracker(self.design, Counter())(u)
        first = self._u.shape[1] - len(self.design.prior.measured)
        for column, channel in enumerate((self.design.outputs[i] for i in self.design.prior.measured), first):
            if channel.unit != "V" or not self.design.settings["tracks_load"]:
                continue
            shifted = Tracker(self.design, Counter())(u + 0.01 * (np.arange(u.shape[1]) == column))
            for target, output in zip(self._targets, self._outputs, strict=True):
                a, b = (Filtered.of(self.design, output, y) for y in (usual, shifted))
                worth = float(f"{np.nanmedian(np.abs(b.estimate - a.estimate)[len(u) // 2 :]):.2g}")
                amount = quantity(worth, target.unit or self.design.outputs[output].unit)
                notes.append(
                    f"with the load tracked, a steady error of 10 mV in {channel.name} is worth {amount} of "
                    f"{target.name}, and no flag can see it."
                )
        return notes


def beside(report: TargetReport, learned: TargetReport) -> TargetReport:
    """The report with the scores of the model that was learned from the data alone."""
    return replace(report, linear_scores=learned.linear_scores, learned_scores=learned.scores)
