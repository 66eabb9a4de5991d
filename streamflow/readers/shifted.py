"""Channels that were recorded early or late."""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from streamflow.engine import Block, Schema, StreamflowError


def whole_samples(schema: Schema, shifts: Mapping[str, float]) -> dict[str, float]:
    """The shifts in seconds, each rounded to a whole number of samples."""
    if shifts and not schema.rate:
        raise StreamflowError("a shift needs evenly spaced samples: resample first, with `convert --resample`")
    rate = schema.rate or 1.0
    for name, seconds in shifts.items():
        if not 0.5 <= abs(seconds) * rate <= 1e6:
            raise StreamflowError(
                f"the shift of {name} is {seconds:g} s, and must be from 1 to a million samples of {1 / rate:g} s"
            )
    return {name: round(seconds * rate) / rate for name, seconds in shifts.items()}


def shifted(
    blocks: Iterable[tuple[Block, float | None]], shifts: Mapping[str, float], rate: float
) -> Iterator[tuple[Block, float | None]]:
    """Each named channel at time t has the value that was recorded at t - shift, or NaN if there is none."""
    ahead, behind = (max(0.0, *(sign * x for x in shifts.values())) + 0.5 / rate for sign in (-1, 1))

    def moved(held: Block, rows: slice) -> Block:
        columns = {}
        for name, seconds in shifts.items():
            wanted = held.time[rows] - seconds
            at = np.minimum(np.searchsorted(held.time, wanted - 0.5 / rate), len(held) - 1)
            columns[name] = np.where(np.abs(held.time[at] - wanted) < 0.5 / rate, held[name][at], np.nan)
        return held[rows].add(columns)

    held, done, share = None, 0, None
    for block, share in ((block, share) for block, share in blocks if block):
        held = block if held is None else Block.concat([held, block])
        ready = max(int(np.searchsorted(held.time, held.time[-1] - ahead)), done)
        yield moved(held, slice(done, ready)), share
        first = int(np.searchsorted(held.time, held.time[ready] - behind))
        held, done = held[first:], ready - first
    if held is not None:
        yield moved(held, slice(done, None)), share
