"""Models to export, each with a capture that it has not seen. The benchmarks use them too."""

from functools import cache

import numpy as np

from rigs import learning
from rigs.fitting import DRAWINGS, INPUTS, TRUE, bench, held
from streamflow.circuits import Sepic
from streamflow.learning import score
from streamflow.workflows import train

BOOST = DRAWINGS["boost"].with_values(L=190e-6, C=250e-6, RL=0.15, RC=0.05, R_on=0.06, diode_drop=0.5)
SEPIC = Sepic(L1=2.0e-3, L2=370e-6, C1=170e-6, C2=215e-6, R1=1.9, RC2=0.06, R_on=0.08, diode_drop=0.5)
CONVERTERS = {"buck": (TRUE, DRAWINGS["buck"]), "boost": (BOOST, DRAWINGS["boost"]), "sepic": (SEPIC, Sepic())}
INSTRUCTIONS = {"buck": 2350, "boost": 2350, "sepic": 8000, "learned": 20_000}


def in_service(circuit, seed=2, size=8000, **settings):
    """Joined mid-run. The duty, the supply and the load all step, the last into discontinuous conduction."""
    random = np.random.default_rng(seed)
    duty, supply = held(random, 0.35, 0.55, size, 300, 900), circuit.v_in * held(random, 0.9, 1.1, size, 900, 2000)
    load = circuit.load * 2 ** held(random, -1, 3, size, 500, 1200)
    return bench(circuit, duty, load=load, v_in=supply, seed=seed, **settings)[600:]


def on_the_bench(circuit, size=4000, **settings):
    return bench(circuit, held(np.random.default_rng(1), 0.3, 0.6, size, 100, 300), seed=1, **settings)


@cache
def case(name):
    if name == "learned":
        training, test = learning.sepic()
        return train(training, learning.INPUTS, learning.TARGET), test
    built, drawing = CONVERTERS[name]
    return train(on_the_bench(built), INPUTS, built.outputs[0].name, circuit=drawing), in_service(built)


def differences(full, exported, target):
    """Between two runs' estimates, in % of the target's range; and the percentage on which their flags agree."""
    np.testing.assert_array_equal(*(np.isnan(run[f"{target}_est"]) for run in (full, exported)))
    moved = np.abs(exported[f"{target}_est"] - full[f"{target}_est"]) / np.ptp(full[target])
    return 100 * moved[np.isfinite(moved)], 100 * np.mean(exported[f"{target}_trusted"] == full[f"{target}_trusted"])


def scores(run, target):
    return score(*(run[target + end] for end in ("", "_est", "_lower", "_upper", "_trusted")))
