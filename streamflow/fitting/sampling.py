"""The ways in which a row's voltages may have been sampled."""

from collections.abc import Iterator

import numpy as np

from streamflow.circuits.sensing import Sensing
from streamflow.circuits.switched import Circuit

# An ADC's sample is looked for at so many places in the period.
PHASES = 16
# In service the duty may be this share beyond those of training.
DUTY_MARGIN = 0.15


def middles(circuit: Circuit) -> list[Sensing]:
    """An ADC's sample in the middle of the on-time, and in that of the off-time."""
    delay, lead, width, growth = circuit.gates()[0].tolist()
    return [Sensing("adc", phase=(delay + width / 2 + half) % 1, lead=lead + growth / 2) for half in (0.0, 0.5)]


def fixed_phases(circuit: Circuit, duty: float) -> Iterator[Sensing]:
    """Samples across the period. Nobody samples where an edge may pass, since the voltage jumps there. So one that is
    so near to an edge at this usual `duty` keeps its distance from it."""
    delay, lead, width, growth = circuit.gates()[0].tolist()
    for phase in ((np.arange(PHASES) + 0.5) / PHASES).tolist():
        moves = 0.0
        for start, slope in ((delay, lead), (delay + width, lead + growth)):
            distance = (phase - start - slope * duty + 0.5) % 1 - 0.5
            moves = slope if abs(distance) < 2 * DUTY_MARGIN * abs(slope) * duty else moves
        yield Sensing("adc", phase=(phase - moves * duty) % 1, lead=moves)


def in_words(sampling: Sensing, circuit: Circuit, duty: float) -> str:
    """Of an ADC's sample, at this usual duty."""
    for name, middle in zip(("on-time", "off-time"), middles(circuit), strict=True):
        if (middle.phase, middle.lead) == (sampling.phase, sampling.lead):
            return f"in the middle of the {name}"
    return f"at about {(sampling.phase + sampling.lead * duty) % 1:.2f} of it"
