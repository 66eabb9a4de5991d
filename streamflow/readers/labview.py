"""LabVIEW's .lvm, through lvm_read. It is read whole."""

import datetime
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.readers.labels import split_label, tidy_unit
from streamflow.readers.raw import RawTable, ReadOptions, damaged
from streamflow.readers.signals import Signal, from_signals


def _text(path: Path, encoding: str | None) -> str:
    data = path.read_bytes()
    try:
        text = data.decode(encoding or "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n")
    # Old files do not state their decimal mark, and the package would make NaN of every number with a comma.
    if "Decimal_Separator" not in text[:2000] and re.search(r"\t-?\d+,\d", text):
        text = "Decimal_Separator\t,\n" + text
    return text


def _began(segment: Mapping[str, Any]) -> Array:
    """The day, hour, minute and second at which the segment was taken."""
    day = datetime.date(*map(int, re.findall(r"\d+", segment["Date"][0]))).toordinal()
    return np.array([day, *map(float, segment["Time"][0].replace(",", ".").split(":"))])


def _signals(segment: Mapping[str, Any]) -> Iterator[Signal]:
    """A setting stands over its channel's column, or over that channel's own X column."""
    names, data = segment["Channel names"], segment["data"]
    fields = [i for i, name in enumerate(names) if name not in ("X_Value", "Comment") and i < data.shape[1]]
    several = names.count("X_Value") > 1

    def setting(key: str, channel: int, default: Any) -> Any:
        values, at = segment.get(key, ()), channel * (2 if several else 1)
        return values[at] if at < len(values) else default

    for channel, i in enumerate(fields):
        if (across := setting("X_Dimension", channel, "Time")) not in ("Time", ""):
            raise StreamflowError(f"{names[i]} is over {across}, and a capture over time is needed")
        own = max((k for k in range(i) if names[k] == "X_Value"), default=None)
        time = np.full(len(data), np.nan) if own is None else data[:, own]
        if np.isnan(time).all():
            time = setting("X0", channel, 0.0) + setting("Delta_X", channel, np.nan) * np.arange(len(data))
        name, unit = split_label(names[i])
        rows = np.isfinite(time) if several else slice(None)
        yield Signal(name, unit or tidy_unit(setting("Y_Unit_Label", channel, "")), data[rows, i], time[rows])


def _joined(pieces: list[Signal], shifts: list[float]) -> Signal:
    """Where a segment's X starts over, the time at which it was taken says how far on it lies."""
    times: list[Array] = []
    for piece, shift in zip(pieces, shifts, strict=True):
        time = np.asarray(piece.time)
        times.append(time + shift if times and time[0] <= times[-1][-1] < time[0] + shift else time)
    values = np.concatenate([piece.values for piece in pieces])
    return Signal(pieces[0].name, pieces[0].unit, values, np.concatenate(times))


def read_lvm(path: Path, options: ReadOptions) -> RawTable:
    import lvm_read

    with damaged("LabVIEW"):
        parsed = lvm_read.read_str(_text(path, options.encoding))  # its read() would write and load a pickle
        segments = [parsed[number] for number in range(parsed["Segments"]) if len(parsed[number].get("data", ()))]
        if any(segment["Channel names"] != segments[0]["Channel names"] for segment in segments):
            raise StreamflowError("its segments hold different channels: save each in a file of its own")
        dated = len(segments) > 1 and all("Date" in segment for segment in segments)
        shifts = [
            (_began(segment) - _began(segments[0])) @ [86_400, 3600, 60, 1] if dated else 0.0 for segment in segments
        ]
        signals = [_joined(list(pieces), shifts) for pieces in zip(*map(_signals, segments), strict=True)]
    raw = from_signals("LabVIEW", signals, options.variable)
    if holes := sum(int(np.isnan(signal.values).sum()) for signal in signals):
        raw.notes["faults"] = f"{holes:,} cell(s) are empty or not numbers, and were read as NaN"
    return raw
