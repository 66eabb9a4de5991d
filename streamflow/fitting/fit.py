"""From captures to a circuit's values."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d
from threadpoolctl import threadpool_limits

from streamflow.arrays import Array
from streamflow.captures import Bench, as_names, as_sources, bench_of
from streamflow.circuits.catalogue import CircuitLike, circuit_and_sensing
from streamflow.circuits.runs import check_one_phase
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.spice.netlist import Netlist
from streamflow.circuits.switched import Circuit, as_fitted, effects_of
from streamflow.circuits.tables import channels_of
from streamflow.engine.errors import unknown
from streamflow.fitting.covariance import confounded, covariance
from streamflow.fitting.diagnosis import diagnose
from streamflow.fitting.output_error import Search, Solution, new_pool, residual_sizes
from streamflow.fitting.records import Recording, can_follow, records_of
from streamflow.fitting.remarks import advice_on, bench_notes, listed, open_values_of
from streamflow.fitting.result import Fit, Residual, Trace, Value
from streamflow.fitting.sampling import middles
from streamflow.fitting.unknowns import Problem
from streamflow.kernels.converter.family import OLDEST

# An ordinary bench's offsets, gains and duty are off by this many per cent, rms.
USUAL = 0.5
# A load that was followed has moved if its conductance, by its own law, spans this share of its size.
MOVED = 0.15
# A constant load that leaves this share of a channel's standard deviation is not worth a closer fit.
HOPELESS = 0.3
# A current rests if it changes by less than this share of its range within the follower's memory.
RESTING = 0.03


@dataclass(frozen=True)
class Posterior:
    """A fit's unknowns, with the terms that were not fitted."""

    problem: Problem
    x: Array
    free: Array
    jacobian: Array
    errors: Array
    """With the `jacobian`, in units of each channel's noise."""

    @cached_property
    def _priors(self) -> Array:
        """What the captures cannot show, such as a sensor's gain at one supply and duty, may be as large as it is on an
        ordinary bench, and will show elsewhere."""
        bench = ("duty_offset", "offsets", "gains", "delays")
        usual = [USUAL if t.kind in bench else t.unnoticed for t in self.problem.terms]
        return np.where(self.free, self.problem.prior_stds, np.array(usual, float))

    @cached_property
    def covariance(self) -> Array:
        """Of the unknowns on an ordinary bench."""
        return covariance(self.jacobian, self.errors, self._priors)

    @property
    def bias(self) -> Array:
        """How far the unknowns would move with the terms that were left out, as far as the data is sure of that.

        This is (I - covariance/prior) times the Gauss-Newton step."""
        J, precision = self.jacobian.reshape(-1, len(self.x)), self._priors**-2.0
        step = -np.linalg.solve(J.T @ J + np.diag(precision), J.T @ self.errors.ravel() + precision * self.x)
        return np.asarray(step - self.covariance @ (precision * step))

    def without(self, rows: Array) -> Array:
        """The unknowns as a fit without these rows would have found them, by one step of Gauss and Newton."""
        precision, free = self.problem.prior_stds[self.free] ** -2.0, self.free

        def step(kept: Array) -> Array:
            J = self.jacobian[kept][:, :, free].reshape(-1, free.sum())
            return -np.linalg.solve(
                J.T @ J + np.diag(precision), J.T @ self.errors[kept].ravel() + precision * self.x[free]
            )

        x = self.x.copy()
        x[free] += step(~rows) - step(np.ones(len(rows), bool))
        return np.clip(x, self.problem.low, self.problem.high)


def _used(sensing: Sensing) -> Sensing:
    return replace(
        sensing,
        offsets={name: x for name, x in sensing.offsets.items() if x},
        gains={name: x for name, x in sensing.gains.items() if x != 1},
        delays={name: x for name, x in sensing.delays.items() if x},
    )


def _has_moved(problem: Problem, x: Array) -> bool:
    exponent, spans = problem.guess(x).sensing.load_exponent, []
    for voltage, current in (problem.loading(x, i) for i, r in enumerate(problem.records) if r.ages is not None):
        up = np.abs(voltage) > 0.5 * np.abs(voltage).max()
        load = (current * np.abs(voltage) ** (exponent - 1))[up]
        spans += [np.ptp(np.quantile(load, [0.02, 0.98])) / np.abs(load).mean()] if up.any() else []
    return bool(max(spans, default=0.0) > MOVED)


