"""The immutable run of samples that passes between nodes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike

from streamflow.arrays import Array, frozen
from streamflow.engine.display import html_table
from streamflow.engine.errors import StreamflowError, import_extra
from streamflow.engine.names import spelled
from streamflow.engine.schema import Channel, Schema
from streamflow.engine.timebase import confirm_rate, fit_grid

if TYPE_CHECKING:
    import pyarrow as pa

# Readers and operators that multiply data keep a block to about this many bytes.
BLOCK_BYTES = 16 << 20
SHOWN_CHANNELS = 30
FLOAT = np.dtype(np.float64)


def _column(name: str, values: ArrayLike, size: int | None) -> Array:
    if values.__class__ is np.ndarray and values.dtype is FLOAT and values.shape == (size,):  # the usual case
        return frozen(values.copy()) if values.flags.writeable else values
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise StreamflowError(f"{name!r} must hold real numbers, not {array.dtype}")
    if array.ndim not in ((1,) if size is None else (1, 2)) or size not in (None, len(array)):
        raise StreamflowError(f"{name!r} has shape {array.shape}; it needs one entry for each time stamp")
    dtype = np.bool_ if array.dtype.kind == "b" else np.float64
    if array is not values and isinstance(values, np.ma.MaskedArray):
        return frozen(np.where(np.ma.getmaskarray(values), dtype is np.float64 and np.nan, array.astype(dtype)))
    # The caller may reuse a writable buffer while this block waits in a queue.
    if array.flags.writeable or array.dtype != dtype:
        return frozen(array.astype(dtype, order="C"))
    return array


class Block:
    """Times in seconds, and one read-only array for each channel: `block["v_out"]`, `block[10:20]`, `len(block)`.

    A masked value becomes NaN, or false in a flag. Rows that `block[mask]` leaves out make a gap.

    Args:
        time: Each sample's time, in seconds.
        columns: By name, an array with an entry or a row for each sample, of numbers or flags.
        schema: The channels' units and the rate. Default: no units, and the rate that the times show.
    """

    __slots__ = ("_columns", "_schema", "_size", "_time")
    _columns: dict[str, Array]
    _schema: Schema | None  # after `add`, that of the block before, until `schema` is asked for
    _size: int
    _time: Array

    def __init__(self, time: ArrayLike, columns: Mapping[str, ArrayLike], schema: Schema | None = None) -> None:
        self._time = _column("time", time, None)
        self._size = len(self._time)
        self._columns = {name: _column(name, values, self._size) for name, values in columns.items()}
        self._schema = schema
        if schema is not None:
            check_block(self, schema)

    @classmethod
    def empty(cls, schema: Schema) -> Block:
        """A block with no samples.

        Args:
            schema: Its channels.
        """
        columns: dict[str, Array] = {
            c.name: np.empty((0,) if c.width is None else (0, c.width), c.dtype) for c in schema.channels
        }
        return cls(np.empty(0), columns, schema)

    @staticmethod
    def concat(blocks: Sequence[Block]) -> Block:
        """Blocks of one stream, joined end to end.

        Args:
            blocks: At least one, in order of time.
        """
        first = blocks[0]
        if len(blocks) == 1:
            return first
        columns = {name: frozen(np.concatenate([b._columns[name] for b in blocks])) for name in first._columns}
        return assemble(frozen(np.concatenate([b._time for b in blocks])), columns, first._schema)

    @staticmethod
    def from_arrow(data: Any, rate: float | None = None) -> Block:
        """Make a block from a table.

        Args:
            data: An Arrow table, a pandas or polars frame, or a dict of arrays.
            rate: Samples a second. Default: from its column `time`.
        """
        from streamflow.engine.arrow import unpack  # pyarrow is slow to import

        time, columns, units, stored, origin = unpack(data, rate)
        block = Block(time, columns)
        channels = [replace(channel, unit=units[channel.name]) for channel in describe(block)]
        # The stamps outrank stored facts: a table keeps its metadata when its rows are thinned.
        clock = block.schema if len(block) > 2 or stored is None else stored
        return labelled(block, Schema(channels, rate or clock.rate, origin, None if rate else clock.max_gap))

    def to_arrow(self) -> pa.Table:
        """`time`, then the channels, with units and rate in the metadata."""
        from streamflow.engine.arrow import to_table

        return to_table(self._time, self._columns, self.schema)

    def to_pandas(self) -> Any:
        """A frame whose index is the time in seconds. A vector `p` becomes p_0, p_1, ...; `attrs` holds the units."""
        pandas = import_extra("pandas", "formats")
        flat = flat_schema(self.schema)
        frame = pandas.DataFrame(dict(flatten(self, flat).columns), pandas.Index(self._time.copy(), name="time"))
        frame.attrs = {"units": {c.name: c.unit for c in flat.channels}, "origin": flat.origin}
        return frame

    def plot(
        self, channels: Sequence[str | Sequence[str]] | None = None, *, path: str | Path | None = None, title: str = ""
    ) -> Any:
        """Draw the block as `Plot` does. Returns the matplotlib figure, which a notebook shows, or None for a page.

        Args:
            channels: An entry for each panel: a name, or a list of names. Default: one a channel, up to twelve.
            path: Also save it as PNG, SVG or PDF; or as HTML, with zoom and cursors. Default: no file.
            title: Stands above the panels. Default: none.
        """
        from streamflow.sinks.plot import plot_block

        return plot_block(self, channels, path, title)

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        return self.to_arrow().__arrow_c_stream__(requested_schema)

    @property
    def time(self) -> Array:
        """Each sample's time, in seconds."""
        return self._time

    @property
    def columns(self) -> Mapping[str, Array]:
        """Each channel's array, by its name."""
        return MappingProxyType(self._columns)

    @property
    def schema(self) -> Schema:
        """The stream's schema; for a block made by hand, what its arrays and stamps show."""
        if self._schema is None:
            grid = fit_grid(self._time)
            self._schema = Schema(describe(self), grid.rate, max_gap=grid.max_gap)
        elif not conforms(self, self._schema):
            self._schema = self._schema.with_channels(describe(self, self._schema))
        return self._schema

    def add(self, columns: Mapping[str, ArrayLike] | None = None, /, **named: ArrayLike) -> Block:
        """A block with these channels added or replaced. The time base and the units are kept.

        Args:
            columns: Arrays by name, for names that are no Python identifiers. Default: none.
            named: More of them, as keywords.
        """
        merged = self._columns.copy()
        for name, values in {**(columns or {}), **named}.items():
            merged[name] = _column(name, values, self._size)
        return assemble(self._time, merged, self._schema)

    def __len__(self) -> int:
        return self._size

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    @overload
    def __getitem__(self, key: str) -> Array: ...
    @overload
    def __getitem__(self, key: slice | Array) -> Block: ...
    def __getitem__(self, key: str | slice | Array) -> Array | Block:
        if isinstance(key, str):
            try:
                return self._time if key == "time" else self._columns[key]
            except KeyError:
                pass
            found = self._schema.find(key) if self._schema else None
            return self._columns[found if found in self._columns else spelled("channel", key, self._columns)]
        if not isinstance(key, slice | np.ndarray):
            raise TypeError("index a block with a channel's name, a slice or a mask")
        columns = {name: frozen(values[key]) for name, values in self._columns.items()}
        if isinstance(key, slice) and key.step in (None, 1):
            schema = self._schema
        elif isinstance(key, np.ndarray) and key.dtype == bool:
            schema = self.schema
        else:
            schema = self._schema and self._schema.with_rate(None)
        return assemble(frozen(self._time[key]), columns, schema)

    def _repr_html_(self) -> str:
        """The first and the last rows, of the first channels."""
        schema, size = self.schema, self._size
        shown = schema.channels[:SHOWN_CHANNELS]

        def cell(value: Array) -> str:
            return f"{value.size} values" if value.ndim else str(value) if value.dtype == bool else f"{value:.6g}"

        def row(k: int) -> list[str]:
            return [f"{self._time[k]:.9g}", *(cell(self._columns[channel.name][k]) for channel in shown)]

        ends = [*map(row, range(5)), ["…"] * (len(shown) + 1), *map(row, range(size - 5, size))] if size > 11 else None
        caption = f"{size:,} samples " + (f"at {schema.rate:.7g} Sa/s" if schema.rate else "at uneven times")
        more = [f"and {len(schema.channels) - len(shown):,} more channels"] * (shown != schema.channels)
        return html_table(caption, ["time [s]", *(c.label for c in shown)], ends or map(row, range(size)), more)

    def __repr__(self) -> str:
        span = f", {self._time[0]:g} to {self._time[-1]:g} s" if self._size else ""
        return f"Block({self._size} samples{span}: {', '.join(self._columns)})"


