"""The journal beside a recording: an Arrow IPC stream, which is readable up to wherever it was cut off."""

import os
import sys
import time
from pathlib import Path
from typing import IO

import pyarrow as pa

from streamflow.engine import StreamflowError
from streamflow.engine.arrow import stored_schema
from streamflow.engine.output import replacing, unused_name
from streamflow.sinks.writers import writer_for

SUFFIX = ".journal"


def journal_of(path: Path) -> Path:
    return path.with_name(path.name + SUFFIX)


def unfinished_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.unfinished")


def restore(file: IO[bytes], path: Path) -> IO[bytes]:
    """Make a file again that was deleted while open, and return the new one, open at its end."""
    path.parent.mkdir(parents=True, exist_ok=True)
    made = path.open("x+b", buffering=0)
    file.seek(0)
    while data := file.read(1 << 20):
        _write_all(made, data)
    file.close()
    return made


def _write_all(file: IO[bytes], data: pa.Buffer | bytes) -> None:
    rest = memoryview(data)
    while rest:
        rest = rest[file.write(rest) :]


def _lock(file: IO[bytes]) -> None:
    """Held until the file is closed or its process dies. On Windows an open journal cannot be deleted anyway."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def refuse_pending(journal: Path) -> StreamflowError:
    return StreamflowError(
        f"{journal} is from a run that is still going or did not finish: "
        f"run `streamflow recover {journal.with_suffix('')}`, or delete it"
    )


class Journal:
    """With `durable`, it is forced to the disk every second, to outlast a power cut as well as a killed process."""

    def __init__(self, recording: Path, durable: bool) -> None:
        self.path, self._durable, self._synced = journal_of(recording), durable, time.monotonic()
        try:
            self._file: IO[bytes] = self.path.open("x+b", buffering=0)
        except FileExistsError:
            raise refuse_pending(self.path) from None
        try:
            _lock(self._file)
        except OSError:
            self.close(keep=False)
            raise

    def keep_in_place(self) -> None:
        if not self.path.exists():
            self._file = restore(self._file, self.path)
            _lock(self._file)

    def write(self, batch: pa.RecordBatch) -> None:
        if not self._file.tell():  # the schema holds the origin, which comes with the first samples
            _write_all(self._file, batch.schema.serialize())
        # Short records, because one that is cut off is lost whole.
        for start in range(0, len(batch), 4096):
            _write_all(self._file, batch.slice(start, 4096).serialize())
        if self._durable and time.monotonic() - self._synced > 1:
            os.fsync(self._file.fileno())
            self._synced = time.monotonic()

    def close(self, keep: bool) -> None:
        self._file.close()
        if not keep:
            self.path.unlink(missing_ok=True)


def recover(path: str | Path) -> dict[Path, int]:
    """Make the file that a killed run left as a journal. Returns each file made, with its number of rows.

    A file from an earlier run is kept, as X.earlier.parquet.

    Args:
        path: The recording, its journal, or a folder of rotated files.
    """
    given = Path(path)
    journals = (
        sorted(given.glob(f"*{SUFFIX}")) if given.is_dir() else [given if given.suffix == SUFFIX else journal_of(given)]
    )
    if not journals or not journals[0].exists():
        raise StreamflowError(f"there is no journal for {given}, so nothing to recover")
    return {journal.with_suffix(""): _recover_one(journal) for journal in journals}


def _recover_one(journal: Path) -> int:
    target = journal.with_suffix("")
    with journal.open("rb") as file:
        try:
            _lock(file)
        except OSError:
            raise StreamflowError(f"{target} is still being recorded: stop that run first") from None
        if not journal.stat().st_size:  # killed before its first sample
            file.close()
            unfinished_of(target).unlink(missing_ok=True)
            journal.unlink()
            return 0
        try:
            reader = pa.ipc.open_stream(file)
        except (pa.ArrowException, OSError) as error:
            raise StreamflowError(f"{journal} holds nothing readable ({error}): delete it") from error
        stored_schema(reader.schema)
        unfinished_of(target).unlink(missing_ok=True)
        rows = _rewrite(reader, target)
        unread = journal.stat().st_size - file.tell()
    if unread > 4096 * 8 * len(reader.schema):  # more than a cut-off record: damage, and perhaps data behind it
        kept = journal.rename(unused_name(target.with_suffix(".bin"), "damaged"))
        raise StreamflowError(
            f"recovered {rows:,} rows into {target}, but the journal is damaged after them: kept as {kept}"
        )
    journal.unlink()
    return rows


def _rewrite(reader: pa.ipc.RecordBatchStreamReader, target: Path) -> int:
    if (batch := _next_batch(reader, float("-inf"))) is None:
        return 0
    with replacing(target) as scratch:
        writer = writer_for(target)(scratch, reader.schema)
        try:
            while batch is not None:
                writer.write(batch)
                batch = _next_batch(reader, batch["time"][-1].as_py())
        finally:
            writer.close()
        if target.exists():
            target.rename(unused_name(target, "earlier"))
    return writer.rows


def _next_batch(reader: pa.ipc.RecordBatchStreamReader, last: float) -> pa.RecordBatch | None:
    """None at the end, or at a record that is cut off or, as after a power cut, partly zeros."""
    try:
        batch = reader.read_next_batch()
        batch.validate(full=True)
    except (StopIteration, pa.ArrowException, OSError):
        return None
    stamps = batch["time"].to_numpy()
    return batch if len(stamps) and stamps[0] > last and (stamps[1:] > stamps[:-1]).all() else None
