"""Training with a circuit: the captures, the fit, the filter, and its bounds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from streamflow.captures import bench_of, gate_levels
from streamflow.circuits.runs import has_phases
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit
from streamflow.circuits.tables import output_numbers
from streamflow.engine import Block, Channel, Source, StreamflowError
from streamflow.fitting.fit import Posterior, fit_bench
from streamflow.fitting.result import Fit, quantity
from streamflow.learning.calibration import Calibration, Designer
from streamflow.learning.from_data import Builder, Settings, choose_memory, fit_head, side_by_side
from streamflow.learning.from_tables import TableCalibration
from streamflow.learning.parts import Head
from streamflow.learning.report import POOR_RRSE, TargetReport, TrainingReport, useless_bounds
from streamflow.observer.bounds import Physics
from streamflow.observer.design import Design, design, periods_a_row, tracked_names
from streamflow.observer.limits import trained_loads
from streamflow.observer.uncertainty import sensitivities

ADVISABLE_ROWS = 400
# More data is advised where the fit's uncertainty alone is this share of the target's peak, rms.
UNSETTLED = 0.01
# A limit on the filter's NIS that no innovation passes.
NEVER_FITS = 0.0
# A board's load may be a battery, whose current follows every move of the converter's. So it may change by this share
# in a period, rms. The filter then rests on the inductor's equation, and sees less of a circuit that has changed.
BOARD_SLEW = 0.04
# Nor does a still voltage show that such a board is steady when the filter joins it. It may be off by this share, rms.
JOINING = 0.04


def _flaw(fit: Fit, reports: Sequence[TargetReport]) -> str | None:
    """Why the bounds mean nothing, if so. A steady capture predicts poorly too, and will do if the values are given."""
    poor = [entry.target.name for entry in reports if not entry.scores.rrse <= POOR_RRSE]
    if poor and not fit.explains:
        return f"the circuit does not explain the data, and predicts {poor[0]} poorly"
    # Losses in series are often open, at no cost: their sum is known, and the bounds allow for the rest.
    if poor and not all(value.determined or value.unit in ("ohm", "V") for value in fit.values.values()):
        return f"the captures leave values open, and {poor[0]} is poorly predicted: step the duty or the reference"
    return None


def _advice(
    reports: Sequence[TargetReport], units: Sequence[str], unsettled: Sequence[tuple[float, str]]
) -> Iterator[str]:
    for report, unit, (error, where) in zip(reports, units, unsettled, strict=True):
        if error > UNSETTLED * np.abs(report.truth).max():
            size = quantity(float(f"{error:.2g}"), unit)
            yield (
                f"the data leaves {report.target.name} least certain, by {size}, at {where}: record there to narrow "
                "the bounds."
            )


def _filter_inputs(inputs: Sequence[str]) -> tuple[list[str], list[str]]:
    """The inputs in the filter's order, and the measured outputs among them."""
    drives = [name for name in inputs if name in ("duty", "gate")]
    if len(drives) != 1:
        raise StreamflowError("with a circuit, one of the inputs must be duty or gate: --rename OLD=duty maps it")
    measured = sorted((name for name in inputs if name not in (*drives, "v_in")), key=lambda name: name != "v_out")
    if "load" in measured:
        raise StreamflowError("the load is tracked, so leave it out of the inputs")
    if not measured:
        raise StreamflowError("with a circuit, the inputs must hold one of its outputs, such as v_out")
    return [*drives, *["v_in"] * ("v_in" in inputs), *measured], measured


def _row_timing(
    circuit: Circuit, sources: Sequence[Source], average: float | None, rate: float | None
) -> tuple[float | None, float | None]:
    """The average and the rate that make the model's rows. By default a fast capture gives one mean a period."""
    frequency = circuit.frequency
    fast = any((source.schema.rate or np.inf) > 1.001 * frequency for source in sources)
    rate = rate if sources else rate or frequency
    if average and not rate and (spanned := np.ceil(average * frequency - 0.01)) > 1:
        rate = frequency / spanned  # the filter takes no row to overlap the one before
    rate = rate or (frequency if fast else None)
    periods_a_row(circuit, row_rate := rate or sources[0].schema.require_rate())
    if average and average * row_rate > 1.01:
        raise StreamflowError(
            f"with a circuit, the average may span one row at most, which is {quantity(1 / row_rate, 's')}: "
            "shorten --average, or leave out --rate"
        )
    return average or (1 / frequency if fast else None), rate


