"""Learn a SEPIC's inductor current from its duty and voltages, then estimate it on another run.

Run with `streamflow run graphs/sepic_direct_filter.py`. To publish too, set STREAMFLOW_MQTT_URL, as in
mqtt://localhost/lab/sepic. For your own converter, put Replay("your capture") in place of each sepic(...).
"""

import os

import streamflow as sf
from streamflow.circuits import Sensor, Sepic
from streamflow.operators import Average, Estimator, Resample
from streamflow.sinks import Mqtt, Parquet, Plot
from streamflow.sources import Aprbs, Simulate
from streamflow.workflows import train

INPUTS = ["duty", "v_out", "v_in"]


def sepic(seconds: float, dwell: tuple[float, float], seed: int) -> sf.Source:
    sensors = {"v_in": Sensor(noise=0.05), "v_out": Sensor(noise=0.05), "i_l1": Sensor(noise=0.01)}
    return Simulate(Sepic(), seconds=seconds, duty=Aprbs(0.1, 0.6, dwell, seed), sensors=sensors, seed=seed)


model = train(sepic(2.0, dwell=(5e-3, 10e-3), seed=1), INPUTS, "i_l1", average=50e-6, rate=5_000)
print(model.report)

graph = sf.Graph()
estimates = (
    graph.source(sepic(0.25, dwell=(10e-3, 20e-3), seed=2))
    | Average(window=50e-6)
    | Resample(rate=5_000)
    | Estimator(model)
)
estimates.to(
    Parquet("sepic_direct_filter.parquet"),
    Plot("sepic_direct_filter.png", [*INPUTS, "i_l1"], "A SEPIC's inductor current, on a run that training never saw"),
)
if url := os.environ.get("STREAMFLOW_MQTT_URL"):
    estimates.to(Mqtt(url))

if __name__ == "__main__":
    print(graph.run())
