"""Channels to and from Arrow tables. This knows nothing of `Block`, which calls it."""

import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from streamflow.arrays import Array, frozen
from streamflow.engine.checks import positive
from streamflow.engine.errors import StreamflowError
from streamflow.engine.names import folded, spelling
from streamflow.engine.schema import Channel, Schema
from streamflow.engine.timebase import confirm_rate

FORMAT_VERSION = 1
METADATA_KEY = b"streamflow"
TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def arrow_schema(schema: Schema) -> pa.Schema:
    fields = [pa.field("time", pa.float64(), metadata={"unit": "s"})]
    for channel in schema.channels:
        scalar = pa.bool_() if channel.dtype is bool else pa.float64()
        kind = scalar if channel.width is None else pa.list_(scalar, channel.width)
        fields.append(pa.field(channel.name, kind, metadata={"unit": channel.unit}))
    facts = {
        "version": FORMAT_VERSION,
        "rate": schema.rate,
        "origin": schema.origin,
        "max_gap": schema.max_gap,
        "units": {channel.name: channel.unit for channel in schema.channels},
    }
    return pa.schema(fields, metadata={METADATA_KEY: json.dumps(facts)})


def newer_format(version: int) -> StreamflowError:
    return StreamflowError(f"it has format version {version}, newer than this release reads: upgrade streamflow")


def stored_schema(schema: pa.Schema) -> Schema | None:
    """The names, units and time base that `arrow_schema` stored, or None in another program's table."""
    raw = (schema.metadata or {}).get(METADATA_KEY)
    if raw is None:
        return None
    try:
        facts = json.loads(raw)
        if facts["version"] > FORMAT_VERSION:
            raise newer_format(facts["version"])
        channels = [Channel(name, str(unit)) for name, unit in facts["units"].items()]
        return Schema(channels, facts["rate"], facts["origin"], facts["max_gap"])
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise StreamflowError(f"its streamflow metadata is damaged ({error!r})") from error


def unit_of(field: pa.Field, stored: Schema | None) -> str:
    if stored is not None and field.name in stored:
        return stored[field.name].unit
    return (field.metadata or {}).get(b"unit", b"").decode(errors="replace")


def to_batch(time: Array, columns: Mapping[str, Array], schema: pa.Schema) -> pa.RecordBatch:
    arrays = [
        pa.array(values) if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
        for values in (time, *(columns[name] for name in schema.names[1:]))
    ]
    return pa.RecordBatch.from_arrays(arrays, schema=schema)


def to_table(time: Array, columns: Mapping[str, Array], schema: Schema) -> pa.Table:
    return pa.Table.from_batches([to_batch(time, columns, arrow_schema(schema))])


def is_numeric(kind: pa.DataType) -> bool:
    if pa.types.is_fixed_size_list(kind):
        return is_numeric(kind.value_type)
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal, pa.types.is_null)
    return any(test(kind) for test in tests)


def is_clock(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_duration(kind))


