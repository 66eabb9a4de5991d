"""exported C on an emulated Cortex-M4F, with gcc at -O2: instructions, not cycles"""

import numpy as np

from benchmarks.measure import show
from rigs.cortex import Board
from rigs.firmware import INSTRUCTIONS, case, differences, scores
from streamflow.cli.console import print_table
from streamflow.engine.block import stack
from streamflow.operators import Estimator, ExportedC
from streamflow.workflows import export


def main() -> None:
    table = []
    for name, most in INSTRUCTIONS.items():
        model, capture = case(name)
        summary, target = export(model, name, name=name), model.targets[0].name
        board, c = Board(name, name), ExportedC(name)
        counts = board.run(stack(capture, c.reads), len(c.writes))[1]
        show(f"{name}: the longest step", counts.max(), "instructions ", at_most=most)
        runs = Estimator(model)(capture), c(capture)
        (moved, agreement), (full, exported) = differences(*runs, target), (scores(run, target) for run in runs)
        costs = np.median(counts), counts.max(), board.flash, summary.state + board.stack
        kept = f"{moved.max():.2f}", f"{agreement:.2f}", f"{exported.half_width / full.half_width:.2f}"
        table.append([name, *(f"{cost:,.0f}" for cost in costs), *kept])
    print_table(["model", "median", "longest", "flash", "RAM", "moved, % of range", "flags agree %", "width"], table)
