"""From a model to firmware."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.captures import as_sources, blocks_of, example_of, label
from streamflow.engine import StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.checks import integer
from streamflow.engine.errors import blaming
from streamflow.engine.operator import run_whole
from streamflow.engine.output import check_writable, file_keys, replacing
from streamflow.export.example import synthetic_example
from streamflow.export.fmu import write_fmu
from streamflow.export.manifest import MARK
from streamflow.export.program import FAULTY_ROWS, make_program
from streamflow.export.summary import Summary
from streamflow.export.text import check_name, default_name
from streamflow.learning import Model
from streamflow.learning.model import parts_of
from streamflow.operators import Estimator, Select
from streamflow.workflows.defaults import MAX_FLASH

MOST_ROWS = 20_000


def _example(model: Model, capture: Any) -> tuple[Array, str]:
    """Rows of the inputs and targets, and in words what they are."""
    example = parts_of(model).example
    if capture is None and example is not None and len(example) > model.lags + 2 * FAULTY_ROWS:
        return example, f"{len(example):,} samples of the training data"
    if capture is None:
        return synthetic_example(model), "synthetic inputs (give --capture to judge it on real ones)"
    source = as_sources(capture)[0]
    with blaming(label(source)):
        names = [c.name for c in model.inputs] + [c.name for c in model.targets if c.name in source.schema]
        steps = Select(*names) | Estimator(model, backend="cpu").prepared(source.schema)
        rows = run_whole(steps, source.schema, blocks_of(source))
    rows = rows.add({c.name: np.full(len(rows), np.nan) for c in model.targets if c.name not in names})
    run = example_of([rows], [c.name for c in model.inputs], MOST_ROWS)
    return stack(run, [c.name for c in (*model.inputs, *model.targets)]), f"{len(run):,} samples of {label(source)}"


def export(
    model: Model | str | Path,
    out: str | Path,
    *,
    name: str | None = None,
    max_flash: int = MAX_FLASH,
    capture: Any = None,
) -> Summary:
    """Write a model as C99 for a microcontroller, or as an FMU, and say what that costs.

    Args:
        model: A trained `Model`, or its file.
        out: The folder for NAME.h, NAME.c, NAME_selftest.c and NAME.json; or a file that ends in .fmu.
        name: What the files and the C functions begin with. Default: the stem of the FMU's or the model's file, or
            "estimator".
        max_flash: The most bytes of code and tables. Default: 64,000.
        capture: A path, table, block or source, on which the export is compared with the full model and
            given its self-test. Default: the stretch of training data that the model holds.
    """
    out, inputs = Path(out), [] if isinstance(model, Model) else [Path(model)]
    as_fmu = out.suffix.lower() == ".fmu"
    stem = out.stem if as_fmu else next((path.stem for path in inputs), "estimator")
    name, budget = default_name(stem) if name is None else check_name(name), integer("max_flash", max_flash)
    if not as_fmu and (out.is_file() or (not out.is_dir() and out.suffix.lower() in (".c", ".h", ".zip"))):
        raise StreamflowError(f"{out} must be a folder, which will hold {name}.c and {name}.h, or end in .fmu")
    loaded = model if isinstance(model, Model) else Model.load(model)
    program = make_program(loaded, name, budget, *_example(loaded, capture))

    paths = [out] if as_fmu else [out / file for file in program.files]
    for path in paths:
        if any(set(file_keys(path)) & set(file_keys(read)) for read in inputs):
            raise StreamflowError(f"{path} is the model itself: give another --out")
        if not as_fmu and path.is_file() and MARK not in path.read_text("ascii", "replace")[:2000]:
            raise StreamflowError(
                f"{path} was not written by an export, and is left alone: give another --name or --out"
            )
        check_writable(path)
    if as_fmu:
        return replace(program.summary, files=paths, notes=[*program.summary.notes, *write_fmu(program, out)])
    for path in paths:
        with replacing(path) as scratch:
            scratch.write_text(program.files[path.name], "ascii", newline="\n")
    return replace(program.summary, files=paths)
