"""Why a circuit does not fit. Each usual mistake is undone in turn, and the one that explains the data is named."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from streamflow.arrays import Array
from streamflow.captures import Bench
from streamflow.circuits.catalogue import BUILT_IN
from streamflow.circuits.tables import channels_of
from streamflow.engine import Block, StreamflowError
from streamflow.fitting.output_error import Search, Solution, residual_sizes
from streamflow.fitting.records import can_follow, records_of
from streamflow.fitting.result import quantity
from streamflow.fitting.unknowns import Guess, Problem

# A trial takes this share of the fit's budget of periods, and so many steps.
SHARE, STEPS = 0.08, 15
# A mistake is believed if undoing it takes this off the cost, in nepers.
CLEARLY_BETTER = 0.1
# With residuals below this many times their white noise, nothing is amiss.
WHITE = 1.15
FREQUENCIES, SHIFTS = (2.0, 0.5, 2**0.5, 0.5**0.5, 4.0, 0.25), (6, -6, 12, -12)
# A channel is clipped if this share of its rows lies at its very end.
CLIPPED = 0.01
# The drawing may be a factor of two off, so an impedance that is off by this factor is a current's scale.
IMPEDANCE = 3.0


@dataclass(frozen=True)
class Mistake:
    """The `bench` with the mistake undone, and what to tell the user, given the fit on that."""

    bench: Bench
    words: Callable[[Guess], str]
    uncalibrated: Sequence[str] = ()


def _said(words: str) -> Callable[[Guess], str]:
    return lambda _: words


def _changed(bench: Bench, **changes: Callable[[Block], Array]) -> Bench:
    made = [c.add({name: change(c) for name, change in changes.items() if name in c}) for c in bench.captures]
    return replace(bench, captures=made)


def _scaled(name: str, gain: float, offset: float = 0.0) -> Callable[[Block], Array]:
    return lambda capture: gain * capture[name] + offset


def _late(seconds: float) -> str:
    """For a duty that is recorded so long before it acts."""
    amount, way = quantity(float(f"{abs(seconds):.2g}"), "s"), "late" if seconds < 0 else "early"
    return f"the duty is recorded {amount} {way}: give --shift duty={'-' * (seconds < 0)}{amount.replace(' ', '')}"


def _shifted(bench: Bench, seconds: float, row: float) -> Mistake:
    """A delay of the duty that is beyond the fit's own reach."""
    moved = _changed(bench, duty=lambda capture: np.interp(capture.time - seconds, capture.time, capture["duty"]))
    return Mistake(moved, lambda guess: _late(seconds + row * round(guess.sensing.delay / row)))


def _subtle(bench: Bench, problem: Problem) -> Iterator[Mistake]:
    """Mistakes with which a fit may still come close."""
    circuit, row, by_duty = bench.circuit, problem.records[0].step, all("duty" in c for c in bench.captures)
    yield from (_shifted(bench, rows * row, row) for rows in SHIFTS if by_duty)
    for name, x in zip(problem.names, problem.measured.T, strict=True):
        for end in (float(np.nanmax(x)), float(np.nanmin(x))):
            if end and CLIPPED < np.mean(x == end) < 1 - CLIPPED:
                words = f"{name} is clipped at {end:.4g}: record it with a wider range, or take smaller steps"
                kept = {name: lambda c, name=name, end=end: np.where(c[name] == end, np.nan, c[name])}
                yield Mistake(_changed(bench, **kept), _said(words))
    if problem.follows:  # a load that may move explains the voltage at any frequency, and with any diode
        return
    for name, sibling in BUILT_IN.items() if type(circuit) in map(type, BUILT_IN.values()) else ():
        outputs = {channel.name for channel in channels_of(sibling)}
        if type(sibling) is not type(circuit) and outputs.issuperset(problem.names):
            values = {key: x for key, x in circuit.component_values().items() if key in sibling.component_values()}
            other = sibling.with_values(**values, v_in=circuit.v_in, load=circuit.load, frequency=circuit.frequency)
            yield Mistake(replace(bench, circuit=other), _said(f"the data is that of a {name}: give --circuit {name}"))
    # Rows with a duty show the frequency only by the ripple, and a wrong one passes for an offset and another load.
    for factor in FREQUENCIES if by_duty else ():
        frequency = float(f"{factor * circuit.frequency:.2g}")
        words = (
            f"the data fits a switching frequency of about {quantity(frequency, 'Hz')} better than "
            f"{quantity(circuit.frequency, 'Hz')}. If it is wrong, so are the values: give --set frequency=..."
        )
        yield Mistake(replace(bench, circuit=circuit.with_values(frequency=frequency)), _said(words))


def _rescaled(bench: Bench, problem: Problem, names: Sequence[str]) -> Mistake:
    """These channels with the mean and the standard deviation that the drawing gives them, as for ADC counts."""
    scales = {}
    if "v_in" in names:
        scales["v_in"] = bench.circuit.v_in / np.nanmedian(bench.captures[0]["v_in"]), 0.0
        records = records_of(_changed(bench, v_in=_scaled("v_in", *scales["v_in"])))[0]
        problem = Problem(bench.circuit, records, ())
    drawn = problem.measured + problem.errors(problem.with_likely_states(np.zeros(len(problem.terms))))
    for name, x, y in zip(problem.names, problem.measured.T, drawn.T, strict=True):
        gain = np.nanstd(y) / (np.nanstd(x) or 1.0)
        scales |= {name: (gain, np.nanmean(y) - gain * np.nanmean(x))} if name in names else {}

    def words(guess: Guess) -> str:
        flags = []
        for name, (gain, offset) in scales.items():
            fitted, offset = guess.sensing.gains.get(name, 1.0), offset - guess.sensing.offsets.get(name, 0.0)
            flags.append(f"--scale {name}={gain / fitted:.3g}")
            if abs(offset) > 0.05 * gain * np.nanmax(np.abs(bench.captures[0][name])):
                flags.append(f"--offset {name}={offset / fitted:.3g}")
        return (
            f"the scale of {', '.join(scales)} is wrong, as with ADC counts or a probe's factor. By the drawing it "
            f"needs about {' '.join(flags)}: give the sensor's own figures"
        )

    return Mistake(_changed(bench, **{name: _scaled(name, *scale) for name, scale in scales.items()}), words, names)


