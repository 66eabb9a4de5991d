"""A simulated converter that takes its duty from the graph."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits import Sensor
from streamflow.circuits.catalogue import CircuitLike, circuit_and_sensing
from streamflow.circuits.continuous import warn_of_effects
from streamflow.circuits.sensor import pack_sensors
from streamflow.circuits.switched import check_supply
from streamflow.circuits.tables import channels_of, initial_state, recover, tables
from streamflow.engine import Channel, CompiledOperator, Schema, StreamflowError
from streamflow.engine.checks import integer
from streamflow.engine.errors import unknown
from streamflow.kernels.converter import effects, switching
from streamflow.kernels.converter.plant import BAD_INPUT, NEW_LOAD, NO_MODE, step_plant
from streamflow.kernels.stepping.machine import restore

KINDS = {None: effects.SAMPLE, "mean": effects.MEAN, "rms": effects.RMS, "sign": effects.SIGN}
# The sensors' noise is drawn for this many rows at a time.
NOISE_ROWS = 2048


class Plant(CompiledOperator):
    """A simulated converter inside a graph: switch it up to each row's time with that row's duty, and add its outputs.

    A `BoostPfc` adds other channels: `v_line`, `i_line`, `v_bus` and `v_bus_sensed` as means over the sample,
    `i_line_rms`, `v_rect`, and the line's `polarity`.

    The first row is the start. Behind `Feedback("duty", delay=1, ...)`, a duty computed from one sample acts at once;
    with `delay=2` it acts a sample later, as on most DSPs.

    Args:
        circuit: A `Circuit`, or what `load_circuit` takes.
        duty: The channel of the duty, from 0 to 1. Default: "duty".
        v_in: A channel that drives the supply in the same way, in V. Default: the circuit's own supply.
        load: A channel whose value is the load from its row's time on, in ohm. Default: the circuit's own load.
        probes: More channels, such as {"i_mean": "mean(i_l)"}: an output, its sign(), or its mean() or rms() over the
            sample. Default: none.
        sensors: By channel, the noise and quantisation of its measurement. Default: none.
        seed: The same seed gives the same noise. Default: 0.
        initial: The states at the start, in A and V. Default: the circuit's at rest.
        averaged: Use the averaged equations, at any rate. Default: it switches, and a sample must last a whole number
            of periods.
    """

    kernel = staticmethod(step_plant)

    def __init__(
        self,
        circuit: CircuitLike,
        *,
        duty: str = "duty",
        v_in: str | None = None,
        load: str | None = None,
        probes: Mapping[str, str] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        seed: int = 0,
        initial: Sequence[float] | Array | None = None,
        averaged: bool = False,
    ) -> None:
        circuit = circuit_and_sensing(circuit)[0]
        check_supply(circuit, v_in)
        self.circuit, self._averaged, self._seed = circuit, averaged, integer("seed", seed, 0)
        self._initial = initial_state(circuit, initial)
        if averaged:
            warn_of_effects(circuit)
        self.reads = [name for name in (duty, v_in, load) if name is not None]
        self.input_fields = ["duty", ("supply", int(v_in is not None)), ("load", int(load is not None))]

        outputs, channels, codes = [channel.name for channel in channels_of(circuit)], [], []
        for name, probe in {**circuit.probes(), **(probes or {})}.items():
            parts = re.fullmatch(r"(mean|rms|sign)\((.*)\)", probe)
            kind, output = parts.groups() if parts else (None, probe)
            if output not in outputs:
                raise unknown("output", output, outputs)
            codes.append((outputs.index(output), KINDS[kind]))
            channels.append(Channel(name, "" if kind == "sign" else channels_of(circuit)[codes[-1][0]].unit))
        self.writes, self._probes, sensors = channels, np.array(codes, np.int64), sensors or {}
        Schema(channels).require(*sensors)
        self._sensors = pack_sensors(sensors.get(channel.name, Sensor()) for channel in channels)
        self.output_fields = [("readings", len(channels))]

    def start(self, schema: Schema) -> Schema:
        self._rate = schema.require_rate()
        periods = self.circuit.frequency / self._rate
        if not self._averaged and abs(periods - round(periods)) > 1e-6 * periods:
            raise StreamflowError(
                f"a sample at {self._rate:g} Sa/s is {periods:.4g} switching periods, and must be a whole number"
            )
        self._periods, noisy = 1 if self._averaged else round(periods), bool(self._sensors["noise"].any())
        *z, mode = self._initial
        self.settings = dict(
            size=(0,) * len(z), periods=self._periods, averaged=bool(self._averaged), sensors=self._sensors, noisy=noisy
        )
        self.initial_state = {
            "z": np.array(z),
            "mode": int(mode),
            "load": float(self.circuit.load),  # that the net is for
            "net": self._net(self.circuit.load),
            "work": switching.new_work(len(z), self._probes),
            "running": False,  # the first row is past
            "advanced": False,  # the circuit has been switched up to this row
            "failure": 0,  # what the simulator gave in place of a mode
            "noise": np.zeros((NOISE_ROWS if noisy else 1, len(self.writes))),
            "noise_used": NOISE_ROWS if noisy else 0,
        }
        self._random = np.random.default_rng(self._seed)
        return super().start(schema)

    def _net(self, load: float) -> dict[str, Any]:
        net = tables(self.circuit, load, averaged=self._averaged).net
        return net._replace(period=1 / (self._rate * self._periods))._asdict()

    def _reset(self) -> None:
        super()._reset()
        self._random = np.random.default_rng(self._seed)

    def _handle_status(self, code: int) -> bool:
        state, u = self._machine.state, self._machine.u
        if code == BAD_INPUT:
            if not 0 <= u.duty <= 1:
                raise StreamflowError(f"the duty must lie between 0 and 1, but {self.reads[0]} is {u.duty:g}")
            raise StreamflowError(f"{self.reads[1 + int(np.isfinite([*u.supply, *u.load]).argmin())]} is not finite")
        if code == NO_MODE:  # a netlist's modes are made as they are met
            recover(self.circuit, state.failure)
        elif code == NEW_LOAD:
            state.load = u.load[0]
        else:
            self._random.standard_normal(out=state.noise)
            state.noise_used = 0
            return True
        restore(state.net, self._net(state.load))
        return True
