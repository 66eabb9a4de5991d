"""Converters to learn at one load and follow at others. The benchmarks use them too."""

import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import streamflow as sf
from rigs.spice import period_means
from rigs.support import block, shared, tool
from streamflow.circuits import Boost, Buck, Circuit, DiodeBuck, Sensor, Sepic, load_circuit
from streamflow.learning import score
from streamflow.operators import Estimator, Plant
from streamflow.sources import Replay

INPUTS = ["duty", "v_out", "v_in"]
TRUE = DiodeBuck(v_in=24, load=6, frequency=50e3, L=88e-6, C=262e-6, RL=0.12, RC=0.06, R_on=0.08, diode_drop=0.45)
ZHAO = {"L": 725e-6, "RL": 0.314, "C": 164.5e-6, "RC": 0.201, "R_on": 0.221, "diode_drop": 1.0, "v_in": 48.0}
ZHAO_LOADS, ZHAO_NETWORK = (3.1, 10.2, 6.1), {0: 0.03, 1: 0.13, 3: 0.49, 5: 3.71}
DRAWINGS = {
    "buck": DiodeBuck(v_in=24, load=6, frequency=50e3, L=100e-6, C=220e-6),
    "boost": load_circuit("boost", v_in=12, load=24, frequency=40e3, L=220e-6, C=220e-6),
}
CPEPLAT = Buck(frequency=200e3, L=47e-6, C=470e-6, load=1.1, RL=0.03, RC=0.05)


def held(random, low, high, size, least, most):
    """Levels between `low` and `high`, each held for `least` to `most` rows."""
    count = size // least + 1
    return np.repeat(random.uniform(low, high, count), random.integers(least, most, count))[:size]


def bench(circuit, duty, *, load=None, v_in=None, seed=0, noise=(0.01, 0.005), rate=None, initial=None):
    """The product's own plant: means over each row, with noise on the voltage and the current."""
    size, current = len(duty), circuit.outputs[0].name
    drive = {"duty": duty, "v_in": np.broadcast_to(circuit.v_in if v_in is None else v_in, size)}
    drive["load"] = np.broadcast_to(circuit.load if load is None else load, size)
    probes, sensors = {"v": "mean(v_out)", "i": f"mean({current})"}, {"v": Sensor(noise[0]), "i": Sensor(noise[1])}
    plant = Plant(circuit, v_in="v_in", load="load", probes=probes, sensors=sensors, seed=seed, initial=initial)
    run = plant(block(rate or circuit.frequency, **drive))[1:]
    kept = ["duty", "v_in", *(["load"] if load is not None else [])]
    return sf.Block(run.time, {**{name: run[name] for name in kept}, "v_out": run["v"], current: run["i"]})


def cpeplat(run):
    names = {"u": "duty", "Vin": "v_in", "Vo": "v_out", "IL_avg": "i_l"}
    return Replay(shared(f"measured/cpeplat_buck/data_{run}.csv"), rename=names)


def zhao(case):
    return [shared(f"zhao_buck/case{case}_run{run}.csv") for run in (1, 2, 3)]


def zhao_start(case):
    random = np.random.default_rng(case)
    return DiodeBuck(**{name: value * random.choice([0.5, 2]) for name, value in ZHAO.items()})


def zhao_errors(found):
    """In %, by name."""
    errors = {name: 100 * abs(found.values[name].value / true - 1) for name, true in ZHAO.items()}
    return errors | {
        k: 100 * abs(load.value / true - 1) for k, (load, true) in enumerate(zip(found.loads, ZHAO_LOADS, strict=True))
    }


def judge(model, source):
    """The scores, the load's median error in %, and the half-width in % of the target's range."""
    run, target = Estimator(model).prepared(source.schema)(source.read()), model.targets[0].name
    scores = score(*(run[target + end] for end in ("", "_est", "_lower", "_upper", "_trusted")))
    load = (
        100 * np.nanmedian(np.abs(run["load_est"] / run["load"] - 1)) if "load" in run and "load_est" in run else np.nan
    )
    return scores, load, 100 * scores.half_width / np.ptp(run[target])


