"""The JSON on the topics PREFIX/estimates, PREFIX/meta and PREFIX/status."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import orjson

from streamflow.engine import Block, Channel, Schema, StreamflowError
from streamflow.engine.block import Array

VERSION = 1
RESERVED = ("time", "seq", "timestamp")
Row = dict[str, Any]


def encode_rows(block: Block, seq: int, origin: float) -> bytes:
    """orjson writes a non-finite number as null."""
    keys = ("time", *block.columns, "seq", "timestamp")
    columns = [x.tolist() for x in (block.time, *block.columns.values())]
    rows = zip(*columns, range(seq, seq + len(block)), (origin + block.time).tolist(), strict=True)
    return orjson.dumps([dict(zip(keys, row, strict=False)) for row in rows])


def decode_rows(payload: bytes) -> list[Row]:
    """Raises ValueError unless the payload is an array of flat rows, each with a time and a seq."""
    rows = orjson.loads(payload)
    if not isinstance(rows, list):
        raise ValueError("not an array")
    for row in rows:
        if type(row) is not dict or type(row.get("seq")) is not int or type(row.get("time")) not in (int, float):
            raise ValueError("a row lacks its time or seq")
    return rows


def row_values(rows: Sequence[Row], channel: Channel) -> Array:
    """Raises ValueError unless every row has this channel as a number, a boolean or null."""
    values = [row.get(channel.name, "") for row in rows]
    if not set(map(type, values)) <= {float, int, bool, type(None)}:
        raise ValueError(f"{channel.name} is missing or not a number")
    return np.array(values, channel.dtype)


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


def schema_of_row(row: Mapping[str, Any]) -> Schema:
    """For a publisher that sends no meta."""
    kinds = {name: type(value) for name, value in row.items() if name and name not in RESERVED}
    return Schema(
        Channel(n, dtype=bool if t is bool else float) for n, t in kinds.items() if t not in (str, list, dict)
    )


def encode_status(run: str, reason: str | None = None, **counts: int) -> bytes:
    """Online, or offline with a reason: finished, failed or connection lost."""
    state = {"state": "online"} if reason is None else {"state": "offline", "reason": reason}
    return orjson.dumps({**state, "run": run, **counts})
