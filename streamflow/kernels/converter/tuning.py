"""Every threshold of the circuit's filter. The kernel and the exported C both take them from `TUNING`."""

from typing import NamedTuple


class Tuning(NamedTuple):
    """Windows and times are in rows. Shares are of a signal's usual size."""

    gate: float = 4.0
    """A normalised innovation beyond this is a spike if it is alone, and else a step of the load."""
    bias_gate: float = 3.0
    """A mean of the innovations beyond so many of its standard deviations is a load that moves."""
    absurd: float = 1e4
    """A reading that is off by this many times its size is missing. It would overflow single precision."""
    bias_window: int = 16
    """Of that mean."""
    short_window: int = 64
    """Of the NIS, which sees a circuit that does not fit a transient."""
    long_window: int = 512
    """Of the NIS, which remembers that until the next transient."""
    noise_window: int = 256
    """Of the sensors' noise, and of the load's adaptive process noise."""
    hold_off: int = 20
    """No estimate is trusted for so long after a start, or after many missing rows."""
    frozen: int = 8
    """A sensor is stuck once it has failed to move so many times."""
    step_rows: int = 6
    """It takes so long to size a step of the load. A tracked component would meanwhile be made to explain it."""
    load_slew: float = 300.0
    """The load's process noise a row is at most this share of it a second. A load that keeps moving much faster is
    more likely a circuit that does not fit."""
    unseen_load: float = 0.1
    """The share by which the load may change in a row with no reading, rms."""
    misfit_error: float = 0.3
    """The share by which an estimate may be off as the NIS reaches its limit, rms. None is trusted beyond it."""
    brown_out: float = 0.2
    """Below this share of its voltage, any load is taken for a resistor."""
    boundary: float = 0.02
    """A row is in DCM if a diode turned by itself this share of a period before the next edge."""
    at_rest: float = 0.03
    """A first reading within this share is that of a converter at rest."""
    first_noise: float = 1e-3
    """A sensor's noise until it has been learned, and the error of a steady state, rms, as a share."""
    least_noise: float = 1e-4
    """The least that a sensor's noise is taken to be."""
    relinearise: float = 0.03
    """Python renews the Jacobian once the operating point has moved by this share. The C does so in every step."""


TUNING = Tuning()
