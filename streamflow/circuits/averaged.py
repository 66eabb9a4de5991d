"""A converter averaged over its switching period, in continuous conduction."""

from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.continuous import check_averages, guard_margins, warn_of_effects
from streamflow.circuits.dynamics import Discrete, Dynamics, StateSpace, hold
from streamflow.circuits.switched import Circuit
from streamflow.circuits.tables import build, load_voltage, output_numbers
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import one_of, positive
from streamflow.kernels.filters.dynamics import DUTY_REACH


class Averaged(Dynamics):
    """A circuit averaged over its period: dx/dt = d*(with its switch on) + (1 - d)*(with it off), held over each
    sample.

    It holds in continuous conduction. A circuit whose period is not just the modes `on` and `off`, such as an
    interleaved one, is refused. The default process noise is that of white disturbances in the supply and the load.

    Args:
        circuit: With the values and the load that the filter is to believe.
        measured: The outputs that are measured. Default: `v_out`.
        supply: With "measured" (the default), the inputs are the channels `duty` and `v_in`. Otherwise there is only
            `duty`: a "fixed" supply is the circuit's own, and an "estimated" one is a further state.
        supply_noise: The supply's disturbance, in V rms. An estimated supply also wanders by a tenth of it a sample.
            Default: 0.1.
        load_noise: The load current's disturbance, in A rms. Default: 0.1.
    """

    def __init__(
        self,
        circuit: Circuit,
        measured: Sequence[str] = ("v_out",),
        *,
        supply: Literal["measured", "fixed", "estimated"] = "measured",
        supply_noise: float = 0.1,
        load_noise: float = 0.1,
    ) -> None:
        self.circuit, self._supply = circuit, one_of("supply", supply, ("measured", "fixed", "estimated"))
        states = [*circuit.states, *([Channel("v_in", "V")] if supply == "estimated" else [])]
        super().__init__(states, ["duty", "v_in"] if supply == "measured" else ["duty"], measured)
        self._disturbances = [
            positive(n, v, zero=True) for n, v in (("supply_noise", supply_noise), ("load_noise", load_noise))
        ]
        self._measured_rows = output_numbers(circuit, self.measured)
        self._tables = build(circuit, circuit.load, constant=True, averaged=True)
        check_averages(circuit)
        warn_of_effects(circuit)

    @cached_property
    def _across(self) -> int | None:
        return load_voltage(self.circuit)

    def _blend(self, duty: float, load: float | None = None) -> tuple[Array, Array]:
        """The rates, and every output, as rows of coefficients on (states, 1, supply)."""
        made = self._tables if load is None else build(self.circuit, load, constant=True, averaged=True)
        rates, outputs = ((1 - duty) * part(0) + duty * part(1) for part in (made.rates, made.outputs))
        return rates, outputs

    def _point(self, duty: float) -> Array:
        return self._tables.point(self.steady_state(duty), self.circuit.v_in)

    def _measured(self, outputs: Array) -> Array:
        return outputs[self._measured_rows]

    def steady_state(self, duty: float) -> Array:
        """The circuit's states once nothing changes, at its own supply and load.

        Args:
            duty: Between 0 and 1.
        """
        if not 0 < duty < 1:
            raise StreamflowError(f"the duty must lie between 0 and 1, not {duty!r}")
        rates = self._blend(duty)[0]
        return np.linalg.solve(rates[:, :-2], -rates[:, -2:] @ [1, self.circuit.v_in])

    def linearised(self, duty: float) -> StateSpace:
        """The small-signal model about a steady state.

        Args:
            duty: That of the steady state, between 0 and 1.
        """
        if self._supply == "estimated":
            raise StreamflowError("linearise a model whose supply is measured or fixed")
        point = self._point(duty)
        now, off, on = (
            np.vstack([rates, self._measured(outputs)]) for rates, outputs in map(self._blend, (duty, 0, 1))
        )
        n, p = len(self.states), len(self.inputs)
        drive = np.column_stack([(on - off) @ point, now[:, -1]])[:, :p]
        return StateSpace(
            now[:n, :n],
            drive[:n],
            now[n:, :n],
            drive[n:],
            states=self.states,
            inputs=self.inputs,
            measured=self.measured,
            continuous=True,
            about=(point[:n], [duty, point[-1]][:p], now[n:] @ point),
        )

    def process_noise(self, rate: float, duty: float | None = None) -> Array:
        """The default Q: the covariance that the states gain in a row.

        Args:
            rate: Samples a second.
            duty: Between 0 and 1. Default: the mean over duties from 0.2 to 0.8.
        """
        if duty is None:
            return np.mean([self.process_noise(rate, d) for d in np.linspace(0.2, 0.8, 13)], axis=0)
        (rates, outputs), point = self._blend(duty), self._point(duty)
        # What a little more conductance does to the rates, for each ampere that it draws.
        across = self._across
        drawn = 1e-6 * (self.circuit.v_in if across is None else outputs[across] @ point) / self.circuit.load
        by_load = (self._blend(duty, self.circuit.load / (1 + 1e-6))[0] - rates) @ point / drawn
        n = len(rates)
        gains = hold(rates[:, :n], np.column_stack([rates[:, -1], by_load]), 1 / positive("rate", rate))[:, n:]
        Q = np.eye(len(self.states)) * (self._disturbances[0] / 10) ** 2
        Q[:n, :n] = (gains * self._disturbances) @ (gains * self._disturbances).T
        return Q

    def initial_state(self) -> Array:
        return np.array([*self.circuit.at_rest(), self.circuit.v_in][: len(self.states)])

    def _matrix(self, duty: float, rate: float) -> Array:
        """(next states, measurements) as rows of coefficients on (states, inputs, 1)."""
        rates, outputs = self._blend(duty)
        kept = [np.eye(len(rates) + 2)[-1]] if self._supply == "estimated" else []
        held = hold(rates[:, :-2], rates[:, -2:], 1 / rate)
        return self._on_inputs(np.vstack([held, *kept, self._measured(outputs)]))

    def _on_inputs(self, rows: Array) -> Array:
        """Rows on (the circuit's states, 1, supply) as rows on (states, inputs, 1)."""
        constant, by_supply, nothing = rows[:, -2], rows[:, -1], np.zeros(len(rows))
        rest = {
            "measured": [nothing, by_supply, constant],
            "fixed": [nothing, constant + by_supply * self.circuit.v_in],
            "estimated": [by_supply, nothing, constant],
        }
        return np.column_stack([rows[:, :-2], *rest[self._supply]])

    def _margins(self) -> Array:
        return np.array([self._on_inputs(rows) for rows in guard_margins(self.circuit)])

    def _continuous(self) -> Discrete:
        still = [np.zeros(len(self._tables.size))] if self._supply == "estimated" else []
        middle, end = (
            self._on_inputs(np.vstack([rates, *still, self._measured(outputs)]))
            for rates, outputs in map(self._blend, (0.5, 0.5 + DUTY_REACH))
        )
        return Discrete(np.array([middle, end - middle]), margins=self._margins())

    def _discrete(self, rate: float, x0: Array) -> Discrete:
        """The exponential is smooth in the duty, so a short Chebyshev series gives it to rounding."""
        from scipy.fft import dct

        for count in (32, 128, 1024):
            duties = 0.5 + DUTY_REACH * np.cos(np.pi * (np.arange(count) + 0.5) / count)
            table = dct(np.array([self._matrix(duty, rate) for duty in duties]), axis=0) / count
            table[0] /= 2
            sizes = np.abs(table).max(axis=(1, 2))
            needed = max(2, int(np.flatnonzero(sizes > 1e-14 * sizes.max())[-1]) + 1)
            if needed < count - 3:
                return Discrete(np.ascontiguousarray(table[:needed]), margins=self._margins())
        raise StreamflowError(f"{rate:g} Sa/s is far too slow for this circuit's resonances: sample faster")
