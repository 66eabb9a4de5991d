"""Matching a name as someone typed it with the names that exist."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

from streamflow.engine.errors import StreamflowError, unknown


@lru_cache(maxsize=8192)
def folded(name: str) -> str:
    """The same for every letter case and Unicode form of a name, and for µ and μ."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())


def spelling(kind: str, name: str, known: Iterable[str]) -> str | None:
    """`name` as `known` spells it, or None. An exact match wins; several others are an error."""
    names = list(known)
    if name in names:
        return name
    matches = [other for other in names if isinstance(name, str) and folded(other) == folded(name)]
    if len(set(matches)) > 1:
        raise StreamflowError(f"the {kind} {name!r} could be {' or '.join(map(repr, matches))}: spell it exactly")
    return matches[0] if matches else None


def spelled(kind: str, name: str, known: Iterable[str]) -> str:
    """As `spelling`, but a name that matches nothing is an error."""
    names = list(known)
    if (found := spelling(kind, name, names)) is None:
        raise unknown(kind, name, names)
    return found


def is_heading_of(heading: str, name: str, unit: str) -> bool:
    """Whether a file's heading, such as 'Charge (Ah)' or 'Charge/Ah', is this name with this unit."""
    pattern = rf"{re.escape(name)}\s*(?:[(\[]\s*{re.escape(unit)}\s*[)\]]|/\s*{re.escape(unit)})"
    return bool(unit and isinstance(heading, str) and re.fullmatch(pattern, heading))
