"""Files and topics carry scalars only: a vector `p` becomes `p_0`, `p_1`, ..."""

from streamflow.engine import Block, Channel, Schema
from streamflow.engine.block import Array, assemble


def flat_schema(schema: Schema) -> Schema:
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
