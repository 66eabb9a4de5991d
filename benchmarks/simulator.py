"""60 ms of the SEPIC at 1 MSa/s, against ngspice at the same step, and at its longest with the same period means"""

from functools import partial

import numpy as np

from benchmarks.measure import best_times, faster, show
from rigs import spice
from rigs.support import tool
from streamflow.circuits import Sepic
from streamflow.sources import Simulate

STEPS = (1e-5, 5e-6, 2e-6, 1e-6, 1e-7)


def compare(name: str, duty: float) -> None:
    circuit = Sepic()
    source = Simulate(circuit, seconds=0.06, duty=duty)
    run = source.read()

    def theirs(step: float) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        return spice.run(tool("ngspice"), spice.sepic(circuit, duty), 0.06, ".", step)

    def difference(step: float) -> float:
        time, probes = theirs(step)
        means = (
            (spice.period_means(run.time, run[p], 20e3, 1199), spice.period_means(time, x, 20e3, 1199), x)
            for p, x in probes.items()
        )
        return 100 * max(np.abs(ours - peer).max() / np.ptp(x) for ours, peer, x in means)

    finest = difference(STEPS[-1])
    show(f"{name}: largest difference of the period means", finest, "% range", at_most=0.5)
    # With steps of 1 us it still gives a value at each of our samples. Longer ones give only the same means.
    for step in (1e-6, next(step for step in STEPS if difference(step) <= 1.1 * finest)):
        slow, fast = best_times(partial(theirs, step), lambda: [len(source.read()) for _ in range(20)])
        faster(
            f"  against ngspice with steps of up to {step:g} s", fast / 20, slow, at_least=400 if step == 1e-6 else None
        )


def main() -> None:
    compare("DCM", 0.2)
    compare("CCM", 0.5)
