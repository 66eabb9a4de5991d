"""Netlists of our own, and ngspice's answer to them. The benchmarks use them too."""

import re
import subprocess
from pathlib import Path

import numpy as np

from rigs.spice import period_means
from rigs.support import tool
from streamflow.circuits import load_circuit
from streamflow.sources import Simulate

PERIOD, PERIODS = 20e-6, 300
MODELS = """.model SW SW(Ron=30m Roff=1Meg Vt=0.5)
.model DI D(Is=1u N=0.05 Rs=20m)
.model DEXP D(Is=10n N=1.4 Rs=20m)
.options method=gear reltol=1e-4
"""
PARASITICS = "Rs sw s 0.1\nCs s 0 1n\nRb sw 0 1Meg\nCi in 0 10u\nCo2 out 0 1u\n"
FILTER = "RC out c 40m\nCout c 0 100u\nRload out 0 {load}\n"


def pulse(node, duty, phase=0.0, levels="0 1"):
    return f"V{node} {node} 0 PULSE({levels} {phase * PERIOD:.9g} 20n 20n {duty * PERIOD - 20e-9:.9g} {PERIOD:g})\n"


def phase(k):
    return f"S{k} in sw{k} g{k} 0 SW\nD{k} 0 sw{k} DI\nL{k} sw{k} a{k} 100u\nR{k} a{k} out 80m\n" + pulse(
        f"g{k}", 0.45, (k - 1) / 3
    )


GATE = pulse("g", 0.4)
# Each with a heavy and a light load.
STAGES = {
    "buck": ("S1 in sw g 0 SW\nD1 0 sw DI\nL1 sw a 100u\nRL a out 0.1\n" + GATE, 4, 50),
    "synchronous buck": (
        "S1 in sw g 0 SW\nS2 sw 0 h 0 SW\nD1 sw in DI\nD2 0 sw DI\nL1 sw a 100u\nRL a out 0.1\n"
        + GATE
        + pulse("h", 0.58, 0.41),
        4,
        50,
    ),
    "boost": ("RL in a 0.1\nL1 a sw 100u\nS1 sw 0 g 0 SW\nD1 sw out DI\n" + GATE, 20, 300),
    "inverting buck-boost": ("S1 in sw g 0 SW\nL1 sw a 100u\nRL a 0 0.1\nD1 out sw DI\n" + GATE, 8, 100),
    "Cuk": (
        "R1 in a 0.1\nL1 a sw 200u\nS1 sw 0 g 0 SW\nC1 sw k 22u\nD1 k 0 DI\nL2 k b 200u\nR2 b out 0.1\n" + GATE,
        8,
        100,
    ),
    "coupled SEPIC": (
        "R1 in a 0.1\nL1 a sw 100u\nS1 sw 0 g 0 SW\nC1 sw k 22u\n"
        "R2 0 b 0.1\nL2 b k 100u\nK1 L1 L2 0.9\nD1 k out DI\n" + GATE,
        8,
        100,
    ),
    "flyback": ("RP in a 0.1\nL1 a sw 200u\nS1 sw 0 g 0 SW\nL2 0 k 50u\nK1 L1 L2 1\nD1 k out DI\n" + GATE, 4, 60),
    "flyback with leakage and a clamp": (
        "RP in a 0.1\nL1 a sw 200u\nS1 sw 0 g 0 SW\nL2 0 k 50u\nK1 L1 L2 0.99\nD1 k out DI\n"
        "D2 sw cl DI\nRcl cl in 2k\nCcl cl in 100n\n" + GATE,
        4,
        60,
    ),
    "forward": (
        "L1 in sw 1m\nL2 k 0 250u\nL3 0 r 1m\nK1 L1 L2 1\nK2 L1 L3 1\nK3 L2 L3 1\nS1 sw 0 g 0 SW\nD3 r in DI\n"
        "D1 k x DI\nD2 0 x DI\nL4 x a 60u\nRL a out 0.1\n" + GATE,
        2,
        40,
    ),
    "interleaved buck": (phase(1) + phase(2) + phase(3), 1.5, 20),
}


def netlist(name, light=False, diode="DI", more="", start="uic"):
    stage, *loads = STAGES[name]
    body = stage.replace(" DI\n", f" {diode}\n") + FILTER.format(load=loads[light])
    return f"{name}\nVin in 0 24\n{body}{more}{MODELS}.tran 1u {PERIODS * PERIOD:g} 0 50n {start}\n.end\n"


def write(text, name="x.cir"):
    Path(name).write_text(text, "utf-8")
    return name


def spice(text, probes, step=None):
    """The time stamps, and a row for each probe."""
    control = f".control\nrun\nwrite out.raw {' '.join(probes)}\nquit\n.endc\n.end\n"
    text = text if step is None else re.sub(r"(?m)^(\.tran \S+ \S+ 0) \S+", rf"\1 {step:g}", text)
    subprocess.run(
        [tool("ngspice"), "-b", write(text.replace(".end\n", control), "deck.cir")], check=True, capture_output=True
    )
    time, *rows = np.frombuffer(Path("out.raw").read_bytes().partition(b"Binary:\n")[2]).reshape(-1, len(probes) + 1).T
    return time, rows


def probes_of(circuit):
    currents = {c.name: re.sub(r"^(x\d)_", r"l.\1.", c.name[2:]) for c in circuit.states if c.unit == "A"}
    return {"v_out": "v(out)"} | {name: f"i({coil})" for name, coil in currents.items()}


def our_means(circuit, names):
    run = Simulate(circuit, seconds=PERIODS / circuit.frequency, rate=1000 * circuit.frequency).read()
    return [run[name].reshape(PERIODS, -1).mean(axis=1) for name in names]


def differences(text, step=None):
    """The largest difference of the period means from ngspice's, in % of each signal's range."""
    circuit = load_circuit(write(text))
    probes = probes_of(circuit)
    time, theirs = spice(text, probes.values(), step)
    pairs = zip(probes, our_means(circuit, probes), theirs, strict=True)
    return {
        name: 100 * np.abs(ours - period_means(time, x, circuit.frequency, PERIODS)).max() / np.ptp(x)
        for name, ours, x in pairs
    }
