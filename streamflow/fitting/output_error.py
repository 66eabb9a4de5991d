"""Output error: the unknowns for which a simulation of every record comes closest to what was measured."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from streamflow.arrays import Array
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit, effects_of, is_synchronous
from streamflow.fitting.sampling import fixed_phases, middles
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
# An ADC's sample is believed if it takes this off the cost; at an unusual place, twice this. At one load, a wrong place
# would spoil the losses for all others, so there it must be clearly better.
SAMPLED, CLEARLY = 0.005, 0.15
# A channel counts as at most so many independent rows. Beside a load that is followed, a current's errors last as long
# as each level of the load, and count as fewer.
INDEPENDENT, LEVELS = 2000, 100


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
        self.problem, self._pool = problem, pool
        self._counts = problem.present.sum(axis=0)
        # A regulated table's voltage hardly moves, so it is judged against its size.
        self.stds = np.maximum(
            np.nanstd(problem.measured, axis=0), np.where(problem.tabled, 0.03, 1e-3) * problem.sizes
        )
        self.basic = np.array([t.unnoticed is None or (t.kind == "value" and t.unnoticed >= 1) for t in problem.terms])
        """The terms that a rough fit frees."""
        if problem.follows or problem.skips:
            self.basic |= [term.inverse or term.name == "on_delay" for term in problem.terms]
        if problem.ranges and is_synchronous(problem.circuit):  # such a stage has a dead time, and no diode's drop
            self.basic &= [not (term.name.endswith("_drop") and not term.start) for term in problem.terms]
            self.basic |= [term.name in ("dead_time", "C_node") for term in problem.terms]
            # An offset of the duty passes for a dead time, unless that is given or a table reaches light loads.
            if any(record.steady for record in problem.records) or effects_of(problem.circuit)["dead_time"]:
                self.basic |= problem.where("duty_offset") | (problem.where("offsets") & problem.only_tables)
        # Errors that follow one another say less than their number suggests, and must not drown the prior or a table.
        counts = np.where(problem.ranges, self._counts, len(problem.measured))
        lasting = ~problem.tabled & [problem.follows and channel.unit == "A" for channel in problem.channels]
        self._shares = np.minimum(1.0, np.sqrt(INDEPENDENT / counts))
        self._weights = np.minimum(self._shares, np.where(lasting, np.sqrt(LEVELS / counts), 1.0))

    def _judged(self, x: Array, free: Array) -> Solution:
        noise = np.maximum(residual_sizes(self.problem, x)[0], FLOOR * self.stds)
        cost = float(np.average(np.log(noise / self.stds), weights=self._counts))
        # Meters are as good as the captures' sensor. A table that was weighed by its own errors would be given up.
        meters = self.problem.tabled & [channel.unit == "V" for channel in self.problem.channels]
        return Solution(x, free, np.where(meters, np.minimum(noise, noise[0]), noise), cost)

    def jacobian(self, x: Array, free: Array, fine: bool = False) -> Array:
        """d(errors)/dx as (rows, channels, free terms), by differences: of the second order if `fine`."""
        self.problem.move_to(x)
        problem, here = self.problem, self.problem.errors(x)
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
        problem, noise, priors = self.problem, start.noise, self.problem.prior_stds[free]
        share, weights = self._weights.max(), self._weights / noise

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
            ftol=1e-3 if problem.follows else 1e-4,
            xtol=1e-7,
            max_nfev=steps,
        )
        return self._judged(whole(found.x), free)

    def settle(self, start: Solution, free: Array) -> Solution:
        """Descend until the weights, which follow from the errors, no longer change."""
        for _ in range(4):
            self.problem.find_steps(start.x)
            start, before = self.descend(start, free), start
            if np.abs(np.log(start.noise / before.noise)).max() < 0.2:
                break
        return start

    def rough_from(self, x: Array, free: Array, steps: int) -> Solution:
        """A rough fit from these values: first the loads and the initial states alone."""
        problem = self.problem
        start = Solution(problem.with_likely_states(x), free, 0.05 * self.stds, np.inf)
        if (first := problem.where("load", "state")).any():
            start = self.descend(start, first, 6, rough=True)
        if problem.ranges:  # far from the answer, these would be made to explain a wrong resistance
            curved = problem.where("effect", "delay", "load_exponent", "offsets")
            curved &= [term.name != "dead_time" for term in problem.terms]
            start = self.descend(replace(start, noise=0.05 * self.stds), free & ~curved, steps // 3, rough=True)
        return self.descend(replace(start, noise=0.05 * self.stds), free, steps, rough=True)

    def unexplained(self, found: Solution) -> Array:
        """For each channel, whether the circuit fails to explain it."""
        rms, white = residual_sizes(self.problem, found.x)
        return np.asarray((rms**2 - white**2 > (EXPLAINED * self.stds) ** 2) & (rms > 1.5 * white))

    def _is_poor(self, found: Solution) -> bool:
        rms, white = residual_sizes(self.problem, found.x)
        return bool((rms**2 - white**2 > (POOR * self.stds) ** 2).any())

    def first(self) -> Solution:
        """A rough fit from the starting values."""
        # With no capacitance, the dead time's voltage is a step at no current, which has no slope to descend.
        sharp = self.basic & [term.name == "C_node" and not term.start for term in self.problem.terms]
        return self.rough_from(0.3 * sharp, self.basic, 30)

    def _restarted(self, best: Solution) -> Solution:
        problem, free = self.problem, self.basic
        if self._is_poor(best) and (exponent := problem.where("load_exponent") & ~free).any():
            sink = self.rough_from(
                1.0 * exponent, free | exponent, 20
            )  # too far from a resistor for a first-order test
            best = sink if sink.cost < best.cost - 0.3 else best
        if problem.ranges or not self._is_poor(best):  # with the voltage given, there is no resonance to miss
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
        problem = self.problem
        noise = found.noise * self._shares.min() / self._shares
        J, errors = (
            self.jacobian(found.x, np.ones(len(found.x), bool)) / noise[..., None],
            problem.errors(found.x) / noise,
        )
        rows, steady = np.arange(len(J)), np.concatenate([np.full(len(r.rows), r.steady) for r in problem.records])
        fold = np.where(steady, rows, rows * BLOCKS // len(J)) % FOLDS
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
        variances = np.diag(np.linalg.inv(J.T @ J + np.diag(self.problem.prior_stds[found.free] ** -2.0)))
        evident = found.free.copy()
        evident[found.free] = np.abs(found.x[found.free]) > 10 * np.sqrt(variances)
        return evident

    def _wanted(self, found: Solution, refused: set[int]) -> int | None:
        """The further term that held-out data asks for most. Of those that do about as well, the likeliest."""
        problem, error, least = self.problem, self._held_out(found), min(8 / self._counts.sum(), 0.25)
        now, gains = error(found.free)[0], {}
        for i in sorted(set(np.flatnonzero(~found.free).tolist()) - refused):
            with_it, step = error(found.free | (np.arange(len(found.x)) == i))
            # The median over the folds, so that one odd stretch, such as an inrush, cannot ask for a term alone.
            gain = float(np.quantile(1 - with_it / now, 0.5, method="lower"))
            needs = least if problem.terms[i].kind == "value" else max(WORTHWHILE, 2 * least)
            if gain > needs and (problem.low[i] < 0 or step[i] > 0):
                gains[i] = gain
        return next((i for i, gain in gains.items() if gain > 0.9 * max(gains.values())), None)

    def _with_instants(self, found: Solution) -> Solution:
        """Whether values at the stamps fit clearly better than means. The two can be alike, as with centred PWM."""
        problem = self.problem
        free = found.free | problem.where("offsets")  # or a probe's offset would pass for the ripple's trough
        means = self.descend(found, free, 4)
        problem.sampling = Sensing("instant")
        plain = self.descend(found, found.free, 8)
        if plain.cost < min(means.cost + 0.03, found.cost - CLEARLY):
            return plain
        if (instants := self.descend(plain, free, 4)).cost < means.cost - CLEARLY:
            return instants
        problem.sampling = Sensing()
        return means

    def _with_phase(self, found: Solution) -> Solution:
        """Whether the voltages are an ADC's samples, and from where in the period. Each place is judged by what one
        Gauss-Newton step would leave. The middle of the on-time and of the off-time, which are usual, go first."""
        problem, weights = self.problem, self._weights / found.noise
        free = found.free | problem.where("offsets", "delay")
        J = (self.jacobian(found.x, free) * weights[..., None]).reshape(-1, free.sum())
        solver = np.linalg.solve(J.T @ J + np.diag(problem.prior_stds[free] ** -2.0), J.T)
        before, drawn = (problem.circuit, problem.sampling), problem.circuit
        options = [(0.0, drawn, Sensing()), *((1, drawn, each) for each in middles(drawn))]
        options += [(2, drawn, each) for each in fixed_phases(drawn, problem.duty)]
        if problem.follows:  # a drawing seldom says where a row's period begins
            other = drawn.with_values(pwm="centred" if drawn.pwm == "trailing" else "trailing")
            options += [(2, drawn, Sensing("instant")), *((1.5, other, each) for each in middles(other))]

        def cost(option: tuple[float, Circuit, Sensing]) -> float:
            doubt, problem.circuit, problem.sampling = option
            errors = (problem.errors(found.x) * weights).ravel()
            x = found.x.copy()
            x[free] -= (step := solver @ errors)
            left = (errors - J @ step).reshape(-1, len(weights))
            early = min(problem.guess(x).sensing.delay * drawn.frequency, 0.0)  # no duty acts before it is set
            size = float(np.average(np.log((left**2).sum(axis=0) + FLOOR**2), weights=self._counts)) / 2
            return size + 2 * early**2 + doubt * (SAMPLED if problem.follows else CLEARLY)

        _, problem.circuit, problem.sampling = min(options, key=cost)
        return found if (problem.circuit, problem.sampling) == before else self.settle(found, found.free)

    def _widened(self, found: Solution, barred: Array) -> Solution:
        """With each further term that held-out data asks for, but for the `barred`."""
        problem, refused = self.problem, set(np.flatnonzero(barred).tolist())
        while (found.noise > 3 * FLOOR * self.stds).any() and (wanted := self._wanted(found, refused)) is not None:
            wider = self.settle(found, found.free | (np.arange(len(found.x)) == wanted))
            if wider.cost < found.cost - (0.0 if problem.terms[wanted].kind == "value" else WORTHWHILE / 4):
                found = wider
            else:
                refused.add(wanted)
        return found

    def solve(self, start: Solution, instants: bool) -> Solution:
        """From the `first` fit. `instants` says that rows with a duty may be single samples, and not means."""
        problem, found = self.problem, self._restarted(start)
        if problem.ranges:
            found = self.settle(found, found.free)
        if instants and not problem.follows:
            found = self._with_instants(found)
        # Losses that started at zero stay only if the data shows them; they may come back as the others do.
        needed = np.array([term.unnoticed is None for term in problem.terms])
        # A table's rows are too few to be ten times as sure. Its edges stay if they have a dead time to speak of.
        edges = self.basic & problem.where("effect") & [not term.inverse for term in problem.terms]
        if problem.tabled.any() and found.x[edges][:1].sum() > 0.1:
            needed |= edges
        kept = needed | (self._evident(found) & (problem.where("value", "effect", "load_exponent") | self.basic))
        found, delays = self.settle(self._judged(found.x * kept, kept), kept), problem.where("delays")
        if instants and problem.sampling.sampling != "instant" and problem.channels[0].unit == "V":
            found = self._with_phase(self._widened(found, delays))  # a channel's delay would pass for the phase
        return self._widened(found, np.zeros(len(delays), bool))


def residual_sizes(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Each channel's rms error, and the part of it that is new in every row. A table's rows are in no order."""
    errors = [e[present] for e, present in zip(problem.errors(x).T, problem.present.T, strict=True)]
    rms, white = (np.sqrt([np.mean(part(e) ** 2) for e in errors]) for part in (np.asarray, np.diff))
    return rms, np.minimum(white / np.sqrt(2), rms) * ~problem.tabled


def new_pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(8, os.cpu_count() or 1))
