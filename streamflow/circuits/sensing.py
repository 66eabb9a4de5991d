"""How a bench's records differ from its circuit's own signals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Sampling = Literal["mean", "instant", "adc"]


@dataclass(frozen=True)
class Sensing:
    """A channel reads gain*(the circuit's output) + offset. The defaults are those of a perfect bench."""

    sampling: Sampling = "mean"
    """Whether a row holds the means over the period before its stamp, or the values at its stamp. With "adc", its
    currents are means, and its voltages single samples from within that period."""
    delay: float = 0.0
    """Seconds from the recorded duty or gate to the first measured channel's response, beyond the circuit's own."""
    delay_std: float = 0.0
    duty_offset: float = 0.0
    """Added to the recorded duty, as by a switch that opens late."""
    offsets: Mapping[str, float] = field(default_factory=dict)
    gains: Mapping[str, float] = field(default_factory=dict)
    delays: Mapping[str, float] = field(default_factory=dict)
    """Seconds by which another channel trails the first."""
    load_exponent: float = 0.0
    """0 for a resistor, 1 for a current sink and 2 for a load of constant power."""
    phase: float = 0.0
    lead: float = 0.0
    """An ADC samples at phase + lead*duty of the period."""
