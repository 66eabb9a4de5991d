"""streamflow sweep"""

from pathlib import Path
from typing import Annotated

import typer

from streamflow.cli.console import print_table, tell
from streamflow.cli.options import Backend, PlotFile, Scheduler, Seed, items, number, text_option
from streamflow.cli.reading import Captures, Preparing
from streamflow.engine.checks import integer, one_of


def _count(name: str, text: str) -> int:
    value = number(text)
    return integer(name, int(value) if value.is_integer() else value)


def sweep(
    files: Captures,
    *,
    inputs: Annotated[str, text_option("The channels to estimate from.", "A,B,...")],
    target: Annotated[str, text_option("The channel to estimate.", "NAME")],
    lags: Annotated[str, text_option("The window lengths to try.", "M,...")] = "5,10,20,40",
    regressors: Annotated[str, text_option("The numbers of regressors, N, to try.", "N,...")] = "1000,3000,10000",
    pca: Annotated[str, text_option("The PCA dimensions to try.", "K,...")] = "4,13,none",
    seed: Seed = 0,
    out: Annotated[Path, text_option("The .parquet or .csv file for the scores, or a folder.", "PATH")] = Path(
        "sweep.parquet"
    ),
    plot: PlotFile = None,
    backend: Backend = "auto",
    scheduler: Scheduler = None,
    reading: Preparing,
) -> None:
    """Measure the paper's direct filter on your captures over lags, N and PCA dimension.

    The last capture is the test, or the last 30 % of a single one. A repeated run skips what is done.
    """
    from streamflow.cli.jobs import SCORE_HEADINGS, Study, score_cells
    from streamflow.kernels.direct.gpu import BACKENDS
    from streamflow.workflows.figures import draw_sweep
    from streamflow.workflows.study import sweep_jobs
    from streamflow.workflows.trials import Split, splits

    windows, sizes = (
        [_count(name, item) for item in items(text)] for name, text in (("lags", lags), ("N", regressors))
    )
    pcas = [None if item.lower() == "none" else _count("pca", item) for item in items(pca)]
    if not (windows and sizes and pcas):
        raise typer.BadParameter("--lags, --regressors and --pca each need at least one value.")
    settings = integer("seed", seed, 0), one_of("backend", backend, BACKENDS)
    table = Study("sweep", out, plot, files)
    captures = table.read(files, reading, inputs, target)
    split = Split(captures[:-1], captures[-1:]) if len(captures) > 1 else splits(captures)[0]
    rows = table.run(sweep_jobs(split, windows, sizes, pcas, *settings), scheduler)
    draw_sweep(rows, table.plot)
    lines = [
        [str(row["lags"]), f"{row['regressors']:,}", str(row["pca"] or "none"), *score_cells([row])] for row in rows
    ]
    print_table(["lags", "N", "PCA", *SCORE_HEADINGS], lines, left=0)
    tell(f"wrote {table.out} and {table.plot}")
    raise typer.Exit(table.failed)
