"""Circuits by name, from a netlist, and from a fit's file."""

import json
import logging
import os
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from streamflow.circuits.boost import Boost, SyncBoost
from streamflow.circuits.buck import Buck, DiodeBuck
from streamflow.circuits.sensing import Sensing
from streamflow.circuits.sepic import Sepic
from streamflow.circuits.spice.netlist import Netlist, is_role, netlist_of_text, read_netlist
from streamflow.circuits.switched import Circuit, check_complete
from streamflow.engine import StreamflowError
from streamflow.engine.errors import unknown

FIT_VERSION = 2
LARGEST_FILE = 32 << 20
BUILT_IN: dict[str, Circuit] = {
    "buck": Buck(),
    "diode-buck": DiodeBuck(),
    "boost": Boost(v_in=12.0, load=20.0, frequency=20e3, L=470e-6, C=220e-6, RL=0.1, RC=0.03),
    "sync-boost": SyncBoost(v_in=12.0, load=8.0, frequency=100e3, L=47e-6, C=220e-6, RL=0.02, RC=0.02),
    "sepic": Sepic(),
}
CircuitLike = Circuit | str | os.PathLike[str]


def fit_header(circuit: Circuit, sensing: Sensing) -> dict[str, Any]:
    """What a fit's file holds beside its values. A user's own class is named, and cannot be made from the file."""
    name = next((name for name, known in BUILT_IN.items() if type(known) is type(circuit)), type(circuit).__name__)
    setting: dict[str, Any] = {key: getattr(circuit, key) for key in ("v_in", "frequency", "pwm")}
    if isinstance(circuit, Netlist):
        name = "netlist"
        setting |= {"netlist": circuit.text(), "read with": circuit.settings, "all values": circuit.values}
    return {"version": FIT_VERSION, "circuit": name, **setting, "sensing": asdict(sensing)}


def _read_fit(path: Path) -> tuple[Circuit, Sensing]:
    try:
        with path.open("rb") as file:
            facts = json.loads(file.read(LARGEST_FILE))
        if facts["version"] > FIT_VERSION:
            raise StreamflowError(f"it has version {facts['version']}, newer than this release reads: upgrade")
        known = BUILT_IN.get(facts["circuit"])
        if facts["circuit"] == "netlist":
            known = netlist_of_text(facts["netlist"], facts["read with"]).with_values(**facts["all values"])
        if known is None:
            raise StreamflowError(f"it is of the class {facts['circuit']}: in Python, give that class its values")
        values = {key: facts[key] for key in ("v_in", "frequency", "pwm") if key in facts}
        values |= {name: entry["value"] for name, entry in facts["values"].items()}
        circuit = known.with_values(**values | {"load": facts["loads"][0]})
        if facts.get("explains") is False:
            logging.getLogger("streamflow").warning(f"{path} is of a fit that does not explain its data")
        return circuit, Sensing(**facts.get("sensing", {}))
    except (StreamflowError, OSError) as error:
        raise StreamflowError(f"{path}: {getattr(error, 'strerror', None) or error}") from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise StreamflowError(f"{path} is damaged, or is not the file of a fit ({type(error).__name__})") from error


def circuit_and_sensing(given: Any, roles: Mapping[str, Any] | None = None) -> tuple[Circuit, Sensing]:
    """From anything that stands for a circuit. Only a fit, or its file, knows of a bench. `roles` name a netlist's
    supply, load or output."""
    if isinstance(given, Circuit):
        check_complete(given)
        return given, Sensing()
    if isinstance(getattr(given, "sensing", None), Sensing):
        return given.circuit, given.sensing
    if not isinstance(given, str | os.PathLike):
        kind = f"the class {given.__name__}" if isinstance(given, type) else f"a {type(given).__name__}"
        raise StreamflowError(f"a circuit is a Circuit, a fit, a name or a file, not {kind}")
    if isinstance(given, str) and given in BUILT_IN:
        return BUILT_IN[given], Sensing()
    if not (path := Path(given)).suffix and not path.is_file():
        raise unknown("circuit", str(given), BUILT_IN)
    return _read_fit(path) if path.suffix.lower() == ".json" else (read_netlist(path, roles or {}), Sensing())


def load_circuit(circuit: CircuitLike, /, **values: Any) -> Circuit:
    """A circuit as the command line names it.

    Args:
        circuit: "buck", "diode-buck", "boost", "sync-boost" or "sepic", or the path of a SPICE netlist or of a fit's
            JSON file.
        values: Values to change, by name, in SI units. For a netlist, `supply`, `load` and `output` may name the
            element or the node, where that is not clear.
    """
    roles = {name: value for name, value in values.items() if is_role(name, value)}
    found = circuit_and_sensing(circuit, roles)[0]
    taken = isinstance(found, Netlist) and roles.items() <= found.settings.items()
    return found.with_values(**{name: value for name, value in values.items() if not (taken and name in roles)})
