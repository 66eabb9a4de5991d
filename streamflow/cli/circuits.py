"""The options that name a circuit and change its values."""

from typing import TYPE_CHECKING, Annotated, Any

from streamflow.cli.options import number, pairs, text_option

if TYPE_CHECKING:
    from streamflow.circuits import Circuit

CIRCUIT = "buck, diode-buck, boost or sepic, or a fit's JSON file."
Changes = Annotated[list[str] | None, text_option("Change a value, as in L=47uH.", "NAME=VALUE", "--set")]
Fixed = Annotated[str | None, text_option("Values that are not to be fitted.", "A,B,...")]


def chosen_circuit(name: str, changes: list[str] | None) -> "Circuit":
    from streamflow.circuits import load_circuit

    values: dict[str, Any] = {
        key: text if key == "pwm" else number(text) for key, text in pairs("--set", changes).items()
    }
    return load_circuit(name, **values)
