"""A circuit's filter on tables of steady points alone: the bounds on the errors that it makes there."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import stdtrit

from streamflow.arrays import HeldOut, Mapper
from streamflow.circuits.tables import output_numbers
from streamflow.engine import Block, Channel, StreamflowError
from streamflow.engine.block import stack
from streamflow.fitting.fit import Posterior
from streamflow.fitting.result import Fit
from streamflow.learning.baseline import Baseline
from streamflow.learning.calibration import LAGS, Designer, bounded, refitted, report_of
from streamflow.learning.machines import OnCircuit
from streamflow.learning.parts import Head
from streamflow.learning.report import TargetReport
from streamflow.observer.bounds import Physics
from streamflow.observer.steady import check_settles, settled
from streamflow.observer.uncertainty import sweep

FOLDS = 4


class TableCalibration:
    """As `Calibration`. A table's rows are too few for a quantile, so its errors are taken to be normal."""

    def __init__(
        self,
        fit: Fit,
        posterior: Posterior,
        designer: Designer,
        tables: Mapping[int, Block],
        reads: Sequence[Channel],
        targets: Sequence[Channel],
    ) -> None:
        self._fit, self._posterior, self._reads, self._targets = fit, posterior, reads, targets
        self.design, records = designer(fit.circuit, fit.sensing), posterior.problem.records
        check_settles(self.design)
        self.outputs = output_numbers(fit.circuit, [target.name for target in targets])
        fitted = [tables[r.capture][np.isin(tables[r.capture].time, r.time)] for r in records]
        self.u, self._truth = (np.vstack([stack(t, [c.name for c in cs]) for t in fitted]) for cs in (reads, targets))
        self._time = np.concatenate([record.time for record in records])
        self._table = np.concatenate([np.full(len(record.time), record.capture) for record in records])
        self._held_out = np.empty(self._truth.shape)
        for held in (np.arange(len(self.u)) % FOLDS == fold for fold in range(FOLDS)):
            self._held_out[held] = settled(designer(*refitted(fit, posterior, held)), self.u[held])[:, self.outputs]
        if not np.isfinite(self._held_out).all():
            raise StreamflowError("the circuit has no steady state at some of the table's points")

    def parts(
        self, coverage: float, duty_resolution: float, mapper: Mapper
    ) -> tuple[list[Head], Physics, list[TargetReport], str]:
        envelope, swept = sweep(self._fit, self._posterior, self.design, self.u, self.outputs, duty_resolution, mapper)
        self.unsettled = [each.unsettled for each in swept]
        widths = stdtrit(len(self.u) - 1, (1 + coverage) / 2) * np.sqrt(((self._held_out - self._truth) ** 2).mean(0))
        heads, readings, nothing = [], [], np.zeros(2 * LAGS)
        for target, output, each, width in zip(self._targets, self.outputs, swept, widths, strict=True):
            usual = float(np.nanmedian(each.filtered.std))
            cones, reading = bounded(target, output, self._fit.sensing, each, usual, width, coverage)
            heads.append(Head(target, Baseline.linear(nothing, nothing, 0.0), cones))
            readings.append(reading)
        physics = Physics(self.design, np.arange(len(self._reads)), readings, envelope)
        y = OnCircuit(heads, physics, self._reads, LAGS, Counter(), "cpu", 1).steady(self.u)
        reports = []
        for number, head in enumerate(heads):
            own = y[:, 4 * number : 4 * number + 3]
            held = HeldOut(*(own + (self._held_out[:, number] - own[:, 0])[:, None]).T)
            reports.append(report_of(head, self._truth[:, number], held, self._time, self._table))
        return heads, physics, reports, f"every {FOLDS}th point in turn"
