"""Converters that are known by a netlist whose values are 20 % off. The benchmarks use them too."""

from rigs.converters import GATE, write
from rigs.fitting import Spiced
from streamflow.circuits import load_circuit

# The parts with their true values, the load, and the same parts as they were drawn.
CUK = "R1 e a {}\nL1 a sw {}u\nS1 sw 0 g 0 SW\nC1 sw k {}u\nD1 k 0 DI\nL2 k b {}u\nR2 b out {}\nRC out c {}\nC2 c 0 {}u"
FLYBACK = "R1 e a {}\nL1 a sw {}u\nS1 sw 0 g 0 SW\nL2 0 k {}u\nK1 L1 L2 1\nD1 k out DI\nRC out c {}\nC2 c 0 {}u"
STAGES = {
    "Cuk": (CUK, 8, (0.15, 300, 33, 250, 0.12, 0.05, 150), (0.12, 360, 26.4, 200, 0.144, 0.04, 180)),
    "flyback": (FLYBACK, 4, (0.2, 400, 100, 0.05, 220), (0.16, 480, 120, 0.04, 176)),
}


def spiced(name):
    parts, load, true, drawn = STAGES[name]
    models = ".model SW SW(Ron=0.04 Roff=1Meg Vt=0.5)\n.model DI D(Is=1e-7 N=1.3 Rs=0.02)\n.tran 1u 10m uic\n"
    drawing = load_circuit(write(f"{name}\nVin e 0 24\n{parts.format(*drawn)}\nRload out 0 {load}\n{GATE}{models}"))
    return Spiced(parts.format(*true), drawing, (0.3, 0.52), 0.42, buck_boost=True)
