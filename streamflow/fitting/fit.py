"""From records to a `Fit`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from streamflow.arrays import Array
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit
from streamflow.fitting.output_error import Search, Solution, leftover, new_pool
from streamflow.fitting.records import Recording
from streamflow.fitting.result import Fit, Residual, Trace, Value, quantity
from streamflow.fitting.uncertainty import confounded, covariance
from streamflow.fitting.unknowns import Problem

# The circuit explains a channel if what it leaves beyond white noise is below this share of the channel's spread.
EXPLAINED = 0.1
# An ordinary bench's offsets, gains and duty are off by this many per cent, rms.
USUAL = 0.5


@dataclass(frozen=True)
class Posterior:
    """A fit's unknowns, with the terms that were not fitted."""

    problem: Problem
    x: Array
    free: Array
    slopes: Array
    errors: Array
    """With `slopes`, in units of each channel's noise."""

    def covariance(self) -> Array:
        """Of the unknowns on an ordinary bench. What the captures cannot show, such as a sensor's gain at one supply
        and duty, may be as large as it usually is, and will show elsewhere."""
        usual = [
            USUAL if t.kind in ("duty_offset", "offsets", "gains", "delays") else t.unnoticed
            for t in self.problem.terms
        ]
        return covariance(self.slopes, self.errors, np.where(self.free, self.problem.spreads, np.array(usual, float)))

    def without(self, rows: Array) -> Array:
        """The unknowns as a fit without these rows would have found them, by one step of Gauss and Newton."""
        pulls, free = self.problem.spreads[self.free] ** -2.0, self.free

        def step(kept: Array) -> Array:
            J = self.slopes[kept][:, :, free].reshape(-1, free.sum())
            return -np.linalg.solve(J.T @ J + np.diag(pulls), J.T @ self.errors[kept].ravel())

        x = self.x.copy()
        x[free] += step(~rows) - step(np.ones(len(rows), bool))
        return x


def _bench_notes(problem: Problem, found: Solution, stds: Array) -> Iterator[str]:
    units = {channel.name: channel.unit for channel in problem.channels}
    if problem.sampling == "instant":
        yield "the rows fit best as single samples, and not as means over a period"
    for term, x, std, free in zip(problem.terms, found.x, stds, found.free, strict=True):
        value, error = term.at(x), std * term.slope(x)
        if not free or (term.unnoticed is None and abs(value) < max(3 * std, 0.02) * term.slope(x)):
            continue
        match term.kind:
            case "delay":
                yield f"{problem.names[0]} trails the drive by a further {quantity(value, 's', error)}"
            case "duty_offset":
                longer = quantity(abs(value) / problem.circuit.frequency, "s") + (" more" if value > 0 else " less")
                yield f"the switch is on for {longer} than recorded"
            case "offsets":
                yield f"{term.name} has an offset of {quantity(value, units[term.name], error)}"
            case "gains":
                yield f"{term.name} has a gain of {quantity(value, '', error)} against v_in"
            case "delays":
                yield f"{term.name} trails {problem.names[0]} by {quantity(value, 's', error)}"
            case "load_exponent":
                yield f"the load is no resistor: its current goes as the voltage to the power of {1 - value:.2f}"


def _listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _open_values(problem: Problem, found: Solution, spread: Array, groups: Sequence[Sequence[int]]) -> Iterator[str]:
    for group in groups:
        terms = [problem.terms[i] for i in group]
        names, units = list(dict.fromkeys(t.name for t in terms)), {problem.circuit.unit_of(t.name) for t in terms}
        if len(names) == 1:
            yield f"the data does not determine {names[0]}: step the duty more widely, or give it with --fix"
            continue
        slopes = np.array([term.slope(found.x[i]) for i, term in zip(group, terms, strict=True)])
        total, std = (
            sum(t.at(found.x[i]) for i, t in zip(group, terms, strict=True)),
            np.sqrt(slopes @ spread[np.ix_(group, group)] @ slopes),
        )
        way_out = "give one of them with --fix"
        if len(units) == 1 and std < 0.2 * total:
            way_out = f"only their sum, {quantity(total, units.pop(), std)}"
        elif not any(channel.unit == "A" for channel in problem.channels):
            way_out = "with no current measured, only their ratios show. Measure one, or give the load with --fix load"
        yield f"the data cannot tell {_listed(names)} apart: {way_out}"


def _used(sensing: Sensing) -> Sensing:
    return replace(
        sensing,
        offsets={name: x for name, x in sensing.offsets.items() if x},
        gains={name: x for name, x in sensing.gains.items() if x != 1},
        delays={name: x for name, x in sensing.delays.items() if x},
    )


