"""Captures from files and tables."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

from streamflow.arrays import frozen
from streamflow.engine import Block, Schema, StreamflowError
from streamflow.engine.checks import integer, interval, one_of, positive
from streamflow.readers.capture import Capture
from streamflow.readers.cells import DELIMITERS
from streamflow.readers.columnar import parquet_files
from streamflow.readers.dates import ORDERS
from streamflow.readers.joined import Joined, renamed
from streamflow.readers.raw import ReadOptions
from streamflow.readers.shifted import shifted, whole_samples
from streamflow.sources.pacing import PacedSource

MOST_JOINED = 128


def _by_channel(schema: Schema, given: Mapping[str, Any] | None) -> dict[str, Any]:
    return {schema[name].name: value for name, value in (given or {}).items()}


class Replay(PacedSource):
    """Read a capture: flat out, or at `speed` times real time.

    The arguments from `rate` on settle what a file leaves open. An error names the one that is needed.

    Args:
        data: A file, a folder of Parquet files, or a table or frame in memory. A list of them is joined side by side,
            as for a scope that saves one file a channel.
        speed: Play at this many times real time. Default: flat out.
        block_size: The most samples in a block. Default: as they are read.
        names: New names for all the channels, in order. Default: the file's.
        rename: New names for some, old to new. The three arguments below use the new names. Default: none.
        scale: A gain for each named channel, such as a probe's factor. Default: 1.
        offset: Added to each named channel after its gain, in its new unit. Default: 0.
        units: A unit for each named channel. Default: the file's.
        start: Leave out the samples before this time of the capture's, in seconds. Default: none.
        stop: Leave out those from this time on, in seconds. Default: none.
        rate: Samples a second, for a file with no time base. Default: from the file.
        time: The time column's name, or "none". Default: it is found.
        time_unit: "s", "ms", "us", "ns", "min", "h" or "days". Default: the file's, or else seconds.
        run: Which of several runs, steps or segments, from 1. Default: the file must hold one.
        duplicates: Keep the "mean", "first" or "last" of rows with one stamp. Default: only plain cases are merged.
        uneven: Take the stamps as they are, and fit no rate. Default: False.
        max_gap: The longest step that is not a gap, in seconds (see `Operator.lost_rows`). Default: from the steps.
        encoding: Of text, such as "cp1251". Default: UTF-8, UTF-16 or Windows-1252.
        decimal: Of text, "." or ",". Default: it is found.
        variable: The variables or channels to read, with commas between; or a TDMS group, or a sheet. Default: all.
        delimiter: Of text: ",", ";", "|", "tab" or "space". Default: it is found.
        header: The line of a text file that names the columns, from 1, or 0 for none. Default: it is found.
        date_order: "dmy", "mdy" or "ymd". Default: as the dates show.
        shift: Seconds by which to delay each named channel, rounded to whole samples. It is negative for a channel that
            was recorded late, and NaN fills the rows that it leaves. Default: none.
    """

    def __init__(
        self,
        data: Any,
        *,
        speed: float | None = None,
        block_size: int | None = None,
        names: Sequence[str] | None = None,
        rename: Mapping[str, str] | None = None,
        scale: Mapping[str, float] | None = None,
        offset: Mapping[str, float] | None = None,
        units: Mapping[str, str] | None = None,
        rate: float | None = None,
        time: str | None = None,
        time_unit: Literal["days", "h", "min", "s", "ms", "us", "ns", "ps"] | None = None,
        run: int | None = None,
        duplicates: Literal["mean", "first", "last"] | None = None,
        uneven: bool = False,
        max_gap: float | None = None,
        encoding: str | None = None,
        decimal: Literal[".", ","] | None = None,
        variable: str | None = None,
        delimiter: Literal["tab", "\t", ";", ",", "|", "space", " "] | None = None,
        header: int | None = None,
        date_order: Literal["ymd", "dmy", "mdy"] | None = None,
        start: float | None = None,
        stop: float | None = None,
        shift: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(speed)
        self._block_size = None if block_size is None else integer("block_size", block_size)
        options = ReadOptions(
            None if rate is None else positive("rate", rate),
            time,
            time_unit,
            None if run is None else integer("run", run),
            duplicates and one_of("duplicates", duplicates, ("mean", "first", "last")),
            uneven,
            None if max_gap is None else positive("max_gap", max_gap),
            encoding,
            decimal and one_of("decimal", decimal, (".", ",")),
            variable,
            names,
            delimiter and one_of("delimiter", {"\t": "tab", " ": "space"}.get(delimiter, delimiter), DELIMITERS),
            None if header is None else integer("header", header, 0),
            date_order and one_of("date_order", date_order, ORDERS),
            *interval(
                "the span from start to stop",
                (-math.inf if start is None else start, math.inf if stop is None else stop),
            ),
        )
        items = data if isinstance(data, list | tuple) else [data]
        if not items:
            raise StreamflowError("give at least one file")
        if len(items) > MOST_JOINED:
            raise StreamflowError(
                f"{len(items)} files are over the limit of {MOST_JOINED} that can be joined side by side"
            )
        captures = [Capture(Path(item) if isinstance(item, os.PathLike) else item, options) for item in items]
        self._paths = [capture.path for capture in captures if capture.path]
        self._reader = captures[0] if len(captures) == 1 else Joined(captures)

        schema = self._reader.schema
        if names is not None and len(names) != len(schema.names):
            raise StreamflowError(
                f"{len(names)} names were given for the {len(schema.names)} channels {', '.join(schema.names)}"
            )
        schema = schema.with_channels(
            replace(c, name=n) for c, n in zip(schema.channels, names or schema.names, strict=True)
        )
        new = {schema[old].name: name for old, name in (rename or {}).items()}
        schema = schema.with_channels(replace(c, name=new.get(c.name, c.name)) for c in schema.channels)
        scale, offset, units, shift = (_by_channel(schema, given) for given in (scale, offset, units, shift))
        schema.require(*scale, *offset, *units, *shift)
        self._shifts = whole_samples(schema, shift)
        self._probes = {name: (scale.get(name, 1.0), offset.get(name, 0.0)) for name in {*scale, *offset}}
        if not all(math.isfinite(number) for probe in self._probes.values() for number in probe):
            raise StreamflowError("a scale or offset is not finite")
        self.schema = schema.with_channels(
            replace(c, unit=units.get(c.name, c.unit), dtype=float if c.name in {*self._probes, *shift} else c.dtype)
            for c in schema.channels
        )

    @property
    def files(self) -> list[Path]:
        return [*self._paths, *(part for path in self._paths if path.is_dir() for part in parquet_files(path))]

    @property
    def format(self) -> str:
        """The name of the file's format."""
        return self._reader.format

    @property
    def notes(self) -> list[str]:
        """What was skipped, assumed or repaired so far, in words."""
        return list(self._reader.notes.values())

    def _generate(self) -> Iterator[tuple[Block, float | None]]:
        blocks = ((renamed(read, self.schema), share) for read, share in self._reader.blocks())
        for block, share in shifted(blocks, self._shifts, self.schema.require_rate()) if self._shifts else blocks:
            if self._probes:
                block = block.add({name: frozen(block[name] * a + b) for name, (a, b) in self._probes.items()})
            size = self._block_size or len(block) or 1
            for start in range(0, len(block), size):
                yield block[start : start + size], share
        self.counts.update(f"note: {note}" for note in self.notes)
