"""The error that users see, and the checks that most settings share."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any, TypeVar

from streamflow.engine.text import shown

T = TypeVar("T")
# A node that calls sys.exit has failed like any other.
NODE_FAILURES = (Exception, SystemExit)


class StreamflowError(Exception):
    """A mistake in a graph, a setting or the data. The message names the cause and the way out."""

    def __str__(self) -> str:
        return shown(super().__str__())


def cause_of(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        return f"it called sys.exit({error.code!r})"
    return str(error) if isinstance(error, StreamflowError | OSError) else f"{type(error).__name__}: {error}"


def blame(node: str, error: BaseException) -> StreamflowError:
    """Return `error` as a StreamflowError that names the node."""
    blamed = StreamflowError(f"{node}: {cause_of(error)}")
    blamed.__cause__ = error
    return blamed


@contextmanager
def blaming(node: str) -> Iterator[None]:
    try:
        yield
    except NODE_FAILURES as error:
        raise blame(node, error) from error


def unknown(kind: str, name: str, known: Iterable[str]) -> StreamflowError:
    """An error for a name that does not exist, with the nearest one that does."""
    names = list(known)
    folded = {other.lower(): other for other in names}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1, cutoff=0.5)
    hint = f"; did you mean {folded[nearest[0]]!r}?" if nearest else "."
    listed = ", ".join(names[:24]) + (", ..." if len(names) > 24 else "")
    return StreamflowError(f"no {kind} {name!r}{hint} Available: {listed or 'none'}")


def positive(name: str, value: Any, *, zero: bool = False) -> float:
    """Return `value` as a float if it is finite and above zero (or zero, where allowed)."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or value < 0 or (value == 0 and not zero):
        raise StreamflowError(f"{name} must be {'zero or ' if zero else ''}a positive number, not {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise StreamflowError(f"{name} must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise StreamflowError(f"{name} is {value:,}, over the limit of {most:,}")
    return int(value)


def interval(name: str, value: Any) -> tuple[float, float]:
    """Return `value` as (low, high) if it is two numbers in that order."""
    try:
        low, high = map(float, value)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise StreamflowError(f"{name} must be two numbers, the smaller first, not {value!r}")
    return low, high


def one_of(name: str, value: T, choices: Iterable[Any]) -> T:
    options = list(choices)
    if value not in options:
        raise StreamflowError(f"{name} must be one of {', '.join(map(str, options))}, not {value!r}")
    return value


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StreamflowError(
            f'this needs the {module.partition(".")[0]} package: run pip install ".[{extra}]" in the project folder'
        ) from error
