"""Nodes, URL schemes and file formats that installed packages add through entry points."""

from typing import TYPE_CHECKING, Any, Literal

from streamflow.engine.checks import one_of
from streamflow.engine.errors import blaming, unknown

if TYPE_CHECKING:
    from importlib.metadata import EntryPoints


def installed(kind: str) -> "EntryPoints":
    from importlib.metadata import entry_points  # slow to import, and seldom needed

    return entry_points(group=f"streamflow.{kind}")


def plugin(kind: Literal["sources", "operators", "sinks"], name: str) -> Any:
    """Load what an installed package has registered as an entry point.

    Args:
        kind: "sources", "operators" or "sinks". The entry points' group is `streamflow.<kind>`.
        name: The entry point's.
    """
    found = installed(one_of("kind", kind, ("sources", "operators", "sinks")))
    if name not in found.names:
        raise unknown(f"plug-in among the {kind} called", name, sorted(found.names))
    with blaming(f"plug-in {name}"):
        return found[name].load()
