"""A buck with a current limit and no current sensor: the firmware's own C supplies the current, through an overload.

Run with `streamflow run graphs/current_limit.py`. It needs a C compiler, and leaves the C in the folder current_limit.
"""

from typing import Any

import streamflow as sf
from streamflow.circuits import DiodeBuck, Sensor
from streamflow.operators import ExportedC, Pid, Plant
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Aprbs, Signals, Steps
from streamflow.workflows import export, train

DRAWING = DiodeBuck(v_in=24, load=6, frequency=50e3, L=100e-6, C=220e-6)
AS_BUILT = DRAWING.with_values(L=88e-6, C=262e-6, RL=0.12, RC=0.06, R_on=0.08, diode_drop=0.45)
LIMIT, UNITS = 4.0, {"v_in": "V", "load": "ohm", "v_ref": "V"}


def converter(seed: int) -> Plant:
    """Its outputs are means over each period. The current is recorded, but the controller never sees it."""
    probes = {"v_out": "mean(v_out)", "i_l": "mean(i_l)"}
    return Plant(AS_BUILT, v_in="v_in", load="load", probes=probes, sensors={"v_out": Sensor(0.01)}, seed=seed)


class CurrentLoop(sf.CompiledOperator):
    """The duty that holds the wanted current, and more in proportion to its error. With no estimate, it is 0."""

    reads, writes = ("i_ref", "i_l_est", "v_out", "v_in"), (sf.Channel("command"),)

    @staticmethod
    def kernel(settings: Any, state: Any, u: Any, y: Any) -> None:
        drops = 0.15 * u.i_ref + 0.4 * (1 - u.v_out / u.v_in)
        duty = (u.v_out + drops + 1.5 * (u.i_ref - u.i_l_est)) / u.v_in
        y.command = min(duty, 0.9) if duty > 0 else 0.0


bench = Signals(rate=50e3, seconds=0.08, duty=Aprbs(0.25, 0.7, (2e-3, 6e-3)), v_in=24, load=6).read()
model = train(converter(seed=1)(bench)[1:], ["duty", "v_out", "v_in"], "i_l", circuit=DRAWING)
print(export(model, "current_limit", name="buck"))

service = Signals(rate=50e3, seconds=0.12, v_ref=12, v_in=24, load=Steps(6, {0.04: 1.5, 0.08: 10}), units=UNITS)
voltage_loop = Pid((0.81, -0.8, 0), output="i_ref", limits=(0, LIMIT))
graph, duty = sf.Graph(), sf.Feedback("duty", delay=1, initial=0.0)
loop = graph.source(service) | duty | converter(seed=2) | ExportedC("current_limit") | voltage_loop | CurrentLoop()
loop.feed(duty, "command").to(
    Parquet("current_limit.parquet"),
    Plot(
        "current_limit.png",
        ["load", "v_out", "duty", "i_l"],
        "A 4 A limit held by the exported estimator, with no current sensor",
    ),
)

if __name__ == "__main__":
    print(graph.run())
