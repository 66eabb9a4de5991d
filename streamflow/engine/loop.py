"""A feedback loop of `SampleOperator`s as one program, which Python leaves only for the operators that are Python."""

from collections.abc import Sequence
from dataclasses import replace
from time import perf_counter

import numpy as np

from streamflow.engine.block import Block, assemble
from streamflow.engine.compiled import CompiledOperator, columns_for, gathered, is_compiled, with_columns
from streamflow.engine.errors import NODE_FAILURES, blame, blaming
from streamflow.engine.machines import Interpreted
from streamflow.engine.operator import SampleOperator
from streamflow.engine.stages import Stage
from streamflow.kernels.control.laws import feed
from streamflow.kernels.stepping.machine import Cell, Machine, Program, Step, new_row


class CompiledLoop:
    """`outputs` has each operator's stage. A return is the place of a `Feedback`, the place of the operator after
    which it is fed, and the channel that feeds it."""

    def __init__(
        self, operators: Sequence[SampleOperator], outputs: Sequence[Stage], returns: Sequence[tuple[int, int, str]]
    ) -> None:
        self._outputs, self._given = outputs, list[str]()
        self._compiled = [op for op in operators if isinstance(op, CompiledOperator) and is_compiled(op)]
        self._made: dict[str, Cell] = {}
        self._loads: list[tuple[int, Cell]] = []
        self._owners: list[int] = []  # of the steps
        steps: list[Step] = []
        machines: list[Machine] = []
        for number, (operator, output) in enumerate(zip(operators, outputs, strict=True)):
            with blaming(output.report.name):
                machine, reads = _machine_of(operator)
                for step in machine.steps:
                    step.address()
            names = [name if name == "time" else output.schema[name].name for name in reads]
            moves = self._wire(names, machine.inputs)
            first, *rest = machine.steps
            steps += [replace(first, moves=[*moves, *first.moves]), *rest]
            self._owners += [number] * len(machine.steps)
            self._made |= zip((channel.name for channel in operator.writes), machine.outputs, strict=True)
            machines.append(machine)
        for place, fed_after, channel in returns:
            head, row = machines[place].steps[0], new_row(["value"])
            moves = self._wire([outputs[fed_after].schema[channel].name], [Cell(row, "value")])
            steps.append(Step(feed, head.settings, head.state, row, row, moves=moves))
            self._owners.append(place)
        self._machines, self._program = machines, Program(steps, self._loads, self._made.values(), timed=True)
        self._flags = [channel.name for op in operators for channel in op.writes if channel.dtype is bool]

    def _wire(self, names: Sequence[str], inputs: Sequence[Cell]) -> list[tuple[Cell, Cell]]:
        """The moves from earlier operators. The other inputs are loaded from the block."""
        for name, cell in zip(names, inputs, strict=True):
            if name not in self._made:
                self._given += [name] * (name not in self._given)
                self._loads.append((self._given.index(name), cell))
        return [(self._made[name], cell) for name, cell in zip(names, inputs, strict=True) if name in self._made]

    def push(self, block: Block) -> None:
        began, made = perf_counter(), columns_for(len(self._made), len(block))
        for operator in self._compiled:
            operator._ready()
        try:
            self._program(gathered(block, self._given), made)
        except NODE_FAILURES as error:
            raise blame(self._outputs[self._owners[self._program.failed]].report.name, error) from error
        finally:
            for machine in self._machines:
                machine.collect()
        for operator in self._compiled:
            operator._after_samples()
        shares = np.bincount(self._owners, self._program.take_times() + 1e-12)
        columns, seconds = with_columns(block, made, list(self._made), self._flags), perf_counter() - began
        for output, share in zip(self._outputs, (shares / shares.sum()).tolist(), strict=True):
            output.report.samples_in += len(block)
            output.report.seconds += share * seconds
            output.emit(assemble(block.time, {name: columns[name] for name in output.schema.names}))


def _machine_of(operator: SampleOperator) -> tuple[Machine, Sequence[str]]:
    """Its machine, and the channels that this takes."""
    if isinstance(operator, CompiledOperator) and is_compiled(operator):
        return operator._ready(), operator._columns[0]
    return Interpreted(operator.step, len(operator.reads), operator.writes), operator.reads
