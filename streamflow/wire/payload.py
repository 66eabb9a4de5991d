"""The JSON on the topics PREFIX/estimates, PREFIX/meta and PREFIX/status."""

import contextlib
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import orjson

from streamflow.arrays import Array
from streamflow.engine import Block, Channel, Schema, StreamflowError

VERSION = 1
RESERVED = ("time", "seq", "timestamp")
LONGEST_NUMBER = len("-2.2250738585072014e-308")
# A string, or what Python, printf and Arduino write where they have no number, although JSON forbids it.
STRING_OR_NO_NUMBER = re.compile(rb'("(?:[^"\\]|\\.)*+"?)|-?\b(?:nan|inf(?:inity)?|ovf)\b', re.IGNORECASE | re.DOTALL)
Row = dict[str, Any]


@dataclass(frozen=True)
class Batch:
    """The rows of one message as they came, and their fields as arrays. `time` and `seq` are None if it has none."""

    rows: list[Row]
    time: Array | None
    seq: Array | None
    columns: dict[str, Array]
    """Every other field that holds numbers or booleans. Null, or a field that a row lacks, is NaN."""
    texts: frozenset[str]
    """The fields that hold something else."""

    @property
    def origin(self) -> float | None:
        """The Unix time of time 0, by the first row's `timestamp`."""
        stamp = self.rows[0].get("timestamp")
        return float(stamp - self.time[0]) if self.time is not None and isinstance(stamp, int | float) else None

    def only(self, kept: Array) -> "Batch":
        """The rows at these positions."""
        if len(kept) == len(self.rows):
            return self
        time, seq = (None if x is None else x[kept] for x in (self.time, self.seq))
        return Batch([self.rows[k] for k in kept], time, seq, {n: x[kept] for n, x in self.columns.items()}, self.texts)


@dataclass(frozen=True)
class Status:
    """`reason` is None while the run is online. `rows` is its final count, where it gave one."""

    run: str | None
    reason: str | None
    rows: int | None


def longest_row(schema: Schema) -> int:
    """The most bytes that a row can add to a message."""
    return sum(len(orjson.dumps(name)) + LONGEST_NUMBER + len(":,") for name in (*schema.names, *RESERVED)) + len("[{}")


def encode_rows(block: Block, seq: int, origin: float) -> bytes:
    """orjson writes a non-finite number as null."""
    keys = ("time", *block.columns, "seq", "timestamp")
    columns = [x.tolist() for x in (block.time, *block.columns.values())]
    rows = zip(*columns, range(seq, seq + len(block)), (origin + block.time).tolist(), strict=True)
    return orjson.dumps([dict(zip(keys, row, strict=False)) for row in rows])


def decode_batch(payload: bytes) -> Batch | None:
    """Read one object, or an array of them; None for an empty array. Raises ValueError for anything else."""
    try:
        parsed = orjson.loads(payload)
    except orjson.JSONDecodeError:
        parsed = orjson.loads(STRING_OR_NO_NUMBER.sub(lambda found: found[1] or b"null", payload))
    rows = parsed if isinstance(parsed, list) else [parsed]
    if not rows:
        return None
    if set(map(type, rows)) != {dict}:
        raise ValueError("it is not a JSON object or an array of objects")
    names = [*rows[0], *sorted(set().union(*rows) - rows[0].keys())]
    columns, texts = {}, set()
    for name in (name for name in names if name and name not in RESERVED):
        values = [row.get(name) for row in rows]
        kinds = set(map(type, values))
        if kinds <= {float, int, bool, type(None)}:
            columns[name] = np.array(values, bool if kinds == {bool} else float)
        else:
            texts.add(name)
    if not columns:
        raise ValueError("it has no field that is a number")
    if type(rows[0].get("seq")) is float:  # firmware that has one type of number writes 7.0
        for row in rows:
            if type(number := row.get("seq")) is float and number.is_integer():
                row["seq"] = int(number)
    time, seq = _key_field(rows, "time", {int, float}, float), _key_field(rows, "seq", {int}, np.int64)
    return Batch(rows, time, seq, columns, frozenset(texts))


def _key_field(rows: list[Row], name: str, allowed: set[type], dtype: type) -> Array | None:
    values = [row.get(name) for row in rows]
    kinds = set(map(type, values))
    if not kinds & allowed:
        return None
    if kinds <= allowed:
        with contextlib.suppress(OverflowError):
            return np.array(values, dtype)
    raise ValueError(f"a row has a bad {name}")


def encode_meta(schema: Schema, origin: float, run: str) -> bytes:
    return orjson.dumps(
        {
            "version": VERSION,
            "run": run,
            "channels": schema.names,
            "units": {"time": "s", **{channel.name: channel.unit for channel in schema.channels}},
            "flags": [channel.name for channel in schema.channels if channel.dtype is bool],
            "rate": schema.rate,
            "max_gap": schema.max_gap,
            "origin": origin,
        }
    )


def decode_meta(payload: bytes) -> tuple[Schema, str]:
    """The schema and the run's id. Raises ValueError if it is malformed."""
    try:
        meta = orjson.loads(payload)
        if meta.get("version", VERSION) <= VERSION:
            units, flags = meta.get("units", {}), meta.get("flags", ())
            channels = [
                Channel(n, str(units.get(n, "")), None, bool if n in flags else float) for n in meta["channels"]
            ]
            return Schema(channels, meta.get("rate"), meta.get("origin"), meta.get("max_gap")), str(meta.get("run"))
    except (StreamflowError, TypeError, KeyError, AttributeError) as error:
        raise ValueError(str(error)) from error
    raise StreamflowError(
        f"the publisher uses payload version {meta['version']}, newer than this release reads: upgrade"
    )


def encode_status(run: str, reason: str | None = None, **counts: int) -> bytes:
    """Online, or offline with a reason: finished, failed or connection lost."""
    state = {"state": "online"} if reason is None else {"state": "offline", "reason": reason}
    return orjson.dumps({**state, "run": run, **counts})


def decode_status(payload: bytes) -> Status:
    """Raises ValueError if it is malformed."""
    status = orjson.loads(payload)
    if not isinstance(status, dict):
        raise ValueError("a status is not a JSON object")
    run, rows = status.get("run"), status.get("rows")
    reason = None if status.get("state") == "online" else str(status.get("reason"))
    return Status(None if run is None else str(run), reason, rows if type(rows) is int else None)
