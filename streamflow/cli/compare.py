"""streamflow compare"""

from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.circuits import CIRCUIT, Changes, chosen_circuit
from streamflow.cli.console import print_table, tell
from streamflow.cli.options import Backend, Lags, PlotFile, Scheduler, Seed, items, number_option, text_option
from streamflow.cli.reading import Preparing, expanded
from streamflow.engine import Source
from streamflow.engine.checks import integer, one_of, positive


def _open(reading: Preparing, files: list[str]) -> Source:
    return reading.source(files)


def compare(
    files: Annotated[
        list[str] | None, typer.Argument(metavar="[CAPTURE]...", help="Your own captures.", callback=expanded)
    ] = None,
    *,
    inputs: Annotated[str | None, text_option("With captures: the channels to estimate from.", "A,B,...")] = None,
    target: Annotated[str | None, text_option("With captures: the channel to estimate.", "NAME")] = None,
    estimators: Annotated[
        str | None, text_option("Of DF, DF+PCA, default, network, linear, EKF, PF.", "A,B,...")
    ] = None,
    model: Annotated[list[Path] | None, text_option("With captures: score this trained model too.", "FILE")] = None,
    circuit: Annotated[
        str | None, text_option(f"With captures: train with this circuit too: {CIRCUIT}", "CIRCUIT")
    ] = None,
    changes: Changes = None,
    data_sets: Annotated[str, text_option("The paper's data sets to run.", "A,B,...")] = "DS1,DS2,DS3,DS4",
    runs: Annotated[int, typer.Option(help="Test runs for each of them.")] = 20,
    seconds: Annotated[float, number_option("The length of a test run.", "TIME")] = 1.5,
    lags: Lags = None,
    seed: Seed = 0,
    out: Annotated[Path, text_option("The .parquet or .csv file for every run's scores, or a folder.", "PATH")] = Path(
        "compare.parquet"
    ),
    plot: PlotFile = None,
    backend: Backend = "auto",
    scheduler: Scheduler = None,
    reading: Preparing,
) -> None:
    """Compare the estimators: on the direct-filter paper's simulated SEPIC, or on your captures.

    Each capture is tested after training on the others: over ten go in ten groups, and a single one is cut at 70 %.
    The EKF and the particle filter (PF) need the circuit, so they run on the paper's data alone. A repeated run skips
    what is done.
    """
    from streamflow.cli.jobs import SCORE_HEADINGS, Study, score_cells
    from streamflow.kernels.direct.gpu import BACKENDS
    from streamflow.workflows import reference, study
    from streamflow.workflows.figures import draw_comparison, grouped
    from streamflow.workflows.trials import splits

    if bool(inputs) != bool(target) or bool(files) != bool(inputs or model) or (circuit and not inputs):
        raise typer.BadParameter("captures, --inputs and --target go together; with --model, captures are enough.")
    if changes and not circuit:
        raise typer.BadParameter("--set changes the values of a circuit: give one with --circuit.")
    known = [*study.LEARNED, *(() if files else study.FILTERS)]
    chosen = [one_of("an estimator", name, known) for name in items(estimators)]
    chosen = chosen or [name for name in known if files or name != "linear"]
    settings = (
        None if lags is None else integer("lags", lags),
        integer("seed", seed, 0),
        one_of("backend", backend, BACKENDS),
    )
    table = Study("compare", out, plot, [*(files or ()), *map(str, model or ())])
    if files and inputs and target:
        found = splits(table.read(files, reading, inputs, target))
        jobs = study.capture_jobs(found, chosen, *settings)
        if circuit:
            jobs += study.capture_jobs(found, ["circuit"], *settings, chosen_circuit(circuit, changes))
    elif files:
        jobs = []
    else:
        names = [one_of("a data set", name.upper(), reference.DWELLS) for name in items(data_sets)]
        jobs = study.paper_jobs(names, chosen, integer("runs", runs), positive("seconds", seconds), *settings)
    for path, capture in product(model or (), reading.captures(files or ())):
        jobs.append(study.model_job(path, capture, partial(_open, reading, capture), backend))
    rows = table.run(jobs, scheduler)
    draw_comparison(rows, table.plot)
    lines = [[*key, *score_cells(group)] for key, group in grouped(rows, "data_set", "estimator").items()]
    print_table(["data", "estimator", *SCORE_HEADINGS], lines, left=2)
    tell(f"wrote {table.out} and {table.plot}")
    raise typer.Exit(table.failed)
