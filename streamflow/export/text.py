"""Numbers, tables and users' names as C text."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jinja2
import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Channel, StreamflowError

WIDTH = 120
# What a file of ours or of the C library is called, and the words of C and C++ that are likely as a model's name.
TAKEN = {"math", "string", "stddef", "auto", "const", "default", "double", "float", "int", "long", "new", "short"}


def identifier(text: str) -> str:
    """The letters and digits of `text`, with an underscore for each run of anything else."""
    return re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")


def default_name(stem: str) -> str:
    name = identifier(stem)[:24].rstrip("_")
    return name if name[:1].isalpha() and name.lower() not in TAKEN else f"model_{name}".rstrip("_")


def check_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", name) or name.lower() in TAKEN:
        raise StreamflowError(
            f"{name!r} cannot name C files and functions: use up to 31 letters, digits and underscores, beginning with "
            f"a letter and no word of C's own, such as --name {default_name(name)}"
        )
    return name


def comment(text: str) -> str:
    """Text that cannot end a comment, begin one, join lines or be a trigraph."""
    plain = text.replace("\\", "(backslash)").encode("ascii", "namereplace").decode().replace("\\N", "")
    return re.sub(r"[\x00-\x1f\x7f]", " ", re.sub(r"(?<=[*/?])(?=[*/?])", " ", plain))


def literal(value: float) -> str:
    """The shortest text that gives this float."""
    if np.isnan(value):
        return "NAN"
    if abs(value) > np.finfo(np.float32).max:
        raise StreamflowError(f"the model holds the number {value:.3g}, which is beyond single precision")
    # A compiler warns of a number that is too small for a float.
    return f"{np.float32(value if abs(value) > 1e-37 else 0.0)!s}f"


def _initializer(values: Array, indent: str) -> str:
    if values.ndim > 1:
        inner = indent + "    "
        return "{\n" + "".join(f"{inner}{_initializer(part, inner)},\n" for part in values) + indent + "}"
    numbers = ", ".join(map(literal if values.dtype.kind == "f" else str, values))
    if len(indent) + len(numbers) < WIDTH - 50 * (not indent) - 3:
        return "{" + numbers + "}"
    lines = textwrap.fill(numbers, WIDTH, initial_indent=indent + "    ", subsequent_indent=indent + "    ")
    return "{\n" + lines + "\n" + indent + "}"


@dataclass(frozen=True)
class Terminal:
    """One of the model's inputs or outputs, and the C constant for its place."""

    channel: Channel
    constant: str

    @property
    def label(self) -> str:
        return self.channel.label


def terminals(prefix: str, channels: Sequence[Channel]) -> list[Terminal]:
    found: list[Terminal] = []
    for place, channel in enumerate(channels):
        constant = f"{prefix}_{identifier(channel.name)[:24].upper() or place}"
        while any(constant == other.constant for other in found):
            constant += f"_{place}"
        found.append(Terminal(channel, constant))
    return found


@dataclass(frozen=True)
class Field:
    """One member of the state's struct."""

    kind: str
    name: str
    meaning: str
    shape: tuple[int, ...] = ()


class CWriter:
    """Fills in templates, and adds up the bytes of the tables that they hold."""

    def __init__(self) -> None:
        self.table_bytes = 0
        self._templates = jinja2.Environment(
            loader=jinja2.PackageLoader("streamflow.export"),
            line_statement_prefix="%%",
            undefined=jinja2.StrictUndefined,
            keep_trailing_newline=True,
        )
        self._templates.globals["table"] = self._table
        self._templates.filters |= {
            "float": literal,
            "double": lambda value: repr(float(value)),
            "comment": comment,
            "fours": lambda count: count + -count % 4,
            "format_as": lambda value, pattern: pattern % value,
            "units": lambda network: np.column_stack([network.outer, network.middle, network.narrowness]),
        }

    def _table(self, name: str, values: Array, meaning: str = "") -> str:
        self.table_bytes += 4 * values.size
        kind, shape = "float" if values.dtype.kind == "f" else "int", "".join(f"[{size}]" for size in values.shape)
        return f"/* {meaning} */\n" * bool(meaning) + f"static const {kind} {name}{shape} = {_initializer(values, '')};"

    def __call__(self, template: str, **values: Any) -> str:
        return self._templates.get_template(f"{template}.jinja").render(values)
