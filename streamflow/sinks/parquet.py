"""Recording to Parquet."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamflow.engine import Block, RunContext, Schema, Sink, StreamflowError
from streamflow.engine.arrow import arrow_schema, to_batch
from streamflow.engine.errors import positive
from streamflow.engine.output import check_writable, scratch_beside
from streamflow.sinks.journal import SUFFIX, Journal, RowGroups, refuse_pending, unfinished_of, unused_name
from streamflow.wire.flat import flat_schema, flatten


class Parquet(Sink):
    """Record every sample. `path` is replaced only by a run that ends well or is stopped; a run that fails keeps its
    rows in X.partial.parquet.

    Meanwhile the rows also go to a journal, from which `recover` makes the file after a kill or a full disk.
    With `rotate`, `path` is a folder that gets a new file for every so many seconds of data.
    """

    linger = 0.2

    def __init__(self, path: str | Path, *, rotate: float | None = None, journal: bool = True) -> None:
        self._path, self._journalled = Path(path), journal
        self._rotate = None if rotate is None else positive("rotate", rotate)

    @property
    def files(self) -> list[Path]:
        return [self._path]

    def start(self, schema: Schema) -> None:
        self._flat = flat_schema(schema)

    def open(self, context: RunContext) -> None:
        if context.live and self._flat.origin is None:
            self._flat = replace(self._flat, origin=context.started)
        self._arrow, self._live = arrow_schema(self._flat), context.live
        self._part, self._zero, self._period = 0, None, 0
        if self._rotate and self._path.is_dir():
            for journal in self._path.glob(f"*{SUFFIX}"):
                raise refuse_pending(journal)
            if any(self._path.glob("*.parquet")):
                raise StreamflowError(f"{self._path} already holds a recording: choose an empty folder")
        self._begin()

    def _begin(self) -> None:
        self._target = self._path / f"part-{self._part:06}.parquet" if self._rotate else self._path
        check_writable(self._target)
        self._writer: RowGroups | None = None
        self._journal = Journal(self._target, self._arrow, self._live) if self._journalled else None
        # Under a journal the name is fixed, so that recovery can clear the file away.
        self._scratch = unfinished_of(self._target) if self._journal else scratch_beside(self._target)
        try:
            self._writer = RowGroups(self._scratch, self._arrow)
        except OSError as error:
            raise self._give_up(error) from error

    def write(self, block: Block) -> None:
        block = flatten(block, self._flat)
        while self._rotate:
            self._zero = self._zero if self._zero is not None else block.time[0]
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
        assert self._writer is not None
        try:
            batch = to_batch(block, self._arrow)
            if self._journal:
                self._journal.write(batch)
            self._writer.write(batch)
        except OSError as error:
            raise self._give_up(error) from error

    def _give_up(self, error: OSError) -> StreamflowError:
        """Keep the journal, and free the room that the unfinished file takes."""
        if self._writer is not None:
            with contextlib.suppress(OSError):
                self._writer.close()
        self._writer = None
        self._scratch.unlink(missing_ok=True)
        cause = os.strerror(error.errno) if error.errno else str(error)
        if self._journal is None:
            return StreamflowError(f"cannot write {self._target}: {cause}")
        self._journal.close(keep=True)
        return StreamflowError(
            f"cannot write {self._target}: {cause}. What was written is kept: "
            f"make room, then run `streamflow recover {self._target}`"
        )

    def _finish(self, target: Path | None) -> None:
        assert self._writer is not None
        try:
            self._writer.close()
            if target is None:
                self._scratch.unlink()
            else:
                if self._live or target.exists():  # the only other copy is about to go
                    with self._scratch.open("rb+") as written:
                        os.fsync(written.fileno())
                os.replace(self._scratch, target)
        except OSError as error:
            raise self._give_up(error) from error
        self._writer = None
        if self._journal:
            self._journal.close(keep=False)

    def close(self) -> None:
        assert self._writer is not None
        spare = not self._writer.rows and self._target.exists()
        self.counts[f"no samples came, so {self._target} is left as it was"] += spare
        self._finish(None if spare else self._target)

    def abort(self) -> None:
        if self._writer is None:
            return
        if not self._writer.rows:
            return self._finish(None)
        target = self._target if self._rotate else unused_name(self._target, "partial")
        self.counts[f"rows kept in {target}"] += self._writer.rows
        self._finish(target)
