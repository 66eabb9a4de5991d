"""A filter's design as the JSON and the arrays that a model's file holds."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.tables import STIFFEST
from streamflow.engine import Channel
from streamflow.kernels.converter.family import Ratios
from streamflow.kernels.converter.switching import Net
from streamflow.kernels.converter.tracking import HISTORY, SETTINGS, Prior
from streamflow.kernels.converter.tuning import TUNING
from streamflow.observer.design import MOST_PERIODS, MOST_TRACKED, Design

# Earlier versions lack these settings and these fields of the net, which are then as for none.
SINCE_4 = ("senses_load", "load_exponent", "joining", "tapped", "phase", "lead")
EFFECTS = Net._field_defaults


def design_header(design: Design) -> dict[str, Any]:
    return {
        "outputs": [[channel.name, channel.unit] for channel in design.outputs],
        "tracked": [[channel.name, channel.unit] for channel in design.tracked],
        "instants": design.instants,
        "settings": dict(zip(SETTINGS.names or (), design.settings[0].item(), strict=True)),
    }


def design_arrays(design: Design) -> dict[str, Array]:
    parts = design.net._asdict() | design.ratios._asdict() | design.prior._asdict()
    return {f"circuit.{name}": np.asarray(array) for name, array in parts.items()}


def read_design(header: Mapping[str, Any], arrays: Mapping[str, Array]) -> Design:
    """Raises ValueError if it is malformed. The kernels check no index, so every shape and link is checked here."""
    outputs, tracked = ([Channel(*pair) for pair in header[key]] for key in ("outputs", "tracked"))
    stated = {name.replace("misfit_", "nis_"): x for name, x in header["settings"].items()}  # as before version 4
    stated = dict.fromkeys(SINCE_4, 0) | {"load_slew": TUNING.load_slew} | stated
    settings = np.array([tuple(stated[name] for name in SETTINGS.names or ())], SETTINGS)
    arrays = {f"circuit.{name}": np.asarray(x) for name, x in EFFECTS.items()} | dict(arrays)
    found = {
        name: np.array(
            arrays[f"circuit.{name}"], np.int64 if name in ("links", "measured", "layers") else float, order="C"
        )
        for name in (*Net._fields, *Ratios._fields, *Prior._fields)
    }
    (modes, _, n), gates, p, sensors = found["rows"].shape, len(found["gates"]), len(tracked), len(found["measured"])
    guards = found["links"].shape[-1] - 2 ** min(gates, 16)
    height = 2 * n + guards * int(found["layers"]) + len(outputs)
    shapes = {
        **{"rows": (modes, height, n), "links": (modes, guards + 2**gates), "steps": (modes,), "gates": (gates, 4)},
        **{"period": (), "layers": (), "numerators": (2**p, modes, height * n), "denominators": (2**p, modes)},
        **{
            "steady": (max(2, len(found["steady"])), 3, n - 2),
            "sizes": (n - 2 + p + len(outputs),),
            "limits": (2, p),
            "rest": (n - 1,),
        },
        **{name: (n * bool(found[name].size),) if np.ndim(x) else () for name, x in EFFECTS.items()},
        **dict.fromkeys(("process_noise", "anchors"), (p,)),
        **dict.fromkeys(("measured", "gains", "offsets"), (sensors,)),
    }
    for name, array in found.items():
        if array.shape != shapes[name] or not np.isfinite(array).all():
            raise ValueError(f"circuit.{name} is malformed")
    period, row = float(found.pop("period")), settings[0]
    sound = (
        min(modes, sensors, n - 2, guards + 1) > 0
        and row["tracks_load"] <= p <= MOST_TRACKED
        and found["layers"] in (1, 3),
        found["links"].max() < modes and 0 <= found["measured"].min() <= found["measured"].max() < len(outputs),
        all(found[name].min(initial=0) >= 0 for name in EFFECTS) and row["senses_load"] <= row["tracks_load"],
        0 < period < 10 * STIFFEST * found["steps"].min(),
        1 <= row["periods"] <= MOST_PERIODS and 0 <= row["delay"] <= HISTORY - 2,
    )
    if not all(sound):
        raise ValueError("the circuit is malformed")
    effects: dict[str, Any] = {name: found[name] if np.ndim(x) else type(x)(found[name]) for name, x in EFFECTS.items()}
    net = Net(found["rows"], found["links"], found["steps"], found["gates"], period, int(found["layers"]), **effects)
    ratios, prior = Ratios(*(found[name] for name in Ratios._fields)), Prior(*(found[name] for name in Prior._fields))
    return Design(net, ratios, prior, settings, bool(header["instants"]), outputs, tracked)
