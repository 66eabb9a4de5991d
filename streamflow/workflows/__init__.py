"""Whole jobs, made of sources, operators and learning. Each is imported when first named, so none pays for another."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streamflow.fitting.fit import fit
    from streamflow.workflows.exporting import export
    from streamflow.workflows.identifying import identify
    from streamflow.workflows.noise import fit_noise
    from streamflow.workflows.training import train

__all__ = ["export", "fit", "fit_noise", "identify", "train"]
_LATE = {
    "export": "workflows.exporting",
    "fit": "fitting.fit",
    "fit_noise": "workflows.noise",
    "identify": "workflows.identifying",
    "train": "workflows.training",
}


def __getattr__(name: str) -> Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"streamflow.{_LATE[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
