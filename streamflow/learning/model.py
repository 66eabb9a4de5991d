"""A trained estimator: plain arrays, and how its inputs were prepared."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from streamflow.arrays import Array
from streamflow.choices import Backend
from streamflow.engine import Block, Channel
from streamflow.engine.display import html_table
from streamflow.engine.schema import same_rate
from streamflow.learning.machines import Learned, ModelMachine, OnCircuit
from streamflow.learning.memory import Memory, span
from streamflow.learning.model_file import read_model, write_model
from streamflow.learning.parts import Head, Parts
from streamflow.learning.support import Support
from streamflow.observer.bounds import Physics

if TYPE_CHECKING:
    from streamflow.learning.report import TrainingReport


@dataclass(frozen=True, eq=False)
class Model:
    """A trained estimator. `streamflow.workflows.train` makes one, and `predict` or `Estimator` runs it.

    Attributes:
        method: How it was trained.
        inputs: The channels that it reads.
        lags: How many of each input's last samples it sees one by one.
        rate: The samples a second that it takes.
        average: The window over which its inputs were averaged first, in seconds, or None.
        resampled: Whether training brought the captures to that rate.
        report: What training found. Default: none, as after loading.
        capture_rate: The lowest samples a second among the training captures, or infinity for uneven ones. Default: not
            known.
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

    @property
    def memory(self) -> int:
        """The samples that an estimate looks back over: its `lags`, and a coarser memory of what came before."""
        return self.lags + (span(self._memory.poles) if self._memory else 0)

    @property
    def targets(self) -> list[Channel]:
        """The channels that it estimates."""
        return [head.target for head in self._heads]

    @property
    def tracked(self) -> list[Channel]:
        """The values that a model with a circuit follows, such as the load."""
        return list(self._basis.design.tracked) if isinstance(self._basis, Physics) else []

    @property
    def envelope(self) -> str | None:
        """In words: the duties, supplies, loads and modes for which a circuit's bounds were worked out, or None."""
        return self._basis.envelope.words(self._basis.design) if isinstance(self._basis, Physics) else None

    def estimator(self, counts: Counter[str], backend: Backend = "auto", threads: int | None = None) -> ModelMachine:
        """The model at work on bare arrays. `Estimator` is the usual way to run one.

        Args:
            counts: Its events are added to these.
            backend: Where the bounds are searched: "cpu", "gpu" or "auto" (the default).
            threads: For that search on the CPU. Default: every core.
        """
        if isinstance(self._basis, Physics):
            return OnCircuit(self._heads, self._basis, self.inputs, self.lags, counts, backend, threads)
        return Learned(self._heads, self._basis, self.inputs, self.lags, self._memory, counts, backend, threads)

    def predict(
        self, data: Any, *, rate: float | None = None, averaged: bool | None = None, steady: bool = False
    ) -> Block:
        """Estimate over a whole capture, after averaging and resampling it as training did.

        Returns its channels at the model's rate, with `x_est`, `x_lower`, `x_upper` and `x_trusted` for each target.

        Args:
            data: A path, block, frame, table or finite source that holds the inputs.
            rate: Samples a second, for data with no time. Default: from its time.
            averaged: Whether its samples are means already. Default: as `Estimator.prepared` decides.
            steady: Whether each row is a steady operating point of its own, which needs no time, and gets one row of
                estimates. Only for a model with a circuit. Default: False.
        """
        from streamflow.workflows.predicting import predict

        return predict(self, data, rate, averaged, steady)

    def _repr_html_(self) -> str:
        facts = {
            "inputs": ", ".join(channel.label for channel in self.inputs),
            "targets": ", ".join(channel.label for channel in self.targets),
            "tracks": ", ".join(channel.label for channel in self.tracked),
            "envelope": self.envelope,
            "rate": f"{self.rate:g} Sa/s",
            "average": self.average and f"{self.average:g} s",
            "memory": f"{self.memory:,} samples",
        }
        table = html_table(f"Model: {self.method}", (), [fact for fact in facts.items() if fact[1]])
        return table + (self.report._repr_html_() if self.report else "")

    def trained_faster_than(self, rate: float) -> bool:
        """Whether the training captures are known to have been sampled faster than a rate.

        Args:
            rate: Samples a second.
        """
        return self.capture_rate is not None and self.capture_rate > rate and not same_rate(self.capture_rate, rate)

    def save(self, path: str | Path) -> None:
        """Write the model as one versioned file.

        Args:
            path: An earlier file of this name survives if the writing fails.
        """
        write_model(vars(self), parts_of(self), Path(path))

    @staticmethod
    def load(path: str | Path) -> Model:
        """Read a model of this or any earlier release.

        Args:
            path: As `streamflow train` or `save` wrote it.
        """
        facts, parts = read_model(Path(path))
        return Model(**facts, _heads=parts.heads, _basis=parts.basis, _memory=parts.memory, _example=parts.example)


def parts_of(model: Model) -> Parts:
    return Parts(model._heads, model._basis, model._memory, model._example)


def with_parts(model: Model, **parts: Any) -> Model:
    """A copy with these of its `Parts` changed."""
    return replace(model, **{f"_{name}": part for name, part in parts.items()})