def _hidden_capacitor(bench: Bench, records: Sequence[Recording]) -> list[str]:
    """The output's, if a followed load never rests. A larger one and a larger load would then explain the same."""

    def rests(record: Recording) -> bool:
        currents = [channel.name for channel in channels_of(bench.circuit) if channel.unit == "A"]
        x = next(record.measured[name] for name in currents if name in record.measured)
        x = uniform_filter1d(x[np.isfinite(x)], OLDEST)
        return len(x) <= OLDEST or bool(np.quantile(np.abs(x[OLDEST:] - x[:-OLDEST]), 0.3) <= RESTING * np.ptp(x))

    captures = [record for record in records if not record.steady]
    if not captures or any(r.ages is None or r.conductance is not None or rests(r) for r in captures):
        return []
    values = {name: x for name, x in bench.circuit.component_values().items() if bench.circuit.unit_of(name) == "F"}
    return sorted(values, key=values.__getitem__)[-1:]


def _search(
    bench: Bench, fixed: Sequence[str], instants: bool, pool: ThreadPoolExecutor
) -> tuple[Search, Solution, str | None, list[str]]:
    """A search, what it found, the likely mistake, and notes.

    A load that may move explains much, some mistakes included. So each capture's load is constant, unless that fails.
    """

    def begun(following: bool) -> tuple[Search, Solution, list[str]]:
        records, notes = records_of(bench, following=following)
        hidden = _hidden_capacitor(bench, records)
        notes += [f"the load never rests, so {name} stays the drawing's: record steps, or i_out" for name in hidden]
        search = Search(Problem(bench.circuit, records, [*fixed, *hidden], biased=bench.duty_bias > 0), pool)
        if instants and search.problem.follows:  # as means, a boost's samples would make its ESR vanish
            search.problem.sampling = middles(bench.circuit)[0]
        return search, search.first(), notes

    def ended(search: Search, first: Solution, notes: list[str]) -> tuple[Search, Solution, str | None, list[str]]:
        found = search.solve(first, instants and any(r.edges is None and not r.steady for r in search.problem.records))
        poor = bool(search.unexplained(found).any())
        return search, found, diagnose(bench, fixed, search.problem, found, poor, pool), notes

    search, first, notes = begun(False)
    if search.problem.follows or "load" in fixed or not any(can_follow(bench)):
        return ended(search, first, notes)
    constant = None
    if not (search.unexplained(first) & (first.noise > HOPELESS * search.stds)).any():
        _, found, cause, _ = constant = ended(search, first, notes)
        if cause or not search.unexplained(found).any():
            return constant
    other, rough, remarks = begun(True)
    if not other.unexplained(rough).any() and _has_moved(other.problem, rough.x):
        return ended(other, rough, remarks)
    return constant or ended(search, first, notes)


def fit_bench(bench: Bench, fixed: Sequence[str], instants: bool = True) -> tuple[Fit, Posterior]:
    """Unless `instants` is false, rows with a duty may turn out to be single samples and not means."""
    circuit = bench.circuit
    known = list(dict.fromkeys(["v_in", "load", *circuit.component_values(), *effects_of(circuit)]))
    for name in (name for name in fixed if name not in known):
        raise unknown("value to fix called", name, known)
    if isinstance(circuit, Netlist) and any("gate" in capture for capture in bench.captures):
        check_one_phase(circuit.gates())
    with threadpool_limits(1), new_pool() as pool:
        search, found, cause, notes = _search(bench, fixed, instants and not bench.averaged, pool)
        problem, records, poor = search.problem, search.problem.records, search.unexplained(found)
        errors = problem.errors(found.x) / found.noise
        jacobian = search.jacobian(found.x, np.ones(len(found.x), bool), fine=True) / found.noise[..., None]
        # A term that the data did not ask for may still be there, a little, and the others are no surer than that.
        priors = [t.prior_std if free else t.unnoticed for t, free in zip(problem.terms, found.free, strict=True)]
        posterior = covariance(jacobian, errors, np.array(priors))
    sizes = zip(problem.channels, *residual_sizes(problem, found.x), search.stds, strict=True)
    residuals = [
        Residual(channel, float(rms), float(white), float(100 * rms / std)) for channel, rms, white, std in sizes
    ]
    warnings = [cause] if cause else []
    if poor.any():
        left = listed([f"{r.rrse:.0f} % of {r.channel.name}" for r, bad in zip(residuals, poor, strict=True) if bad])
        advice = "" if cause else f". {advice_on(bench, problem, errors)}"
        warnings.append(f"this circuit does not explain the data: it leaves {left}. Do not rely on its values{advice}")
    if "v_in" not in fixed and len({r.capture for r in records if r.supply is None}) > 1:
        notes.append("captures with no v_in share one supply: if theirs differed, the losses are wrong")
    cuts = np.cumsum([len(record.rows) for record in records])[:-1]
    parts = zip(records, np.split(problem.measured, cuts), np.split(errors * found.noise, cuts), strict=True)
    traces = [Trace(bench.labels[r.capture], r.time[r.rows], x, x + error) for r, x, error in parts]
    fitted, values, loads, open_values = _values(problem, found, posterior)
    stds = np.sqrt(np.diag(posterior))
    delay_std = sum(float(stds[i] * problem.terms[i].derivative(0)) for i in np.flatnonzero(problem.where("delay")))
    sensing = replace(_used(problem.guess(found.x).sensing), delay_std=float(delay_std))
    notes = [*bench.notes, *notes, *bench_notes(problem, found, stds)]
    made = Fit(fitted, values, loads, sensing, residuals, not poor.any(), warnings + open_values, notes, traces)
    return made, Posterior(problem, found.x, found.free, jacobian, errors)