def _gross(bench: Bench, problem: Problem) -> Iterator[Mistake]:
    """Mistakes with which no fit comes close, the likelier ones first."""
    drive = "duty" if "duty" in bench.captures[0] else "gate"
    names = [*problem.names, *["v_in"] * all("v_in" in capture for capture in bench.captures)]
    for name in problem.names:
        words = f"the sign of {name} is reversed, as by a probe that is the wrong way round: give --scale {name}=-1"
        yield Mistake(_changed(bench, **{name: _scaled(name, -1)}), _said(words))
    words = f"the {drive} is inverted: give --scale {drive}=-1" + " --offset duty=1" * (drive == "duty")
    yield Mistake(_changed(bench, **{drive: _scaled(drive, -1, 1)}), _said(words))
    for a, b in combinations([name for name in names if all(name in c for c in bench.captures)], 2):
        words = f"{a} and {b} are swapped: give --rename {a}={b} --rename {b}={a}"
        yield Mistake(_changed(bench, **{a: _scaled(b, 1), b: _scaled(a, 1)}), _said(words))
    for some in ([name] for name in names), [names]:
        yield from (_rescaled(bench, problem, each) for each in some)


def _shown(problem: Problem, found: Solution) -> str | None:
    """A mistake that the fit took up in its own values."""
    guess, record, circuit = problem.guess(found.x), problem.records[0], problem.circuit
    row = max(record.step, 1 / circuit.frequency)
    if record.edges is None and (rows := round(guess.sensing.delay / row)) < 0:
        return _late(rows * row)
    powers = [t.kind == "value" and {"H": 1, "F": -1}.get(circuit.unit_of(t.name), 0) for t in problem.terms]
    factors = np.exp([power * x for power, x in zip(powers, found.x, strict=True) if power])
    currents = [channel.name for channel in problem.channels if channel.unit == "A"]
    if len(factors) > 1 and len(currents) == 1 and (factors.min() > IMPEDANCE or factors.max() < 1 / IMPEDANCE):
        return (
            f"L and C are both far from the drawing, just as if the scale of {currents[0]} were wrong. If the drawing "
            f"is right, give about --scale {currents[0]}={np.exp(np.log(factors).mean()):.2g}"
        )
    return None


def diagnose(
    bench: Bench, fixed: Sequence[str], problem: Problem, found: Solution, poor: bool, pool: ThreadPoolExecutor
) -> str | None:
    """The likely mistake in words, with the flag that mends it. `poor` says that the fit does not explain the data."""
    if any(bench.steady):
        return None
    rms, white = residual_sizes(problem, found.x)
    shown = None if poor else _shown(problem, found)
    if not poor and (rms < WHITE * white).all():
        return shown
    # What a fit that explains the data has found of the bench is where a trial starts.
    terms = zip(problem.terms, found.x, found.free, strict=True)
    kept: dict[tuple[str, str], float] = {
        (t.kind, t.name): x
        for t, x, free in terms
        if free and not poor and t.kind not in ("state", "load", "delay", "delays")
    }

    try:
        spans = [(r.capture, *r.time[[0, -1]]) for r in records_of(bench, SHARE, problem.follows)[0]]
    except StreamflowError:  # its rows are so slow that a part would hold too few
        return shown
    parts = [(c := bench.captures[n])[(c.time >= first) & (c.time <= last)] for n, first, last in spans]
    bench = replace(bench, captures=parts, labels=[bench.labels[n] for n, _, _ in spans], steady=[False] * len(parts))

    def attempt(mistake: Mistake, following: bool = problem.follows) -> tuple[float, bool, str]:
        """The cost, whether the circuit then explains the data, and the words."""
        try:
            records = records_of(mistake.bench, following=following)[0]
            trial = Problem(mistake.bench.circuit, records, fixed, mistake.uncalibrated)
        except StreamflowError:
            return np.inf, False, ""
        trial.sampling, search, keys = problem.sampling, Search(trial, pool), [(t.kind, t.name) for t in trial.terms]
        free = search.basic | trial.where("offsets") | [key in kept for key in keys]
        tried = search.rough_from(np.array([kept.get(key, 0.0) for key in keys]), free, STEPS if poor else STEPS // 2)
        return tried.cost, not search.unexplained(tried).any(), mistake.words(trial.guess(tried.x))

    limit = attempt(Mistake(bench, _said("")))[0] - CLEARLY_BETTER

    def believed(mistakes: Iterable[Mistake], following: bool = problem.follows) -> Iterator[tuple[float, str]]:
        tried = (attempt(mistake, following) for mistake in mistakes)
        return ((cost, words) for cost, explains, words in tried if explains and cost < limit)

    # A gross mistake rules out the others, but one subtle mistake can stand in for another.
    best = next(believed(_gross(bench, problem)), None) if poor else None
    best = best or min(believed(_subtle(bench, problem)), default=None)
    if poor and not best and not problem.follows and all(can_follow(bench)) and "load" not in fixed:
        # The load may have moved as well. It would explain a wrong scale, so those are not tried.
        best = next(believed((m for m in _gross(bench, problem) if not m.uncalibrated), True), None)
    return best[1] if best else shown
