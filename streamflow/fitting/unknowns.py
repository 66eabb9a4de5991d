"""The unknowns of a fit, and the residuals that they leave."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import Family, family
from streamflow.circuits.runs import RESISTOR, periods, run, steady_state
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit
from streamflow.circuits.tables import Chatter, load_voltage
from streamflow.engine import StreamflowError
from streamflow.fitting.records import Recording
from streamflow.fitting.response import respond
from streamflow.kernels.converter.family import LoadLaw

Kind = Literal["value", "load", "state", "delay", "duty_offset", "load_exponent", "offsets", "gains", "delays"]
# A value may end this many factors of e from its start.
REACH = 5.0


@dataclass(frozen=True)
class Term:
    """One unknown x. It stands for start*exp(x) if `scale` is None, and else for start + scale*x."""

    kind: Kind
    name: str
    start: float
    scale: float | None
    prior_std: float
    """The standard deviation of x before any data."""
    low: float = -np.inf
    high: float = np.inf
    unnoticed: float | None = None
    """For a term that is fitted only if the data asks for it: how large x could be unnoticed, rms."""
    index: int = 0
    """Of the capture for a load, and of the record for a state."""

    def at(self, x: float) -> float:
        return float(self.start * np.exp(x) if self.scale is None else self.start + self.scale * x)

    def derivative(self, x: float) -> float:
        return self.at(x) if self.scale is None else self.scale


@dataclass(frozen=True)
class Guess:
    """What a vector of unknowns stands for."""

    circuit: Circuit
    sensing: Sensing
    loads: dict[int, float]
    states: Sequence[Array]


def _value_term(circuit: Circuit, name: str, start: float) -> Term:
    """A value that may vanish is fitted as it is, and any other by its logarithm."""
    try:
        circuit.with_values(**{name: 0.0})
    except StreamflowError:
        return Term("value", name, start, None, 1.5, -REACH, REACH)
    scale = max(abs(start), {"ohm": 0.01 * circuit.load, "V": 0.5}.get(circuit.unit_of(name), 0.0 if start else 1.0))
    low = -np.inf if circuit.is_signed(name) else -start / scale
    return Term(
        "value", name, start, scale, 2.0, low, unnoticed=None if start else 1e-3 if circuit.is_lumped(name) else 1.0
    )


class Problem:
    """The unknowns as `terms`. Those of the channels in `uncalibrated` allow for any gain and offset."""

    def __init__(
        self, circuit: Circuit, records: Sequence[Recording], fixed: Sequence[str], uncalibrated: Sequence[str] = ()
    ) -> None:
        self.circuit, self.records = circuit, records
        self.sampling: Literal["mean", "instant"] = "mean"
        found = {name for record in records for name, x in record.measured.items() if np.isfinite(x).sum() > 2}
        if not found:
            raise StreamflowError("none of the circuit's outputs has finite values")
        # Delays count from the first channel, and a filter will measure a voltage.
        channels = sorted(
            (c for c in circuit.outputs if c.name in found), key=lambda c: (c.name != "v_out", c.unit != "V")
        )
        self.channels, self.names = channels, [channel.name for channel in channels]
        self.measured = np.vstack(
            [np.column_stack([r.measured.get(n, np.full(len(r.rows), np.nan)) for n in self.names]) for r in records]
        )
        self.present = np.isfinite(self.measured)
        self.measured[~self.present] = np.nan
        self.sizes = np.nanmax(np.abs(self.measured), axis=0)
        for name, size in zip(self.names, self.sizes, strict=True):
            if not 0 < size < 1e12:
                raise StreamflowError(f"{name} reaches {size:g} at most: check its channel and its scale")
        self._across = load_voltage(circuit)
        self._family = lru_cache(4 * len(records) + 4)(self._make_family)
        self.terms = [*self._values(fixed), *self._bench(uncalibrated), *self._starts()]
        self.low, self.high, self.prior_stds = np.array([(t.low, t.high, t.prior_std) for t in self.terms]).T

    def _values(self, fixed: Sequence[str]) -> Iterator[Term]:
        circuit, values = self.circuit, self.circuit.component_values()
        if any(record.supply is None for record in self.records):
            values["v_in"] = circuit.v_in
        yield from (_value_term(circuit, name, start) for name, start in values.items() if name not in fixed)
        for capture in sorted({record.capture for record in self.records if record.load is None}):
            if "load" not in fixed:
                yield Term("load", "load", circuit.load, None, 2.0, -2 * REACH, 2 * REACH, index=capture)

    def _bench(self, uncalibrated: Sequence[str]) -> Iterator[Term]:
        """The ways in which a real bench falls short, with the likelier ones first."""
        period = 1 / self.circuit.frequency
        steps = [record.step for record in self.records if record.edges is None]
        row = max(max(steps), period) if steps else 0.05 * period
        low, high = (-3.5, 3.5) if steps else (-8.0, 8.0)
        if steps:  # a row's duty either led up to it or acts on the next, so the search starts between the two
            yield Term("delay", "", row / 2, row, 0.7, low - 0.5, high - 0.5)
        else:
            yield Term("delay", "", 0.0, row, 2.0, low, high, 0.01)
        yield Term("duty_offset", "", 0.0, 0.01, 3.0, -10, 10, 0.05)
        for number, (channel, size) in enumerate(zip(self.channels, self.sizes, strict=True)):
            share, unnoticed = (0.09, None) if channel.name in uncalibrated else (0.01, 0.05)
            yield Term("offsets", channel.name, 0.0, share * size, 5.0, unnoticed=unnoticed)
            if number:
                yield Term("delays", channel.name, 0.0, row, 2.0, -high, high, 0.01)
            if channel.unit == "V" and all(record.supply is not None for record in self.records):
                yield Term("gains", channel.name, 1.0, share, 3.0, -10, 10, unnoticed)
        if self._across is not None and all(record.load is None for record in self.records):
            yield Term("load_exponent", "", 0.0, 1.0, 1.0, -0.5, 2.0, 1e-3)

    def _starts(self) -> Iterator[Term]:
        by_unit = {c.unit: size for c, size in zip(self.channels, self.sizes, strict=True)}
        volts = max(by_unit.get("V", 0.0), self.circuit.v_in)
        sizes = {"V": volts, "A": by_unit.get("A", volts / self.circuit.load)}
        for index in range(len(self.records)):
            for channel in self.circuit.states:
                yield Term("state", channel.name, 0.0, sizes.get(channel.unit, 1.0), 2.0, index=index)

    def where(self, *kinds: Kind) -> Array:
        return np.array([term.kind in kinds for term in self.terms])

    def guess(self, x: Array) -> Guess:
        found: dict[str, list[tuple[Term, float]]] = {kind: [] for kind in Kind.__args__}  # type: ignore[attr-defined]
        for term, entry in zip(self.terms, x.tolist(), strict=True):
            found[term.kind].append((term, term.at(entry)))
        named = {kind: {term.name: value for term, value in pairs} for kind, pairs in found.items()}
        single = {kind: named[kind].get("", 0.0) for kind in ("delay", "duty_offset", "load_exponent")}
        by_channel = {kind: named[kind] for kind in ("offsets", "gains", "delays")}
        return Guess(
            self.circuit.unchecked(named["value"]),
            Sensing(self.sampling, **single, **by_channel),  # type: ignore[arg-type]
            {term.index: value for term, value in found["load"]},
            np.split(np.array([value for _, value in found["state"]]), len(self.records)),
        )

    def _make_family(self, values: tuple[tuple[str, float], ...], varying: bool) -> Family:
        return family(self.circuit.unchecked(dict(values)), ["load"] * varying)

    def _setting(self, guess: Guess, record: Recording) -> tuple[Family, Circuit]:
        """The circuit for that record, and its family."""
        load = guess.loads.get(record.capture, self.circuit.load) if record.load is None else np.median(record.load)
        values = {**guess.circuit.component_values(), "load": float(load)}
        varying = record.load is not None or bool(guess.sensing.load_exponent)
        return self._family(tuple(values.items()), varying), guess.circuit.unchecked(values)

    def law(self, sensing: Sensing) -> LoadLaw:
        """A load that is no resistor has its stated resistance at the voltage that is usual in the captures."""
        if self._across is None or not sensing.load_exponent:
            return RESISTOR
        name = self.circuit.outputs[self._across].name
        usual = np.nanmedian(self.measured[:, self.names.index(name)]) if name in self.names else self.circuit.v_in
        return LoadLaw(sensing.load_exponent, abs(float(usual)) or self.circuit.v_in, self._across)

    def _response(self, guess: Guess, index: int) -> Array:
        record = self.records[index]
        try:
            made, circuit = self._setting(guess, record)
            return respond(
                made, circuit, guess.sensing, record, guess.states[index], self.names, self.law(guess.sensing)
            )
        except StreamflowError:  # these values are absurd, and the search is sent back from them
            return np.full((len(record.rows), len(self.names)), np.nan)

    def simulate(self, x: Array, record: Recording, names: Sequence[str]) -> Array:
        """What the outputs `names` would read under a synthetic record's drive, from the steady state."""
        guess = self.guess(x)
        made, circuit = self._setting(guess, record)
        supply = circuit.v_in if record.supply is None else record.supply[0]
        return respond(
            made,
            circuit,
            guess.sensing,
            record,
            steady_state(made, _first_duty(record), supply, circuit.at_rest()),
            names,
        )

    def errors(self, x: Array, only: Sequence[int] | None = None) -> Array:
        """Simulated less measured, a column a channel; 0 where nothing was measured, or for records not in `only`."""
        guess, errors, start = self.guess(x), np.zeros(self.measured.shape), 0
        for index, record in enumerate(self.records):
            rows = slice(start, start := start + len(record.rows))
            if only is None or index in only:
                errors[rows] = self._response(guess, index) - self.measured[rows]
        limit = 1e3 * self.sizes
        return np.where(self.present, np.where(np.isnan(errors), limit, np.clip(errors, -limit, limit)), 0.0)

    def touches(self, term: Term) -> list[int] | None:
        """The records that a term bears on, or None for all."""
        if term.kind == "load":
            return [index for index, record in enumerate(self.records) if record.capture == term.index]
        return [term.index] if term.kind == "state" else None

    def with_likely_states(self, x: Array) -> Array:
        """x with each record starting at rest, from nothing, or in the steady state, as its first rows suggest."""
        x, guess = x.copy(), self.guess(x)
        for index, record in enumerate(self.records):
            made, circuit = self._setting(guess, record)
            places = [i for i, term in enumerate(self.terms) if term.kind == "state" and term.index == index]
            circuit = circuit.unchecked({} if record.supply is None else {"v_in": float(record.supply[0])})
            options = [np.array(circuit.at_rest(), float), np.zeros(len(places))]
            with suppress(Chatter):
                options.append(steady_state(made, _first_duty(record), circuit.v_in, options[0]))
            x[places] = min(options, key=lambda states: self._first_error(made, circuit, record, states))
            x[places] /= [self.terms[i].scale for i in places]
        return x

    def _first_error(self, made: Family, circuit: Circuit, record: Recording, states: Array) -> float:
        outputs = [channel.name for channel in circuit.outputs]
        try:
            values = run(made, states, periods(made, np.array([_first_duty(record)]), circuit.v_in))[:, 1]
        except Chatter:
            return np.inf
        first = [
            (record.measured[n][:3] - values[outputs.index(n)]) / s
            for n, s in zip(self.names, self.sizes, strict=True)
            if n in record.measured
        ]
        return float(np.nansum(np.square(first)))


def _first_duty(record: Recording) -> float:
    if record.edges is None:
        return float(np.clip(record.drive[0], 0.02, 0.9))
    spans = np.diff(record.edges[:7])
    return float(np.clip(spans @ record.drive[: len(spans)] / (spans.sum() or 1.0), 0.02, 0.9))
