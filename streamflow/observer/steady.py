"""What a circuit's filter would settle to, for rows that are each a steady operating point."""

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.family import HEAVIEST
from streamflow.circuits.steady import Steady, solve
from streamflow.engine import StreamflowError
from streamflow.kernels.converter.family import map_points
from streamflow.kernels.converter.tuning import TUNING
from streamflow.kernels.stepping.fields import Fields
from streamflow.observer.design import Design

HALVINGS = 24
# A reading that no load explains to within this share of its usual size is not trusted.
MATCH = 1e-3


def check_settles(design: Design) -> None:
    if not design.settings["senses_load"]:
        raise StreamflowError(
            "steady points need a model that tracks the load and reads the voltage across it, trained by this release"
        )


def settled(design: Design, u: Array) -> Array:
    """A row of the design's `columns` for each row of its inputs. The load is found by bisection: the heavier it is,
    the lower the voltage across it."""
    settings, prior, n = design.settings[0], design.prior, design.net.rows.shape[2]
    net = Fields(**design.net._replace(rows=design.net.rows.copy())._asdict())
    ratios = Fields(numerators=design.ratios.numerators[:2], denominators=design.ratios.denominators[:2])

    def mapped(points: Array) -> Array:
        found = np.full((len(points), n + len(design.outputs) + 1), np.nan)
        map_points((0,) * n, net, design.new_work(), ratios, points, found)
        return found

    duty = settings["duty_gain"] * u[:, 0] + settings["duty_offset"]
    supply = u[:, 1] if settings["measures_supply"] else np.full(len(u), settings["supply"])
    voltage = (u[:, 1 + settings["measures_supply"]] - prior.offsets[0]) / prior.gains[0]
    usable = (np.abs(duty - 0.5) < 0.6) & (supply > 0) & (supply + np.abs(voltage) < TUNING.absurd * settings["supply"])
    duty, supply = np.where(usable, duty, 0.5).clip(0, 1), np.where(usable, supply, settings["supply"])
    low, high = (np.full(len(u), np.arcsinh(x)) for x in (1 + prior.limits[0, 0], HEAVIEST))
    guess = (
        prior.steady[np.rint(duty * (len(prior.steady) - 1)).astype(int), 0] * (supply / settings["supply"])[:, None]
    )
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        found: Steady = solve(mapped, np.column_stack([duty, supply, np.sinh(middle)]), guess)
        read = found.outputs[:, prior.measured[0]]
        too_heavy = (read * voltage > 0) & (np.abs(read) < np.abs(voltage))
        low, high = np.where(too_heavy, low, middle), np.where(too_heavy, middle, high)
        guess = np.where(np.isfinite(found.states), found.states, guess)
    trusted = usable & (np.abs(read - voltage) < MATCH * prior.sizes[n - 2 + len(design.tracked) + prior.measured[0]])
    outputs, tracked = found.outputs, np.tile(prior.anchors, (len(u), 1))
    tracked[:, 0] /= found.conductance
    outputs[~usable] = tracked[~usable] = np.nan
    flags = np.repeat(trusted[:, None], outputs.shape[1], axis=1), found.idle > TUNING.boundary
    innovations = np.zeros((len(u), len(prior.measured)))
    return np.column_stack([outputs, 0 * outputs, flags[0], tracked, 0 * tracked, flags[1], innovations])
