"""A model as C files that fit a budget."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamflow.engine import StreamflowError
from streamflow.engine.block import Array
from streamflow.export.circuit import CircuitExport
from streamflow.export.example import run
from streamflow.export.layout import Layout
from streamflow.export.learned import LearnedExport
from streamflow.export.manifest import MARK, Manifest
from streamflow.export.summary import AGREEING, CLOSE, Summary, TargetSummary
from streamflow.export.text import Writer, terminals
from streamflow.learning import Model, score
from streamflow.learning.physics import Physics

# The self-test goes on for this many rows after the memory is full.
TESTED_ROWS = 400
# In the self-test, a tracked value may be off by this share.
TRACKED_TOLERANCE = 0.05


@dataclass(frozen=True)
class Program:
    """`files` holds the text of each by its name, and `values` what every template may use."""

    files: dict[str, str]
    values: dict[str, Any]
    summary: Summary


def _ranges(model: Model, truth: Array, outputs: Array) -> Array:
    """Of each target, or of its estimate where the truth is unknown."""
    columns = [x if np.isfinite(x).any() else outputs[:, 4 * number] for number, x in enumerate(truth.T)]
    if not all(np.isfinite(x).any() for x in columns):
        raise StreamflowError(f"the capture gives no estimate: it needs {model.lags} samples in a row with no NaN")
    return np.array([np.nanmax(x) - np.nanmin(x) or 1.0 for x in columns])


def _compared(
    model: Model, layout: Layout, truth: Array, outputs: tuple[Array, Array], ranges: Array
) -> list[TargetSummary]:
    found = []
    for number, (head, kept) in enumerate(zip(model._heads, layout.reduced._heads, strict=True)):
        full, exported = (y[:, 4 * number : 4 * number + 4].T for y in outputs)
        found.append(
            TargetSummary(
                head.target,
                score(truth[:, number], *full),
                score(truth[:, number], *exported),
                (float(np.nanmean(full[2] - full[1])) / 2, float(np.nanmean(exported[2] - exported[1])) / 2),
                (len(head.cones.points), len(kept.cones.points)),
                100 * float(np.nanmax(np.abs(exported[0] - full[0])) / ranges[number]),
                100 * float(np.mean(exported[3] == full[3])),
            )
        )
    return found


def _selftest(model: Model, inputs: Array, outputs: Array, ranges: Array) -> dict[str, Any]:
    rows = np.column_stack([np.where(np.isfinite(inputs), inputs, np.nan), outputs])[: model.memory + TESTED_ROWS]
    tracked = TRACKED_TOLERANCE * np.nanmedian(np.abs(outputs[:, 4 * len(ranges) :]), axis=0)
    tolerances = np.append([[CLOSE / 100 * scale] * 3 + [0.0] for scale in ranges], tracked)
    return {"recorded": rows, "tolerances": tolerances, "allowed": int(len(rows) * (1 - AGREEING / 100))}


def make_program(model: Model, name: str, max_flash: int, example: Array, judged_on: str) -> Program:
    """`example` has a row of the inputs and the targets for each sample."""
    inputs, truth = np.ascontiguousarray(example[:, : len(model.inputs)]), example[:, len(model.inputs) :]
    full, basis = run(model, inputs), model._basis
    ranges, writes = _ranges(model, truth, full), model.estimator(Counter(), "cpu").writes
    ports = {
        "inputs": terminals(f"{name.upper()}_IN", model.inputs),
        "outputs": terminals(f"{name.upper()}_OUT", writes),
    }
    values: dict[str, Any] = {
        "name": name,
        "NAME": name.upper(),
        "ports": ports,
        "rate": model.rate,
        "average": model.average,
    }
    values |= {"mark": MARK, "inputs": model.inputs, "targets": model.targets}
    source = (
        CircuitExport(model, basis, inputs, ranges)
        if isinstance(basis, Physics)
        else LearnedExport(model, basis, inputs, ranges)
    )

    def written(spare: int) -> tuple[Layout, str, int]:
        layout, write = source.layout(spare, ports["inputs"]), Writer()
        return layout, write(layout.template, **values, **layout.values), write.table_bytes

    smallest, _, tables = written(spare=0)
    if (least := tables + smallest.code_bytes) > max_flash:
        raise StreamflowError(
            f"this model does not fit in {max_flash:,} bytes of flash: the least is {least:,}, with a single stored "
            f"point. Give --max-flash {least} or more, or train with fewer inputs, lags or tracked values"
        )
    layout, text, tables = written(spare=max_flash - least)
    reduced, write = run(layout.reduced, inputs), Writer()
    files = {
        f"{name}.h": write("model.h", **values, state=layout.state),
        f"{name}.c": text,
        f"{name}_selftest.c": write("selftest.c", **values, **_selftest(model, inputs, reduced, ranges)),
        f"{name}.json": Manifest(name, model.rate, isinstance(basis, Physics), model.inputs, writes).text(),
    }
    sizes = tables, layout.code_bytes, 4 * sum(math.prod(field.shape) for field in layout.state), layout.stack_bytes
    targets = _compared(model, layout, truth, (full, reduced), ranges)
    return Program(files, values, Summary(name, *sizes, layout.operations, judged_on, targets))
