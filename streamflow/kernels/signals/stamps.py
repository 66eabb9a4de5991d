"""Following time stamps that jitter."""

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.jit import kernel
from streamflow.kernels.stepping.fields import Fields

SMOOTHING = 0.25
# A step stays this near to a whole number of periods, so that it is taken neither for a gap nor for a repeat.
MOST_SLIP = 0.45


def new_state() -> Fields:
    """In periods: how far the last stamp lay from its smoothed place, and from the time given to it."""
    return Fields(jitter=0.0, error=0.0)


@kernel
def follow_stamps(periods: Array, counted: Array, rounding: Array, state: Fields) -> Array:
    """Steps for frames whose stamps are `periods` apart, give or take `rounding`. All is in sample periods.

    A step is a whole number: `counted` if the stamp allows it. It slips from that only as far as is needed to keep
    the sum of the steps within half a period, or the rounding, of the stamp.
    """
    steps = np.empty(len(periods))
    for k in range(len(periods)):
        ahead, band = state.jitter + periods[k], max(0.5, 0.99 * rounding[k])
        step = counted[k] if abs(ahead - counted[k]) <= band + (counted[k] > 1) else max(1.0, np.rint(ahead))
        state.jitter = (1 - SMOOTHING) * (ahead - step)
        error = state.error + periods[k] - step
        slip = min(max(error - min(max(error, -band), band), -MOST_SLIP), MOST_SLIP) if step else 0.0
        steps[k], state.error = step + slip, error - slip
    return steps
