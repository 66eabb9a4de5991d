"""Read the capacitance and the ESR of a buck's output capacitor while it runs, from the duty and the output voltage.

The filter is told of the new capacitor. The converter's has lost a fifth, and doubled its ESR.
Run with `streamflow run graphs/capacitor_ageing.py`.
"""

import streamflow as sf
from streamflow.circuits import DiodeBuck, Sensor
from streamflow.operators import CircuitFilter, Map, Plant, Rename, Select
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Prbs, Signals, Steps

NEW = DiodeBuck(v_in=24, load=6, frequency=50e3, L=100e-6, C=220e-6, RL=0.1, RC=0.05, R_on=0.05, diode_drop=0.45)
AGED = NEW.with_values(C=0.8 * NEW.C, RC=2 * NEW.RC)

# A steady converter shows nothing of its capacitor, so the duty carries a small test signal.
drive = Signals(rate=50e3, seconds=0.2, duty=Prbs(0.5, 0.01, 100e-6), load=Steps(6, {0.1: 4}), units={"load": "ohm"})
sensor = {"probes": {"v": "mean(v_out)"}, "sensors": {"v": Sensor(0.01)}}

graph = sf.Graph()
measured = graph.source(drive) | Plant(AGED, load="load", initial=[1.9, 11.5], **sensor) | Select("duty", "v", "load")
estimates = (
    measured
    | Rename(v="v_out")
    | CircuitFilter(NEW, track=["load", "C", "RC"])
    | Map(C=lambda b: AGED.C, RC=lambda b: AGED.RC, units={"C": "F", "RC": "ohm"})
)
title = "An aged capacitor's C and ESR, from the duty and the output voltage"
estimates.to(Parquet("capacitor_ageing.parquet"), Plot("capacitor_ageing.png", ["v_out", "load", "C", "RC"], title))

if __name__ == "__main__":
    print(graph.run())
