"""What a measurement does to a signal."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.engine.checks import integer, positive
from streamflow.kernels.converter.plant import SENSOR


@dataclass(frozen=True)
class Sensor:
    """What a simulated measurement does to a signal: it adds Gaussian noise, and then an ADC rounds and clips it.

    Attributes:
        noise: Its rms, in the signal's unit. Default: 0.
        bits: The ADC's. Default: no ADC.
        span: The ADC's lowest and highest value, in the signal's unit. Default: no ADC.
    """

    noise: float = 0.0
    bits: int | None = None
    span: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        positive("noise", self.noise, zero=True)
        if (self.bits is None) != (self.span is None):
            raise StreamflowError("an ADC needs both bits and span=(low, high)")
        if self.span is not None:
            integer("bits", self.bits, maximum=52)
            positive("the width of span", self.span[1] - self.span[0])


def pack_sensors(sensors: Iterable[Sensor]) -> Array:
    """As the kernels take them."""

    def packed(sensor: Sensor) -> tuple[float, float, float, float]:
        if sensor.bits is None or sensor.span is None:
            return sensor.noise, 0.0, 0.0, 0.0
        low, high = sensor.span
        return sensor.noise, low, (high - low) / 2**sensor.bits, 2.0**sensor.bits - 1

    return np.array([packed(sensor) for sensor in sensors], SENSOR)
