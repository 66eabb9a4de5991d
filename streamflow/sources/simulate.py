"""A switched converter in open loop, sampled as a scope would."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from streamflow.arrays import Array, frozen
from streamflow.circuits import Sensor
from streamflow.circuits.catalogue import CircuitLike, circuit_and_sensing
from streamflow.circuits.sensor import pack_sensors
from streamflow.circuits.spice.netlist import Netlist
from streamflow.circuits.switched import check_supply
from streamflow.circuits.tables import channels_of, initial_state, recover, tables
from streamflow.engine import Block, Channel, Schema, StreamflowError
from streamflow.engine.checks import integer
from streamflow.kernels.converter.plant import sense_all
from streamflow.kernels.converter.switching import lay_out, new_work, sample_periods
from streamflow.kernels.stepping.fields import Fields
from streamflow.sources.pacing import PacedSource
from streamflow.sources.signals import MOST_SAMPLES, sample_count
from streamflow.sources.waveforms import Waveform, evaluate

BLOCK = 1 << 16
MOST_A_PERIOD = 1 << 22


class Simulate(PacedSource):
    """A switched converter in open loop, as a scope sees it: `duty`, `v_in`, the circuit's outputs, `load`, and
    the currents `i_in` of the supply and `i_out` of the load.

    Switching instants are exact, whatever the rate. The duty, supply and load are each a number or a function of time,
    such as `Steps`, and are read at the start of each switching period.

    Args:
        circuit: A `Circuit`, or what `load_circuit` takes.
        seconds: How long to simulate, in s.
        duty: From 0 to 1. Default: a netlist's own; other circuits need one.
        v_in: The supply, in V. Default: the circuit's.
        load: In ohm. It takes the place of a netlist's current source, which otherwise gives no channel `load`.
            Default: the circuit's.
        rate: Samples a second. Default: 1 MSa/s.
        sensors: By channel, the noise and quantisation of its measurement. Default: none.
        seed: The same seed gives the same noise. Default: 0.
        initial: The states at the start, in A and V. Default: the circuit's at rest.
        speed: Run at so many times real time. Default: flat out.
    """

    def __init__(
        self,
        circuit: CircuitLike,
        *,
        seconds: float,
        duty: Waveform | None = None,
        v_in: Waveform | None = None,
        load: Waveform | None = None,
        rate: float = 1e6,
        sensors: Mapping[str, Sensor] | None = None,
        seed: int = 0,
        initial: Sequence[float] | None = None,
        speed: float | None = None,
    ) -> None:
        super().__init__(speed)
        circuit = circuit_and_sensing(circuit)[0]
        if (duty := circuit.duty if duty is None else duty) is None:
            raise StreamflowError("give the duty: only a netlist has one of its own")
        check_supply(circuit, v_in)
        if load is not None:
            circuit = circuit.with_resistive_load()
        self._circuit, self._rate, self._count = circuit, rate, sample_count(seconds, rate)
        if rate > MOST_A_PERIOD * circuit.frequency or seconds * circuit.frequency > MOST_SAMPLES:
            raise StreamflowError(
                f"{seconds:g} s of switching at {circuit.frequency:g} Hz, sampled at {rate:g} Sa/s, is over "
                f"the limit of {MOST_A_PERIOD:,} samples a period or of {MOST_SAMPLES:.0e} periods"
            )
        self._initial, self._seed = initial_state(circuit, initial), integer("seed", seed, 0)
        self._drives: dict[str, Waveform] = {
            "duty": duty,
            "v_in": self._initial[-2] if v_in is None else v_in,
            "load": circuit.load if load is None else load,
        }
        supply = [Channel("v_in", "V")] if circuit.dc_supply else []
        resistance = [] if isinstance(circuit, Netlist) and circuit.draws_current else [Channel("load", "ohm")]
        terminals = channels_of(circuit)[len(circuit.outputs) :]
        self.schema = Schema([Channel("duty"), *supply, *circuit.outputs, *resistance, *terminals], rate)
        self._sensors = {name: pack_sensors([sensor]) for name, sensor in (sensors or {}).items()}
        self.schema.require(*self._sensors)

    def _generate(self) -> Iterator[tuple[Block, float]]:
        frequency, state = self._circuit.frequency, self._initial.copy()
        noises = {name: np.random.default_rng([self._seed, self.schema.names.index(name)]) for name in self._sensors}
        a_period, names = self._rate / frequency, [*self._drives, *(c.name for c in channels_of(self._circuit))]
        total, stride = math.floor((self._count - 1) / a_period + 1e-6) + 1, min(4096, math.ceil(BLOCK / a_period))
        for start in range(0, total, stride):
            periods = np.arange(start, min(start + stride, total) + 1)
            firsts = np.minimum(np.ceil((periods - 1e-6) * a_period).astype(np.int64), self._count)
            starts, places = periods[:-1] / frequency, firsts - firsts[0]
            drives = {name: evaluate(name, waveform, starts) for name, waveform in self._drives.items()}
            # One array for everything: many middling ones go back to the system, and are slow to get again.
            table = np.empty((2 + len(names), places[-1]))
            lay_out(float(self._rate), int(firsts[0]), places, starts, np.array([*drives.values()]), table)
            time, offsets, columns = table[0], table[1], dict(zip(names, table[2:], strict=True))
            self._solve(state, drives, places, offsets, table[2 + len(drives) :], not start)
            for name, sensor in self._sensors.items():
                sense_all(columns[name], noises[name].standard_normal(len(time)), sensor)
            block = Block(frozen(time), {name: frozen(columns[name]) for name in self.schema.names})
            yield block, firsts[-1] / self._count

    def _solve(
        self, state: Array, drives: Mapping[str, Array], firsts: Array, offsets: Array, samples: Array, first: bool
    ) -> None:
        duty, load = drives["duty"], drives["load"]
        if duty.min() < 0 or duty.max() > 1:
            raise StreamflowError(
                f"the duty must lie between 0 and 1, but reaches {duty[np.argmax(abs(duty - 0.5))]:g}"
            )
        pairs, work = np.column_stack([duty, drives["v_in"]]), new_work(len(state) - 1, times=offsets, samples=samples)
        gates = self._circuit.first_gates(duty[0]) if first else None
        own_start = gates is not None and not np.array_equal(gates, self._circuit.gates())
        for a, b in pairwise(sorted({0, int(own_start), *(np.flatnonzero(np.diff(load)) + 1), len(load)})):
            while True:
                made = tables(self._circuit, float(load[a]))
                net = Fields(**{**made.net._asdict(), "gates": gates}) if own_start and not a else made.fields
                mode = sample_periods(made.size, net, work, state, pairs[a:b], firsts[a : b + 1])
                if mode >= 0:
                    break
                recover(self._circuit, mode)
