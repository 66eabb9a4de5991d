"""Recording to a file."""

import contextlib
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from streamflow.engine import Block, RunContext, Schema, Sink, StreamflowError
from streamflow.engine.arrow import arrow_schema, to_batch
from streamflow.engine.block import flat_schema, flatten
from streamflow.engine.checks import positive
from streamflow.engine.output import KeptElsewhere, check_writable, put_in_place, scratch_beside, unused_name
from streamflow.engine.report import NOTE
from streamflow.sinks.journal import SUFFIX, Journal, journal_of, refuse_pending, restore, unfinished_of
from streamflow.sinks.writers import CsvWriter, ParquetWriter, Writer, check_ending, writer_for

log = logging.getLogger("streamflow")


class Record(Sink):
    """Record every sample, in the format that the name says: .parquet, .csv, .tsv, .mat, .arrow or .feather.

    An earlier file is replaced only by a run that ends well, or a live one that is stopped. Otherwise the new rows
    are kept under a name such as X.partial.parquet.

    Args:
        path: The file, or with `rotate` a folder for Parquet files.
        rotate: Begin a new file for every so many seconds of data. Default: one file.
        journal: Also write the rows to a journal, from which `recover` makes the file after a kill or a full disk.
            Default: True.
    """

    linger = 0.2

    def __init__(self, path: str | Path, *, rotate: float | None = None, journal: bool = True) -> None:
        self._path, self._journalled = Path(path), journal
        self._rotate = None if rotate is None else positive("rotate", rotate)
        if self._rotate and writer_for(self._path) is not ParquetWriter:
            raise StreamflowError(f"rotation makes a folder of Parquet files, and {path} names a file of another kind")
        if not self._rotate:
            check_ending(self._path)

    @property
    def files(self) -> list[Path]:
        return [self._path]

    def start(self, schema: Schema) -> None:
        self._flat = flat_schema(schema)

    def check(self) -> None:
        """Raise if the recording cannot begin. A run does so as it opens; call it sooner if its source takes long."""
        if not self._rotate:
            check_writable(self._path)
            if self._journalled and journal_of(self._path).exists():
                raise refuse_pending(journal_of(self._path))
            return
        check_writable(self._path / "part.parquet")
        for journal in self._path.glob(f"*{SUFFIX}"):
            raise refuse_pending(journal)
        if any(self._path.glob("*.parquet")):
            raise StreamflowError(f"{self._path} already holds a recording: choose an empty folder")

    def open(self, context: RunContext) -> None:
        self.check()
        self._context, self._arrow = context, arrow_schema(self._flat)
        self._part, self._period = 0, 0
        self._zero: float | None = None
        self._begin()

    def _begin(self) -> None:
        self._target = self._path / f"part-{self._part:06}.parquet" if self._rotate else self._path
        self._writer: Writer | None = None
        self._held: IO[bytes] | None = None  # keeps the unfinished file's bytes, should its folder be removed
        self._removed = self._open = False
        check_writable(self._target)
        self._journal = Journal(self._target, self._context.live) if self._journalled else None
        # Under a journal the name is fixed, so that recovery can clear the file away.
        self._scratch = unfinished_of(self._target) if self._journal else scratch_beside(self._target)
        self._open = True

    def write(self, block: Block) -> None:
        if self._zero is None:
            self._zero, self._arrow = block.time[0], arrow_schema(replace(self._flat, origin=self.schema.origin))
            if self.schema.origin is not None and issubclass(writer_for(self._target), CsvWriter):
                self.counts[f"{NOTE}{self._target} does not hold the Unix time of time 0: {self.schema.origin!r}"] = 1
        block = flatten(block, self._flat)
        while self._rotate:
            periods = np.floor((block.time - self._zero) / self._rotate + 1e-9)
            cut = int(np.searchsorted(periods, self._period, side="right"))
            if cut == len(block):
                break
            self._append(block[:cut])
            self._finish(self._target)
            self._part, self._period, block = self._part + 1, int(periods[cut]), block[cut:]
            self._begin()
        self._append(block)

    def _append(self, block: Block) -> None:
        try:
            writer, batch = self._opened(), to_batch(block.time, block.columns, self._arrow)
            if self._journal:
                self._journal.write(batch)
            writer.write(batch)
        except OSError as error:
            raise self._give_up(error) from error

    def _opened(self) -> Writer:
        """The writer, in a folder that is made again if it has vanished."""
        if not self._removed and not (self._scratch if self._writer else self._target.parent).exists():
            self._removed = True
            self._target.parent.mkdir(parents=True, exist_ok=True)
            lost = "; the files before it are gone" if self._part else ""
            self._remark(f"the folder of {self._target} was removed or emptied, and this file is made again{lost}")
        if self._journal:
            self._journal.keep_in_place()
        if self._writer is None:
            self._writer = writer_for(self._target)(self._scratch, self._arrow)
            self._held = self._scratch.open("rb")
        return self._writer

    def _remark(self, text: str) -> None:
        log.warning("%s", text)
        self.counts[NOTE + text] += 1

    def _release(self, keep_journal: bool) -> None:
        self._open = False
        if self._held:
            self._held.close()
        with contextlib.suppress(OSError):
            self._scratch.unlink()
        if self._journal:
            self._journal.close(keep=keep_journal)

    def _give_up(self, error: OSError) -> StreamflowError:
        """Keep the journal, and free the room that the unfinished file takes."""
        if self._writer is not None:
            with contextlib.suppress(OSError):
                self._writer.close()
        self._release(keep_journal=True)
        failure = f"cannot write {self._target}: {os.strerror(error.errno) if error.errno else error}"
        if self._journal is None or not self._journal.path.exists():
            self.counts["dropped"] += self._writer.rows if self._writer else 0
            return StreamflowError(f"{failure}. Its rows are lost")
        return StreamflowError(
            f"{failure}. What was written is kept: make room, then run `streamflow recover {self._target}`"
        )

    def _finish(self, target: Path) -> None:
        try:
            self._opened().close()
            assert self._held is not None
            if not self._scratch.exists():
                self._held = restore(self._held, self._scratch)
            self._held.close()
            if self._context.live or target.exists():  # the only other copy is about to go
                with self._scratch.open("rb+") as written:
                    os.fsync(written.fileno())
            put_in_place(self._scratch, target)
        except OSError as error:
            raise self._give_up(error) from error
        except KeptElsewhere as kept:
            if not self._rotate:
                self._release(keep_journal=False)
                raise
            self._remark(str(kept))  # the folder still reads as one capture, so the recording goes on
        self._release(keep_journal=False)

    def close(self) -> None:
        if self._target.exists() and self._writer is None:
            self.counts[f"no samples came, so {self._target} is left as it was"] += 1
            self._release(keep_journal=False)
        elif self._target.exists() and self._context.cut_short:
            self.abort()
        else:
            self._finish(self._target)

    def abort(self) -> None:
        if not self._open:
            return
        if self._writer is None:
            return self._release(keep_journal=False)
        target, rows = self._target if self._rotate else unused_name(self._target, "partial"), self._writer.rows
        self._finish(target)
        self.counts[f"rows kept in {target}"] += rows


class Parquet(Record):
    """Record every sample to a Parquet file, with its units and rate. `Record` writes other formats too.

    Args:
        path: The file, or with `rotate` a folder.
        rotate: Begin a new file for every so many seconds of data. Default: one file.
        journal: Also write the rows to a journal, from which `recover` makes the file. Default: True.
    """

    def __init__(self, path: str | Path, *, rotate: float | None = None, journal: bool = True) -> None:
        super().__init__(path, rotate=rotate, journal=journal)
        if writer_for(self._path) is not ParquetWriter:
            raise StreamflowError(f"{path} is no name for a Parquet file: Record({str(path)!r}) writes what it says")


def recorder(path: Path, *, rotate: float | None = None, journal: bool = True) -> Record:
    """The sink for a command's --out, under the name by which its report knows it."""
    return (Parquet if writer_for(path) is ParquetWriter else Record)(path, rotate=rotate, journal=journal)