def to_numpy(column: pa.Array | pa.ChunkedArray) -> Array:
    """A numeric column as read-only floats or booleans. A null is NaN, or false."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if pa.types.is_fixed_size_list(column.type):
        width = column.type.list_size
        values = to_numpy(column.values.slice(column.offset * width, len(column) * width)).reshape(-1, width)
        if column.null_count:
            absent = column.is_null().to_numpy(zero_copy_only=False)
            values = frozen(np.where(absent[:, None], np.nan, values))
        return values
    if len(column) and not column.null_count and column.type in (pa.float64(), pa.bool_()):
        # pyarrow's own conversion imports pandas, which takes longer than reading most files.
        data, span = column.buffers()[1], slice(column.offset, column.offset + len(column))
        if column.type == pa.float64():
            return frozen(np.frombuffer(data, float, span.stop)[span])
        return frozen(np.unpackbits(np.frombuffer(data, np.uint8), count=span.stop, bitorder="little")[span].view(bool))
    if pa.types.is_boolean(column.type):
        column = column.fill_null(False) if column.null_count else column
    elif column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    return frozen(column.to_numpy(zero_copy_only=False))


def clock_seconds(column: pa.Array | pa.ChunkedArray, zero: int) -> Array:
    """Timestamps or durations as seconds since tick `zero`. Integers are subtracted first, so nanoseconds survive."""
    import pyarrow.compute as pc

    return frozen(to_numpy(pc.subtract(column.cast(pa.int64()), zero)) / TICKS_A_SECOND[column.type.unit])


def clock_zero(column: pa.Array | pa.ChunkedArray) -> tuple[int, float | None]:
    """The tick that counts as time 0, and for timestamps its Unix time."""
    if not pa.types.is_timestamp(column.type) or len(column) == 0:
        return 0, None
    zero = column.cast(pa.int64())[0].as_py() or 0
    return zero, zero / TICKS_A_SECOND[column.type.unit]


def _from_pandas(data: Any) -> pa.Table:
    """An index of times becomes the column `time`, and one that only numbers the rows is left out."""
    frame, index = data.to_frame("value" if data.name is None else data.name) if data.ndim == 1 else data, data.index
    name, kind = folded(str(index.name)), index.dtype.kind
    timed = kind in "mM" or (kind in "fiu" and name in ("time", "t")) or (kind == "f" and index.name is None)
    if timed and "time" not in frame.columns:
        frame = frame.rename_axis("time").reset_index()
    elif any(index.names) and not set(index.names) & set(frame.columns):
        frame = frame.reset_index()
    table, units = pa.Table.from_pandas(frame, preserve_index=False), data.attrs.get("units")
    if not isinstance(units, Mapping):
        return table
    channels = [Channel(name, str(units.get(name, ""))) for name in table.column_names if name != "time"]
    return table.replace_schema_metadata(arrow_schema(Schema(channels, origin=data.attrs.get("origin"))).metadata)


def as_table(data: Any) -> pa.Table:
    if isinstance(data, Mapping):
        data = {name: _as_column(values) for name, values in data.items()}
    try:
        return (
            _from_pandas(data)
            if type(data).__module__.partition(".")[0] == "pandas" and hasattr(data, "index")
            else pa.table(data)
        )
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise StreamflowError(f"cannot read a {type(data).__name__} as a table: {error}") from error


def _as_column(values: Any) -> Any:
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
    return values


class Unpacked(NamedTuple):
    """A table's contents. `stored` is the schema that this program left in it, if any."""

    time: Array
    columns: dict[str, Array]
    units: dict[str, str]
    stored: Schema | None
    origin: float | None


def unpack(data: Any, rate: float | None) -> Unpacked:
    table = as_table(data)
    stamps = [field.name for field in table.schema if is_clock(field.type)]
    if own := spelling("column", "time", table.column_names if rate is None else ()) or (
        len(stamps) == 1 and stamps[0]
    ):
        table = table if "time" in table.column_names else table.rename_columns({own: "time"})
    stored = stored_schema(table.schema)
    origin = stored.origin if stored else None
    if "time" not in table.column_names:
        if rate is None:
            raise StreamflowError("the table has no column 'time': add one in seconds, or give rate=")
        time = np.arange(len(table)) / positive("rate", rate)
    elif is_clock(table["time"].type):
        zero, origin = clock_zero(table["time"])
        time = clock_seconds(table["time"], zero)
    else:
        time = to_numpy(table["time"])
    if rate is not None and "time" in table.column_names:
        confirm_rate(time, rate)
    fields = [field for field in table.schema if field.name != "time"]
    for field in fields:
        if not is_numeric(field.type):
            raise StreamflowError(f"column {field.name!r} holds {field.type}, not numbers: drop it first")
    columns = {field.name: to_numpy(table[field.name]) for field in fields}
    return Unpacked(time, columns, {field.name: unit_of(field, stored) for field in fields}, stored, origin)
