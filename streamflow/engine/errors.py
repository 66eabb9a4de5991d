"""The error that users see, and ways to word it."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

from streamflow.engine.text import shown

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


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise StreamflowError(
            f'this needs the {module.partition(".")[0]} package: run pip install ".[{extra}]" in the project folder'
        ) from error
