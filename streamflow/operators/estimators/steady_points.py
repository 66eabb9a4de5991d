"""A model with a circuit on a table of steady operating points."""

from collections import Counter

from streamflow.engine import Block, Operator, Schema, StreamflowError
from streamflow.engine.block import stack
from streamflow.learning import Model
from streamflow.learning.machines import OnCircuit
from streamflow.learning.model import parts_of
from streamflow.observer.bounds import Physics
from streamflow.observer.steady import check_settles
from streamflow.operators.estimators.estimator import check_units


class SteadyPoints(Operator):
    """As `Estimator`, with each row for itself."""

    def __init__(self, model: Model) -> None:
        machine, basis = model.estimator(Counter(), "cpu"), parts_of(model).basis
        if not (isinstance(machine, OnCircuit) and isinstance(basis, Physics)):
            raise StreamflowError("steady points need a model with a circuit: train it with --circuit")
        check_settles(basis.design)
        self.model, self._machine, self.writes = model, machine, machine.writes

    def start(self, schema: Schema) -> Schema:
        schema.require(*(channel.name for channel in self.model.inputs))
        check_units(self.model.inputs, schema)
        return schema.add(*self.writes)

    def process(self, block: Block) -> Block:
        found = self._machine.steady(stack(block, [channel.name for channel in self.model.inputs]))
        self.counts["untrusted"] += int((found[:, 3] == 0).sum())
        return block.add({c.name: column.astype(c.dtype) for c, column in zip(self.writes, found.T, strict=True)})