def assemble(time: Array, columns: dict[str, Array], schema: Schema | None = None) -> Block:
    """A block from arrays that are already read-only and of equal length, with no checks."""
    block = Block.__new__(Block)
    block._time, block._columns, block._size, block._schema = time, columns, len(time), schema
    return block


def labelled(block: Block, schema: Schema) -> Block:
    """The same samples with the stream's schema attached, in its channel order."""
    return assemble(block._time, {name: block._columns[name] for name in schema.names}, schema)


def flat_schema(schema: Schema) -> Schema:
    """Files, frames and topics carry scalars only: a vector `p` becomes `p_0`, `p_1`, ..."""
    return schema.with_channels(
        entry
        for c in schema.channels
        for entry in (
            [c] if c.width is None else [Channel(f"{c.name}_{i}", c.unit, None, c.dtype) for i in range(c.width)]
        )
    )


def flatten(block: Block, flat: Schema) -> Block:
    columns: list[Array] = [column for x in block.columns.values() for column in ([x] if x.ndim == 1 else x.T)]
    return assemble(block.time, dict(zip(flat.names, columns, strict=True)), flat)


def as_block(data: Any, rate: float | None = None) -> Block:
    if not isinstance(data, Block):
        return Block.from_arrow(data, rate)
    return data if rate is None else labelled(data, data.schema.with_rate(confirm_rate(data.time, rate)))


