"""Regulated synchronous converters in ngspice, with VDMOS switches, dead time and an inductor that softens."""

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

KINDS = ("learn", "use", "power", "feeding", "battery")
START, PERIODS = 400, 3200  # The periods dropped, and those kept.
EDGE, DRIVE = 4e-9, 10.0  # The gate drivers' rise and fall time, and their voltage.
OPTIONS = "method=gear reltol=1e-3 abstol=1e-6 chgtol=1e-10 xtrtol=7"
PROBES = {"gate": "v(main)", "v_out": "v(out)", "v_in": "v(in)", "i_l": "i(VL)", "i_out": "i(VO)", "i_in": "i(VI)"}
LOADS = {  # In parts of the rating, each for about 350 periods.
    "learn": (0.5, 1.0, 0.3, 0.8, 0.1, 0.6, 0.2, 0.9, 0.4),
    "use": (0.35, 0.85, 0.15, 0.55, 0.95, 0.25, 0.7, 0.12, 0.65),
    "power": (0.4, 0.9, 0.2, 0.7, 1.0, 0.3, 0.6, 0.1, 0.8),
    "feeding": (0.5, -0.3, 0.8, 0.05, -0.6, -0.1, 0.3, -0.45, 0.0),
    "battery": (0.5, 0.9, 0.3, 0.7, 0.1, 0.6, 0.2, 0.8, 0.4),
}
SUPPLIES = {"learn": {530: 1.08, 1590: 0.92, 2660: 1.0}, "use": {880: 0.94, 1950: 1.06, 2650: 0.98}}
REFERENCES = {"learn": {880: 1.04, 1950: 0.96, 3000: 1.0}}


