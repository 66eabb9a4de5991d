"""The data sets on which the default estimator is judged, and its peers. The benchmarks use them too."""

import warnings
from functools import cache

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import Ridge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from rigs.support import shared
from streamflow.learning import score
from streamflow.operators import Regressor, Resample, Select
from streamflow.sources import Aprbs, Replay
from streamflow.workflows import reference, train

INPUTS, TARGET, LAGS = reference.INPUTS, reference.TARGET, 20
BUCK_RUNS = ("13v_ol", "13v_pid", "20v_ol", "20v_pid")
BUCK = ["u", "Vo", "Vin"], "IL_avg"
# In %. A handful of trusted samples shows nothing either way.
FEW_TRUSTED = 0.5


def prepared(source):
    return (Select(*INPUTS, TARGET, "i_l2") | Resample(reference.RATE, reference.AVERAGE))(source.read())


@cache
def sepic(data_set="DS3", noisy=True, steps=False):
    """A training and a test capture at 5 kSa/s. With `steps`, the supply and the load step too."""
    captures = []
    for seed, seconds, dwell in zip((1, 2), (2.0, 1.5), reference.DWELLS[data_set], strict=True):
        drives = {"v_in": Aprbs(16, 24, (0.03, 0.08), seed + 10), "load": Aprbs(15, 30, (0.03, 0.08), seed + 20)}
        captures.append(prepared(reference.capture(seconds, seed, dwell, noisy, **(drives if steps else {}))))
    return captures


@cache
def sepic_model(data_set, noisy, steps):
    return train(sepic(data_set, noisy, steps)[0], INPUTS, TARGET)


def buck(run):
    return Replay(shared(f"measured/cpeplat_buck/data_{run}.csv")).read()


def rows(captures, inputs=INPUTS, target=TARGET):
    windows = [Regressor(inputs, LAGS)(capture)[LAGS - 1 :] for capture in captures]
    return np.vstack([w["regressor"] for w in windows]), np.concatenate([w[target] for w in windows])


def peer(kind, x, y):
    """scikit-learn's ridge, or its 30-unit network with the adam or the lbfgs solver, on z-scored data."""
    settings = {"solver": kind, "activation": "tanh", "max_iter": 100_000, "max_fun": 1_000_000, "random_state": 0}
    with warnings.catch_warnings(action="error"):  # a peer must converge
        model = Ridge() if kind == "ridge" else MLPRegressor(hidden_layer_sizes=(30,), **settings)
        return TransformedTargetRegressor(make_pipeline(StandardScaler(), model), transformer=StandardScaler()).fit(
            x, y
        )


def peer_rrse(kind, training, test, *names):
    x, y = rows([test], *names)
    return score(y, peer(kind, *rows(training, *names)).predict(x)).rrse


def judge(run, target=TARGET):
    return score(*(run[target + end] for end in ("", "_est", "_lower", "_upper", "_trusted")))


def honest(scores):
    """Whether what is trusted is inside its bounds."""
    return scores.trusted < FEW_TRUSTED or scores.trusted_coverage >= 95
