"""The options that say how to read a capture."""

import glob
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Annotated, Any

import typer

from streamflow.cli.options import FileRate, Window, flag, items, number, number_option, pairs, text_option

if TYPE_CHECKING:
    from streamflow.sources import Replay


def expanded(files: list[str] | None) -> list[str]:
    """Windows' shells pass *.csv on as it is. A file that really has such a name is left alone."""

    def matches(name: str) -> list[str]:
        is_pattern = {"*", "?"} & set(name) and "://" not in name and not os.path.lexists(name)
        return (is_pattern and sorted(glob.glob(name.replace("[", "[[]")))) or [name]

    return [match for name in files or () for match in matches(name)]


Captures = Annotated[
    list[str],
    typer.Argument(metavar="CAPTURE...", help="Files of a scope, logger or simulator.", callback=expanded),
]


@dataclass(frozen=True, kw_only=True)
class Probes:
    scale: Annotated[list[str] | None, text_option("Multiply a channel, as by a probe's factor.", "NAME=GAIN")] = None
    offset: Annotated[list[str] | None, text_option("Add to a channel, after --scale.", "NAME=VALUE")] = None
    unit: Annotated[list[str] | None, text_option("Set a channel's unit.", "NAME=UNIT")] = None

    def settings(self) -> dict[str, Any]:
        return {
            "scale": pairs("--scale", self.scale, number),
            "offset": pairs("--offset", self.offset, number),
            "units": pairs("--unit", self.unit),
        }


@dataclass(frozen=True, kw_only=True)
class Reading(Probes):
    names: Annotated[str | None, text_option("Name all the channels, in order.", "A,B,...")] = None
    rename: Annotated[list[str] | None, text_option("Rename a channel; other options use the new name.", "OLD=NEW")] = (
        None
    )
    shift: Annotated[
        list[str] | None, text_option("Delay a channel; negative for one that was recorded late.", "NAME=TIME")
    ] = None
    start: Annotated[float | None, number_option("Leave out what comes before this time.", "TIME")] = None
    stop: Annotated[float | None, number_option("Leave out what comes from this time on.", "TIME")] = None
    join: Annotated[bool, flag("--join", "The files are the channels of one capture.")] = False
    time: Annotated[str | None, text_option("The time column, or none.", "NAME")] = None
    time_unit: Annotated[
        str | None, text_option("s, ms, us, ns, min, h or days, where the file does not say.", "UNIT")
    ] = None
    run: Annotated[int | None, typer.Option(help="Which of a file's several runs, from 1.")] = None
    duplicates: Annotated[str | None, text_option("Keep the mean, first or last of rows with one stamp.", "HOW")] = None
    uneven: Annotated[bool, flag("--uneven", "Take the stamps as they are, and fit no rate.")] = False
    max_gap: Annotated[float | None, number_option("The longest step that is not a gap.", "TIME")] = None
    encoding: Annotated[str | None, text_option("The text's encoding, such as cp1251.", "NAME")] = None
    decimal: Annotated[str | None, text_option("The decimal mark: . or ,", "MARK")] = None
    delimiter: Annotated[str | None, text_option("Between cells: , ; | tab or space.", "MARK")] = None
    header: Annotated[int | None, typer.Option(help="The line that names the columns, or 0 for none.")] = None
    date_order: Annotated[str | None, text_option("dmy, mdy or ymd, where the dates do not show it.", "ORDER")] = None
    variable: Annotated[str | None, text_option("Which variables or channels, or which group or sheet.", "A,B,...")] = (
        None
    )

    def captures(self, files: Sequence[str]) -> list[list[str]]:
        """The files of each capture."""
        return [list(files)] if self.join else [[file] for file in files]

    def open(
        self, files: Sequence[str], rate: float | None, speed: float | None = None, otherwise: float | None = None
    ) -> "Replay":
        """`otherwise` is the rate of a file that turns out to have no time."""
        from streamflow.readers.clock import NoTimeBase

        try:
            return self._open(files, rate, speed)
        except NoTimeBase:
            if otherwise is None:
                raise
            return self._open(files, otherwise, speed)

    def _open(self, files: Sequence[str], rate: float | None, speed: float | None) -> "Replay":
        from streamflow.sources import Replay

        plain = {field.name for field in fields(Reading)} - {
            "scale",
            "offset",
            "unit",
            "names",
            "rename",
            "shift",
            "join",
        }
        return Replay(
            list(files),
            rate=rate,
            speed=speed,
            names=items(self.names) or None,
            rename=pairs("--rename", self.rename),
            shift=pairs("--shift", self.shift, number),
            **self.settings(),
            **{name: getattr(self, name) for name in plain},
        )


@dataclass(frozen=True, kw_only=True)
class Preparing(Reading):
    """For commands that learn, where --rate is the model's."""

    average: Window = None
    rate: Annotated[
        float | None, number_option("Resample to this rate; also the rate of a file with none.", "RATE")
    ] = None
    capture_rate: FileRate = None

    def source(self, files: Sequence[str], steady: bool = False) -> "Replay":
        return self.open(files, self.capture_rate, otherwise=1.0 if steady else self.rate)
