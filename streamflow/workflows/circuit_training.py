"""What training does differently when it is given a circuit."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from streamflow.captures import blocks_of, label, prepare
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit, output_numbers
from streamflow.engine import Block, Channel, Source, StreamflowError
from streamflow.engine.errors import blaming
from streamflow.fitting.records import gate_levels
from streamflow.fitting.result import Fit, quantity
from streamflow.learning.from_circuit import CircuitTrainer, beside, stretches_of
from streamflow.learning.from_data import Builder, Settings, choose_memory, fit_head, side_by_side
from streamflow.learning.parts import Head
from streamflow.learning.report import POOR_RRSE, TargetReport, TrainingReport
from streamflow.observer.bounds import Physics
from streamflow.observer.design import Design, design, periods_a_row, tracked_names
from streamflow.operators import Rename, Scale
from streamflow.workflows.fitting import check_units, fit_blocks

LAGS, ADVISABLE_ROWS = 4, 400
# A limit on the filter's misfit that no innovation passes.
NEVER_FITS = 0.0


def _flaw(fit: Fit, reports: Sequence[TargetReport]) -> str | None:
    """Why the bounds mean nothing, if so. A steady capture predicts poorly too, and will do if the values are given."""
    poor = [entry.target.name for entry in reports if not entry.scores.rrse <= POOR_RRSE]
    if poor and not fit.explains:
        return f"the circuit does not explain the data, and predicts {poor[0]} poorly"
    # Losses in series are often open, at no cost: their sum is known, and the bounds allow for the rest.
    if poor and not all(value.determined or value.unit in ("ohm", "V") for value in fit.values.values()):
        return f"the captures leave values open, and {poor[0]} is poorly predicted: step the duty while you record"
    return None


class CircuitTraining:
    """Checks its settings as it is made. `average` and `rate` are then those to prepare the captures with."""

    def __init__(
        self,
        circuit: Circuit,
        sources: Sequence[Source],
        inputs: Sequence[str],
        targets: Sequence[str],
        track: str | Sequence[str],
        fix: Sequence[str],
        average: float | None,
        rate: float | None,
    ) -> None:
        self._circuit, self._sources, self._inputs, self._track, self._fix = circuit, sources, inputs, track, fix
        drives = [name for name in inputs if name in ("duty", "gate")]
        if len(drives) != 1:
            raise StreamflowError("with a circuit, one of the inputs must be duty or gate: --rename OLD=duty maps it")
        self._measured = [name for name in inputs if name not in (*drives, "v_in")]
        if "load" in self._measured:
            raise StreamflowError("the load is tracked, so leave it out of the inputs")
        if not self._measured:
            raise StreamflowError("with a circuit, the inputs must hold one of its outputs, such as v_out")
        self._measured.sort(key=lambda name: name != "v_out")
        self._reads = [*drives, *["v_in"] * ("v_in" in inputs), *self._measured]
        output_numbers(circuit, [*self._measured, *targets])
        tracked_names(circuit.unchecked(dict.fromkeys(circuit.component_values(), 1.0)), track)
        for source in sources:
            with blaming(label(source)):
                check_units(circuit, source, [*inputs, *targets])

        fast = any((source.schema.rate or np.inf) > 1.001 * circuit.frequency for source in sources)
        if "gate" in inputs and not all((s.schema.rate or 0) >= 10 * circuit.frequency for s in sources):
            raise StreamflowError("a gate needs ten even samples a period: make a duty of it with `convert --gate`")
        self.average = average or (1 / circuit.frequency if fast else None)
        self.rate = rate or (circuit.frequency if fast else None)
        if average and not rate:  # the filter takes no row to overlap the one before
            spanned = np.ceil(average * circuit.frequency - 0.01)
            self.rate = circuit.frequency / spanned if spanned > 1 else self.rate
        row_rate = self.rate or sources[0].schema.require_rate()
        periods_a_row(circuit, row_rate)
        if average and average * row_rate > 1.01:
            raise StreamflowError(
                f"with a circuit, the average may span one row at most, which is {quantity(1 / row_rate, 's')}: "
                "shorten --average, or leave out --rate"
            )

    def extra(self, source: Source) -> list[str]:
        """Channels that the fit uses although the model will not."""
        return ["load"] if source.schema.find("load") else []

    def _duty_scale(self) -> tuple[float, float]:
        """The gain and offset that make a duty of the first of the filter's inputs."""
        if self._reads[0] == "duty":
            return 1.0, 0.0
        spans = [
            gate for block in blocks_of(self._sources[0]) if np.ptp(gate := np.asarray(block["gate"], float)[::7]) > 0
        ]
        low, high = gate_levels(np.concatenate([np.zeros(0), *spans]) if spans else np.zeros(1))
        return 1 / (high - low), -low / (high - low)

    def _for_fitting(
        self, captures: Sequence[Block], rate: float, gain: float, offset: float
    ) -> tuple[list[Block], float]:
        """The captures with a duty, and with a row for every period where they have that: a slower row hides when the
        duty changed. Also the seconds by which the duty then acts later, on average, than the model's rows say."""
        frequency, unseen = self._circuit.frequency, 0.0
        if rate < 0.99 * frequency < min(source.schema.rate or np.inf for source in self._sources):
            pairs = zip(self._sources, captures, strict=True)
            captures = [prepare(source, capture.schema.names, 1 / frequency, frequency) for source, capture in pairs]
            unseen = (1 / rate - 1 / frequency) / 2
        if self._reads[0] == "gate":
            captures = [(Scale("gate", gain, offset, "") | Rename(gate="duty"))(capture) for capture in captures]
        return list(captures), unseen

    def run(
        self,
        captures: Sequence[Block],
        build: Builder,
        channels: tuple[Sequence[Channel], Sequence[Channel]],
        lags: int,
        settings: Settings,
        progress: Callable[[str, float], None],
    ) -> tuple[list[Head], Physics, TrainingReport]:
        """`build` makes the data for a model with no circuit, and `channels` are the inputs and the targets."""
        (inputs, targets), rate, (gain, offset) = channels, captures[0].schema.require_rate(), self._duty_scale()
        progress("Fitting the circuit", 0.0)
        driven, unseen = self._for_fitting(captures, rate, gain, offset)
        labels = [label(source) for source in self._sources]
        fit, posterior = fit_blocks(
            self._circuit, driven, labels, self._fix, instants=self.average is None, causal=True
        )
        # A loss that the fit found no sign of may still grow.
        small = {n: max(v.std, 1e-6) for n, v in fit.values.items() if n in self._track and v.value < v.std}
        track = tracked_names(fit.circuit.unchecked(small), self._track)

        def designer(circuit: Circuit, sensing: Sensing) -> Design:
            sensing = replace(sensing, delay=sensing.delay + unseen)
            made = design(circuit.unchecked(small), sensing, self._measured, track, rate, "v_in" in self._inputs)
            return made.with_settings(duty_gain=gain, duty_offset=offset + sensing.duty_offset)

        progress("Calibrating the filter", 0.4)
        stretches = stretches_of(captures, self._reads, [target.name for target in targets])
        with side_by_side() as spread:
            trainer = CircuitTrainer(fit, posterior, designer, stretches, targets)
            reads = np.array([self._inputs.index(name) for name in self._reads], np.int64)
            heads, physics, reports, own = trainer.parts(reads, lags, settings.coverage, rate, spread)
            progress("Learning with no circuit, to compare", 0.7)
            data, depths = choose_memory(build, settings, spread)
            learned = [fit_head(data, i, depths[i], c, inputs, settings, spread)[1] for i, c in enumerate(targets)]
        warnings, loads = [], [load.value for load in fit.loads]
        if "load" not in track and (
            max(loads) > 1.05 * min(loads) or any(np.ptp(c["load"]) > 0.05 * loads[0] for c in captures if "load" in c)
        ):
            warnings.append("the load is not the same throughout the captures, and is not tracked: give --track load.")
        reports = [beside(*pair) for pair in zip(reports, learned, strict=True)]
        if len(own.targets) < ADVISABLE_ROWS:
            warnings.append(
                f"the capture is too short for bounds that hold: {len(own.targets):,} rows are of use, where "
                f"{ADVISABLE_ROWS} or more are advisable. Record for longer."
            )
        if flaw := _flaw(fit, reports):
            physics = replace(physics, design=physics.design.with_settings(misfit_limit=NEVER_FITS))
            warnings.append(f"no estimate of this model will be trusted, since {flaw}.")
        report = TrainingReport(len(own.targets), own.held_out, reports, warnings, trainer.sensitivities())
        return heads, physics, replace(report, fit=fit)