class CircuitTraining:
    """Checks its settings and reads the captures as it is made. `average` and `rate` then give the model's rows.
    The `fast` sources are those that are no tables of steady points."""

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
        steady: bool,
    ) -> None:
        (self._reads, self._measured), self._track, self._fix = _filter_inputs(inputs), track, fix
        output_numbers(circuit, [*self._measured, *targets])
        tracked_names(circuit.unchecked(dict.fromkeys(circuit.component_values(), 1.0)), track)
        self._bench = bench_of(circuit, sources, [*inputs, *targets], steady)
        for name, capture in product(targets, self._bench.captures):
            if (known := np.isfinite(capture[name]).sum()) < 0.05 * len(capture):
                raise StreamflowError(f"the target {name} has a value on only {known:,} of {len(capture):,} rows")
        self.fast = sources = [source for source, table in zip(sources, self._bench.steady, strict=True) if not table]
        self._slowest = min((source.schema.rate or np.inf for source in sources), default=np.inf)
        frequency = self._bench.circuit.frequency
        if "gate" in inputs and not all((source.schema.rate or 0) >= 10 * frequency for source in sources):
            raise StreamflowError("a gate needs ten even samples a period: make a duty of it with `convert --gate`")
        self.average, self.rate = _row_timing(self._bench.circuit, sources, average, rate)

    def _designer(self, fit: Fit, rate: float, ranges: bool) -> Designer:
        """What makes the filter for rows at this rate. A load that `ranges` in training is taken for a current, which
        lies half-way between a resistor and constant power."""
        gate = self._reads[0] == "gate"
        low, high = gate_levels(capture["gate"] for capture in self._bench.captures) if gate else (0.0, 1.0)
        # The fit had a row for every period. In slower ones, a change of the duty acts later than they say.
        frequency = fit.circuit.frequency
        unseen = (1 / rate - 1 / frequency) / 2 if rate < 0.99 * frequency < self._slowest else 0.0
        # A loss that the fit found no sign of may still grow.
        small = {n: max(v.std, 1e-6) for n, v in fit.values.items() if n in self._track and v.value < v.std}
        track = tracked_names(fit.circuit.unchecked(small), self._track)

        def designer(circuit: Circuit, sensing: Sensing) -> Design:
            sensing = replace(
                sensing, delay=sensing.delay + unseen, load_exponent=1.0 if ranges else sensing.load_exponent
            )
            made = design(circuit.unchecked(small), sensing, self._measured, track, rate, "v_in" in self._reads)
            made = made.with_settings(load_slew=BOARD_SLEW * frequency, joining=JOINING) if ranges else made
            return made.with_settings(duty_gain=1 / (high - low), duty_offset=sensing.duty_offset - low / (high - low))

        return designer

    def _warnings(self, fit: Fit, posterior: Posterior, made: Design, rows: int) -> Iterator[str]:
        loads = trained_loads(fit, posterior)
        if not made.settings["tracks_load"] and (loads.max() > 1.05 * loads.min() or posterior.problem.ranges):
            yield "the load is not the same throughout the captures, and is not tracked: give --track load."
        if posterior.problem.follows and made.settings["periods"] > 1 and not self.average:
            yield "one period's duty stands for a whole row, and a regulator's jitters: use its mean, as by --average."
        if rows < ADVISABLE_ROWS and self.fast:
            yield (
                f"the capture is too short for bounds that hold: {rows:,} rows are of use, where {ADVISABLE_ROWS} or "
                "more are advisable. Record for longer."
            )
        if has_phases(made.net.gates):
            yield (
                "the bounds take every phase to have the same duty. The inputs do not show how the phases share the "
                "current, so no flag can see a phase that takes more."
            )

    def run(
        self,
        captures: Sequence[Block],
        build: Builder,
        inputs: Sequence[Channel],
        targets: Sequence[Channel],
        settings: Settings,
        progress: Callable[[str, float], None],
    ) -> tuple[list[Head], Physics, TrainingReport]:
        """`captures` are the fast ones in the model's rows, and `build` makes the data for a model with no circuit."""
        progress("Fitting the circuit", 0.0)
        fit, posterior = fit_bench(self._bench, self._fix, instants=self.average is None)
        progress("Calibrating the filter", 0.4)
        reads = np.array([[channel.name for channel in inputs].index(name) for name in self._reads], np.int64)
        rate = captures[0].schema.require_rate() if captures else self.rate or fit.circuit.frequency
        numbers = [number for number, table in enumerate(self._bench.steady) if not table]
        given = dict(zip(numbers, captures, strict=True)) or dict(enumerate(self._bench.captures))
        kind, designer = (
            Calibration if captures else TableCalibration,
            self._designer(fit, rate, posterior.problem.ranges),
        )
        with side_by_side() as mapper:
            try:
                calibration = kind(fit, posterior, designer, given, [inputs[k] for k in reads], targets)
                heads, physics, reports, held_out = calibration.parts(
                    settings.coverage, self._bench.duty_resolution, mapper
                )
            except StreamflowError as error:
                raise error if fit.explains else StreamflowError(f"{error}, and {fit.warnings[0]}") from None
            if captures:
                progress("Learning with no circuit, to compare", 0.7)
                plain, depths = choose_memory(build, settings, mapper)
                for i, target in enumerate(targets):
                    rival = fit_head(plain, i, depths[i], target, inputs, settings, mapper)[1]
                    reports[i] = replace(reports[i], linear_scores=rival.linear_scores, learned_scores=rival.scores)
        made, failures, rows = physics.design, list(useless_bounds(reports)), len(reports[-1].truth)
        notes = list(sensitivities(made, calibration.u, calibration.outputs))
        notes += _advice(reports, [made.outputs[n].unit for n in calibration.outputs], calibration.unsettled)
        # In service the duty is the controller's own, without the error of the gate's sampling.
        sampled = np.clip(fit.sensing.duty_offset, -self._bench.duty_bias, self._bench.duty_bias)
        made = made.with_settings(duty_offset=made.settings["duty_offset"][0] - sampled)
        if flaw := _flaw(fit, reports):
            made = made.with_settings(nis_limit=NEVER_FITS)
            failures = [f"no estimate of this model will be trusted, since {flaw}."]
        warnings = [*self._warnings(fit, posterior, made, rows), *failures]
        report = TrainingReport(rows, held_out, reports, warnings, notes, fit)
        report = replace(report, envelope=physics.envelope.words(made), failures=failures)
        return heads, replace(physics, design=made, reads=reads), report
