"""Every kind of model gives C that a strict compiler takes, and that does what Python does."""

from functools import cache

import numpy as np
import pytest

from rigs.cortex import STRICT, Board, output
from rigs.firmware import differences, in_service, on_the_bench
from rigs.fitting import INPUTS, TRUE, bench, held
from rigs.support import ROOT, block
from streamflow.circuits import Buck, Sensor, load_circuit
from streamflow.learning import Model
from streamflow.operators import Estimator, ExportedC, Plant
from streamflow.sources import Replay
from streamflow.workflows import export, train
from tests.learning.test_memory import slow
from tests.learning.test_training import capture

STORED = ROOT / "tests" / "stored"
CENTRED = Buck(v_in=24, load=6, frequency=50e3, L=88e-6, C=262e-6, RL=0.2, RC=0.06, pwm="centred")


def on_circuit(circuit=TRUE, inputs=INPUTS, track="load", **bench_settings):
    target = circuit.outputs[0].name
    model = train(on_the_bench(circuit, 2000, **bench_settings), inputs, target, circuit=circuit, track=track)
    if track == "none" or "v_in" not in inputs:
        return model, bench(circuit, held(np.random.default_rng(5), 0.3, 0.6, 2000, 100, 300), **bench_settings)
    return model, in_service(circuit, size=4000, **bench_settings)


def sampled_at_instants():
    def run(seed):
        drive = block(50e3, duty=held(np.random.default_rng(seed), 0.3, 0.6, 2000, 100, 300))
        return Plant(TRUE, sensors={"v_out": Sensor(0.01), "i_l": Sensor(0.005)}, seed=seed)(drive)

    return train(run(1), ["v_out", "duty"], "i_l", circuit=TRUE), run(2)


def saturating():
    def run(duty):
        probes = {"v_out": "mean(v_out)", "i_l": "mean(i_l)", "v_c": "mean(v_c)"}
        return Plant(TRUE, probes=probes, sensors={"v_out": Sensor(0.01)})(block(50e3, duty=duty))[1:]

    model = train(
        run(held(np.random.default_rng(1), 0.3, 0.6, 2000, 100, 300)), ["duty", "v_out"], ["i_l", "v_c"], circuit=TRUE
    )
    return model, run(np.repeat([0.45, 1.0, 0.45, 0.0, 0.45], 500))


def netlist(name, target):
    circuit = load_circuit(ROOT / "graphs" / "netlists" / f"{name}.cir")

    def run(seed, load):
        duty = held(np.random.default_rng(seed), 0.3, 0.5, 2000, 100, 300)
        drive = block(circuit.frequency, duty=duty, load=np.full(2000, load))
        probes, sensors = {"v": "mean(v_out)", "i": f"mean({target})"}, {"v": Sensor(0.01), "i": Sensor(0.005)}
        made = Plant(circuit, load="load", probes=probes, sensors=sensors, seed=seed)(drive)
        return block(circuit.frequency, duty=duty[1:], v_out=made["v"][1:], **{target: made["i"][1:]})

    model = train(
        run(1, circuit.load), ["duty", "v_out"], target, circuit=circuit, fix=list(circuit.component_values())
    )
    return model, run(2, 3 * circuit.load)


KINDS = {
    "linear, with a long memory": lambda: (train(slow(0), "u", "x", method="linear"), slow(1)),
    "network, one lag": lambda: (train(capture(), "u", "y", lags=1, method="network"), capture(2)),
    "two targets": lambda: (train(capture(), "u", ["x", "y"], lags=3), capture(2)),
    "paper": lambda: (train(capture(), "u", "x", lags=2, method="paper", epsilon=0.05), capture(2)),
    "version 1": lambda: (Model.load(STORED / "v1.model"), Replay(STORED / "v1.parquet").read()),
    "version 2": lambda: (Model.load(STORED / "v2.model"), Replay(STORED / "v2-model-estimates.parquet").read()),
    "nothing tracked, no supply": lambda: on_circuit(inputs=["duty", "v_out"], track="none"),
    "components tracked": lambda: on_circuit(track="load,C,RC"),
    "four periods a row": lambda: on_circuit(rate=12.5e3),
    "centred PWM, no diode": lambda: on_circuit(CENTRED),
    "sampled at instants": sampled_at_instants,
    "two targets, and a duty that saturates": saturating,
    "netlist": lambda: netlist("cuk", "i_l1"),
}


@cache
def made(kind):
    model, test = KINDS[kind]()
    names = [c.name for c in (*model.inputs, *model.targets)]
    return model, block(model.rate, **{name: test[name] if name in test else test[f"{name}_est"] for name in names})


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_the_c_does_what_python_does(kind):
    model, test = made(kind)
    summary = export(model, "c")
    full, c = Estimator(model)(test), ExportedC("c")(test)
    assert list(c.columns) == list(full.columns)
    for target in model.targets:
        moved, agreement = differences(full, c, target.name)
        assert np.quantile(moved, 0.998) < 1
        assert agreement >= 98
    for name in (f"{value.name}_est" for value in model.tracked):
        assert np.nanmedian(np.abs(c[name] / full[name] - 1)) < 0.02

    checked = "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover", "-DESTIMATOR_SELFTEST_MAIN"
    output("gcc", *STRICT, *checked, "c/estimator.c", "c/estimator_selftest.c", "-lm", "-o", "selftest")
    output("env", "ASAN_OPTIONS=detect_leaks=0", "./selftest")
    board = Board("c", "estimator")
    assert board.flash <= summary.flash
    assert board.call("selftest") == 0


@pytest.mark.parametrize("flags", [["-O0"], ["-Os"], ["-O3", "-DESTIMATOR_PLAIN_C"]])
@pytest.mark.parametrize("kind", ["two targets", "version 2"])
def test_any_optimisation_will_do(kind, flags):
    export(made(kind)[0], "c")
    assert Board("c", "estimator", flags).call("selftest") == 0


REPORT = """#include <avr/io.h>
#include <avr/sleep.h>
#include "estimator.h"
typedef char int_has_16_bits[sizeof(int) == 2 ? 1 : -1];
int main(void)
{
    UCSR0B = 1 << TXEN0;
    for (const char *c = estimator_selftest() ? "wrong\\n" : "right\\n"; *c; UDR0 = *c++)
        while (!(UCSR0A & 1 << UDRE0)) {}
    while (!(UCSR0A & 1 << TXC0)) {}
    sleep_mode();
}
"""


@pytest.mark.parametrize("kind", ["linear, with a long memory", "version 2"])
def test_the_selftest_passes_where_int_has_16_bits(kind):
    """On an AVR, whose 16 kB of RAM must hold the tables too."""
    model, test = made(kind)
    export(model, "c", capture=test[:200], max_flash=16_000 if model.tracked else 8000)
    with open("main.c", "w") as file:
        file.write(REPORT)
    sources = "main.c", "c/estimator.c", "c/estimator_selftest.c"
    output("avr-gcc", "-std=c99", "-mmcu=atmega1284p", "-Os", "-Ic", *sources, "-lm", "-o", "avr.elf")
    assert "right" in output("sh", "-c", "timeout 100 simavr -m atmega1284p -f 16000000 avr.elf 2>&1")
