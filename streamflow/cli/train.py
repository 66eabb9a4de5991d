"""streamflow train"""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.circuits import CIRCUIT, Changes, Fixed, Steady, chosen_circuit
from streamflow.cli.console import progress_bar, say, tell
from streamflow.cli.options import (
    Backend,
    Choice,
    Lags,
    PlotFile,
    Seed,
    check_outputs,
    flag,
    items,
    number_option,
    text_option,
)
from streamflow.cli.reading import Captures, Preparing
from streamflow.engine import StreamflowError


def train(
    files: Captures,
    *,
    inputs: Annotated[str, text_option("The channels to estimate from.", "A,B,...")],
    target: Annotated[list[str], text_option("The channel or channels to estimate.", "X,...")],
    out: Annotated[Path, text_option("The model file to write.", "FILE")],
    circuit: Annotated[
        str | None, text_option(f"Fit this circuit, to estimate at any load: {CIRCUIT}", "CIRCUIT")
    ] = None,
    changes: Changes = None,
    track: Annotated[str, text_option("With a circuit: the values to follow, or none.", "load,C,RC")] = "load",
    fix: Fixed = None,
    steady: Steady = False,
    lags: Lags = None,
    method: Annotated[Choice, text_option("auto, paper, network or linear.", "NAME")] = "auto",
    coverage: Annotated[float | None, number_option("The share of samples to bound (default 0.99).", "SHARE")] = None,
    pca: Annotated[
        float | None, number_option("Paper's method: components, or a share of the variance.", "13|0.999")
    ] = None,
    epsilon: Annotated[float | None, number_option("Paper's method: the bound on the target's noise.")] = None,
    max_regressors: Annotated[int, typer.Option(help="Thin larger captures to this many.")] = 100_000,
    seed: Seed = 0,
    plot: PlotFile = None,
    backend: Backend = "auto",
    strict: Annotated[bool, flag("--strict", "If training fails, write no model and end with status 1.")] = False,
    reading: Preparing,
) -> None:
    """Learn to estimate a channel from others, and print how well that works on held-out data."""
    from streamflow import workflows
    from streamflow.captures import label
    from streamflow.sinks.figures import figure_format
    from streamflow.sinks.writers import check_ending
    from streamflow.workflows.figures import draw_training

    if changes and circuit is None:
        raise typer.BadParameter("--set belongs to --circuit.")
    drawing = None if circuit is None else chosen_circuit(circuit, changes)
    sources = [reading.source(capture, steady) for capture in reading.captures(files)]
    if plot:
        figure_format(plot)
    check_outputs([out, plot], [*(path for source in sources for path in source.files), Path(circuit or ".")])
    check_ending(out, (".model", ".npz", ".zip"))
    with progress_bar() as show:
        model = workflows.train(
            sources,
            items(inputs),
            items(target),
            circuit=drawing,
            track=items(track),
            fix=items(fix),
            steady=steady,
            lags=lags,
            average=reading.average,
            rate=reading.rate,
            method=method,
            coverage=coverage,
            pca=int(pca) if pca is not None and pca.is_integer() else pca,
            epsilon=epsilon,
            max_regressors=max_regressors,
            seed=seed,
            backend=backend,
            progress=show,
        )
    for source in sources:
        for note in source.notes:
            say(f"note: {label(source)}: {note}")
    assert model.report is not None
    if not (refused := strict and model.report.failures):
        model.save(out)
    tell(model.report)
    if plot:
        draw_training(model.report, plot)
    if refused:
        raise StreamflowError(f"training failed, so {out} was not written: {refused[0]}")
    tell(f"wrote {out}" + (f" and {plot}" if plot else ""))
