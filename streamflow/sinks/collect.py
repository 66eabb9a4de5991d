"""Keeping a stream in memory."""

from streamflow.engine import Block, RunContext, Schema, Sink


class Collect(Sink):
    """After the run, `block` holds every sample."""

    def start(self, schema: Schema) -> None:
        self._blocks = [Block.empty(schema)]

    def open(self, context: RunContext) -> None:
        self.start(self.schema)

    def write(self, block: Block) -> None:
        self._blocks.append(block)

    @property
    def block(self) -> Block:
        """All the samples so far."""
        return Block.concat(self._blocks[:])
