"""Where samples go."""

from streamflow.sinks.collect import Collect
from streamflow.sinks.journal import recover
from streamflow.sinks.live import Live
from streamflow.sinks.mqtt import Mqtt
from streamflow.sinks.plot import Plot
from streamflow.sinks.record import Parquet, Record

__all__ = ["Collect", "Live", "Mqtt", "Parquet", "Plot", "Record", "recover"]
