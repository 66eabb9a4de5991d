"""Scoring a run of any length."""

import tempfile

import numpy as np

from streamflow.engine import Block, RunContext, Sink
from streamflow.engine.block import stack
from streamflow.learning.scores import Scores, Tally


class Score(Sink):
    """After the run, `scores` compares `target` with its estimate, and `untrusted` is the percentage flagged.

    The scores need the truth's mean first, so the rows wait in a temporary file.
    """

    linger = 0.2

    def __init__(self, target: str) -> None:
        self.name, self.target = f"Score({target})", target
        self._names = [target + end for end in ("", "_est", "_lower", "_upper", "_trusted")]

    def open(self, context: RunContext) -> None:
        self._file, self._sum, self._rows, self._trusted = tempfile.TemporaryFile(), 0.0, 0, 0.0  # noqa: SIM115

    def write(self, block: Block) -> None:
        rows = stack(block, self._names)
        rows = rows[np.isfinite(rows[:, :2]).all(axis=1)]
        self._file.write(rows[:, :4].tobytes())
        self._sum, self._trusted = self._sum + rows[:, 0].sum(), self._trusted + rows[:, 4].sum()
        self._rows += len(rows)

    def close(self) -> None:
        tally = Tally(self._sum / max(self._rows, 1))
        with self._file as file:
            file.seek(0)
            while data := file.read(1 << 22):
                tally.add(*np.frombuffer(data).reshape(-1, 4).T)
        self.scores: Scores = tally.scores()
        self.untrusted = float(100 * (1 - self._trusted / max(self._rows, 1)))

    def summary(self) -> str:
        s, unit = self.scores, f" {self.schema[self.target].unit}".rstrip()
        if not s.samples:
            return f"{self.target}: no sample has both a true value and an estimate"
        return (
            f"{self.target}: RAE {s.rae:.1f} %, RRSE {s.rrse:.1f} %, RWCE {s.rwce:.1f} %; coverage {s.coverage:.1f} %, "
            f"mean half-width {s.half_width:.3g}{unit}; {self.untrusted:.1f} % untrusted"
        )
