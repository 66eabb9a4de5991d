"""Power-factor correction with no current sensor."""

import math
from typing import Literal

from streamflow.circuits import BoostPfc
from streamflow.engine import Channel, CompiledOperator, Schema, StreamflowError
from streamflow.engine.checks import matrix, one_of, positive
from streamflow.kernels.control.pfc import INITIAL_STATE, control


class PfcController(CompiledOperator):
    """Add the duty that holds a PFC stage's bus at `v_ref` and its line current in phase, with no current sensor.

    It follows a `LineEstimator` and a `BusEstimator`, in a loop with `Feedback(delay=2)`. The stream has a row for each
    switching period. Switching starts after 50 ms. The duty is 0 while an input is missing.

    Args:
        circuit: The stage's values, as far as they are known.
        v_ref: The bus voltage to hold, in V. Default: 190.
        method: "compensated" (the default) allows for the inductor's resistance, the ESR, the delay and discontinuous
            conduction. "paper" is the published controller.
        phi_ref: The phase of the bus ripple that "paper" aims at, in rad. For "compensated" it is a trim. Default: 0.
        feed_forward: The channel of the rectified line, with which "compensated" rejects its distortion. Default: none.
        ramp: How fast the reference rises at the start, in V/s. Default: v_ref in 1.9 s.
        cutoff: The duty is 0 while the bus is above this, in V. Default: 13 % over v_ref.
        most_current: The largest peak current that "compensated" asks for, in A. Default: 18.
        output: The name of the channel that it adds. Default: "command".
    """

    kernel, initial_state, output_fields = staticmethod(control), INITIAL_STATE, ["duty"]

    def __init__(
        self,
        circuit: BoostPfc,
        *,
        v_ref: float = 190.0,
        method: Literal["compensated", "paper"] = "compensated",
        phi_ref: float = 0.0,
        feed_forward: str | None = None,
        ramp: float | None = None,
        cutoff: float | None = None,
        most_current: float = 18.0,
        output: str = "command",
    ) -> None:
        compensated, peak = one_of("method", method, ("compensated", "paper")) != "paper", math.sqrt(2) * circuit.v_in
        cutoff = positive("v_ref", v_ref) * 215 / 190 if cutoff is None else positive("cutoff", cutoff)
        if not peak < v_ref < cutoff:
            raise StreamflowError(
                f"v_ref must lie above the line's peak of {peak:.0f} V and below the cutoff, not at {v_ref:g}"
            )
        if feed_forward and not compensated:
            raise StreamflowError("feed_forward belongs to the compensated method")
        self._frequency = circuit.frequency
        self.settings = {
            "T": 1 / circuit.frequency,
            "w": 2 * math.pi * circuit.line_frequency,
            **{name: float(getattr(circuit, name)) for name in ("L", "RL", "C", "RC")},
            "nominal_peak": peak,
            "v_ref": float(v_ref),
            "ramp": v_ref / 1.9 if ramp is None else positive("ramp", ramp),
            "cutoff": cutoff,
            "most_current": positive("most_current", most_current),
            "phi_ref": matrix("phi_ref", phi_ref, 1)[0],
            "compensated": compensated,
        }
        self.input_fields = [
            "peak",
            "angle",
            "crossing",
            "ripple",
            "phase",
            "level",
            ("rectified", 1 if feed_forward else 0),
        ]
        estimates = ["line_peak", "line_angle", "line_crossing", "bus_ripple", "bus_phase", "bus_level"]
        self.reads, self.writes = estimates + ([feed_forward] if feed_forward else []), [Channel(output)]

    def start(self, schema: Schema) -> Schema:
        schema.require_rate(self._frequency)
        return super().start(schema)
