"""An extended Kalman filter on the switched circuit itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

from streamflow.circuits.catalogue import CircuitLike, circuit_and_sensing
from streamflow.circuits.tables import output_numbers
from streamflow.engine import CompiledOperator, Schema, StreamflowError
from streamflow.engine.checks import one_of, positive
from streamflow.engine.lost_rows import Bridging
from streamflow.fitting.result import Fit
from streamflow.kernels.converter.tracking import HISTORY
from streamflow.observer.design import Tracker, design, tracked_names


class CircuitFilter(CompiledOperator):
    """Follow a converter through both conduction modes, with a load that nobody knows. It learns its sensors' noise.

    It reads `duty`, `v_in` if the stream has it, and the measured outputs, at a whole number of periods a row. For each
    output `x` of the circuit it adds `x_est`, `x_std` and `x_trusted`; for each tracked value `x_est` and `x_std`; the
    flag `discontinuous` (DCM, or a current that reverses in a dead time); and for each measured output
    `x_innovation`. Trust is lost while the innovations say that the circuit does not fit, and for 20 rows after a start
    or a missing input. It takes up to 1,000 lost rows as missing. Its outputs include `i_in` and `i_out`.

    `x_std` takes the circuit's values as exact, so it is no bound. For bounds, train a model with this circuit.

    Args:
        circuit: A `Circuit`, a fit, or what `load_circuit` takes. A fit brings its bench's offsets and delay.
        measured: The outputs that the stream holds. Default: v_out.
        track: The values to follow: "load" (the default), and any components by name. Give () for none.
        sampling: "mean" if a row holds the means over the period before it, or "instant" if it holds the values at
            that period's end, as a `Plant` gives them by default. Default: as the fit found, or else "mean".
        delay: Rows by which the duty is recorded before it acts: 0 if a row's duty led up to it, and 1 if it acts on
            the next. From 0 to 3. Default: as the fit found, or else 0.
    """

    lost_rows = "nan"
    _bridging = Bridging(needs_length=True)

    def __init__(
        self,
        circuit: CircuitLike | Fit,
        measured: str | Sequence[str] = "v_out",
        *,
        track: str | Sequence[str] = "load",
        sampling: Literal["mean", "instant"] | None = None,
        delay: float | None = None,
    ) -> None:
        if isinstance(circuit, Fit) and not circuit.explains:
            raise StreamflowError("this fit does not explain its data: to use its values anyway, give its .circuit")
        self.circuit, self._sensing = circuit_and_sensing(circuit)
        self._measured, self._track = (
            [measured] if isinstance(measured, str) else measured,
            tracked_names(self.circuit, track),
        )
        output_numbers(self.circuit, self._measured)
        if sampling is not None:
            self._sensing = replace(self._sensing, sampling=one_of("sampling", sampling, ("mean", "instant")))
        if delay is not None and positive("delay", delay, zero=True) > HISTORY - 2:
            raise StreamflowError(f"delay may be at most {HISTORY - 2} rows, not {delay!r}")
        self._delay = delay

    def start(self, schema: Schema) -> Schema:
        supplied = schema.find("v_in") is not None
        made = design(self.circuit, self._sensing, self._measured, self._track, schema.require_rate(), supplied)
        made = made if self._delay is None else made.with_settings(delay=self._delay)
        self.reads, self.writes = ["duty", *["v_in"] * supplied, *self._measured], made.columns
        self._design = made
        return super().start(schema)

    def _build(self) -> Tracker:
        return Tracker(self._design, self.counts)
