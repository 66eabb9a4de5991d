"""Where samples go."""

from streamflow.sinks.collect import Collect
from streamflow.sinks.journal import recover
from streamflow.sinks.live import Live
from streamflow.sinks.mqtt import Mqtt
from streamflow.sinks.parquet import Parquet
from streamflow.sinks.plot import Plot

__all__ = ["Collect", "Live", "Mqtt", "Parquet", "Plot", "recover"]
