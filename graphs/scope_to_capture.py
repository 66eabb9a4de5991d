"""Three scope files of a buck's start-up, one a channel, become one capture of duty, voltage and averaged current.

Run `streamflow run graphs/scope_to_capture.py` with SCOPE_FOLDER set to the folder that holds them. The settings suit
the gate, output voltage and inductor current that J. Alves recorded (github.com/julioalvesMS/SwitchedSystem).
"""

import os
from pathlib import Path

import streamflow as sf
from streamflow.operators import Despike, Gate, Resample, Select
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Replay

folder = Path(os.environ.get("SCOPE_FOLDER", "."))
scope = Replay(
    [folder / f"C{channel}Buck_PWM_T00000.dat" for channel in (2, 3, 4)],
    names=["gate", "v_out", "i_l"],
    units={"v_out": "V", "i_l": "A"},
    offset={"i_l": 0.33},  # the probe reads -0.33 A before the start
)

graph = sf.Graph()
capture = (
    graph.source(scope)
    | Despike(["v_out"])
    | Gate("gate", threshold=1.65)
    | Select("duty", "v_out", "i_l")
    | Resample(rate=20e3, average=50e-6)
)
capture.to(
    Parquet("scope_to_capture.parquet"), Plot("scope_to_capture.png", title="A buck's start-up, a mean for each period")
)

if __name__ == "__main__":
    print(graph.run())
