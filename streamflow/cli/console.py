"""What commands print. Results go to stdout, and progress and remarks to stderr. No text is read as markup."""

import logging
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import count

import typer

from streamflow.engine import Graph, Report, RunError
from streamflow.engine.text import one_line, shown

_passwords: list[str] = []


def keep_secret(arguments: Iterable[str]) -> None:
    """Note what looks like USER:PASSWORD@HOST, so that it stays hidden even in a URL that is too broken to parse."""
    found = (re.match(r"(?s)(?:.*?://)?(?![A-Za-z]:[\\/])[^:/\\]*:(.+)@", argument) for argument in arguments)
    _passwords[:] = [form for each in found if each for form in (each[1], repr(each[1])[1:-1])]


def _safe(text: object) -> str:
    text = str(text)
    for password in _passwords:
        text = text.replace(f":{password}@", ":***@")
    return shown(text)


def tell(result: object) -> None:
    print(_safe(result), flush=True)


def say(remark: object) -> None:
    print(_safe(remark), file=sys.stderr, flush=True)


class Messages(logging.Handler):
    """Shows a log record as one message, with no stack trace."""

    def emit(self, record: logging.LogRecord) -> None:
        say(
            ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage().partition("\nTraceback")[0]
        )


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]], left: int = 1) -> None:
    """The first `left` columns are aligned to the left, and the others to the right."""
    lines = [list(map(one_line, line)) for line in (headings, *rows)]
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    for line in lines:
        cells = [c.ljust(w) if i < left else c.rjust(w) for i, (c, w) in enumerate(zip(line, widths, strict=True))]
        tell("  ".join(cells).rstrip())


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float | None], None]]:
    """Yields a function of the task at hand and the share that is done. Only a terminal shows it."""
    if not (sys.stderr.isatty() or os.environ.get("FORCE_COLOR") or os.environ.get("TTY_COMPATIBLE")):
        yield lambda text, done: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bar = Progress(*columns, console=console, transient=True, disable=not console.is_terminal, redirect_stdout=False)
    task, compiling, compiled = bar.add_task("", total=None), bar.add_task("", total=None, visible=False), count(1)

    def announce(record: logging.LogRecord) -> bool:
        text = f"Compiling, for the first run only: {record.getMessage()} ({next(compiled)})"
        bar.update(compiling, description=text, visible=True)
        return False

    def show(text: str, done: float | None) -> None:
        bar.update(task, description=one_line(_safe(text)), completed=done or 0, total=None if done is None else 1)

    log = logging.getLogger("streamflow.compiling")
    log.setLevel(logging.DEBUG)
    log.addFilter(announce)
    try:
        with bar:
            yield show
    finally:
        log.setLevel(logging.NOTSET)
        log.removeFilter(announce)


def run_graph(graph: Graph, title: str) -> Report:
    with progress_bar() as show:

        def update(report: Report) -> None:
            losses = f", {report.gaps:,} gaps, {report.dropped:,} dropped" if report.gaps or report.dropped else ""
            show(f"{title}: {report.samples:,} samples{losses}", report.progress)

        try:
            return graph.run(update)
        except RunError as error:
            kept = [event for node in error.report.nodes for event in node.counts if event.startswith("rows kept")]
            error.args = ("; ".join([str(error), *kept]),)
            raise


def conclude(report: Report, lines: Iterable[str] = (), endless: bool = False) -> None:
    """Print the closing summary. Stopping a run that has an end is a failure."""
    tell(report)
    ending = "stopped after" if report.interrupted else "done:"
    losses = f"{report.gaps:,} gaps, {report.dropped:,} dropped"
    tell(f"{ending} {report.samples:,} samples in {report.seconds:.1f} s, {losses}")
    for line in lines:
        tell(line)
    if report.interrupted and not endless:
        raise typer.Exit(130)
