"""A simulated converter that takes its duty from the graph."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from streamflow.circuits import Sensor
from streamflow.circuits.catalogue import CircuitLike, circuit_and_sensing
from streamflow.circuits.sensor import pack_sensor
from streamflow.circuits.switched import check_supply
from streamflow.circuits.tables import initial_state, recover, tables
from streamflow.engine import Channel, SampleOperator, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import unknown, whole
from streamflow.kernels import switching
from streamflow.kernels.plant import PLANT, step_plant

KINDS = {None: switching.SAMPLE, "mean": switching.MEAN, "rms": switching.RMS, "sign": switching.SIGN}


class Plant(SampleOperator):
    """Switch `circuit` up to each row's time with that row's `duty`, and add its outputs. The first row is the start.

    So behind `Feedback("duty", delay=1, ...)`, a duty computed from one sample acts at once, and with `delay=2` a
    sample later, as on most DSPs. A sample lasts a whole number of switching periods, unless `averaged` is set.

    `v_in` names a channel that drives the supply in the same way, and `load` one whose value holds from its row's
    time on. `probes` adds channels, such as {"i_mean": "mean(i_l)"}: an output, its sign(), or its mean() or rms()
    over the sample. `sensors` adds noise and quantisation to channels, drawn from `seed`.
    """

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
        self.circuit, self._averaged, self._seed = circuit, averaged, whole("seed", seed, 0)
        self._initial = initial_state(circuit, initial)
        self.reads = [name for name in (duty, v_in, load) if name is not None]
        self._columns = [1 if v_in else 0, len(self.reads) - 1 if load else 0]

        outputs, channels, codes = [channel.name for channel in circuit.outputs], [], []
        for name, probe in {**circuit.probes(), **(probes or {})}.items():
            parts = re.fullmatch(r"(mean|rms|sign)\((.*)\)", probe)
            kind, output = parts.groups() if parts else (None, probe)
            if output not in outputs:
                raise unknown("output", output, outputs)
            codes.append((outputs.index(output), KINDS[kind]))
            channels.append(Channel(name, "" if kind == "sign" else circuit.outputs[codes[-1][0]].unit))
        self.writes, self._probes, sensors = channels, np.array(codes, np.int64), sensors or {}
        Schema(channels).require(*sensors)
        self._sensors = np.array([pack_sensor(sensors.get(channel.name, Sensor())) for channel in channels])
        self._noisy = bool(self._sensors[:, 0].any())

    def start(self, schema: Schema) -> Schema:
        self._rate = schema.require_rate()
        periods = self.circuit.frequency / self._rate
        if not self._averaged and abs(periods - round(periods)) > 1e-6 * periods:
            raise StreamflowError(
                f"a sample at {self._rate:g} Sa/s is {periods:.4g} switching periods, and must be a whole number"
            )
        self.flush()
        return super().start(schema)

    def _set_load(self, load: float) -> None:
        self._tabled_load = load
        made = tables(self.circuit, load, averaged=self._averaged)
        periods, net = 1 if self._averaged else round(self.circuit.frequency / self._rate), made.net
        self._settings = np.array(
            [(1 / (self._rate * periods), net.layers, periods, *self._columns, load, self._averaged, 0, 0)], PLANT
        )
        parts = net.rows.copy(), net.links, net.steps, net.gates
        self._arguments = (made.size, *parts, self._settings, self._state, self._probes, self._sensors)

    def _advance(self, u: Array, y: Array) -> int:
        """As `step_plant`, making the modes that are met on the way."""
        done = step_plant(*self._arguments, u, y)
        while done < len(u) and (failure := int(self._settings["failure"][0])):
            recover(self.circuit, failure)
            self._settings["failure"], settings = 0, self._settings
            self._set_load(self._tabled_load)
            self._settings[:] = settings
            done += step_plant(*self._arguments, u[done:], y[done:])
        return done

    def step(self, u: Array, y: Array) -> None:
        if self._noisy:
            self._random.standard_normal(out=y)
        while (done := self._advance(u, y)) < len(u):
            u, y = u[done:], y[done:]
            if not 0 <= u[0, 0] <= 1:
                raise StreamflowError(f"the duty must lie between 0 and 1, but {self.reads[0]} is {u[0, 0]:g}")
            if not np.isfinite(u[0]).all():
                raise StreamflowError(f"{self.reads[int(np.argmin(np.isfinite(u[0])))]} is not finite")
            self._change_load(u[:1], y[:1])
            u, y = u[1:], y[1:]

    def _change_load(self, u: Array, y: Array) -> None:
        """Run up to this row on the old load, and sample it on the new one."""
        running, sampled = self._settings["running"][0], y.copy()
        self._settings["load"] = u[0, -1]
        self._advance(u, y)
        self._set_load(float(u[0, -1]))
        step_plant(*self._arguments, u, sampled)
        instant = np.isin(self._probes[:, 1], (switching.SAMPLE, switching.SIGN)) | (not running)
        y[:, instant] = sampled[:, instant]

    def flush(self) -> None:
        self._state, self._random = self._initial.copy(), np.random.default_rng(self._seed)
        self._set_load(self.circuit.load)
