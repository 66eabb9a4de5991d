"""A board's serial stream to a recording, the browser and MQTT, with the current that a model estimates.

With no hardware: make the model as in docs/live-bench.md. `streamflow simulate sepic --serial` names a port. Then run
`BENCH_PORT=that_port streamflow run graphs/live_bench.py`. Set STREAMFLOW_MQTT_URL to publish too.
"""

import os
import time

import streamflow as sf
from streamflow.operators import Estimator
from streamflow.sinks import Live, Mqtt, Parquet
from streamflow.sources import Serial

UNITS = {"duty": "", "v_out": "V", "v_in": "V", "i_l1": "A"}

graph = sf.Graph()
port = os.environ.get("BENCH_PORT", "/dev/ttyUSB0")
board = graph.source(Serial(port, baud=2_000_000, framing="cobs", channels=list(UNITS), units=UNITS, rate=5_000))
# The board sends period means at the model's rate, so nothing is averaged or resampled here.
estimates = board | Estimator.load(os.environ.get("BENCH_MODEL", "sepic.model"))
estimates.to(
    Parquet(time.strftime("bench-%Y%m%d-%H%M%S"), rotate=600), Live(port=int(os.environ.get("BENCH_PAGE", 5006)))
)
if url := os.environ.get("STREAMFLOW_MQTT_URL"):
    estimates.to(Mqtt(url, linger=0))

if __name__ == "__main__":
    print(graph.run())
