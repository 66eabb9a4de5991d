"""Independent jobs, here or on a dask cluster. One that fails does so alone, and one that is finished is skipped."""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import streamflow
from streamflow.engine import StreamflowError
from streamflow.engine.errors import import_extra
from streamflow.engine.output import replacing

CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Job:
    """`work` can be pickled and returns JSON. `identity` is text that changes whenever its result would."""

    name: str
    work: Callable[[], Any]
    identity: str
    outputs: Sequence[Path] = ()


@dataclass(frozen=True)
class Outcome:
    job: Job
    result: Any = None
    error: str | None = None
    skipped: bool = False


def file_identity(paths: Iterable[Path]) -> str:
    """Files by name, size and time of change; a folder by its files."""
    files = [file for path in paths for file in (sorted(path.iterdir()) if path.is_dir() else [path])]
    return repr([(str(f.resolve()), f.exists() and (f.stat().st_size, f.stat().st_mtime_ns)) for f in files])


def _attempt(work: Callable[[], Any]) -> tuple[Any, str | None]:
    try:
        return work(), None
    except Exception as error:
        return None, str(error) if isinstance(error, StreamflowError | OSError) else repr(error)


def _on_cluster(jobs: Sequence[Job], address: str) -> Iterator[Outcome]:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise StreamflowError(f"cannot reach a dask scheduler at {address}: start one with `dask scheduler`") from error
    with client:
        futures = {client.submit(_attempt, job.work, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                yield Outcome(futures[future], *future.result())
            except Exception as error:  # the job killed several workers, or the scheduler went away
                yield Outcome(futures[future], error=f"the cluster gave it up: {error!r}")


def _record_of(job: Job, records: Path) -> Path:
    return records / f"{hashlib.sha256(f'{streamflow.__version__} {job.identity}'.encode()).hexdigest()[:32]}.json"


def _finished(job: Job, records: Path) -> Outcome | None:
    """The outcome of an earlier run, if its record is whole and its outputs are as it left them."""
    try:
        record = json.loads(_record_of(job, records).read_text())
        return Outcome(job, record["result"], skipped=True) if record["outputs"] == file_identity(job.outputs) else None
    except (OSError, ValueError, KeyError, TypeError):
        return None


def run_jobs(jobs: Sequence[Job], records: Path | None, scheduler: str | None = None) -> Iterator[Outcome]:
    """Yield each job's outcome as it comes. The folder `records` remembers finished jobs from run to run."""
    waiting = []
    for job in jobs:
        if records and (earlier := _finished(job, records)):
            yield earlier
        else:
            waiting.append(job)
    here = (Outcome(job, *_attempt(job.work)) for job in waiting)
    for outcome in _on_cluster(waiting, scheduler) if scheduler and waiting else here:
        if records and outcome.error is None:
            with replacing(_record_of(outcome.job, records)) as scratch:
                record = {"version": 1, "outputs": file_identity(outcome.job.outputs), "result": outcome.result}
                scratch.write_text(json.dumps(record))
        yield outcome
