"""The window of recent samples that an estimator looks at."""

from collections.abc import Sequence

import numpy as np

from streamflow.arrays import frozen
from streamflow.engine import Block, Channel, Operator, Schema, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.checks import integer
from streamflow.kernels.learned.regression import lagged


class Regressor(Operator):
    """Add a vector of the last samples of some channels, one channel after another and newest first.

    An entry from before the start or a gap is NaN, as is one that was not finite.

    Args:
        channels: Their names.
        lags: How many samples of each.
        output: The vector's name. Default: "regressor".
    """

    def __init__(self, channels: Sequence[str], lags: int, output: str = "regressor") -> None:
        self._names = [channels] if isinstance(channels, str) else list(channels)
        if not self._names:
            raise StreamflowError("a regressor needs at least one channel")
        self._history, self._output = np.empty((len(self._names), integer("lags", lags, maximum=1 << 20))), output

    def start(self, schema: Schema) -> Schema:
        schema.require(*self._names)
        schema.require_rate()
        self.flush()
        return schema.add(Channel(self._output, width=self._history.size))

    def warm(self) -> None:
        lagged(self._history, np.empty((0, len(self._names))))

    def process(self, block: Block) -> Block:
        return block.add({self._output: frozen(lagged(self._history, stack(block, self._names)))})

    def flush(self) -> None:
        self._history[:] = np.nan
