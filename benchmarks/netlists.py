"""netlists against ngspice at its fastest settings of equal accuracy"""

import re

import numpy as np

from benchmarks.measure import best_times, faster, show, the_time
from rigs.converters import PARASITICS, PERIOD, PERIODS, STAGES, netlist, our_means, probes_of, spice, write
from rigs.spice import period_means
from streamflow.circuits import load_circuit
from streamflow.sources import Simulate

# ngspice's longest step and its tolerance, from the fastest on.
SETTINGS = [(step, tolerance) for step in (5e-6, 2e-6, 1e-6, 5e-7, 2e-7) for tolerance in ("1e-3", "1e-4")]
LONGER = 5


def simulation(text: str) -> Simulate:
    """At 20 samples a period."""
    return Simulate(load_circuit(write(text)), seconds=LONGER * PERIODS * PERIOD, rate=20 / PERIOD)


def compare(label: str, text: str) -> None:
    circuit = load_circuit(write(text))
    probes = probes_of(circuit)

    def theirs(text: str, step: float) -> tuple[np.ndarray, np.ndarray]:
        time, rows = spice(text, probes.values(), step)
        return np.array([period_means(time, x, 1 / PERIOD, PERIODS) for x in rows]), np.ptp(rows, axis=1)

    reference, ranges = theirs(text, 1e-7)

    def error(means: np.ndarray) -> float:
        return 100 * (np.abs(means - reference).max(axis=1) / ranges).max()

    own = error(np.array(our_means(circuit, probes)))
    for step, tolerance in SETTINGS:  # as accurate as ours, but never better than 0.5 %
        tuned = text.replace("reltol=1e-4", f"reltol={tolerance}")
        if error(theirs(tuned, step)[0]) <= max(own, 0.5):
            break
    long = re.sub(r"\.tran 1u \S+", f".tran 1u {LONGER * PERIODS * PERIOD:g}", tuned)
    (slow,) = best_times(lambda: spice(long, probes.values(), step), rounds=2)
    (fast,) = best_times(simulation(text).read, rounds=20)
    show(f"{label}: largest difference of the period means", own, "% range", at_most=1)
    faster(f"  against ngspice with steps of {step:g} s", fast, slow, at_least=50)


def main() -> None:
    for name in STAGES:
        for light in (False, True):
            compare(f"{name}, {'light' if light else 'heavy'} load", netlist(name, light))
    for name in ("buck", "boost", "flyback"):
        for light in (False, True):
            runs = (simulation(netlist(name, light, more=more)).read for more in ("", PARASITICS))
            plain, burdened = best_times(*runs, rounds=20)
            the_time(f"{name}, {'light' if light else 'heavy'} load, with parasitics", burdened, plain, at_most=3)
