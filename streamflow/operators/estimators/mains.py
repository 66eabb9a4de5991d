"""Estimators for a PFC stage: the line voltage, the bus ripple, and from those the line current."""

import math

import numpy as np

from streamflow.circuits import BoostPfc
from streamflow.engine import Channel, CompiledOperator, Schema, StreamflowError
from streamflow.engine.checks import positive
from streamflow.kernels.control import line, mains
from streamflow.kernels.filters.scalar import new_filter

# The paper's tuning is for this line peak and this angle a sample; others are scaled from it.
PAPER_PEAK, PAPER_TURN = 120 * math.sqrt(2), 2 * math.pi * 60 / 25e3


def line_turn(schema: Schema, frequency: float) -> float:
    """The line's angle in one sample."""
    if (rate := schema.require_rate()) < 20 * frequency:
        raise StreamflowError(f"a {frequency:g} Hz line needs at least {20 * frequency:g} Sa/s, not {rate:g}")
    return 2 * math.pi * frequency / rate


class LineEstimator(CompiledOperator):
    """Follow the mains voltage's peak and phase with a Kalman filter.

    Adds `line_peak`, `line_peak_std`, `line_angle` (rad), `v_line_est` and the flags `line_crossing`, `line_locked` and
    `line_sag` (under 90 % of its usual peak, or out). The outputs are NaN for up to a cycle at first, and while there
    is no line; it locks again by itself.

    Args:
        voltage: The channel of the line, at any scale and offset; or with `polarity`, of the rectified line.
        polarity: A channel that is positive in one half cycle. Default: none.
        frequency: The line's, in Hz. A line that is far from it is an error.
        peak: For a rectified line, a first guess in V. How fast the estimate may move is in proportion to it. Default:
            169.7, that of 120 V rms.
        noise: The sensor's, in V rms. With no `polarity`, it only scales `line_peak_std`. Default: 2.5.
    """

    output_fields = ["peak", "peak_std", "angle", "voltage", "crossing", "locked", "sag"]
    events = {"missing": "missing samples", "absent": "samples with no line", "sagging": "samples in a sag"}

    def __init__(
        self,
        voltage: str,
        polarity: str | None = None,
        *,
        frequency: float,
        peak: float = PAPER_PEAK,
        noise: float = 2.5,
    ) -> None:
        self.reads = [voltage] if polarity is None else [voltage, polarity]
        self.input_fields = ["voltage", "polarity"][: len(self.reads)]
        self.kernel = line.track_alternating if polarity is None else line.track_rectified
        self._frequency, self._peak = positive("frequency", frequency), positive("peak", peak)
        self._R = positive("noise", noise) ** 2

    def start(self, schema: Schema) -> Schema:
        turn, unit = line_turn(schema, self._frequency), schema[self.reads[0]].unit
        self.writes = [
            *(Channel("line_peak", unit), Channel("line_peak_std", unit), Channel("line_angle", "rad")),
            Channel("v_line_est", unit),
            *(Channel(f"line_{flag}", dtype=bool) for flag in ("crossing", "locked", "sag")),
        ]
        size, cycles = (self._peak / PAPER_PEAK) ** 2, turn / (2 * np.pi)
        self.settings = dict(turn=turn, R=self._R, first_variance=100 * size)
        if len(self.reads) == 2:
            Q = np.diag([1e-4 * size * turn / PAPER_TURN, (turn / 12) ** 2])
            kf = new_filter([self._peak, 0.0], [100 * size, 0.0], Q)
        else:
            kf = new_filter(np.zeros(3), np.full(3, 1e4), cycles**2 * np.diag([2, 2, 1 / 16]))
        self.initial_state = {**line.INITIAL_STATE, "filter": kf}
        return super().start(schema)

    def _handle_status(self, code: int) -> bool:
        found = self._frequency / self._machine.state.length
        raise StreamflowError(
            f"was given frequency={self._frequency:g}, but the line crosses zero at about {found:.3g} Hz"
        )


class BusEstimator(CompiledOperator):
    """Follow a PFC stage's bus, after a `LineEstimator`: voltage = bus_level - bus_ripple*sin(2*line_angle +
    bus_phase).

    Adds those three, in V and rad, and a `_std` for each.

    Args:
        voltage: The channel of the bus.
        frequency: The line's, in Hz.
        capacitance: The bus's, in F.
        rated_current: The most that may flow into or out of the bus, in A. With the capacitance, it sets how fast the
            estimates may move. Default: 6.
        noise: The sensor's, in V rms. Default: 2.5.
    """

    kernel, events = staticmethod(mains.track_bus), {"missing": "missing samples"}
    input_fields, output_fields = ["voltage", "angle"], [("estimate", 3), ("std", 3)]

    def __init__(
        self, voltage: str, *, frequency: float, capacitance: float, rated_current: float = 6.0, noise: float = 2.5
    ) -> None:
        self.reads, self._frequency = [voltage, "line_angle"], positive("frequency", frequency)
        self._slew = positive("rated_current", rated_current) / positive("capacitance", capacitance)
        self._R = positive("noise", noise) ** 2

    def start(self, schema: Schema) -> Schema:
        turn, unit = line_turn(schema, self._frequency), schema[self.reads[0]].unit
        swing = self._slew / schema.require_rate()
        stds = np.array([swing / (6 * np.pi), 0.1 * turn / (3 * np.pi), swing / 3])
        Q = np.outer(stds, stds) * [[1, 0.1, -0.1], [0.1, 1, 0.1], [-0.1, 0.1, 1]]
        self.settings = {"R": self._R}
        # The phase locks reliably only from a small variance.
        self.initial_state = dict(filter=new_filter([1.0, 0.0, np.nan], [4.0, 0.01, 100.0], Q), missing=0)
        states = {"bus_ripple": unit, "bus_phase": "rad", "bus_level": unit}
        self.writes = [Channel(name + end, unit) for end in ("", "_std") for name, unit in states.items()]
        return super().start(schema)


class RippleCurrent(CompiledOperator):
    """Add `i_line_est`, `i_line_peak` and `i_line_lead`: the line current's fundamental, from the bus ripple.

    It follows a `LineEstimator` and a `BusEstimator`. Its error is that of the circuit's C, in proportion; it sees no
    harmonics and lags by some cycles. It is not fit for protection or for a compliance test.

    Args:
        circuit: The stage's values, as far as they are known.
    """

    kernel = staticmethod(mains.ripple_current)
    reads = ("line_peak", "line_angle", "bus_ripple", "bus_phase", "bus_level")
    writes = (Channel("i_line_est", "A"), Channel("i_line_peak", "A"), Channel("i_line_lead", "rad"))

    def __init__(self, circuit: BoostPfc) -> None:
        w = 2 * math.pi * circuit.line_frequency
        admittance = 2 * w * circuit.C / complex(1, 2 * w * circuit.C * circuit.RC)
        self.settings = {"admittance": admittance, "impedance": complex(circuit.RL, w * circuit.L)}
