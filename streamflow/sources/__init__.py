"""Where samples come from."""

from streamflow.sources.mqtt import Subscribe
from streamflow.sources.replay import Replay
from streamflow.sources.serial import Serial
from streamflow.sources.signals import Signals
from streamflow.sources.simulate import Simulate
from streamflow.sources.waveforms import Aprbs, Chirp, Prbs, Steps

__all__ = ["Aprbs", "Chirp", "Prbs", "Replay", "Serial", "Signals", "Simulate", "Steps", "Subscribe"]
