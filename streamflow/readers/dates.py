"""Dates, times of day and durations that are written out, as seconds."""

import datetime
import re

import numpy as np
import pyarrow as pa

from streamflow.arrays import Array
from streamflow.engine import StreamflowError

ORDERS = {"ymd": "year first", "dmy": "day first", "mdy": "month first"}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
SECOND, HOUR, DAY = 10**9, 3600 * 10**9, 86_400 * 10**9

_MONTH = f"(?:{'|'.join(MONTHS)})[a-z]*"
_DATE = rf"(?:\d{{4}}|\d\d?)(?:[-/.]\d\d?[-/.]|[-/ ]{_MONTH}[-/ ])(?:\d{{4}}|\d\d?)|{_MONTH} \d\d?,? \d{{4}}"
# Both Python and Arrow run this pattern.
WRITTEN = (
    rf"(?i)^\s*(?:(?P<date>{_DATE})(?:,? +|[T_]|$))?"
    r"(?:(?:(?P<days>\d{1,4})(?: ?d(?:ays?)?,? +|\.))?(?P<first>\d{1,6}):(?P<second>\d\d?)(?::(?P<third>\d\d?))?"
    r"(?:[.,](?P<fraction>\d+)|:(?P<thousandths>\d{3}))? ?(?P<half>[ap]m)? ?"
    r"(?:Z|UTC|(?P<east>[-+]\d\d):?(?P<east_minutes>\d\d)?)?)?\s*$"
)
_WRITTEN = re.compile(WRITTEN, re.ASCII)


def parts_of(cell: str) -> tuple[bool, bool]:
    """Whether a cell is a stamp that holds a date, and whether it is one that holds a time."""
    found = _WRITTEN.match(cell)
    return bool(found and found["date"]), bool(found and found["first"])


