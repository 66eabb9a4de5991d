"""Output error: the unknowns for which a simulation of every record comes closest to what was measured."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from streamflow.arrays import Array
from streamflow.fitting.unknowns import Problem

NUDGE, FINE_NUDGE = 1e-6, 1e-4
# With residuals of this share of a channel's standard deviation, a fit may be in a local minimum, and starts anew.
POOR = 0.05
STARTS, SCREENED = 6, 48
# A shortcoming of the bench is kept if it takes this share off the held-out squared error.
WORTHWHILE = 0.1
FOLDS, BLOCKS = 4, 32
# Errors below this share of a channel's standard deviation count as none.
FLOOR = 1e-4
# The circuit explains a channel if its residual, less the white noise, is below this share of the standard deviation.
EXPLAINED = 0.1


@dataclass(frozen=True)
class Solution:
    x: Array
    free: Array
    """Which terms were fitted."""
    noise: Array
    """Each channel's rms error."""
    cost: float
    """The mean logarithm of those, each as a share of its channel's standard deviation."""


class Search:
    def __init__(self, problem: Problem, pool: ThreadPoolExecutor) -> None:
        self._problem, self._pool = problem, pool
        self._counts = problem.present.sum(axis=0)
        self.stds = np.maximum(np.nanstd(problem.measured, axis=0), 1e-3 * problem.sizes)
        self.basic = np.array([t.unnoticed is None or (t.kind == "value" and t.unnoticed >= 1) for t in problem.terms])
        """The terms that a rough fit frees."""

    def _judged(self, x: Array, free: Array) -> Solution:
        noise = np.maximum(residual_sizes(self._problem, x)[0], FLOOR * self.stds)
        return Solution(x, free, noise, float(np.average(np.log(noise / self.stds), weights=self._counts)))

    def jacobian(self, x: Array, free: Array, fine: bool = False) -> Array:
        """d(errors)/dx as (rows, channels, free terms), by differences: of the second order if `fine`."""
        problem, here = self._problem, self._problem.errors(x)
        owner = np.repeat(np.arange(len(problem.records)), [len(record.rows) for record in problem.records])

        def column(i: int) -> Array:
            step, only = (
                (FINE_NUDGE if fine else NUDGE) * (1 if x[i] + 1e-3 < problem.high[i] else -1),
                problem.touches(problem.terms[i]),
            )
            near = problem.errors(x + step * (np.arange(len(x)) == i), only) - here
            if fine:
                near = 2 * near - (problem.errors(x + 2 * step * (np.arange(len(x)) == i), only) - here) / 2
            return near / step if only is None else near / step * np.isin(owner, only)[:, None]

        return np.stack(list(self._pool.map(column, np.flatnonzero(free))), axis=2)

    def descend(self, start: Solution, free: Array, steps: int = 25, rough: bool = False) -> Solution:
        """Weighted least squares, with a weak prior about the starting values. Spikes count for less, unless it is
        `rough`: far from the answer, that would let a channel be given up."""
        problem, noise, priors = self._problem, start.noise, self._problem.prior_stds[free]
        # Errors that follow one another say less than their number suggests, and must not drown the prior.
        share = min(1.0, np.sqrt(2000 / len(problem.measured)))
        weights = share / noise

        def whole(some: Array) -> Array:
            x = start.x.copy()
            x[free] = some
            return x

        def residuals(some: Array) -> Array:
            return np.append(problem.errors(whole(some)) * weights, some / priors)

        def weighted_jacobian(some: Array) -> Array:
            J = self.jacobian(whole(some), free) * weights[..., None]
            return np.vstack([J.reshape(-1, len(some)), np.diag(1 / priors)])

        low, high = problem.low[free], problem.high[free]
        found = least_squares(
            residuals,
            np.clip(start.x[free], low + 1e-3, high - 1e-3),
            weighted_jacobian,
            (low, high),
            loss="linear" if rough else "soft_l1",
            f_scale=4 * share,
            ftol=1e-4,
            xtol=1e-7,
            max_nfev=steps,
        )
        return self._judged(whole(found.x), free)

    def settle(self, start: Solution, free: Array) -> Solution:
        """Descend until the weights, which follow from the errors, no longer change."""
        for _ in range(4):
            start, before = self.descend(start, free), start
            if np.abs(np.log(start.noise / before.noise)).max() < 0.2:
                break
        return start

    def rough_from(self, x: Array, free: Array, steps: int) -> Solution:
        """A rough fit from these values: first the loads and the initial states alone."""
        problem = self._problem
        start = Solution(problem.with_likely_states(x), free, 0.05 * self.stds, np.inf)
        start = self.descend(start, problem.where("load", "state"), 6, rough=True)
        return self.descend(replace(start, noise=0.05 * self.stds), free, steps, rough=True)

    def unexplained(self, found: Solution) -> Array:
        """For each channel, whether the circuit fails to explain it."""
        rms, white = residual_sizes(self._problem, found.x)
        return np.asarray((rms**2 - white**2 > (EXPLAINED * self.stds) ** 2) & (rms > 1.5 * white))

    def _is_poor(self, found: Solution) -> bool:
        rms, white = residual_sizes(self._problem, found.x)
        return bool((rms**2 - white**2 > (POOR * self.stds) ** 2).any())

    def _rough(self) -> Solution:
        problem = self._problem
        free = self.basic
        best = self.rough_from(np.zeros(len(free)), free, 30)
        if self._is_poor(best) and (exponent := problem.where("load_exponent")).any():
            sink = self.rough_from(
                1.0 * exponent, free | exponent, 20
            )  # too far from a resistor for a first-order test
            best = sink if sink.cost < best.cost - 0.3 else best
        if not self._is_poor(best):
            return best
        scaled = np.array([term.scale is None and term.kind == "value" for term in problem.terms])
        draws = np.random.default_rng(0).uniform(-0.9, 0.9, (SCREENED, len(free))) * scaled + best.x * problem.where(
            "load", "load_exponent"
        )
        costs = self._pool.map(lambda x: self._judged(problem.with_likely_states(x), free).cost, draws)
        again = 0
        for number in np.argsort(list(costs))[:STARTS]:
            found = self.rough_from(draws[number], best.free, 20)
            again = again + 1 if abs(found.cost - best.cost) < 0.02 else 0 if found.cost < best.cost else again
            best = min(best, found, key=lambda each: each.cost)
            if again == 2 or not self._is_poor(best):
                break
        return best

    def _held_out(self, found: Solution) -> Callable[[Array], tuple[Array, Array]]:
        """A function from a choice of terms to each fold's held-out squared error and the step, to first order."""
        problem = self._problem
        J = self.jacobian(found.x, np.ones(len(found.x), bool)) / found.noise[..., None]
        errors, fold = problem.errors(found.x) / found.noise, np.arange(len(J)) * BLOCKS // len(J) % FOLDS
        parts = [(J[fold == f].reshape(-1, len(found.x)), errors[fold == f].ravel()) for f in range(FOLDS)]
        normals, gradients = np.array([A.T @ A for A, _ in parts]), np.array([A.T @ e for A, e in parts])

        def error(free: Array) -> tuple[Array, Array]:
            A, b, prior = normals[:, free][:, :, free], gradients[:, free], np.diag(problem.prior_stds[free] ** -2.0)
            steps = [-np.linalg.solve(A.sum(axis=0) - A[f] + prior, b.sum(axis=0) - b[f]) for f in range(FOLDS)]
            whole = np.zeros(len(free))
            whole[free] = np.mean(steps, axis=0)
            return np.array(
                [parts[f][1] @ parts[f][1] + s @ A[f] @ s + 2 * s @ b[f] for f, s in enumerate(steps)]
            ), whole

        return error

    def _evident(self, found: Solution) -> Array:
        """The free terms that are ten standard deviations from their start, were the errors independent."""
        J = (self.jacobian(found.x, found.free) / found.noise[..., None]).reshape(-1, found.free.sum())
        variances = np.diag(np.linalg.inv(J.T @ J + np.diag(self._problem.prior_stds[found.free] ** -2.0)))
        evident = found.free.copy()
        evident[found.free] = np.abs(found.x[found.free]) > 10 * np.sqrt(variances)
        return evident

    def _wanted(self, found: Solution, refused: set[int]) -> int | None:
        """The further term that held-out data asks for most. Of those that do about as well, the likeliest."""
        problem, error, least = self._problem, self._held_out(found), 8 / self._counts.sum()
        now, gains = error(found.free)[0], {}
        for i in sorted(set(np.flatnonzero(~found.free).tolist()) - refused):
            with_it, step = error(found.free | (np.arange(len(found.x)) == i))
            # The median over the folds, so that one odd stretch, such as an inrush, cannot ask for a term alone.
            gain = float(np.quantile(1 - with_it / now, 0.5, method="lower"))
            needs = least if problem.terms[i].kind == "value" else max(WORTHWHILE, 2 * least)
            if gain > needs and (problem.low[i] < 0 or step[i] > 0):
                gains[i] = gain
        return next((i for i, gain in gains.items() if gain > 0.9 * max(gains.values())), None)

    def _with_sampling(self, found: Solution) -> Solution:
        """Whether single samples fit clearly better than means. The two can be alike, as with centred PWM."""
        problem = self._problem
        free = found.free | problem.where("offsets")  # or a probe's offset would pass for the ripple's trough
        means = self.descend(found, free, 4)
        problem.sampling = "instant"
        plain = self.descend(found, found.free, 8)
        if plain.cost < min(means.cost + 0.03, found.cost - 0.15):
            return plain
        if (instants := self.descend(plain, free, 4)).cost < means.cost - 0.15:
            return instants
        problem.sampling = "mean"
        return means

    def solve(self, instants: bool) -> Solution:
        """`instants` says that rows with a duty may be single samples, and not means."""
        problem = self._problem
        needed = np.array([term.unnoticed is None for term in problem.terms])
        found = self._rough()
        found = self._with_sampling(found) if instants else found
        # Losses that started at zero stay only if the data shows them; they may come back as the others do.
        kept = needed | (self._evident(found) & problem.where("value", "load_exponent"))
        found = self.settle(self._judged(found.x * kept, kept), kept)
        refused: set[int] = set()
        while (found.noise > 3 * FLOOR * self.stds).any() and (wanted := self._wanted(found, refused)) is not None:
            wider = self.settle(found, found.free | (np.arange(len(needed)) == wanted))
            if wider.cost < found.cost - (0.0 if problem.terms[wanted].kind == "value" else WORTHWHILE / 4):
                found = wider
            else:
                refused.add(wanted)
        return found


def residual_sizes(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Each channel's rms error, and the part of it that is new in every row."""
    errors = [e[present] for e, present in zip(problem.errors(x).T, problem.present.T, strict=True)]
    rms, white = (np.sqrt([np.mean(part(e) ** 2) for e in errors]) for part in (np.asarray, np.diff))
    return rms, np.minimum(white / np.sqrt(2), rms)


def new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(8, os.cpu_count() or 1))
