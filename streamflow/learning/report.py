"""What training found, in numbers and in words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamflow.arrays import Array, HeldOut
from streamflow.engine import Channel
from streamflow.engine.display import html_table, remarks_of
from streamflow.engine.text import one_line
from streamflow.fitting.result import Fit
from streamflow.learning.baseline import Baseline
from streamflow.learning.dataset import Dataset
from streamflow.learning.scores import Scores

ROWS_A_COEFFICIENT = 15
POOR_RRSE = 40.0
CIRCUIT = "the circuit's filter"


@dataclass(frozen=True)
class TargetReport:
    """Scores are on held-out rows. `importance` is each input's share of the estimate's movement."""

    target: Channel
    scores: Scores
    linear_scores: Scores
    baseline: str
    dimension: int
    gamma: float
    epsilon: float
    importance: Mapping[str, float]
    truth: Array = field(repr=False)
    held_out: HeldOut = field(repr=False)
    time: Array = field(repr=False)
    capture: Array = field(repr=False)
    _blend: float = field(repr=False)
    learned_scores: Scores | None = None
    """For a model with a circuit: those of the model that is learned from the data alone."""

    @property
    def _rivals(self) -> dict[str, Scores]:
        every = {
            "this model": self.scores,
            "with no circuit": self.learned_scores,
            "linear baseline": None if self.baseline == CIRCUIT and not self.learned_scores else self.linear_scores,
        }
        return {name: scores for name, scores in every.items() if scores}


@dataclass(frozen=True)
class TrainingReport:
    """What training found. Print it.

    Attributes:
        regressors: How many samples it learned from.
        held_out: In words, the data that was kept aside for the scores.
        targets: For each, its `scores`, those of a linear model, and what was chosen.
        warnings: In words, reasons to doubt the model.
        notes: In words, how the captures were used.
        fit: That of the circuit. Default: none, with no circuit.
        memory: The samples that an estimate looks back over. Default: none, where training did not choose that.
        envelope: In words, the duties, supplies, loads and modes for which the bounds were worked out. Default: none,
            with no circuit.
        failures: Those of the warnings that make the model of no use. Default: none.
    """

    regressors: int
    held_out: str
    targets: Sequence[TargetReport]
    warnings: Sequence[str]
    notes: Sequence[str]
    fit: Fit | None = None
    memory: int | None = None
    envelope: str | None = None
    failures: Sequence[str] = ()

    @property
    def _headlines(self) -> list[str]:
        return [f"warning: training failed: {failure}" for failure in self.failures]

    @property
    def _remarks(self) -> list[str]:
        return remarks_of(
            replace(self, warnings=[warning for warning in self.warnings if warning not in self.failures])
        )

    def _repr_html_(self) -> str:
        rows = [
            [entry.target.label, name, *(f"{x:.1f}" for x in (s.rae, s.rrse, s.rwce))]
            + ([f"{s.coverage:.1f}", f"{s.half_width:.3g}"] if s is entry.scores else ["", ""])
            for entry in self.targets
            for name, s in entry._rivals.items()
        ]
        headings = ["target", "estimator", "RAE %", "RRSE %", "RWCE %", "coverage %", "mean half-width"]
        caption = f"{self.regressors:,} regressors; held out: {self.held_out}"
        failed = html_table("Training failed", (), [], self._headlines) if self.failures else ""
        table = html_table(
            caption, headings, rows, [*[f"envelope: {self.envelope}"] * bool(self.envelope), *self._remarks]
        )
        return failed + (self.fit._repr_html_() if self.fit else "") + table

    def __str__(self) -> str:
        lines = [*self._headlines, ""] if self.failures else []
        lines += [*str(self.fit).splitlines(), ""] if self.fit else []
        lines += [f"{self.regressors:,} regressors; held out: {self.held_out}"]
        if self.memory:
            lines.append(f"memory: {self.memory:,} samples; estimates are not trusted until that many have gone by")
        if self.envelope:
            lines.append(f"envelope: {self.envelope}; outside it the bounds widen, and then the flag falls")
        for entry in self.targets:
            s, unit = entry.scores, f" {entry.target.unit}".rstrip()
            lines += ["", f"{entry.target.label + ', held out':<24}{'RAE %':>8}{'RRSE %':>8}{'RWCE %':>8}"]
            lines += [f"  {name:<22}{r.rae:>8.1f}{r.rrse:>8.1f}{r.rwce:>8.1f}" for name, r in entry._rivals.items()]
            ranked = sorted(entry.importance.items(), key=lambda item: -item[1])
            cones = (
                f", direct filter in {entry.dimension} dimensions, gamma {entry.gamma:.3g}" if entry.dimension else ""
            )
            rms, peak = np.sqrt(np.nanmean((entry.held_out[0] - entry.truth) ** 2)), np.abs(entry.truth).max()
            lines += [
                f"  rms error {rms:.3g}{unit}, or {100 * rms / (peak or np.nan):.1f} % of the peak, {peak:.3g}{unit}",
                f"  bounds: coverage {s.coverage:.1f} %, mean half-width {s.half_width:.3g}{unit}",
                f"  chosen: baseline {entry.baseline}{cones}, epsilon {entry.epsilon:.3g}{unit}",
            ]
            if entry.dimension and entry.baseline != "none" and not entry._blend:
                lines.append("  the estimate is the baseline's; the direct filter supplies the bounds")
            if entry.learned_scores is None and entry.baseline == CIRCUIT:
                continue
            if entry.learned_scores is None:
                lines.append(
                    "  inputs that matter: " + ", ".join(f"{name} {100 * share:.0f} %" for name, share in ranked)
                )
            elif s.rrse <= entry.learned_scores.rrse:
                lines.append("  on these captures, this model is better than the one with no circuit")
            else:
                lines.append("  on these captures the model with no circuit is better, but it knows no other load")
        return "\n".join(map(one_line, [*lines, "", *self._remarks])).rstrip()


def useless_bounds(targets: Sequence[TargetReport]) -> Iterator[str]:
    """Bounds say nothing if they are no numbers, or reach further from the estimate than the target ever got."""
    for entry in targets:
        width, peak = entry.scores.half_width, max(np.abs(entry.truth).max(), np.ptp(entry.truth))
        if not (np.isfinite(entry.held_out).all() and width <= peak):
            name, unit = entry.target.name, f" {entry.target.unit}".rstrip()
            size = f"{width:.3g}{unit} to each side" if np.isfinite(entry.held_out).all() else "not finite"
            yield f"the bounds on {name} are of no use: they are {size}, and {name} reaches {peak:.3g}{unit}."


def importance(data: Dataset, baseline: Baseline, inputs: Sequence[Channel]) -> dict[str, float]:
    """How far the baseline's output moves, rms, when one input is frozen at its mean."""
    sample = data.regressors[:: max(1, len(data.regressors) // 5000)].copy()
    whole, moves = baseline(sample), []
    for c in range(data.inputs):
        frozen = sample.copy()
        frozen[:, data.owners == c] = sample[:, c * data.lags].mean()
        moves.append(float(np.sqrt(np.mean((baseline(frozen) - whole) ** 2))))
    return {channel.name: move / (sum(moves) or 1.0) for channel, move in zip(inputs, moves, strict=True)}


def remarks(
    data: Dataset, inputs: Sequence[Channel], targets: Sequence[TargetReport], watchful: bool
) -> tuple[list[str], list[str]]:
    """Warnings that the data may be too poor to learn from, and notes on how it was used.

    `watchful` says whether the dynamics test has an input that it can check against another.
    """
    warnings, notes = [], []
    rows, dimension = len(data.regressors), data.inputs * data.lags
    if rows < ROWS_A_COEFFICIENT * dimension:
        warnings.append(
            f"the capture is too short: {rows:,} regressors of length {dimension}, where "
            f"{ROWS_A_COEFFICIENT * dimension:,} or more are advisable. Record for longer, or use fewer lags."
        )
    windows = data.windows
    steady = (data.spreads == 0) | (data.persistence < 0.1)
    for channel, level in ((inputs[c], windows[:, c, 0].mean()) for c in np.flatnonzero(steady).tolist()):
        notes.append(f"{channel.name} shows no slow change, so the model knows it only about {level:.4g}.")
    for entry in targets:
        name, energy = entry.target.name, np.sort((entry.truth - np.median(entry.truth)) ** 2)
        if not entry.scores.rrse <= POOR_RRSE:
            warnings.append(
                f"{name} is poorly predicted on held-out data. The capture may be too little excited, the inputs may "
                f"not determine {name}, or the memory may be too short (average and resample a fast capture, or give "
                "more --lags)."
            )
        elif energy[-max(1, rows // 10) :].sum() > 0.95 * energy.sum():
            warnings.append(
                f"the capture is little excited: {name} is nearly steady for nine tenths of it. "
                "Record with the inputs stepping across their whole range."
            )
    if not watchful:
        notes.append(
            "no input can be checked against another, so a change of the plant, such as its load, will not be flagged "
            "while the inputs stay familiar. Add an input that drives the plant, or one that answers."
        )
    if data.available > rows:
        notes.append(f"thinned from {data.available:,} regressors, keeping the stretches that move most.")
    if data.glitches:
        warnings.append(
            f"{data.glitches:,} single samples lay far outside all the others, and were left out as glitches."
        )
    if data.unusable:
        notes.append(
            f"{data.unusable:,} samples with NaN or infinity were left out, with the regressors that hold them."
        )
    return warnings, notes
