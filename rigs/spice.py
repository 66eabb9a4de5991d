"""ngspice as an oracle. The benchmarks use it too."""

import subprocess
from pathlib import Path

import numpy as np

MODELS = """
.model SW SW(Ron=1m Roff=1e6 Vt=0.5 Vh=0)
.model DI D(Is=1e-6 N=0.05 Rs=1m)
.options method=gear reltol=1e-4
"""


def gate(circuit, duty, node="g", levels="0 1"):
    period = 1 / circuit.frequency
    lead = (1 - duty) * period / 2 if circuit.pwm == "centred" else 0
    return f"V{node} {node} 0 PULSE({levels} {lead} 10n 10n {duty * period - 10e-9} {period})\n"


def sepic(c, duty):
    parts = f"""VE e 0 {c.v_in}
RL1 e a {c.R1}
L1 a sw {c.L1} IC=0
S1 sw s g 0 SW
RS s 0 {c.R_on + 1e-6}
RC1 sw c1 {c.RC1 + 1e-6}
C1 c1 k {c.C1} IC={c.v_in}
RL2 0 b {c.R2}
L2 b k {c.L2} IC=0
VD k d {c.diode_drop}
D1 d out DI
RC2 out c2 {c.RC2 + 1e-6}
C2 c2 0 {c.C2} IC=0
RO out 0 {c.load}
RP k 0 1Meg
"""
    return parts + gate(c, duty), {"i_l1": "i(L1)", "i_l2": "i(L2)", "v_c1": "v(c1,k)", "v_out": "v(out)"}


def buck(c, duty):
    lower = "D1 d sw DI" if type(c).__name__ == "DiodeBuck" else f"S2 sw t h 0 SW\nRT t d {c.R_on + 1e-6}"
    parts = f"""VE e 0 {c.v_in}
RS e s {c.R_on + 1e-6}
S1 s sw g 0 SW
VD 0 d {c.diode_drop}
{lower}
RL sw a {c.RL - 1e-3}
L1 a out {c.L} IC=0
RC out b {c.RC}
C1 b 0 {c.C} IC=0
RO out 0 {c.load}
"""
    return parts + gate(c, duty) + gate(c, duty, "h", "1 0"), {"i_l": "i(L1)", "v_out": "v(out)"}


def boost(c, duty):
    """With a line frequency, the supply is the rectified line behind the bridge's drop."""
    pfc = hasattr(c, "line_frequency")
    supply = (
        f"BE e 0 V=abs({2**0.5 * c.v_in}*sin(2*pi*{c.line_frequency}*time))-{c.bridge_drop}"
        if pfc
        else f"VE e 0 {c.v_in}"
    )
    parts = f"""{supply}
DB e f DI
RL f a {c.RL}
L1 a sw {c.L} IC=0
S1 sw s g 0 SW
RS s 0 {c.R_on + 1e-6}
VD sw k {c.diode_drop}
D1 k out DI
RC out b {c.RC}
C1 b 0 {c.C} IC={c.at_rest()[1]}
RO out 0 {c.load}
"""
    return parts + gate(c, duty), {"i_l": "i(L1)", "v_bus" if pfc else "v_out": "v(out)"}


def period_means(time, values, frequency, periods):
    area = np.concatenate([[0], np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2)])
    return np.diff(np.interp(np.arange(periods + 1) / frequency, time, area)) * frequency


def run(program, netlist, seconds, folder, step=1e-7):
    """The time stamps, and each probe's values."""
    parts, probes = netlist
    raw, deck = Path(folder) / "out.raw", Path(folder) / "deck.cir"
    control = f".control\nrun\nwrite {raw} {' '.join(probes.values())}\nquit\n.endc\n.end\n"
    deck.write_text(f"converter\n{parts}{MODELS}.tran 1u {seconds} 0 {step} uic\n{control}")
    subprocess.run([program, "-b", deck], check=True, capture_output=True)
    columns = np.frombuffer(raw.read_bytes().partition(b"Binary:\n")[2]).reshape(-1, len(probes) + 1).T
    return columns[0], dict(zip(probes, columns[1:], strict=True))
