"""What a stream carries: its channels and its time base."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from streamflow.engine.checks import integer, one_of, positive
from streamflow.engine.errors import StreamflowError, unknown
from streamflow.engine.names import is_heading_of, spelling

GAP_STEPS = 1.5
RATE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Channel:
    """A named signal.

    Attributes:
        name: Any text but "time".
        unit: Such as "V". Default: none.
        width: The length of a vector channel. Default: a scalar.
        dtype: `float` (the default), or `bool` for a flag.
    """

    name: str
    unit: str = ""
    width: int | None = None
    dtype: type = float

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or self.name in ("", "time"):
            raise StreamflowError(f"{self.name!r} cannot name a channel: use any text but 'time'")
        if self.width is not None:
            integer("a channel's width", self.width)
        one_of("a channel's dtype", self.dtype, (float, bool))

    @property
    def label(self) -> str:
        """The name with its unit, as in "v_out [V]"."""
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True, init=False)
class Schema:
    """The channels of a stream, and its time base. `schema["v_out"]` is a channel.

    Args:
        channels: Each a `Channel`, or just a name.
        rate: Samples a second. Default: the samples are unevenly spaced.
        origin: The Unix time of time 0, in seconds. Default: not known.
        max_gap: The longest step that is not a gap, in seconds. Default: one and a half samples, or with no rate any.
    """

    channels: tuple[Channel, ...]
    rate: float | None
    origin: float | None
    max_gap: float | None

    def __init__(
        self,
        channels: Iterable[Channel | str],
        rate: float | None = None,
        origin: float | None = None,
        max_gap: float | None = None,
    ) -> None:
        listed = tuple(Channel(c) if isinstance(c, str) else c for c in channels)
        seen: set[str] = set()
        for channel in listed:
            if channel.name in seen:
                raise StreamflowError(f"there is already a channel {channel.name!r}: rename or drop one of the two")
            seen.add(channel.name)
        object.__setattr__(self, "channels", listed)
        object.__setattr__(self, "rate", None if rate is None else positive("rate", rate))
        object.__setattr__(self, "origin", None if origin is None else float(origin))
        object.__setattr__(self, "max_gap", None if max_gap is None else positive("max_gap", max_gap))

    @cached_property
    def _by_name(self) -> dict[str, Channel]:
        return {channel.name: channel for channel in self.channels}

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The channels' names, in order."""
        return tuple(self._by_name)

    @cached_property
    def layout(self) -> tuple[tuple[str, str, int | None], ...]:
        """Each channel's name, NumPy kind and width."""
        return tuple((c.name, "b" if c.dtype is bool else "f", c.width) for c in self.channels)

    @cached_property
    def row_size(self) -> int:
        """The numbers in one sample, its time included."""
        return 1 + sum(channel.width or 1 for channel in self.channels)

    @property
    def loses_rows(self) -> bool:
        """Whether `max_gap` lets rows of an even stream be absent without a gap."""
        return self.rate is not None and self.longest_step > GAP_STEPS / self.rate

    @property
    def longest_step(self) -> float:
        """The longest time between two samples that is not a gap."""
        return self.max_gap or (GAP_STEPS / self.rate if self.rate else float("inf"))

    def __contains__(self, name: object) -> bool:
        return name in self._by_name

    def __getitem__(self, name: str) -> Channel:
        if (found := self.find(name)) is None:
            raise unknown("channel", name, self.names)
        return self._by_name[found]

    def find(self, name: str) -> str | None:
        """The channel's own spelling of a name, or None. `name in schema` is exact instead.

        Args:
            name: In any letter case and Unicode form, unless two channels differ in nothing else. The unit may follow
                in brackets.
        """
        if name in self._by_name:
            return name
        headed = (c.name for c in self.channels if is_heading_of(name, c.name, c.unit))
        return spelling("channel", name, self.names) or next(headed, None)

    def require(self, *names: str) -> None:
        """Raise an error unless these are scalar channels of the stream.

        Args:
            names: The channels.
        """
        for name in names:
            if self[name].width is not None:
                raise StreamflowError(f"channel {name!r} is a vector, and a scalar is needed")

    def require_rate(self, rate: float | None = None) -> float:
        """Return the rate. Raise an error if the samples are unevenly spaced.

        Args:
            rate: The samples a second that the stream must have. Default: any.
        """
        if self.rate is None:
            raise StreamflowError("needs evenly spaced samples: put Resample(rate=...) before it")
        if rate is not None and not same_rate(self.rate, rate):
            raise StreamflowError(
                f"was made for a rate of {rate:g} Sa/s but the stream has {self.rate:g} Sa/s: "
                f"put Resample(rate={rate:g}) before it"
            )
        return self.rate

    def add(self, *channels: Channel | str) -> Schema:
        """This schema with more channels.

        Args:
            channels: Each a `Channel`, or just a name.
        """
        return self.with_channels((*self.channels, *channels))

    def with_channels(self, channels: Iterable[Channel | str]) -> Schema:
        """The same time base with other channels.

        Args:
            channels: Each a `Channel`, or just a name.
        """
        return Schema(channels, self.rate, self.origin, self.max_gap)

    def with_rate(self, rate: float | None) -> Schema:
        """The same channels at another rate.

        Args:
            rate: Samples a second, or None for uneven ones.
        """
        return replace(self, rate=rate, max_gap=None)


def same_rate(a: float, b: float) -> bool:
    return abs(a - b) <= RATE_TOLERANCE * b
