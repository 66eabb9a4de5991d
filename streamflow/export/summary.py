"""What an export costs, and how it does beside the full model."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from streamflow.engine import Channel
from streamflow.engine.text import one_line
from streamflow.learning import Scores

# The estimate should stay within this percentage of the target's range, and the flag agree on this percentage.
CLOSE, AGREEING = 1.0, 98.0


@dataclass(frozen=True)
class TargetSummary:
    """`moved` is the largest difference between the estimates, in % of the range; `agreement` is the flags', in %."""

    target: Channel
    full: Scores
    exported: Scores
    half_widths: tuple[float, float]
    points: tuple[int, int]
    """Stored in the full model, and kept."""
    moved: float
    agreement: float


@dataclass(frozen=True)
class Summary:
    """Sizes are in bytes. Those of the code and the stack are upper estimates for a Cortex-M4 at -O2."""

    name: str
    tables: int
    code: int
    state: int
    stack: int
    operations: int
    """The most multiplications, divisions and square roots in a step, roughly."""
    judged_on: str
    targets: Sequence[TargetSummary]
    files: Sequence[Path] = ()
    notes: Sequence[str] = field(default_factory=list)

    @property
    def flash(self) -> int:
        return self.tables + self.code

    @property
    def warnings(self) -> list[str]:
        return [
            f"{t.target.name} differs from the full model's by up to {t.moved:.1f} % of its range, and its flag agrees "
            f"on {t.agreement:.1f} % of samples: give a larger --max-flash, track fewer values, or change --method"
            for t in self.targets
            if t.moved > CLOSE or t.agreement < AGREEING
        ]

    def __str__(self) -> str:
        lines = [
            f"flash       {self.flash:,} bytes: {self.tables:,} of tables, and at most about {self.code:,} of code",
            f"RAM         {self.state:,} bytes of state, and at most about {self.stack:,} of stack",
            f"operations  at most about {self.operations:,} multiplications, divisions and roots a step",
        ]
        for t in self.targets:
            rows = {
                "RRSE %": [f"{s.rrse:.2f}" for s in (t.full, t.exported)],
                "inside the bounds %": [f"{s.coverage:.1f}" for s in (t.full, t.exported)],
                "mean half-width": [f"{width:.3g}" for width in t.half_widths],
                "stored points": [f"{count:,}" for count in t.points],
            }
            lines += ["", f"{t.target.label}, on {self.judged_on}", f"{'':<24}{'full model':>12}{'exported':>12}"]
            lines += [
                f"  {name:<22}{full:>12}{exported:>12}" for name, (full, exported) in rows.items() if full != "nan"
            ]
            lines.append(
                f"  the estimate moves by at most {t.moved:.2f} % of its range; the flag agrees on {t.agreement:.1f} %"
            )
        remarks = [*(f"note: {note}" for note in self.notes), *(f"warning: {warning}" for warning in self.warnings)]
        return "\n".join(map(one_line, [*lines, "", *remarks])).rstrip()
