"""A trained model as an operator."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from streamflow.engine import Channel, Operator, SampleOperator, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.operator import Chain
from streamflow.engine.schema import same_rate
from streamflow.kernels import BoundsIndex
from streamflow.kernels.gpu import BackendError
from streamflow.kernels.regression import affine, lagged
from streamflow.learning import Model
from streamflow.learning.cones import combine
from streamflow.learning.support import Monitor
from streamflow.operators.average import Average
from streamflow.operators.resample import Resample

# Regressors are made this many at a time, so a huge block does not multiply in memory.
PIECE = 8192


class DirectFilter(SampleOperator):
    """For each target `x` of the model, add `x_est`, `x_lower`, `x_upper` and `x_trusted`.

    The first `lags - 1` samples after the start, a gap or a non-finite input have NaN estimates and are not trusted.
    """

    def __init__(self, model: Model, *, backend: str = "auto", threads: int | None = None) -> None:
        if not isinstance(model, Model):
            raise StreamflowError(f"DirectFilter takes a Model; for a file, write DirectFilter.load({model!r})")
        self.model = model
        self._path: Path | None = None
        try:
            self._indexes = [
                BoundsIndex(c.points, c.values, gamma=c.gamma, epsilon=c.epsilon, threads=threads, backend=backend)
                for c in (head.cones for head in model._heads)
            ]
        except (BackendError, ValueError) as error:
            raise StreamflowError(str(error)) from error
        self._monitor = Monitor(model._support, threads)
        self._history = np.empty((len(model.inputs), model.lags))
        self.reads = [channel.name for channel in model.inputs]
        self.writes = [
            Channel(f"{t.name}_{part}", dtype=bool) if part == "trusted" else Channel(f"{t.name}_{part}", t.unit)
            for t in model.targets
            for part in ("est", "lower", "upper", "trusted")
        ]

    @classmethod
    def load(cls, path: str | Path, *, backend: str = "auto", threads: int | None = None) -> DirectFilter:
        loaded = cls(Model.load(path), backend=backend, threads=threads)
        loaded._path = Path(path)
        return loaded

    @property
    def files(self) -> list[Path]:
        return [self._path] if self._path else []

    def prepared(self, schema: Schema, averaged: bool | None = None) -> Operator:
        """This filter, after the averaging and resampling that bring a stream to what the model saw.

        Args:
            schema: The stream's.
            averaged: Whether its samples are means already, as a board sends them. By default they are taken to be
                if they come at the model's rate and the model was trained on faster captures.
        """
        model, rate = self.model, schema.rate
        at_rate = rate is not None and same_rate(rate, model.rate)
        if averaged is None:
            averaged = at_rate and model.trained_faster_than(model.rate)
        window = None if averaged else model.average
        if at_rate:
            return Chain([Average(window), self]) if window else self
        if rate and (rate < model.rate or not model.resampled):
            raise StreamflowError(
                f"the model was trained at a rate of {model.rate:g} Sa/s but the data has {rate:g} Sa/s: "
                f"record at the model's rate, or train with --rate {min(rate, model.rate):g}"
            )
        return Chain([Resample(model.rate, window), self])

    def start(self, schema: Schema) -> Schema:
        for expected in self.model.inputs:
            unit = schema[expected.name].unit
            if unit and expected.unit and unit != expected.unit:
                raise StreamflowError(
                    f"the model was trained on {expected.name} in the unit {expected.unit} but the stream has {unit}: "
                    "convert it with Scale"
                )
        schema.require_rate(self.model.rate)
        self.flush()
        return super().start(schema)

    def warm(self) -> None:
        rows = 4 * self.model.lags + 16
        self.step(np.zeros((rows, len(self.reads))), np.empty((rows, len(self.writes))))

    def step(self, u: Array, y: Array) -> None:
        for start in range(0, len(u), PIECE):
            regressors, out = lagged(self._history, u[start : start + PIECE]), y[start : start + PIECE]
            familiar = self._monitor(regressors)
            for i, (head, index) in enumerate(zip(self.model._heads, self._indexes, strict=True)):
                lower, upper = index.bounds(affine(regressors, head.cones.centre, head.cones.metric))
                result = combine(head.baseline(regressors), lower, upper, head.cones.blend)
                out[:, 4 * i], out[:, 4 * i + 1], out[:, 4 * i + 2] = result.estimate, result.lower, result.upper
                out[:, 4 * i + 3] = familiar & (lower <= upper)
            if doubted := len(out) - int(out[:, 3::4].all(axis=1).sum()):
                missing = int(np.isnan(out[:, 0]).sum())
                self.counts.update({"no estimate": missing, "untrusted": doubted - missing})

    def flush(self) -> None:
        self._history[:] = np.nan
        self._monitor.forget()
