"""Scoring a run of any length."""

import numpy as np

from streamflow.engine import Block, RunContext, Sink
from streamflow.engine.block import stack
from streamflow.learning.scores import Scores, ScoreTally


class Scorer(Sink):
    """Has a line to say after the run."""

    linger = 0.2

    def summary(self) -> str:
        raise NotImplementedError


class Score(Scorer):
    """After the run, `scores` compares `target` with its estimate."""

    def __init__(self, target: str) -> None:
        self.name, self.target = f"Score({target})", target
        self._names = [target + end for end in ("", "_est", "_lower", "_upper", "_trusted")]

    def open(self, context: RunContext) -> None:
        self._tally = ScoreTally(most=1 << 20)

    def write(self, block: Block) -> None:
        self._tally.add(*stack(block, self._names).T)

    def close(self) -> None:
        self.scores: Scores = self._tally.scores()

    def summary(self) -> str:
        s, unit = self.scores, f" {self.schema[self.target].unit}".rstrip()
        if not s.samples:
            return f"{self.target}: no sample has both a true value and an estimate"
        inside = f", and {s.trusted_coverage:.1f} % of those inside their bounds" if s.trusted else ""
        return (
            f"{self.target}: RAE {s.rae:.1f} %, RRSE {s.rrse:.1f} %, RWCE {s.rwce:.1f} %; coverage {s.coverage:.1f} %, "
            f"mean half-width {s.half_width:.3g}{unit}; {100 - s.trusted:.1f} % untrusted; "
            f"{s.trusted:.1f} % trusted{inside}; rms error {self._tally.rms:.3g}{unit}"
        )


class TrackingScore(Scorer):
    """The median relative error of a tracked value, from a histogram, since a step costs a few large errors."""

    EDGES = np.geomspace(1e-5, 1e3, 2001)

    def __init__(self, value: str) -> None:
        self.name, self._value = f"Score({value})", value

    def open(self, context: RunContext) -> None:
        self._counts = np.zeros(len(self.EDGES), int)

    def write(self, block: Block) -> None:
        with np.errstate(all="ignore"):
            errors = np.abs(block[f"{self._value}_est"] / block[self._value] - 1)
        places = np.searchsorted(self.EDGES[:-1], errors[np.isfinite(errors)])
        self._counts += np.bincount(places, minlength=len(self.EDGES))

    def summary(self) -> str:
        if not self._counts.any():
            return f"{self._value}: no sample has both a true value and an estimate"
        median = self.EDGES[np.searchsorted(np.cumsum(self._counts), self._counts.sum() / 2)]
        return f"{self._value}: median error {100 * median:.2f} %"
