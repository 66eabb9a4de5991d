"""A trained model as an operator."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import numpy as np

from streamflow.choices import Backend
from streamflow.engine import Channel, CompiledOperator, Operator, Schema, StreamflowError
from streamflow.engine.lost_rows import USUAL_GAP, Bridging
from streamflow.engine.operator import Chain
from streamflow.engine.schema import same_rate
from streamflow.kernels.direct.gpu import BackendError
from streamflow.learning import Model
from streamflow.learning.machines import ModelMachine
from streamflow.learning.model import parts_of
from streamflow.observer.bounds import Physics
from streamflow.signals.average import Average
from streamflow.signals.resample import Resample


def check_units(inputs: Sequence[Channel], schema: Schema) -> None:
    for expected in inputs:
        unit = schema[expected.name].unit
        if unit and expected.unit and unit != expected.unit:
            raise StreamflowError(
                f"the model was trained on {expected.name} in the unit {expected.unit} but the stream has {unit}: "
                "convert it with Scale"
            )


class Estimator(CompiledOperator):
    """Run any model. For each target `x`, add `x_est`, `x_lower`, `x_upper` and `x_trusted`; and for each value that
    it tracks, such as the load, `load_est`; with the load comes its current, `i_out_est`.

    While the model's window fills, after the start, a gap or a non-finite input, estimates are NaN and not trusted.
    A model with a circuit predicts across a gap of up to 1,000 rows, as it does across rows of NaN.

    Args:
        model: A trained `Model`.
        backend: Where the bounds are searched: "cpu", "gpu" or "auto" (the default).
        threads: For that search on the CPU. Default: every core.
    """

    def __init__(self, model: Model, *, backend: Backend = "auto", threads: int | None = None) -> None:
        if not isinstance(model, Model):
            raise StreamflowError(f"{self.name} takes a Model; for a file, write {self.name}.load({model!r})")
        self.model = model
        self._path: Path | None = None
        if isinstance(parts_of(model).basis, Physics):  # its filter predicts across lost rows
            self.lost_rows, self._bridging = "nan", Bridging(needs_length=True)
        try:
            self._estimator = model.estimator(self.counts, backend, threads)
        except (BackendError, ValueError) as error:
            raise StreamflowError(str(error)) from error
        self.reads, self.writes = [channel.name for channel in model.inputs], self._estimator.writes

    @classmethod
    def load(cls, path: str | Path, *, backend: Backend = "auto", threads: int | None = None) -> Self:
        """The estimator for a model file.

        Args:
            path: As `streamflow train` or `Model.save` wrote it.
            backend: Where the bounds are searched: "cpu", "gpu" or "auto" (the default).
            threads: For that search on the CPU. Default: every core.
        """
        loaded = cls(Model.load(path), backend=backend, threads=threads)
        loaded._path = Path(path)
        return loaded

    @property
    def files(self) -> list[Path]:
        return [self._path] if self._path else []

    def prepared(self, schema: Schema, averaged: bool | None = None) -> Operator:
        """This estimator, after the averaging and resampling that bring a stream to what the model saw.

        Args:
            schema: The stream's.
            averaged: Whether its samples are means already, as a board sends them. By default they are taken to be
                if they come at the model's rate and the model was trained on faster captures.
        """
        steps = self.preparation(schema, averaged)
        return Chain([*steps.operators, self]) if steps.operators else self

    def preparation(self, schema: Schema, averaged: bool | None = None) -> Chain:
        """What `prepared` puts before this estimator.

        Args:
            schema: The stream's.
            averaged: Whether its samples are means already. Default: as `prepared` decides.
        """
        model, rate = self.model, schema.rate
        at_rate = rate is not None and same_rate(rate, model.rate)
        if averaged is None:
            averaged = at_rate and model.trained_faster_than(model.rate)
        window = None if averaged else model.average
        if at_rate:
            return Chain([self._across_gaps(Average(window), rate)] if window else [])
        if rate and (rate < model.rate or not model.resampled):
            raise StreamflowError(
                f"the model was trained at a rate of {model.rate:g} Sa/s but the data has {rate:g} Sa/s: "
                f"record at the model's rate, or train with --rate {min(rate, model.rate):g}"
                + ". If each row is a steady operating point, give --steady"
                * (model.envelope is not None)
            )
        return Chain([self._across_gaps(Resample(model.rate, window), rate)])

    def _across_gaps(self, step: Operator, rate: float | None) -> Operator:
        """A mean over the part of a period that a gap leaves would mislead a circuit's filter: let it be NaN."""
        if self._bridging and rate:
            step._bridging = Bridging(USUAL_GAP / self.model.rate, needs_length=True)
        return step

    def start(self, schema: Schema) -> Schema:
        check_units(self.model.inputs, schema)
        schema.require_rate(self.model.rate)
        self._estimator.reset()
        return super().start(schema)

    def _build(self) -> ModelMachine:
        return self._estimator

    def warm(self) -> None:
        for rows in (1, 256):  # a long block takes another way
            self.step(np.zeros((rows, len(self.reads))), np.empty((rows, len(self.writes))))


class DirectFilter(Estimator):
    """`Estimator` under its earlier name.

    Args:
        model: A trained `Model`.
        backend: Where the bounds are searched: "cpu", "gpu" or "auto" (the default).
        threads: For that search on the CPU. Default: every core.
    """
