"""streamflow replay"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from streamflow.cli.circuits import Steady
from streamflow.cli.console import conclude, run_graph, tell
from streamflow.cli.options import FileRate, Scheduler, Speed, check_outputs
from streamflow.cli.outputs import Outputs, scheme_of
from streamflow.cli.reading import Captures, Reading
from streamflow.engine import Report, Source, plugin

if TYPE_CHECKING:
    from streamflow.sinks.scoring import Scorer


def replay(
    files: Captures,
    outputs: Outputs,
    *,
    steady: Steady = False,
    speed: Speed = None,
    scheduler: Scheduler = None,
    rate: FileRate = None,
    reading: Reading,
) -> None:
    """Play captures through a model to a file, MQTT, a plot or a live page.

    With several captures, --out and --plot are folders, each capture gets an MQTT prefix of its own, and a repeated
    run skips those that are done. A capture may also be the URL of an MQTT stream or of a plug-in's source.
    """
    captures = reading.captures(files)
    if len(captures) > 1 or scheduler:
        return _replay_many(captures, outputs, reading, rate, speed, scheduler, steady)
    outputs.check()
    source: Source
    if (scheme := scheme_of(files[0])) in ("mqtt", "mqtts"):
        from streamflow.sources import Subscribe

        source = Subscribe(files[0], until_finished=True)
    else:
        source = (
            plugin("sources", scheme)(files[0]) if scheme else reading.open(files, rate, speed, float(steady) or None)
        )
    graph, scores = outputs.graph(source, steady=steady)
    report = run_graph(graph, "Replaying")
    conclude(report, _findings(report, scores), endless=source.live)


def _findings(report: Report, scores: Sequence["Scorer"]) -> list[str]:
    if any(node.counts.get("no estimate") == node.samples_in for node in report.nodes):
        return ["warning: no estimates: the capture is shorter than the model's window, or broken by gaps and NaN"]
    return [score.summary() for score in scores]


def _replay_one(
    files: Sequence[str], outputs: Outputs, reading: Reading, rate: float | None, speed: float | None, steady: bool
) -> str:
    # A job that is killed is simply run again, so it needs no journal.
    graph, scores = outputs.graph(reading.open(files, rate, speed, float(steady) or None), journal=False, steady=steady)
    report = graph.run()
    if report.interrupted:
        raise KeyboardInterrupt
    return "; ".join([f"{report.samples:,} samples, {report.gaps:,} gaps", *_findings(report, scores)])


def _output_names(paths: Sequence[Path]) -> list[str]:
    """Each file's stem; with its folder and ending where that is not enough."""
    stems = Counter(path.stem.lower() for path in paths)
    names = [p.stem if stems[p.stem.lower()] == 1 else f"{p.parent.name}_{p.name.replace('.', '_')}" for p in paths]
    if len({name.lower() for name in names}) < len(names):
        raise typer.BadParameter("two captures have the same name, so their outputs would too.")
    return names


def _replay_many(
    captures: Sequence[Sequence[str]],
    outputs: Outputs,
    reading: Reading,
    rate: float | None,
    speed: float | None,
    scheduler: str | None,
    steady: bool,
) -> None:
    from streamflow.cli.jobs import work_through
    from streamflow.learning import Model
    from streamflow.sinks.writers import names_a_format
    from streamflow.wire.mqtt import topic_level
    from streamflow.workflows.batch import Job, file_identity

    folders = [path for path in (outputs.out, outputs.plot) if path]
    if any(names_a_format(path) and not path.is_dir() for path in folders):
        raise typer.BadParameter("with several captures or --scheduler, --out and --plot are folders; or give --join.")
    if outputs.live or outputs.rotate is not None or any(scheme_of(files[0]) for files in captures):
        raise typer.BadParameter("--live, --rotate and a URL as the source take one capture, on this machine.")
    model = [outputs.model.resolve()] if outputs.model else []
    for path in model:
        Model.load(path)  # so that a bad model is one error, and not one for each capture

    jobs, paths = [], [[Path(file).resolve() for file in files] for files in captures]
    for files, inputs, name in zip(captures, paths, _output_names([each[0] for each in paths]), strict=True):
        own = replace(
            outputs,
            model=next(iter(model), None),
            out=outputs.out and outputs.out.resolve() / f"{name}.parquet",
            plot=outputs.plot and outputs.plot.resolve() / f"{name}.png",
            mqtt=outputs.mqtt and f"{outputs.mqtt.rstrip('/')}/{topic_level(name)}",
        )
        work = partial(_replay_one, list(map(str, inputs)), own, reading, rate, speed, steady)
        written = [path for path in (own.out, own.plot) if path]
        jobs.append(Job(files[0], work, repr((work.args, file_identity([*inputs, *model]))), written))
    check_outputs([path for job in jobs for path in job.outputs], [*model, *(path for each in paths for path in each)])
    repeatable = folders and not (outputs.mqtt or outputs.to)
    outcomes = work_through(jobs, folders[0] / ".jobs" if repeatable else None, scheduler, "Replaying")
    for outcome in (outcome for outcome in outcomes if outcome.error is None):
        tell(f"{outcome.job.name}: {outcome.result}")
    if any(outcome.error for outcome in outcomes):
        raise typer.Exit(1)
