"""What a fit has to say in words: of the bench, of values that are left open, and of what to try next."""

from collections.abc import Iterator, Sequence

import numpy as np

from streamflow.arrays import Array
from streamflow.captures import Bench
from streamflow.circuits.switched import effects_of
from streamflow.fitting.output_error import Solution
from streamflow.fitting.records import can_follow
from streamflow.fitting.result import quantity
from streamflow.fitting.sampling import in_words
from streamflow.fitting.unknowns import Problem


def bench_notes(problem: Problem, found: Solution, stds: Array) -> Iterator[str]:
    units = {channel.name: channel.unit for channel in problem.channels}
    if (sampling := problem.sampling).sampling == "instant":
        yield "the rows fit best as single samples, and not as means over a period"
    elif sampling.sampling == "adc":
        place = in_words(sampling, problem.circuit, problem.duty)
        yield f"the voltages fit best as one ADC sample a period, {place}, with {problem.circuit.pwm} PWM"
    if problem.follows and all(record.conductance is None for record in problem.records):
        yield "the load moves, and was found from the voltage across it"
    if problem.only_tables:
        yield "steady points hardly show L and C, so those rest on the drawing: a capture of a step would fit them"
    for term, x, std, free in zip(problem.terms, found.x, stds, found.free, strict=True):
        value, error = term.at(x), std * term.derivative(x)
        if not free or (term.unnoticed is None and abs(value) < max(3 * std, 0.02) * term.derivative(x)):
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
                against = "v_in" if units[term.name] == "V" else "the other current"
                yield f"{term.name} has a gain of {quantity(value, '', error)} against {against}"
            case "delays":
                yield f"{term.name} trails {problem.names[0]} by {quantity(value, 's', error)}"
            case "load_exponent" if not problem.follows:
                yield f"the load is no resistor: its current goes as the voltage to the power of {1 - value:z.2f}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _to_record(problem: Problem, name: str) -> str:
    """What would show a value."""
    if not problem.ranges:
        return "step the reference or the duty more widely"
    unit = problem.circuit.unit_of(name)
    if name in effects_of(problem.circuit):
        return "record at the heaviest load" if unit == "A" else "record at no load too, and at another supply"
    return "record a step of the reference" if unit in ("H", "F") or "C" in name else "record at more loads"


def open_values_of(
    problem: Problem, found: Solution, posterior: Array, groups: Sequence[Sequence[int]]
) -> Iterator[str]:
    for group in groups:
        terms = [problem.terms[i] for i in group]
        names, units = list(dict.fromkeys(t.name for t in terms)), {problem.circuit.unit_of(t.name) for t in terms}
        if len(names) == 1:
            yield f"the data does not determine {names[0]}: {_to_record(problem, names[0])}, or give it with --fix"
            continue
        gradient = np.array([term.derivative(found.x[i]) for i, term in zip(group, terms, strict=True)])
        total, std = (
            sum(t.at(found.x[i]) for i, t in zip(group, terms, strict=True)),
            np.sqrt(gradient @ posterior[np.ix_(group, group)] @ gradient),
        )
        way_out = "give one of them with --fix"
        if len(units) == 1 and std < 0.2 * total:
            way_out = f"only their sum, {quantity(total, units.pop(), std)}"
        elif not any(channel.unit == "A" for channel in problem.channels):
            way_out = "with no current measured, only their ratios show. Measure one, or give the load with --fix load"
        yield f"the data cannot tell {listed(names)} apart: {way_out}"


def advice_on(bench: Bench, problem: Problem, errors: Array) -> str:
    """For a fit that does not explain its data, where no mistake does."""
    if problem.only_tables:
        worst, rows = int(np.abs(errors[:, 0]).argmax()), problem.records
        duty, read = np.concatenate([record.drive for record in rows])[worst], problem.measured[worst, 0]
        return f"Check the topology, and the point that fits worst: duty {duty:g}, {problem.names[0]} {read:g}"
    if any(can_follow(bench)):
        return "Check the topology, and that the duty is the controller's own: a sampled gate may be too coarse"
    return (
        "Check the topology, and that the load stays the same within a capture. One that moves needs its voltage, a "
        "current, and a duty in place of a gate"
    )
