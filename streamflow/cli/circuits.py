"""The options that name a circuit and change its values."""

from typing import TYPE_CHECKING, Annotated, Any

from streamflow.cli.console import tell
from streamflow.cli.options import flag, number, pairs, text_option

if TYPE_CHECKING:
    from streamflow.circuits import Circuit

CIRCUIT = "A SPICE netlist; buck, diode-buck, boost, sync-boost or sepic; or a fit's JSON file."
Changes = Annotated[list[str] | None, text_option("Change a value, as in L=47uH.", "NAME=VALUE", "--set")]
Fixed = Annotated[str | None, text_option("Values that are not to be fitted.", "A,B,...")]
Steady = Annotated[bool, flag("--steady", "Each row is a steady operating point, as in an efficiency sweep.")]


def changed_values(changes: list[str] | None) -> dict[str, Any]:
    """Numbers, but for the kind of PWM and the names of a netlist's supply, load and output."""
    return {
        key: text if key in ("pwm", "supply", "output") or (key == "load" and text[:1].isalpha()) else number(text)
        for key, text in pairs("--set", changes).items()
    }


def chosen_circuit(name: str, changes: list[str] | None) -> "Circuit":
    """Prints what was assumed of a netlist."""
    from streamflow.circuits import load_circuit
    from streamflow.circuits.spice.netlist import Netlist

    circuit = load_circuit(name, **changed_values(changes))
    for note in circuit.stage.notes if isinstance(circuit, Netlist) else ():
        tell(f"note: {note}")
    return circuit
