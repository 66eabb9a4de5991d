"""What `replay`, `compare` and `sweep` share: working through jobs, and keeping their results."""

import json
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamflow.cli.console import progress_bar, say
from streamflow.cli.options import check_outputs, items
from streamflow.cli.reading import Preparing
from streamflow.engine import StreamflowError
from streamflow.engine.output import replacing
from streamflow.sinks.figures import figure_format
from streamflow.sinks.writers import WRITERS, check_ending, names_a_format, writer_for
from streamflow.workflows.batch import Job, Outcome, run_jobs
from streamflow.workflows.figures import column
from streamflow.workflows.trials import Prepared, Row


def work_through(jobs: Sequence[Job], records: Path | None, scheduler: str | None, title: str) -> list[Outcome]:
    """The outcomes, in the order of the jobs. Failures are reported as they come."""
    done: dict[int, Outcome] = {}
    with progress_bar() as show:
        show(title, 0)
        for outcome in run_jobs(jobs, records, scheduler):
            done[id(outcome.job)] = outcome
            show(f"{title}: {len(done)} of {len(jobs)}", len(done) / len(jobs))
            if outcome.error:
                say(f"failed: {outcome.job.name}: {outcome.error}")
    skipped, failed = sum(o.skipped for o in done.values()), sum(o.error is not None for o in done.values())
    say(f"{len(jobs) - skipped - failed} done, {skipped} skipped as finished earlier, {failed} failed")
    return [done[id(job)] for job in jobs]


class Study:
    """A table of scores in the making. `out` is a file, or a folder for NAME.parquet."""

    def __init__(self, name: str, out: Path, plot: Path | None, files: Sequence[str]) -> None:
        self._name, self.failed = name, False
        self.out = out if names_a_format(out) and not out.is_dir() else out / f"{name}.parquet"
        check_ending(self.out, tuple(ending for ending in WRITERS if ending != ".mat"))
        self.plot = plot or self.out.with_suffix(".png")
        figure_format(self.plot)
        check_outputs([self.out, self.plot], map(Path, files))

    def read(self, files: Sequence[str], reading: Preparing, inputs: str, target: str) -> list[Prepared]:
        """The captures that can be read; the others are reported."""
        prepared, names = [], [*items(inputs), target]
        for capture in reading.captures(files):
            try:
                prepared.append(Prepared.of(capture[0], reading.source(capture), names, reading.average, reading.rate))
            except StreamflowError as error:
                say(f"failed: {error}")
                self.failed = True
        return prepared

    def run(self, jobs: Sequence[Job], scheduler: str | None) -> list[Row]:
        outcomes = work_through(jobs, self.out.with_name(f".{self.out.stem}.jobs"), scheduler, self._name.capitalize())
        self.failed |= any(outcome.error for outcome in outcomes)
        rows = [row for outcome in outcomes for row in outcome.result or ()]
        if not rows:
            raise StreamflowError("every job failed, so there is no table")
        facts = {"streamflow.scores": json.dumps({"version": 1, "command": self._name})}
        table = pa.RecordBatch.from_pylist(rows, metadata=facts)
        with replacing(self.out) as scratch, closing(writer_for(self.out)(scratch, table.schema)) as writer:
            writer.write(table)
        return rows


SCORE_HEADINGS = ("RAE %", "RRSE %", "RWCE %", "coverage %", "trusted %", "of those inside %", "us an estimate")


def score_cells(runs: Sequence[Row]) -> list[str]:
    """The mean of each score over the runs, and for the errors their standard deviation."""
    errors = [column(runs, key) for key in ("rae", "rrse", "rwce")]
    cells = [f"{e.mean():.1f}" + (f" +- {e.std(ddof=1):3.1f}" if len(e) > 1 else "") for e in errors]
    # A run's coverage counts by how much of it is trusted. A result that an earlier release kept has neither figure.
    trusted, inside = (np.array([run.get(key) for run in runs], float) for key in ("trusted", "trusted_coverage"))
    shares = column(runs, "coverage").mean(), trusted.mean(), np.nansum(trusted * inside) / (trusted.sum() or np.nan)
    return [
        *cells,
        *(f"{share:.1f}".replace("nan", "-") for share in shares),
        f"{column(runs, 'microseconds').mean():.2f}",
    ]
