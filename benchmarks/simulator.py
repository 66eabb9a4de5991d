"""60 ms of the SEPIC at 1 MSa/s, against ngspice with the settings that the tests use"""

import numpy as np

from benchmarks.measure import race, show
from streamflow.circuits import Sepic
from streamflow.sources import Simulate
from tests.circuits import spice
from tests.support import tool


def compare(name: str, duty: float) -> None:
    circuit, results = Sepic(), []
    (theirs,) = race(
        lambda: results.append(spice.run(tool("ngspice"), spice.sepic(circuit, duty), 0.06, ".")), rounds=2
    )
    source = Simulate(circuit, seconds=0.06, duty=duty)
    (ours,) = race(source.read, rounds=30)
    run, (time, probes) = source.read(), results[0]
    errors = [
        np.abs(spice.period_means(run.time, run[probe], 20e3, 1199) - spice.period_means(time, x, 20e3, 1199)).max()
        / np.ptp(x)
        for probe, x in probes.items()
    ]
    show(f"{name}: largest difference of the period means", 100 * max(errors), "% range", most=0.5)
    show(f"{name}: speed against ngspice", theirs / ours, "x", least=500)


def main() -> None:
    compare("DCM", 0.2)
    compare("CCM", 0.5)
