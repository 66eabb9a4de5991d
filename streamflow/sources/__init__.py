"""Where samples come from. The heavy ones are imported when first named, so reading a file needs no numba."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamflow.sources.replay import Replay
from streamflow.sources.signals import Signals
from streamflow.sources.waveforms import Aprbs, Chirp, Prbs, Steps

if TYPE_CHECKING:
    from streamflow.sources.mqtt import Subscribe
    from streamflow.sources.serial import Serial
    from streamflow.sources.simulate import Simulate

__all__ = ["Aprbs", "Chirp", "Prbs", "Replay", "Serial", "Signals", "Simulate", "Steps", "Subscribe"]
_LATE = {"Serial": "serial", "Simulate": "simulate", "Subscribe": "mqtt"}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LATE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
