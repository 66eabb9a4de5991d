"""A trained estimator: plain arrays, and how its inputs were prepared."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamflow.engine import Block, Channel
from streamflow.engine.block import Array
from streamflow.engine.display import html_table
from streamflow.engine.schema import same_rate
from streamflow.learning.estimators import Estimator, Learned, OnCircuit
from streamflow.learning.head import Head
from streamflow.learning.memory import Memory, span
from streamflow.learning.physics import Physics
from streamflow.learning.support import Support

if TYPE_CHECKING:
    from streamflow.learning.report import TrainingReport


@dataclass(frozen=True, eq=False)
class Model:
    """Made by `streamflow.workflows.train`, and run by `streamflow.operators.DirectFilter`.

    It takes `inputs` at `rate`, after a moving average over `average` seconds if that is set. `resampled` says
    whether training brought the captures to that rate. `capture_rate` is the lowest rate that they had before:
    infinite for uneven stamps, and None where a file does not say. `report` is kept only until the model is saved.
    """

    method: str
    inputs: Sequence[Channel]
    lags: int
    rate: float
    average: float | None
    resampled: bool
    _heads: Sequence[Head] = field(repr=False)
    _basis: Support | Physics = field(repr=False)
    report: TrainingReport | None = field(default=None, repr=False)
    capture_rate: float | None = None
    _memory: Memory | None = field(default=None, repr=False)
    _example: Array | None = field(default=None, repr=False)
    """Consecutive samples of the inputs and the targets, from training. An export is judged and tested on them."""

    @property
    def memory(self) -> int:
        """The samples that an estimate looks back over: its `lags`, and a coarser memory of what came before."""
        return self.lags + (span(self._memory.poles) if self._memory else 0)

    @property
    def targets(self) -> list[Channel]:
        return [head.target for head in self._heads]

    @property
    def tracked(self) -> list[Channel]:
        """The values that a model with a circuit follows, such as the load."""
        return list(self._basis.design.tracked) if isinstance(self._basis, Physics) else []

    def estimator(self, counts: Counter[str], backend: str = "auto", threads: int | None = None) -> Estimator:
        """The model at work on bare arrays, adding its events to `counts`. For `backend` and `threads`, see
        `DirectFilter`, which is the usual way to run a model."""
        if isinstance(self._basis, Physics):
            return OnCircuit(self._heads, self._basis, self.inputs, self.lags, counts, backend, threads)
        return Learned(self._heads, self._basis, self.inputs, self.lags, self._memory, counts, backend, threads)

    def predict(self, data: Any, *, rate: float | None = None, averaged: bool | None = None) -> Block:
        """Estimate over a whole capture, after averaging and resampling it as training did.

        Returns its channels at the model's rate, with `x_est`, `x_lower`, `x_upper` and `x_trusted` for each target.

        Args:
            data: A path, block, frame, table or finite source that holds the inputs.
            rate: Samples a second, for data with no time. Default: from its time.
            averaged: Whether its samples are means already. Default: as `DirectFilter.prepared` decides.
        """
        from streamflow.workflows.predicting import predict

        return predict(self, data, rate, averaged)

    def _repr_html_(self) -> str:
        facts = {
            "inputs": ", ".join(channel.label for channel in self.inputs),
            "targets": ", ".join(channel.label for channel in self.targets),
            "tracks": ", ".join(channel.label for channel in self.tracked),
            "rate": f"{self.rate:g} Sa/s",
            "average": self.average and f"{self.average:g} s",
            "memory": f"{self.memory:,} samples",
        }
        table = html_table(f"Model: {self.method}", (), [fact for fact in facts.items() if fact[1]])
        return table + (self.report._repr_html_() if self.report else "")

    def trained_faster_than(self, rate: float) -> bool:
        """Whether the training captures are known to have been sampled faster than `rate`."""
        return self.capture_rate is not None and self.capture_rate > rate and not same_rate(self.capture_rate, rate)

    def save(self, path: str | Path) -> None:
        """Write one versioned file. An earlier file of that name survives if this fails."""
        from streamflow.learning.model_file import write_model

        write_model(self, Path(path))

    @staticmethod
    def load(path: str | Path) -> Model:
        from streamflow.learning.model_file import read_model

        return read_model(Path(path))