@dataclass(frozen=True)
class Spiced:
    """A converter in ngspice, with an exponential diode. `drawing` is what its user believes."""

    parts: str
    drawing: Circuit
    duties: tuple[float, float]
    service_duty: float
    late: float = 0.0
    """Seconds by which the switch opens late."""
    sink: float = 0.0
    """If set, the load draws this voltage over its resistance, whatever the output is."""
    buck_boost: bool = False
    """Whether its gain is d/(1 - d), as a SEPIC's is."""

    def _run(self, duty, v_in, load, seed, folder):
        period, size, folder = 1 / self.drawing.frequency, len(duty), Path(folder)

        def steps(x):
            changes = np.flatnonzero(np.diff(x)) + 1
            points = [f"+ {k * period:.10g} {x[k - 1]:.8g} {(k + 0.02) * period:.10g} {x[k]:.8g}" for k in changes]
            return "\n".join([f"PWL(0 {x[0]:.8g}", *points, "+ )"])

        edges = np.column_stack([np.arange(size) * period, (np.arange(size) + duty) * period + self.late]).ravel()
        np.savetxt(folder / "gate", np.column_stack([edges, np.tile([1, 0], size)]), fmt=["%.12g", "%ds"])
        (folder / "deck.cir").write_text(f"""converter
VE e 0 {steps(v_in)}
VG conductance 0 {steps(1 / load)}
BL out 0 I=v(conductance)*{f"{self.sink}*tanh(v(out))" if self.sink else "v(out)"}
A1 [bit] bits
A2 [bit] [g] bridge
{self.parts}
.model bits d_source(input_file="gate")
.model bridge dac_bridge(out_low=0 out_high=1 t_rise=1e-8 t_fall=1e-8)
.model SW SW(Ron=0.05 Roff=1e6 Vt=0.5 Vh=0)
.model DI D(Is=1e-7 N=1.1 Rs=0.025)
.options method=gear reltol=1e-4
.tran {period / 20} {size * period} 0 {period / 20} uic
.control
run
write out.raw v(e) v(out) i(L1)
quit
.endc
.end
""")
        subprocess.run([tool("ngspice"), "-b", "deck.cir"], cwd=folder, check=True, capture_output=True)
        time, *probes = np.frombuffer((folder / "out.raw").read_bytes().partition(b"Binary:\n")[2]).reshape(-1, 4).T
        random, names = np.random.default_rng(seed), {"v_in": 0.01, "v_out": 0.01, self.drawing.outputs[0].name: 0.005}
        means = {
            n: period_means(time, x, 1 / period, size) + random.normal(0, names[n], size)
            for n, x in zip(names, probes, strict=True)
        }
        return block(1 / period, 1, duty=duty, **means)

    def learn(self, folder, size=5000):
        duty, c = held(np.random.default_rng(1), *self.duties, size, 100, 300), self.drawing
        return self._run(duty, np.full(size, float(c.v_in)), np.full(size, float(c.load)), 1, folder)

    def use(self, folder, size=9000):
        """Joined mid-run, at half to twice the load, with the supply 13 % off and the duty following it."""
        random, c, d = np.random.default_rng(2), self.drawing, self.service_duty
        supply, load = held(random, 0.87, 1.13, size, 900, 2000), c.load * 2 ** held(random, -1, 1, size, 500, 1200)
        duty = {Boost: 1 - (1 - d) * supply, Sepic: 1 / (1 + supply * (1 - d) / d)}.get(
            Sepic if self.buck_boost else type(c), d / supply
        )
        run = self._run(duty, c.v_in * supply, load, 2, folder)
        return run.add(load=run["v_out"] * load / self.sink if self.sink else load)[1000:]


BOOST = "RL e a 0.12\nL1 a sw 120u\nS1 sw 0 g 0 SW\nD1 sw out DI\nRC out c 0.05\nC1 c 0 150u\nRP sw 0 1Meg"
BOOST_DRAWING = Boost(v_in=12, load=20, frequency=50e3, L=100e-6, C=180e-6, RL=0.1, RC=0.03)
SPICED = {
    "SEPIC": Spiced(
        "RL1 e a 0.15\nL1 a sw 330u\nS1 sw 0 g 0 SW\nC1 sw c1 47u IC=12\nRC1 c1 k 0.04\nRL2 0 b 0.12\nL2 b k 270u\n"
        "D1 k out DI\nRC out c 0.05\nC2 c 0 200u\nRP k 0 1Meg",
        Sepic(v_in=12, load=12, frequency=40e3, L1=300e-6, L2=300e-6, C1=40e-6, C2=220e-6, R1=0.1, R2=0.1),
        (0.35, 0.6),
        0.5,
    ),
    "buck at light load": Spiced(
        "S1 e sw g 0 SW\nD1 0 sw DI\nRL sw a 0.09\nL1 a out 56u\nRC out c 0.04\nC1 c 0 120u\nRP sw 0 1Meg",
        DiodeBuck(v_in=24, load=12, frequency=50e3, L=47e-6, C=150e-6),
        (0.25, 0.6),
        0.45,
    ),
    "boost into a current sink": Spiced(BOOST, BOOST_DRAWING, (0.3, 0.58), 0.48, sink=22),
    "boost whose switch opens 150 ns late": Spiced(BOOST, BOOST_DRAWING, (0.3, 0.58), 0.48, late=150e-9),
}