def block_rows(numbers_a_row: int) -> int:
    """How many rows of that width make a block of BLOCK_BYTES."""
    return max(1, BLOCK_BYTES // (8 * max(numbers_a_row, 1)))


def stack(block: Block, names: Sequence[str]) -> Array:
    """The named scalar channels as the columns of one new float matrix."""
    matrix = np.empty((len(block), len(names)))
    for column, name in enumerate(names):
        matrix[:, column] = block[name]
    return matrix


def unstack(matrix: Array, channels: Sequence[Channel]) -> dict[str, Array]:
    """The columns of a float matrix as read-only channels."""
    rows = frozen(matrix.T.copy())
    return {c.name: row if c.dtype is float else frozen(row != 0) for c, row in zip(channels, rows, strict=True)}


def describe(block: Block, known: Schema | None = None) -> list[Channel]:
    """The block's channels as its arrays show them, with the units of those that `known` holds."""
    return [
        Channel(
            name,
            known[name].unit if known is not None and name in known else "",
            values.shape[1] if values.ndim == 2 else None,
            bool if values.dtype.kind == "b" else float,
        )
        for name, values in block.columns.items()
    ]


def conforms(block: Block, schema: Schema) -> bool:
    """Whether the block holds just the schema's channels. Every block of a run is asked, so this builds nothing."""
    columns, layout = block._columns, schema.layout
    if len(columns) != len(layout):
        return False
    for name, kind, width in layout:
        values = columns.get(name)
        if values is None or values.dtype.kind != kind or (values.shape[1] if values.ndim == 2 else None) != width:
            return False
    return True


def check_block(block: object, schema: Schema) -> None:
    """Raise unless the block holds just the channels that the schema declares."""
    if not isinstance(block, Block):
        raise StreamflowError(f"gave a {type(block).__name__} where a Block is needed")
    if set(block.columns) != set(schema.names):
        raise StreamflowError(f"declared the channels {list(schema.names)} but gave {list(block.columns)}")
    for found in describe(block):
        declared = schema[found.name]
        if (found.width, found.dtype) != (declared.width, declared.dtype):
            raise StreamflowError(f"declared {declared} but gave {found}")
