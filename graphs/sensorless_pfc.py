"""A boost PFC stage with no current sensor: 120 V, 60 Hz in, 190 V into 100 ohm out, from start-up to steady state.

Run with `streamflow run graphs/sensorless_pfc.py`.
"""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import streamflow as sf
from streamflow.circuits import BoostPfc, Sensor
from streamflow.operators import BusEstimator, LineEstimator, PfcController, Plant, PowerQuality, RippleCurrent
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Signals

SECONDS = 4.0
COLOURS = {"v_bus": "#2a9d6f", "i_line": "#1f77b4"}  # the same in every figure
ADC = Sensor(noise=2.5, bits=12, span=(0, 250))


def correct(
    graph: sf.Graph,
    circuit: BoostPfc,
    scenario: sf.Source,
    *,
    adc: Sensor = ADC,
    rated_current: float = 6.0,
    seed: int = 0,
    **control: Any,
) -> sf.Stream:
    """The closed loop. `scenario` is the clock, with the load in ohm; `control` goes to the PfcController."""
    line = circuit.line_frequency
    duty = sf.Feedback("duty", delay=2, initial=0.0)  # a duty acts in the period after the one that computes it
    loop = (
        graph.source(scenario)
        | duty
        | Plant(circuit, load="load", sensors={"v_rect": adc, "v_bus_sensed": adc}, seed=seed)
        | LineEstimator("v_rect", "polarity", frequency=line, peak=2**0.5 * circuit.v_in, noise=adc.noise)
        | BusEstimator(
            "v_bus_sensed", frequency=line, capacitance=circuit.C, rated_current=rated_current, noise=adc.noise
        )
        | PfcController(circuit, **control)
    )
    return loop.feed(duty, "command") | RippleCurrent(circuit)


class Spectrum(sf.Sink):
    """The last window's harmonics beside the class D limits."""

    last: sf.Block | None = None

    def write(self, block: sf.Block) -> None:
        self.last = block[-1:]

    def close(self) -> None:
        if self.last is None:
            return
        row, orders = {name: values[0] for name, values in self.last.columns.items()}, np.arange(1, 41)
        figure = Figure((8, 4), layout="constrained")
        axes = figure.subplots()
        axes.bar(orders, 1e3 * row["harmonics"], color=COLOURS["i_line"], label="line current")
        axes.plot(
            orders,
            1e3 * PowerQuality.class_d_limits(row["power"]),
            "_",
            color="#d9541e",
            ms=12,
            mew=2,
            label="class D limit",
        )
        axes.set(yscale="log", xlabel="harmonic", ylabel="current [mA rms]")
        axes.set_title(
            f"The line current at {row['power']:.0f} W: power factor {row['power_factor']:.3f}, THD {row['thd']:.1f} %"
        )
        axes.grid(False)
        axes.legend()
        figure.savefig("sensorless_pfc_spectrum.png", dpi=120)


def last_cycles(block: sf.Block) -> sf.Block:
    return block[block.time >= SECONDS - 0.05]


graph = sf.Graph()
stage = correct(graph, BoostPfc(), Signals(rate=25e3, seconds=SECONDS, load=100, units={"load": "ohm"}))
stage.to(
    Parquet("sensorless_pfc.parquet"),
    Plot(
        "sensorless_pfc_start.png",
        ["v_bus", "i_line", "bus_phase"],
        "A sensorless PFC stage starts up",
        colours=COLOURS,
    ),
)
(stage | last_cycles).to(
    Plot(
        "sensorless_pfc.png",
        ["v_line", "i_line", ["v_bus", "bus_level"], "duty"],
        "The last three line cycles",
        colours=COLOURS,
    )
)
(stage | PowerQuality(frequency=60, current_rms="i_line_rms")).to(Spectrum())

if __name__ == "__main__":
    print(graph.run())
