"""scikit-learn's untuned peers on other people's measurements (RRSE in %)"""

import warnings
from collections.abc import Callable

import numpy as np
from scipy.signal import lfilter
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.measure import best_times, show
from rigs.measured import SETS, Measured
from rigs.support import ROOT
from streamflow import Block
from streamflow.arrays import Array
from streamflow.cli.console import print_table
from streamflow.engine.block import stack
from streamflow.learning import score
from streamflow.operators import Regressor
from streamflow.workflows import train

LAGS, MEANS = 20, (1, 4, 16, 64, 256)
PEERS = {
    "ridge": Ridge,
    "boosting": lambda: HistGradientBoostingRegressor(random_state=0),
    "MLP": lambda: MLPRegressor(max_iter=10_000, random_state=0),
}


def lags(record: Block, inputs: list[str]) -> Array:
    return Regressor(inputs, LAGS)(record)["regressor"]


def means(record: Block, inputs: list[str]) -> Array:
    """Exponential means over so many samples, begun at the first sample."""
    u = stack(record, inputs)
    return np.hstack([lfilter([1 / n], [1, 1 / n - 1], u - u[0], axis=0) + u[0] for n in MEANS])


def table(case: Measured, pattern: str, features: Callable[[Block, list[str]], Array]) -> tuple[Array, Array]:
    records = case.records(pattern).values()
    x = np.vstack([features(record, case.inputs.split())[LAGS - 1 :] for record in records])
    return x, np.concatenate([record[case.target][LAGS - 1 :] for record in records])


def best_peer(case: Measured) -> tuple[float, str]:
    """The best on the test records themselves, which favours the peers."""
    found = []
    for features in (lags, means):
        (x, y), (unseen, truth) = (table(case, pattern, features) for pattern in (case.training, case.tests))
        for name, peer in PEERS.items():
            with warnings.catch_warnings(action="error"):  # a peer must converge
                fitted = make_pipeline(StandardScaler(), peer()).fit(x, (y - y.mean()) / y.std())
            error = score(truth, fitted.predict(unseen) * y.std() + y.mean()).rrse
            found.append((error, f"{name} on {features.__name__}"))
    return min(found)


def inputs_cost() -> None:
    random = np.random.default_rng(0)
    u = lfilter([0.1], [1, -0.9], random.normal(size=(12, 5000)))
    capture = Block(np.arange(5000.0), {f"u{c}": x for c, x in enumerate(u)} | {"x": np.abs(u[0]) + u[1] * u[2]})
    few, many = best_times(*(lambda n=n: train(capture, [f"u{c}" for c in range(n)], "x") for n in (3, 12)), rounds=1)
    show("training on 12 inputs, against 3", many / few, "x the time", at_most=4)


def main() -> None:
    if not (ROOT.parent / "shared" / "data" / "learning").exists():
        print("  the measurements are absent: CONTRIBUTING.md says where to get them, and where to put them")
        return inputs_cost()
    peers = {name: best_peer(case) for name, case in SETS.items()}
    print_table(["data", "best peer", "RRSE"], [[name, kind, f"{e:.1f}"] for name, (e, kind) in peers.items()], left=2)
    inputs_cost()
