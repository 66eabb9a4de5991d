"""the default estimator's peers, scikit-learn's ridge and 30-unit network (RRSE in %), and the cost of training"""

from itertools import product

from benchmarks.measure import best_times, peak_megabytes, show
from rigs.learning import BUCK, BUCK_RUNS, INPUTS, TARGET, judge, peer, peer_rrse, prepared, rows, sepic
from rigs.support import ROOT
from streamflow import Block
from streamflow.cli.console import print_table
from streamflow.operators import Estimator
from streamflow.sources import Replay
from streamflow.workflows import reference, train

PEERS = ("ridge", "adam", "lbfgs")


def row(name: str, training: list[Block], test: Block, inputs: list[str], target: str) -> list[str]:
    return [name, *(f"{peer_rrse(kind, training, test, inputs, target):.1f}" for kind in PEERS)]


def main() -> None:
    table = []
    for case in [*product(reference.DWELLS, (True, False), [False]), ("DS3", True, True)]:
        training, test = sepic(*case)
        name = case[0] + ("" if case[1] else ", no noise") + (", supply and load steps" if case[2] else "")
        table.append(row(name, [training], test, INPUTS, TARGET))
    folder = ROOT.parent / "shared" / "data" / "measured" / "cpeplat_buck"
    runs = {name: Replay(folder / f"data_{name}.csv").read() for name in BUCK_RUNS if folder.exists()}
    if not runs:
        print(f"  the measured buck is left out, as {folder} is absent: see CONTRIBUTING.md")
    for held, test in runs.items():
        table.append(row(f"buck, {held} left out", [run for run in runs.values() if run is not test], test, *BUCK))
    print_table(["data", *PEERS], table)

    errors = []
    for seed in range(3, 11):
        model = train(reference.capture(2.0, seed), INPUTS, TARGET, average=50e-6, rate=5e3, method="paper")
        test = prepared(reference.capture(1.5, 100 + seed, reference.DWELLS["DS3"][1]))
        errors.append(judge(Estimator(model)(test)).rrse)
    print("  paper's method, RRSE with other seeds:", *(f"{error:.1f}" for error in sorted(errors)))
    x, y = rows([sepic()[0]])
    ours, adam = best_times(lambda: train(sepic()[0], INPUTS, TARGET), lambda: peer("adam", x, y), rounds=3)
    show("training the reference case", ours, "s")
    show("against the network's fit with adam", ours / adam, "x the time")
    peak_megabytes(*"simulate sepic --seconds 20.1 --rate 100k --out long.parquet".split())  # noqa: SIM905
    command = "train long.parquet --inputs duty,v_out,v_in --target i_l1 --average 50us --rate 5k --out m"
    show("peak memory of training on 100,000 regressors", peak_megabytes(*command.split()), "MB", at_most=2000)