@dataclass(frozen=True)
class Board:
    """The fields up to `C` are the drawing's; the rest are the truth. `rated` is the inductor's current."""

    topology: str
    frequency: float
    v_in: float
    v_out: float
    rated: float
    L: float
    C: float
    true_L: float  # With no current.
    true_C: float
    softening: float  # The part of the incremental inductance that is lost at the rated current.
    RL: float
    RC: float
    dead_time: float
    R_gate: float
    mosfet: str
    R_battery: float
    pid: tuple  # The three gains, in duty a volt, and the derivative's corner in rad/s.
    charging_ki: float  # The integral gain into a battery, which takes most of the plant's gain away.

    def steps(self, first, later, ramp, scale):
        """A source that goes to each of `later`, by row, in `ramp` periods."""
        points = [(0, first)]
        for row, level in later.items():
            points += [(START + row + 0.37, points[-1][1]), (START + row + 0.37 + ramp, level)]
        return "PWL(" + " ".join(f"{at / self.frequency:.9g} {level * scale:.9g}" for at, level in points) + ")"

    def netlist(self, kind):
        """Two one-shots are the timer: they latch the duty as a period begins, and put a breakpoint at each edge."""
        buck, period, dead = self.topology == "buck", 1 / self.frequency, self.dead_time
        duty = self.v_out / self.v_in if buck else 1 - self.v_in / self.v_out
        full = self.rated * (1 if buck else 0.96 * (1 - duty))
        first, *rest = LOADS[kind]
        rows = 355 * np.arange(1, len(rest) + 1) + np.random.default_rng(KINDS.index(kind)).integers(-25, 25, len(rest))
        demand = self.steps(first, dict(zip(rows, rest, strict=True)), 20 if kind == "battery" else 8, full)
        load, reference = "v(demand)", "v(ref)"
        if kind == "power":
            load = f"v(demand)*{self.v_out}/max(v(load),1)"
        if kind == "battery":
            emf = self.v_out - first * full * self.R_battery
            load, reference = f"(v(load)-{emf})/{self.R_battery}", f"{emf}+{self.R_battery}*v(demand)"
        knee = self.rated * (1 / self.softening - 1) ** 0.5
        top, left, right, upper, lower = (
            ("rail", "sw", "out", "main", "other") if buck else ("out", "rail", "sw", "other", "main")
        )
        kp, ki, kd, corner = self.pid
        ki = self.charging_ki if kind == "battery" else ki
        timer = f"cntl_array=[0 1] clk_trig=0.99 retrig=true rise_time={EDGE} fall_time={EDGE} fall_delay=0"
        return f"""VE in 0 {self.steps(1, SUPPLIES.get(kind, {}), 40, self.v_in)}
VI in rail 0
MH {top} gh sw FET
ML sw gl 0 FET
EH dh sw {upper} 0 {DRIVE}
EL dl 0 {lower} 0 {DRIVE}
RH dh gh {self.R_gate}
RG dl gl {self.R_gate}
.model FET VDMOS({self.mosfet})
VL {left} a 0
RL a b {self.RL}
GF 0 flux b {right} 1
CF flux 0 {self.true_L} IC={first * self.rated}
BL b {right} I={knee}*tan(v(flux)/{knee})
RC out c {self.RC}
C1 c 0 {self.true_C} IC={self.v_out}
VO out load 0
VD demand 0 {demand}
BO load 0 I={load}
VR ref 0 {self.steps(1, REFERENCES.get(kind, {}), 40, self.v_out)}
BE error 0 V={reference}-v(out)
GI 0 sum error 0 {ki * 1e-6}
CI sum 0 1u IC={duty}
GD 0 slow out slow {corner * 1e-6}
CD slow 0 1u IC={self.v_out}
BD duty 0 V=max(0.04,min(0.9,v(sum)+{kp}*v(error)-{kd * corner}*v(out,slow)))
VK clock 0 PULSE(0 1 0 0.2n 0.2n {period / 2} {period})
AM clock duty 0 main MAIN
AO clock duty 0 other OTHER
.model MAIN oneshot({timer} rise_delay={1e-9 + dead} out_low=0 out_high=1
+ pw_array=[{-dead - EDGE} {period - dead - EDGE}])
.model OTHER oneshot({timer} rise_delay=1e-9 out_low=1 out_high=0
+ pw_array=[{dead - EDGE} {period + dead - EDGE}])
.options {OPTIONS}
.save {" ".join(PROBES.values())}
.tran {period / 100} {(START + PERIODS) * period} 0 {period / 25} uic
"""

    def waves(self, kind):
        """ngspice's time stamps, and each probe's values."""
        from rigs.support import tool

        with tempfile.TemporaryDirectory() as folder:
            control = f".control\nset num_threads=1\nrun\nwrite out.raw {' '.join(PROBES.values())}\nquit\n.endc\n"
            Path(folder, "deck.cir").write_text(f"board\n{self.netlist(kind)}{control}.end\n")
            done = subprocess.run([tool("ngspice"), "-b", "deck.cir"], cwd=folder, capture_output=True, text=True)
            raw = Path(folder, "out.raw")
            data = raw.read_bytes().partition(b"Binary:\n")[2] if raw.exists() else b""
        time, *values = np.frombuffer(data).reshape(-1, len(PROBES) + 1).T
        if not len(time) or time[-1] * self.frequency < START + PERIODS - 1e-3:
            raise RuntimeError(f"ngspice stopped early: {done.stderr[-1000:]}")
        return time, dict(zip(PROBES, values, strict=True))

    def run(self, kind, seed=0):
        """A row a period, stamped at its end: the duty, an ADC sample of each voltage, and the currents' means."""
        time, waves = self.waves(kind)
        random = np.random.default_rng([seed, KINDS.index(kind), int(self.frequency)])
        edges = (START + np.arange(PERIODS + 1)) / self.frequency

        def mean(values):
            area = np.concatenate([[0], np.cumsum(np.diff(time) * (values[1:] + values[:-1]) / 2)])
            return np.diff(np.interp(edges, time, area)) * self.frequency

        duty = mean(waves["gate"]) + self.dead_time * self.frequency  # Exact: the gate's corners are time points.
        sampled = edges[:-1] + (0.7 if self.topology == "buck" else duty / 2) / self.frequency
        columns = {"time": np.arange(1, PERIODS + 1) / self.frequency, "duty": duty}
        for name in ("v_out", "v_in"):
            lsb = 1.35 * getattr(self, name) / 4096
            codes = np.round(np.interp(sampled, time, waves[name]) / lsb + random.normal(size=PERIODS))
            columns[name] = lsb * np.clip(codes, 0, 4095)
        for name in ("i_l", "i_out", "i_in"):
            columns[name] = mean(waves[name]) + random.normal(0, 0.001 * self.rated, PERIODS)
        return pd.DataFrame(columns)


BOARDS = {
    "buck": Board(
        "buck", frequency=250e3, v_in=24.0, v_out=5.0, rated=10.0, L=6.8e-6, C=330e-6,
        true_L=7.5e-6, true_C=297e-6, softening=0.2, RL=0.009, RC=0.011, dead_time=45e-9, R_gate=3.3,
        mosfet="Vto=2.6 Kp=55 Rd=4m Rs=1m Rg=1 Cgs=1.3n Cgdmax=0.5n Cgdmin=40p Cjo=1.1n Is=5p Rb=5m Tt=5n",
        R_battery=0.045, pid=(0.15, 900.0, 6e-6, 2e5), charging_ki=900.0,
    ),
    "boost": Board(
        "boost", frequency=150e3, v_in=12.0, v_out=28.0, rated=8.0, L=22e-6, C=220e-6,
        true_L=19.9e-6, true_C=243e-6, softening=0.18, RL=0.019, RC=0.024, dead_time=80e-9, R_gate=4.7,
        mosfet="Vto=3 Kp=40 Rd=8m Rs=1m Rg=1.2 Cgs=1.6n Cgdmax=0.6n Cgdmin=50p Cjo=1.4n Is=3p Rb=7m Tt=10n",
        R_battery=0.085, pid=(0.04, 70.0, 5.5e-6, 8e4), charging_ki=380.0,
    ),
}  # fmt: skip