def _day_number(text: str, order: str) -> int | None:
    """Days since 1970, or None if the date cannot be meant in this order."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    if len(fields[0]) == 4 and fields[0].isdigit():
        order = "ymd"
    elif not text[0].isdigit() or not fields[1].isdigit():
        order = "dmy" if text[0].isdigit() else "mdy"
    elif (order == "ymd" and len(fields[2]) == 4) or (order == "mdy" and "." in text):
        return None
    numbers = [int(field) if field.isdigit() else MONTHS.index(field[:3]) + 1 for field in fields]
    year, month, day = (numbers[order.index(letter)] for letter in "ymd")
    try:
        date = datetime.date(year + (2000 if year < 100 else 0), month, day)
    except ValueError:
        return None
    return (date - datetime.date(1970, 1, 1)).days if 1700 < date.year < 2250 else None


def _field(fields: pa.StructArray, name: str, digits: int | None = None) -> Array:
    """One part of each stamp as a number, and 0 where it is absent. A fraction is padded to `digits`."""
    import pyarrow.compute as pc

    text = pc.utf8_ltrim(fields.field(name), "+")
    text = pc.utf8_rpad(pc.utf8_slice_codeunits(text, 0, digits), digits, "0") if digits else pc.utf8_lpad(text, 1, "0")
    return np.asarray(pc.cast(text, pa.int64()).fill_null(0))


class WrittenTime:
    """Reads one column of stamps, batch after batch. It learns the order of day and month from what it has seen.

    Args:
        order: "dmy", "mdy" or "ymd", where the user has said.
        unit: For stamps such as 10:30, the unit of the last number: "min" or "s".
    """

    def __init__(self, order: str | None, unit: str | None) -> None:
        self._orders, self._unit = [order] if order else list(ORDERS), unit
        self._first: tuple[str, int] | None = None  # the first row's date, and its nanoseconds into that day
        self._last: tuple[str, int] | None = None
        self._wraps = 0  # nanoseconds that a clock with no date has lost by starting over

    @property
    def origin(self) -> float | None:
        """The Unix time at which the first row's day began, if its date can be read in one way only."""
        days = {_day_number(self._first[0], order) for order in self._orders} if self._first else {None}
        return None if len(days) > 1 or (day := days.pop()) is None else day * 86_400.0

    def restart(self) -> None:
        self._last, self._wraps = None, 0

    def nanoseconds(self, stamps: pa.Array, dates: pa.Array | None = None) -> tuple[Array, Array]:
        """Since the first row's day began, and which rows have a stamp. `dates` is a separate column of dates."""
        import pyarrow.compute as pc

        fields = pc.extract_regex(stamps, WRITTEN)
        dated = fields if dates is None else pc.extract_regex(dates, WRITTEN)
        known = pc.and_(fields.is_valid(), dated.is_valid())
        present = known.to_numpy(zero_copy_only=False)
        ticks = np.zeros(len(stamps), np.int64)
        if present.any():
            days = dated.filter(known).field("date").dictionary_encode()
            texts, which = days.dictionary.to_pylist(), np.asarray(days.indices)
            if "" in texts and len(texts) > 1:
                raise StreamflowError("some of its time stamps have a date, and others have none")
            within, period = self._within_day(fields.filter(known), texts[0] != "")
            ticks[present] = self._dated(texts, which, within) if texts[0] else self._unwrapped(within, period)
        return ticks, present

    def _within_day(self, fields: pa.StructArray, dated: bool) -> tuple[Array, int]:
        """Each time in nanoseconds, and the period after which such a clock starts over."""
        import pyarrow.compute as pc

        def has(name: str) -> Array:
            return np.asarray(pc.utf8_length(fields.field(name))) > 0

        first, second, third = (_field(fields, name) for name in ("first", "second", "third"))
        short = has("first") & ~has("third")
        minutes_first = short & (has("fraction") | (self._unit == "s" and not dated))
        if (short & ~minutes_first & ~has("half")).any() and not dated and self._unit != "min":
            example = f"{first[short][0]}:{second[short][0]:02}"
            raise StreamflowError(f"the time {example} could end in minutes or seconds: give --time-unit min or s")
        afternoon = np.asarray(pc.starts_with(fields.field("half"), "p", ignore_case=True))
        hours = np.where(has("half"), first % 12 + 12 * afternoon, first) + 24 * _field(fields, "days")
        seconds = np.where(minutes_first, 60 * first + second, 3600 * hours + 60 * second + third)
        west = np.asarray(pc.starts_with(fields.field("east"), "-"))
        seconds -= 3600 * _field(fields, "east") + np.where(west, -60, 60) * _field(fields, "east_minutes")
        fraction = _field(fields, "fraction", 9) + _field(fields, "thousandths", 9)
        return seconds * SECOND + fraction, HOUR if minutes_first.all() else DAY

    def _unwrapped(self, within: Array, period: int) -> Array:
        """A time of day goes on past midnight, and minutes and seconds past the hour."""
        steps = np.diff(within, prepend=self._last[1] if self._last else within[0])
        wraps = self._wraps + period * np.cumsum((steps < -period * 23 // 24) & (steps > -period))
        self._last, self._wraps = ("", int(within[-1])), int(wraps[-1])
        return within + wraps

    def _dated(self, texts: list[str], which: Array, within: Array) -> Array:
        self._first = first = self._first or (texts[which[0]], int(within[0]))
        before = self._last or first
        readings = {}
        for order in self._orders:
            days = [_day_number(text, order) for text in (first[0], before[0], *texts)]
            if None not in days:
                since = (np.array(days) - days[0]) * DAY
                readings[order] = np.append(since[1] + before[1], since[2:][which] + within)
        if not readings:
            odd = next((text for text in texts if _day_number(text, self._orders[0]) is None), texts[0])
            orders = " or ".join(ORDERS[order] for order in self._orders)
            raise StreamflowError(f"{odd!r} is no date with the {orders}: see --date-order")
        if len({ticks.tobytes() for ticks in readings.values()}) > 1:
            # A log that runs through midnight shows which number is the day.
            readings = {order: t for order, t in readings.items() if np.abs(np.diff(t)).max() < DAY // 2} or readings
        if len({ticks.tobytes() for ticks in readings.values()}) > 1:
            choices = " or ".join(f"--date-order {order} ({ORDERS[order]})" for order in readings)
            raise StreamflowError(f"dates such as {texts[-1]!r} can be read in more than one way: give {choices}")
        self._orders, self._last = list(readings), (texts[which[-1]], int(within[-1]))
        return readings[self._orders[0]][1:]
