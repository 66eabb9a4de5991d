"""The unknowns of a fit, and the residuals that they leave."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from streamflow.arrays import Array
from streamflow.circuits.family import Family, family
from streamflow.circuits.runs import RESISTOR, periods, run
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.steady import steady_state
from streamflow.circuits.switched import Circuit, effects_of
from streamflow.circuits.tables import Chatter, channels_of, load_voltage
from streamflow.engine import Channel, StreamflowError
from streamflow.fitting.records import TABLE, Recording
from streamflow.fitting.response import respond, steady_points
from streamflow.fitting.terms import REACH, Kind, Term, effect_term, value_term
from streamflow.kernels.converter.family import OLDEST, LoadLaw

# Of a followed load, an innovation beyond this many standard deviations is a step.
STEP = 4.0


@dataclass(frozen=True)
class Guess:
    """What a vector of unknowns stands for."""

    circuit: Circuit
    sensing: Sensing
    loads: dict[int, float]
    states: Sequence[Array]


class Problem:
    """The unknowns as `terms`. Those of the channels in `uncalibrated` allow for any gain and offset, and a
    `biased` duty has an offset."""

    def __init__(
        self,
        circuit: Circuit,
        records: Sequence[Recording],
        fixed: Sequence[str],
        uncalibrated: Sequence[str] = (),
        biased: bool = False,
    ) -> None:
        self.circuit, self.records = circuit, records
        self.sampling = Sensing()
        """How the rows were sampled, as far as the search has found."""
        self.follows, self.only_tables = any(r.ages is not None for r in records), all(r.steady for r in records)
        self.ranges = self.follows or any(record.steady for record in records)
        """Whether the load is free to differ from row to row."""
        self.skips = any(r.edges is None and np.mean(np.abs(r.drive - 0.5) > 0.499) > 0.5 for r in records)
        """Whether most periods lack an edge. Otherwise the edges' delays are just an offset and a delay of the duty."""
        self.duty = float(np.mean(np.concatenate([record.drive for record in records])))
        found = {name for record in records for name, x in record.measured.items() if np.isfinite(x).sum() > 2}
        if not found:
            raise StreamflowError("none of the circuit's outputs has finite values")
        # Delays count from the first channel, and a filter will measure a voltage.
        known = [Channel(c.name + ending, c.unit) for ending in ("", TABLE) for c in channels_of(circuit)]
        channels = sorted(
            (c for c in known if c.name in found), key=lambda c: (c.name != "v_out", TABLE in c.name, c.unit != "V")
        )
        self.channels, self.names = channels, [channel.name for channel in channels]
        self.tabled = np.array([self.only_tables or TABLE in name for name in self.names])
        """Which channels are a table's."""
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
        currents = [x for c, x in zip(channels, self.measured.T, strict=True) if c.unit == "A"]
        currents += [r.held[1] for r in records if r.held] + [
            r.conductance * self._voltage for r in records if r.conductance is not None
        ]
        self.amps = float(np.nanquantile(np.abs(currents[0]), 0.99)) if currents else circuit.v_in / circuit.load
        if self.ranges:  # the drawing's load and supply may be anything
            supply = np.median([np.median(r.supply) for r in records if r.supply is not None] or circuit.v_in)
            self.circuit = circuit.unchecked({"load": 2 * self._voltage / self.amps, "v_in": float(supply)})
        self._family = lru_cache(4 * len(records) + 4)(self._make_family)
        self.terms = [*self._values(fixed), *self._bench(uncalibrated, biased), *self._starts()]
        self.low, self.high, self.prior_stds = np.array([(t.low, t.high, t.prior_std) for t in self.terms]).T

    @cached_property
    def _voltage(self) -> float:
        """The usual one across the load."""
        name = "" if self._across is None else self.circuit.outputs[self._across].name
        columns = [x for own, x in zip(self.names, self.measured.T, strict=True) if own.removesuffix(TABLE) == name]
        return (abs(float(np.nanmedian(columns[0]))) if columns else 0.0) or self.circuit.v_in

    def _values(self, fixed: Sequence[str]) -> Iterator[Term]:
        circuit, effects, records = self.circuit, effects_of(self.circuit), self.records
        values = {n: x for n, x in circuit.component_values().items() if not (x and circuit.is_lumped(n))}
        if any(record.supply is None for record in records):
            values["v_in"] = circuit.v_in
        for name in (name for name in values if name not in (*fixed, *effects)):
            yield value_term(circuit, name, values[name], self.ranges, self.only_tables and name != "v_in")
        for name in sorted(effects, key=lambda name: name != "dead_time"):
            if name not in fixed and (effects[name] or self.skips or "delay" not in name):
                yield effect_term(circuit, name, effects[name], max(circuit.v_in, self._voltage), self.amps)
        constant = {r.capture for r in records if r.conductance is None and r.ages is None and not r.steady}
        for capture in sorted(constant if "load" not in fixed else ()):
            yield Term("load", "load", circuit.load, None, 2.0, -2 * REACH, 2 * REACH, index=capture)

    def _bench(self, uncalibrated: Sequence[str], biased: bool) -> Iterator[Term]:
        """The ways in which a real bench falls short, with the likelier ones first."""
        period, captures = 1 / self.circuit.frequency, [record for record in self.records if not record.steady]
        steps = [record.step for record in captures if record.edges is None]
        row = max(max(steps), period) if steps else 0.05 * period
        low, high = (-3.5, 3.5) if steps else (-8.0, 8.0)
        if steps:  # a row's duty either led up to it or acts on the next, so the search starts between the two
            yield Term("delay", "", row / 2, row, 0.7, low - 0.5, high - 0.5)
        elif captures:
            yield Term("delay", "", 0.0, row, 2.0, low, high, 0.01)
        yield Term("duty_offset", "", 0.0, 0.01, 3.0, -10, 10, None if biased else 0.05)
        for number, (channel, size) in enumerate(zip(self.channels, self.sizes, strict=True)):
            if TABLE in channel.name:  # meters are the reference
                continue
            share, unnoticed = (0.09, None) if channel.name in uncalibrated else (0.01, 0.05)
            most = 10.0 if self.only_tables else np.inf  # or a few points would fit any circuit
            # Beside a table, the captures' sensors differ from its meters for sure.
            differs = channel.unit == "V" and 0 < len(captures) < len(self.records)
            yield Term("offsets", channel.name, 0.0, share * size, 5.0, -most, most, None if differs else unnoticed)
            if number and captures:
                yield Term("delays", channel.name, 0.0, row, 2.0, -high, high, 0.01)
            if (channel.unit == "V" and all(record.supply is not None for record in self.records)) or (
                channel.name == "i_out" and sum(other.unit == "A" for other in self.channels) > 1
            ):
                yield Term("gains", channel.name, 1.0, share, 3.0, -10, 10, unnoticed)
        if self._across is not None and captures and all(record.conductance is None for record in captures):
            start, unnoticed = (1.0, None) if self.follows else (0.0, 1e-3)
            yield Term("load_exponent", "", start, 1.0, 1.0 - start / 2, -0.5 - start, 2.0 - start, unnoticed)

    def _starts(self) -> Iterator[Term]:
        by_unit = {c.unit: size for c, size in zip(self.channels, self.sizes, strict=True)}
        volts = max(by_unit.get("V", 0.0), self.circuit.v_in)
        sizes = {"V": volts, "A": by_unit.get("A", volts / self.circuit.load)}
        for index, record in enumerate(self.records):
            for channel in () if record.steady else self.circuit.states:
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
            self.circuit.unchecked(named["value"] | named["effect"]),
            replace(self.sampling, **single, **by_channel),  # type: ignore[arg-type]
            {term.index: value for term, value in found["load"]},
            [np.array([x for term, x in found["state"] if term.index == i]) for i in range(len(self.records))],
        )

    def _make_family(self, values: tuple[tuple[str, Any], ...], varying: bool) -> Family:
        return family(self.circuit.unchecked(dict(values)), ["load"] * varying)

    def _setting(self, guess: Guess, record: Recording) -> tuple[Family, Circuit]:
        """The circuit for that record, and its family."""
        load = guess.loads.get(record.capture, self.circuit.load)
        if record.conductance is not None and not self.ranges:
            load = 1 / (np.median(np.abs(record.conductance)) or 1 / load)
        values = {**guess.circuit.component_values(), **effects_of(guess.circuit), "load": float(load)}
        varying = record.conductance is not None or self.ranges or bool(guess.sensing.load_exponent)
        return self._family((*values.items(), ("pwm", guess.circuit.pwm)), varying), guess.circuit.unchecked(values)

    def _law(self, exponent: float) -> LoadLaw:
        """A load that is no resistor has its stated resistance at the voltage that is usual in the captures."""
        return RESISTOR if self._across is None else LoadLaw(exponent, self._voltage, self._across)

    def response(self, guess: Guess, index: int, names: Sequence[str], limit: float = np.inf) -> Array:
        """What those channels would have read in that record."""
        record, law = self.records[index], self._law(guess.sensing.load_exponent)
        try:
            made, circuit = self._setting(guess, record)
            return respond(made, circuit, guess.sensing, record, guess.states[index], names, law, limit)
        except StreamflowError:  # these values are absurd, and the search is sent back from them
            return np.full((len(record.rows), len(names)), np.nan)

    def move_to(self, x: Array) -> None:
        """From now on, seek each table's steady states from those at x. That takes two steps in place of twenty."""
        for record in (record for record in self.records if record.steady):
            with suppress(StreamflowError):
                guess = self.guess(x)
                found = steady_points(*self._setting(guess, record), guess.sensing, record)
                record.near[:] = [found] * bool(np.isfinite(found.states).all())

    def find_steps(self, x: Array) -> None:
        """Mark anew where each followed load steps. The noise is from the median of the second differences."""
        for index, record in enumerate(self.records):
            if record.ages is not None and self._across is not None:
                read = record.measured[self.circuit.outputs[self._across].name]
                changes = np.abs(np.diff(read[np.isfinite(read)], 2))
                noise = max(np.median(changes) / 1.652, np.quantile(changes, 0.9) / 4, 1e-5 * self._voltage)
                self.response(self.guess(x), index, self.names, STEP * noise)

    def loading(self, x: Array, index: int) -> tuple[Array, Array]:
        """The voltage across the load and its current in that record, without their first rows and their noise."""
        assert self._across is not None
        found = self.response(self.guess(x), index, [self.circuit.outputs[self._across].name, "i_out"])
        if not self.records[index].steady:
            found = uniform_filter1d(found, OLDEST, axis=0)[min(2 * OLDEST, len(found) // 2) :]
        return found[:, 0], found[:, 1]

    def simulate(self, x: Array, record: Recording, names: Sequence[str], sink: bool) -> Array:
        """What the outputs `names` would read under a synthetic record's drive, from the steady state. With `sink`, its
        conductances are the load's currents instead."""
        guess, law = self.guess(x), self._law(float(sink))
        made, circuit = self._setting(guess, record)
        if sink and record.conductance is not None:
            record = replace(record, conductance=record.conductance / law.voltage)
        supply = circuit.v_in if record.supply is None else record.supply[0]
        states = steady_state(made, _first_duty(record), supply, circuit.at_rest())
        return respond(made, circuit, guess.sensing, record, states, names, law)

    def errors(self, x: Array, only: Sequence[int] | None = None) -> Array:
        """Simulated less measured, a column a channel; 0 where nothing was measured, or for records not in `only`."""
        guess, errors, start = self.guess(x), np.zeros(self.measured.shape), 0
        for index, record in enumerate(self.records):
            rows = slice(start, start := start + len(record.rows))
            if only is None or index in only:
                errors[rows] = self.response(guess, index, self.names) - self.measured[rows]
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
        for index, record in ((index, record) for index, record in enumerate(self.records) if not record.steady):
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
        outputs = [channel.name for channel in channels_of(circuit)]
        try:
            values = run(made, states, periods(made, np.array([_first_duty(record)]), circuit.v_in))[:, 1]
        except Chatter:
            return np.inf
        first = [
            (record.measured[n][:3] - values[outputs.index(n)]) / s
            for n, s in zip(self.names, self.sizes, strict=True)
            if n in record.measured
        ]
        return float(np.nansum(np.square(first))) if np.isfinite(values).all() else np.inf


def _first_duty(record: Recording) -> float:
    if record.edges is None:
        return float(np.clip(record.drive[0], 0.02, 0.9))
    spans = np.diff(record.edges[:7])
    return float(np.clip(spans @ record.drive[: len(spans)] / (spans.sum() or 1.0), 0.02, 0.9))
