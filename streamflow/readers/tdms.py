"""National Instruments' TDMS, through npTDMS."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamflow.engine import StreamflowError
from streamflow.engine.errors import import_extra
from streamflow.engine.names import spelled
from streamflow.readers.labels import tidy_unit
from streamflow.readers.raw import Batch, Column, RawTable, ReadOptions, batch_rows, damaged


def _choose(file: Any, variable: str | None) -> tuple[str, list[Any], list[str]]:
    """A group's name, the channels to read, and those skipped. `variable` is GROUP or GROUP/CHANNEL,CHANNEL."""
    groups = {group.name: group for group in file.groups() if any(len(channel) for channel in group.channels())}
    if not groups:
        raise StreamflowError("it holds no samples")
    if variable is None and len(groups) > 1:
        raise StreamflowError(f"it has the groups {', '.join(groups)}: choose one with --variable")
    wanted: str = variable or next(iter(groups))
    name, _, picks = (wanted, "", "") if wanted in groups else wanted.partition("/")
    name = spelled("group", name, groups)
    channels = {channel.name: channel for channel in groups[name].channels()}
    listed = (
        [channels[spelled("channel", pick, channels)] for pick in picks.split(",") if pick]
        if picks
        else channels.values()
    )
    kept = [channel for channel in listed if len(channel) and channel.dtype.kind in "fiubM"]
    if not kept:
        raise StreamflowError(f"the group {name} holds no numbers")
    return name, kept, [other for other in channels if other not in {channel.name for channel in kept}]


def read_tdms(path: Path, options: ReadOptions) -> RawTable:
    opener = import_extra("nptdms", "tdms").TdmsFile.open
    with damaged("TDMS"):
        file = opener(path)
    with file:
        group, channels, skipped = _choose(file, options.variable)
        clocks = {(len(c), c.properties.get("wf_start_offset"), c.properties.get("wf_increment")) for c in channels}
        columns = [Column(c.name, tidy_unit(str(c.properties.get("unit_string", "")))) for c in channels]
    if len(clocks) > 1:
        raise StreamflowError(f"its channels differ in length or rate: choose with --variable '{group}/NAME,NAME'")
    length, start, step = clocks.pop()

    size = batch_rows(len(columns))

    def batches(first_row: int = 0) -> Iterator[Batch]:
        with opener(path) as file:
            for first in range(first_row, length, size):
                arrays = (np.asarray(file[group][column.name].read_data(first, size)) for column in columns)
                yield (
                    [pa.array(x.astype(x.dtype.newbyteorder("="))) for x in arrays],
                    min(1, (first + size) / length),
                )

    def landmarks(column: int) -> Iterator[tuple[int, pa.Array]]:
        with opener(path) as file:
            for row in range(0, length, size):
                value = np.asarray(file[group][columns[column].name].read_data(row, 1))
                yield row, pa.array(value.astype(value.dtype.newbyteorder("=")))

    raw = RawTable("TDMS", columns, batches, start, step, landmarks=landmarks, resume=batches)
    if skipped:
        raw.notes["channels"] = f"skipped the channel(s) {', '.join(skipped)}"
    return raw
