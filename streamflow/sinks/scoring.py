"""Scoring a run of any length."""

import numpy as np

from streamflow.engine import Block, RunContext, Sink
from streamflow.engine.block import stack
from streamflow.learning.scores import Scores, Tally


class Score(Sink):
    """After the run, `scores` compares `target` with its estimate, and `untrusted` is the percentage flagged."""

    linger = 0.2

    def __init__(self, target: str) -> None:
        self.name, self.target = f"Score({target})", target
        self._names = [target + end for end in ("", "_est", "_lower", "_upper", "_trusted")]

    def open(self, context: RunContext) -> None:
        self._tally, self._trusted = Tally(most=1 << 20), 0.0

    def write(self, block: Block) -> None:
        rows = stack(block, self._names)
        self._tally.add(*rows.T[:4])
        self._trusted += rows[np.isfinite(rows[:, :2]).all(axis=1), 4].sum()

    def close(self) -> None:
        self.scores: Scores = self._tally.scores()
        self.untrusted = float(100 * (1 - self._trusted / max(self.scores.samples, 1)))

    def summary(self) -> str:
        s, unit = self.scores, f" {self.schema[self.target].unit}".rstrip()
        if not s.samples:
            return f"{self.target}: no sample has both a true value and an estimate"
        return (
            f"{self.target}: RAE {s.rae:.1f} %, RRSE {s.rrse:.1f} %, RWCE {s.rwce:.1f} %; coverage {s.coverage:.1f} %, "
            f"mean half-width {s.half_width:.3g}{unit}; {self.untrusted:.1f} % untrusted"
        )