def _values(
    problem: Problem, found: Solution, posterior: Array
) -> tuple[Circuit, dict[str, Value], list[Value], list[str]]:
    """The fitted circuit, its values, each capture's load, and warnings of those that the data leaves open."""
    circuit, records = problem.circuit, problem.records
    stds, shown = np.sqrt(np.diag(posterior)), np.flatnonzero(problem.where("value", "load"))
    effects = np.flatnonzero(problem.where("effect") & found.free & (found.x > problem.low + 1e-6))
    # A loss is known well enough if it is small for sure, or known to a fifth.
    sizes = np.array(
        [max(t.prior_std, abs(t.at(x) / t.derivative(x))) for t, x in zip(problem.terms, found.x, strict=True)]
    )
    groups = [shown[group].tolist() for group in confounded(posterior[np.ix_(shown, shown)], sizes[shown])]

    def value(i: int) -> Value:
        term, determined = problem.terms[i], not any(i in group for group in groups)
        if not found.free[i] and circuit.is_lumped(term.name):  # other values hold it, so its zero was not measured
            return Value(0.0, 0.0, circuit.unit_of(term.name))
        return Value(
            term.at(found.x[i]),
            float(abs(stds[i] * term.derivative(found.x[i]))),
            circuit.unit_of(term.name),
            determined,
        )

    values = {name: Value(x, 0.0, circuit.unit_of(name)) for name, x in circuit.component_values().items()}
    values |= {problem.terms[i].name: value(i) for i in (*np.flatnonzero(problem.where("value")), *effects)}

    def usual(capture: int) -> Value:
        """Of a load that was recorded or moves, the resistance that takes its rms current."""
        index, record = next((i, r) for i, r in enumerate(records) if r.capture == capture)
        if record.steady or record.ages is not None:
            volts, amps = (np.sqrt(np.mean(x**2)) for x in problem.loading(found.x, index))
            return Value(float(volts / amps) if 0 < volts * amps < np.inf else circuit.load, 0.0, "ohm")
        conductance = 0.0 if record.conductance is None else float(np.median(np.abs(record.conductance)))
        return Value(1 / conductance if conductance else circuit.load, 0.0, "ohm")

    loads = {record.capture: usual(record.capture) for record in records}
    loads |= {problem.terms[i].index: value(i) for i in np.flatnonzero(problem.where("load")).tolist()}
    supply = {} if records[0].supply is None else {"v_in": float(np.median(records[0].supply))}
    fitted = circuit.with_values(
        **{name: v.value for name, v in values.items()} | supply, load=loads[records[0].capture].value
    )
    return fitted, values, list(loads.values()), list(open_values_of(problem, found, posterior, groups))


def fit(captures: Any, circuit: CircuitLike, *, fix: str | Sequence[str] = (), steady: bool = False) -> Fit:
    """Find the values with which a circuit, driven as in the captures, gives what was measured.

    Args:
        captures: A path, table, block or source, or a list of them, at any rate or with uneven rows. Each holds `duty`
            or `gate` and at least one of the circuit's outputs, and may hold `v_in`, and `load` or `i_out`. A supply
            that is not there is fitted, and so is each capture's load, which may move if a current was measured.
        circuit: A `Circuit`, or what `load_circuit` takes. Its values are the starting ones, and may be a factor of
            two off. A loss that starts at zero is fitted if the data asks for it.
        fix: The names of values that stay as they are. Default: none.
        steady: Whether the captures are tables in which each row is a steady operating point, and needs no time. Fast
            captures may be among them. Default: only a log with rows over 1,000 periods apart is such a table.
    """
    start = as_fitted(circuit_and_sensing(circuit)[0])
    return fit_bench(bench_of(start, as_sources(captures, steady), steady=steady), as_names(fix))[0]
