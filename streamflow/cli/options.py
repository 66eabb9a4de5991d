"""Options that several commands share, and the reading of their values."""

import functools
import inspect
import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.engine import StreamflowError
from streamflow.engine.output import check_writable, file_keys

# One of a few words. To typer it is text, since the library checks it and words the error.
if TYPE_CHECKING:
    Choice = Any
else:
    Choice = str

PREFIXES = {"n": "e-9", "u": "e-6", "µ": "e-6", "μ": "e-6", "m": "e-3", "": "", "k": "e3", "M": "e6", "G": "e9"}


def number(text: str | float) -> float:
    """Such as 0.5, 1e-3, 50us, 5k or 1MSa/s."""
    parts = re.fullmatch(r"\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)\s*([nuµμmkMG]?)(s|Hz|Sa/s|V|A|ohm|H|F)?\s*", str(text))
    try:
        value = float(repr(float(parts[1])) + PREFIXES[parts[2]]) if parts else math.nan
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise typer.BadParameter(f"{text!r} is not a number such as 0.5, 1e-3, 50us or 5k.")
    return value


def text_option(explanation: str, metavar: str, *flags: str) -> Any:
    return typer.Option(*flags, help=explanation, metavar=metavar)


def number_option(explanation: str, metavar: str = "NUMBER") -> Any:
    return typer.Option(help=explanation, metavar=metavar, parser=number)


def flag(name: str, explanation: str) -> Any:
    return typer.Option(name, help=explanation)


Backend = Annotated[Choice, text_option("auto, cpu or gpu.", "NAME")]
Scheduler = Annotated[str | None, text_option("Run on the dask cluster at this address.", "ADDRESS")]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Lags = Annotated[
    int | None, typer.Option(help="Samples of each input that an estimate looks at (default: 20, and a chosen memory).")
]
Window = Annotated[
    float | None, number_option("Average over this time first: one switching period, as in 50us.", "TIME")
]
FileRate = Annotated[float | None, number_option("Samples a second, for a file with no time base.", "RATE")]
Speed = Annotated[float | None, number_option("Run at this many times real time, instead of flat out.")]
PlotFile = Annotated[Path | None, text_option("Draw to this PNG, SVG or PDF file.", "FILE")]
TracesFile = Annotated[Path | None, text_option("Draw to this PNG, SVG or PDF file, or to HTML to zoom in.", "FILE")]


def items(text: str | Iterable[str] | None) -> list[str]:
    """The entries of one or several lists with commas. A comma in brackets, as in V(a,b), belongs to its name."""
    texts = [text] if isinstance(text, str) else text or ()
    return [item.strip() for each in texts for item in re.split(r",(?![^(\[]*[)\]])", each) if item.strip()]


def pairs(name: str, texts: Iterable[str] | None, read: Callable[[str], Any] = str) -> dict[str, Any]:
    """NAME=VALUE entries."""
    found = {}
    for entry in items(texts):
        key, equals, value = entry.rpartition("=")
        if not equals or not key:
            raise typer.BadParameter(f"{name} takes NAME=VALUE, not {entry!r}.")
        found[key.strip()] = read(value.strip())
    return found


def check_outputs(outputs: Sequence[Path | None], inputs: Iterable[Path]) -> None:
    """For files that no graph writes: refuse early one that cannot be written, or that is an input too."""
    taken = {key for path in inputs for key in file_keys(path)}
    for path in filter(None, outputs):
        if taken.intersection(keys := file_keys(path)):
            raise StreamflowError(
                f"that would overwrite {path}, which is an input or another output: choose another name"
            )
        check_writable(path)
        taken.update(keys)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take a dataclass of options, whose fields become options of its own."""
    parameters = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in parameters if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @functools.wraps(command)
    def expanded(**values: Any) -> None:
        made = {name: group(**{key: values.pop(key) for key in members[name]}) for name, group in groups.items()}
        command(**values, **made)

    flat = [each for p in parameters for each in (members[p.name].values() if p.name in groups else [p])]
    expanded.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])  # type: ignore[attr-defined]
    expanded.__annotations__ = {p.name: p.annotation for p in flat}
    return expanded
