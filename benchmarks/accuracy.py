"""the default estimator against scikit-learn's ridge and 30-unit network (RRSE in %)"""

from itertools import combinations, product

from benchmarks.measure import best_times, peak_megabytes, show
from rigs.learning import BUCK_RUNS, INPUTS, TARGET, judge, peer, peer_rrse, prepared, rows, sepic
from rigs.support import ROOT
from streamflow import Block
from streamflow.cli.console import print_table
from streamflow.operators import Estimator
from streamflow.sources import Replay
from streamflow.workflows import reference, train

PEERS = ("ridge", "adam", "lbfgs")
BUCK = ["u", "Vo", "Vin"], "IL_avg"


def row(name: str, training: list[Block], test: Block, inputs: list[str], target: str) -> list[str]:
    scores = judge(Estimator(train(training, inputs, target))(test), target)
    peers = [peer_rrse(kind, training, test, inputs, target) for kind in PEERS]
    errors = [f"{error:.1f}" for error in (scores.rrse, *peers)]
    bounds = (
        f"{scores.coverage:.1f}",
        f"{scores.half_width:.2f}",
        f"{scores.trusted:.1f}",
        f"{scores.trusted_coverage:.1f}",
    )
    return [name, *errors, f"{scores.rrse / min(peers):.2f}", *bounds]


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
    print_table(
        ["data", "default", *PEERS, "to the best", "coverage", "half-width", "trusted", "of those inside"], table
    )

    changed = {}
    for pair in combinations(runs, 2):
        estimator = Estimator(train([runs[name] for name in pair], *BUCK))
        for name in (name for name in runs if name not in pair):
            changed[f"buck, {name} from {' and '.join(pair)}"] = judge(estimator(runs[name]), BUCK[1])
    estimator = Estimator(train(sepic()[0], INPUTS, TARGET))
    for name, value in [*product(["load"], (11, 15, 18, 20, 21, 23, 25, 30, 44)), *product(["v_in"], (16, 19, 21, 24))]:
        run = estimator(prepared(reference.capture(1.5, 5, reference.DWELLS["DS3"][1], **{name: value})))
        changed[f"SEPIC at 22 ohm and 20 V, run at {name} = {value}"] = judge(run)
    lines = [[name, f"{s.trusted:.1f}", f"{s.trusted_coverage:.1f}"] for name, s in changed.items()]
    print_table(["unlike the training data", "trusted", "of those inside"], lines)

    for pca in (None, 13):
        model = train(reference.capture(2.0, 1), INPUTS, TARGET, average=50e-6, rate=5e3, method="paper", pca=pca)
        scores = judge(Estimator(model)(sepic()[1]))
        print(
            f"  paper's method, PCA {pca}: RAE {scores.rae:.2f}, RRSE {scores.rrse:.2f}, coverage {scores.coverage:.1f}"
        )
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