def fit_records(
    circuit: Circuit,
    records: Sequence[Recording],
    labels: Sequence[str],
    fixed: Sequence[str],
    *,
    instants: bool,
    causal: bool = False,
    notes: Sequence[str] = (),
) -> tuple[Fit, Posterior]:
    """`labels` name the captures. For `instants` see `Search.solve`, and for `causal` see `Problem`."""
    problem = Problem(circuit, records, fixed, causal)
    with threadpool_limits(1), new_pool() as pool:
        search = Search(problem, pool)
        found = search.solve(instants)
        likelier = search.likelier_frequency(found)
        errors, slopes = problem.errors(found.x), search.slopes(found.x, np.ones(len(found.x), bool), fine=True)
        # A term that the data did not ask for may still be there, a little, and the others are no surer than that.
        spreads = np.array(
            [t.spread if free else t.unnoticed for t, free in zip(problem.terms, found.free, strict=True)]
        )
        spread = covariance(slopes / found.noise[..., None], errors / found.noise, spreads)
    stds, shown = np.sqrt(np.diag(spread)), np.flatnonzero(problem.where("value", "load"))
    # A loss is known well enough if it is small for sure, or known to a fifth.
    sizes = np.array([max(t.spread, abs(t.at(x) / t.slope(x))) for t, x in zip(problem.terms, found.x, strict=True)])
    groups = [shown[group].tolist() for group in confounded(spread[np.ix_(shown, shown)], sizes[shown])]

    def value(i: int) -> Value:
        term, determined = problem.terms[i], not any(i in group for group in groups)
        if not found.free[i] and circuit.is_lumped(term.name):  # other values hold it, so its zero was not measured
            return Value(0.0, 0.0, circuit.unit_of(term.name))
        return Value(
            term.at(found.x[i]), float(stds[i] * term.slope(found.x[i])), circuit.unit_of(term.name), determined
        )

    values = {name: Value(x, 0.0, circuit.unit_of(name)) for name, x in circuit.component_values().items()}
    values |= {problem.terms[i].name: value(i) for i in np.flatnonzero(problem.where("value")).tolist()}
    loads = {
        r.capture: Value(circuit.load if r.load is None else float(np.median(r.load)), 0.0, "ohm") for r in records
    }
    loads |= {problem.terms[i].index: value(i) for i in np.flatnonzero(problem.where("load")).tolist()}
    supply = {} if records[0].supply is None else {"v_in": float(np.median(records[0].supply))}
    fitted = circuit.with_values(
        **{name: v.value for name, v in values.items()} | supply, load=loads[records[0].capture].value
    )

    residuals = [
        Residual(channel, float(rms), float(white), float(100 * rms / size))
        for channel, rms, white, size in zip(problem.channels, *leftover(problem, found.x), search.spreads, strict=True)
    ]
    poor = [
        r
        for r in residuals
        if r.rrse * np.sqrt(1 - (r.white / (r.rms or 1.0)) ** 2) > 100 * EXPLAINED and r.rms > 1.5 * r.white
    ]
    warnings = list(_open_values(problem, found, spread, groups))
    if poor:
        left = _listed([f"{r.rrse:.0f} % of {r.channel.name}" for r in poor])
        warnings.insert(
            0,
            f"this circuit does not explain the data: it leaves {left}. Do not rely on its values. Check the topology, "
            "the frequency, the channels' names and scales, and that the load stays the same within a capture",
        )
    if "v_in" not in fixed and len({r.capture for r in records if r.supply is None}) > 1:
        notes = [*notes, "captures with no v_in share one supply: if theirs differed, the losses are wrong"]
    if likelier:
        warnings.insert(
            0,
            f"the data fits a switching frequency of about {quantity(float(f'{likelier:.2g}'), 'Hz')} better than "
            f"{quantity(circuit.frequency, 'Hz')}. If it is wrong, so are the values: give --set frequency=...",
        )
    cuts = np.cumsum([len(record.rows) for record in records])[:-1]
    parts = zip(records, np.split(problem.measured, cuts), np.split(errors, cuts), strict=True)
    traces = [Trace(labels[r.capture], r.time[r.rows], measured, measured + error) for r, measured, error in parts]
    said = [*notes, *_bench_notes(problem, found, stds)]
    delay = int(problem.where("delay").argmax())
    sensing = replace(
        _used(problem.guess(found.x).sensing), delay_std=float(stds[delay] * problem.terms[delay].slope(0))
    )
    made = Fit(fitted, values, list(loads.values()), sensing, residuals, not poor, warnings, said, traces)
    return made, Posterior(problem, found.x, found.free, slopes / found.noise[..., None], errors / found.noise)
