"""A model as C files that fit a budget."""

import math
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.export.circuit import CircuitExport
from streamflow.export.compiler import Loaded, own_compiler
from streamflow.export.example import run, synthetic_example
from streamflow.export.layout import Layout
from streamflow.export.learned import LearnedExport
from streamflow.export.manifest import MARK, Manifest
from streamflow.export.summary import AGREEING, CLOSE, Summary, TargetSummary
from streamflow.export.text import CWriter, terminals
from streamflow.learning import Model, score
from streamflow.learning.model import parts_of
from streamflow.observer.bounds import Physics

# The self-test goes on for this many rows after the memory is full, the last so many of them with faults.
TESTED_ROWS, FAULTY_ROWS = 400, 50
# In the self-test, a tracked value may be off by this share.
TRACKED_TOLERANCE = 0.05


@dataclass(frozen=True)
class CProgram:
    """`files` holds the text of each by its name, and `values` what every template may use."""

    files: dict[str, str]
    values: dict[str, Any]
    summary: Summary


def _ranges(model: Model, truth: Array, outputs: Array) -> Array:
    """Of each target, or of its estimate where the truth is unknown."""
    if np.isfinite(outputs[:, 0]).sum() < 2 * FAULTY_ROWS:
        raise StreamflowError(
            f"the capture gives no estimate, or too few: it needs {2 * FAULTY_ROWS + model.lags} samples with no NaN"
        )
    columns = [x if np.isfinite(x).any() else outputs[:, 4 * number] for number, x in enumerate(truth.T)]
    return np.array([np.nanmax(x) - np.nanmin(x) or 1.0 for x in columns])


def _compared(
    model: Model, layout: Layout, truth: Array, outputs: tuple[Array, Array], ranges: Array
) -> list[TargetSummary]:
    found = []
    for number, (head, kept) in enumerate(zip(parts_of(model).heads, parts_of(layout.reduced).heads, strict=True)):
        full, exported = (y[:, 4 * number : 4 * number + 4].T for y in outputs)
        # A circuit's filter that is lost may be so in another way after any rounding.
        compared = (full[3] > 0) | (model.envelope is None) | (not full[3].any())
        found.append(
            TargetSummary(
                head.target,
                score(truth[:, number], *full),
                score(truth[:, number], *exported),
                (float(np.nanmean(full[2] - full[1])) / 2, float(np.nanmean(exported[2] - exported[1])) / 2),
                (len(head.cones.points), len(kept.cones.points)),
                100 * float(np.nanmax(np.abs(exported[0] - full[0])[compared]) / ranges[number]),
                100 * float(np.mean(exported[3] == full[3])),
            )
        )
    return found


def _selftest(model: Model, inputs: Array, execute: Callable[[Array], Array], ranges: Array) -> dict[str, Any]:
    """The rows end in a missing sample, and with no circuit in an input out of range, so that the flag must fall."""
    inputs = inputs[: model.memory + TESTED_ROWS].copy()
    inputs[-FAULTY_ROWS, 0] = np.nan
    if not isinstance(basis := parts_of(model).basis, Physics):
        inputs[-FAULTY_ROWS // 2 :, 0] += 1.01 * (basis.high[0] - basis.low[0])
    outputs = execute(inputs)
    tracked = TRACKED_TOLERANCE * np.nanmedian(np.abs(outputs[:, 4 * len(ranges) :]), axis=0)
    tolerances = np.append([[CLOSE / 100 * scale] * 3 + [0.0] for scale in ranges], tracked)
    allowed = int(min(len(inputs), TESTED_ROWS) * (1 - AGREEING / 100))
    return {"recorded": np.column_stack([inputs, outputs]), "tolerances": tolerances, "allowed": allowed}


def _executor(
    layout: Layout, name: str, files: dict[str, str], outputs: int
) -> tuple[Callable[[Array], Array], list[str]]:
    """What gives the export's outputs from a reset: the C itself where it can be compiled. And notes on that."""
    if (compiler := own_compiler()) is None:
        note = "there is no C compiler here, so these figures and the self-test's come from Python's reduced model"
        return partial(run, layout.reduced), [note]
    with tempfile.TemporaryDirectory() as folder:
        for file, text in files.items():
            Path(folder, file).write_text(text, "ascii")
        loaded = Loaded(compiler, Path(folder), name, len(layout.reduced.inputs), outputs)

    def execute(inputs: Array) -> Array:
        loaded.reset()
        return loaded(inputs).astype(float)

    return execute, []


def _gate_scale(model: Model) -> tuple[float, float] | None:
    if not isinstance(basis := parts_of(model).basis, Physics) or all(
        channel.name != "gate" for channel in model.inputs
    ):
        return None
    settings = basis.design.settings[0]
    return -settings["duty_offset"] / settings["duty_gain"] + 0.0, (1 - settings["duty_offset"]) / settings["duty_gain"]


def make_program(model: Model, name: str, max_flash: int, example: Array, judged_on: str) -> CProgram:
    """`example` has a row of the inputs and the targets for each sample."""
    own = synthetic_example(model) if (kept := parts_of(model).example) is None else kept
    is_own, example = example is own, np.where(np.isfinite(example), example, np.nan)
    inputs, truth = np.ascontiguousarray(example[:, : len(model.inputs)]), example[:, len(model.inputs) :]
    full, basis = run(model, inputs), parts_of(model).basis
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
    # The reduction must hold wherever the model does, however quiet the example is.
    wide = np.vstack([own] if is_own else [own, np.full(own.shape[1], np.nan), example])[:, : len(model.inputs)]
    wide = np.where(np.isfinite(wide), wide, np.nan)
    source = (
        CircuitExport(model, basis, wide, ranges)
        if isinstance(basis, Physics)
        else LearnedExport(model, basis, wide, ranges)
    )

    def written(spare: int) -> tuple[Layout, str, int]:
        layout, write = source.layout(spare, ports["inputs"]), CWriter()
        return layout, write(layout.template, **values, **layout.values), write.table_bytes

    smallest, _, tables = written(spare=0)
    if (least := tables + smallest.code_bytes) > max_flash:
        raise StreamflowError(
            f"this model does not fit in {max_flash:,} bytes of flash: the least is {least:,}, with a single stored "
            f"point. Give --max-flash {least} or more, or train with fewer inputs, lags or tracked values"
        )
    layout, text, tables = written(spare=max_flash - least)
    files = {
        f"{name}.h": CWriter()(
            "model.h", **values, state=layout.state, gate=_gate_scale(model), envelope=model.envelope
        ),
        f"{name}.c": text,
    }
    execute, notes = _executor(layout, name, files, len(writes))
    files[f"{name}_selftest.c"] = CWriter()("selftest.c", **values, **_selftest(model, inputs, execute, ranges))
    files[f"{name}.json"] = Manifest(name, model.rate, isinstance(basis, Physics), model.inputs, writes).text()
    sizes = tables, layout.code_bytes, 4 * sum(math.prod(field.shape) for field in layout.state), layout.stack_bytes
    targets = _compared(model, layout, truth, (full, execute(inputs)), ranges)
    return CProgram(files, values, Summary(name, *sizes, layout.operations, judged_on, targets, notes=notes))
