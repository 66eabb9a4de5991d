"""Lines of text to rows: plain numbers, `name:value` pairs as for Arduino's plotter, and Teleplot's `>name:value`."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.signals.framing import LONGEST_LINE, scan_lines
from streamflow.wire.decoders import Decoder, Frames

NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
# What Arduino's print and the printf of various C libraries write where they have no number.
NO_NUMBER = r"(?i:[-+]?(?:ovf|inf(?:inity)?|[qs]?nan[qs]?(?:\(\w*\))?|1\.#(?:inf|ind|[qs]nan)0*))"
VALUE = f"(?:{NO_NUMBER}|{NUMBER})"
SEPARATOR = r"(?:\s*[,;]\s*|\s+)"
WORD = r"[A-Za-z_]\w*+"
WORDS = rf"{WORD}(?: {WORD})++"
IS_NUMBER, IS_VALUE = re.compile(NUMBER, re.ASCII).fullmatch, re.compile(VALUE, re.ASCII).fullmatch
TELEPLOT = re.compile(rf">([^:|]+):(?:({NUMBER}):)?\s*({VALUE})\s*(?:§[^|]*)?(?:\|(?!.*\b(?:xy|t)\b).*)?", re.ASCII)
# The field that a Teleplot line's stamp fills, and the one that holds the counter, which no channel can be called.
STAMP, COUNTER = "time", ""


def _value(text: str) -> float:
    return float(text) if IS_NUMBER(text) else math.nan


class Row(NamedTuple):
    end: int
    values: list[float]


class LinesDecoder(Decoder):
    """Plain rows are found by a kernel. The other lines are few or come slowly, and are read here one by one."""

    def __init__(self, counts: Counter[str], channels: Sequence[str], modulus: int) -> None:
        self._fields, self.modulus = [COUNTER] * (modulus > 0) + list(channels), modulus
        self.wanted = f"lines of {len(self._fields)} numbers, or of name:value for {', '.join(channels)}"
        known = "|".join(map(re.escape, channels))
        self._pair = re.compile(rf"(?:({known}|[^\s,;:=]+)\s*[:=]\s*)?({VALUE})(?:{SEPARATOR}|$)", re.ASCII)
        # A name of several words, or a value that is text: of no use, but no reason to lose the row.
        self._other = re.compile(
            rf"(?!(?:{known})\s*[:=])(?:{WORDS}\s*[:=]\s*{VALUE}|{WORD}[:=]{WORD})(?:{SEPARATOR}|$)", re.ASCII
        )
        self._names_a_channel = re.compile(rf"^>?(?:{known})\s*[:=]|(?<![A-Za-z_])(?:{known})\s*[:=]\s*[-+.\d]").search
        super().__init__(counts)

    def restart(self, at_boundary: bool = False) -> None:
        super().restart(at_boundary)
        self._rows: list[Row] = []
        # Where in the stream each damaged row and each message ended, until a row follows them.
        self._holes: list[int] = []
        self._owed = 0
        self._messages: list[int] = []
        # A row may be spread over several lines. It then begins with the name `_lead`.
        self._partial: dict[str, float] = {}
        self._partial_end, self._spread, self._in_step = 0, False, at_boundary
        self._damaged_lines = 0
        self._lead: str | None = None
        self._counter_name: str | None = None

    def _scan(self, data: Array, final: bool) -> tuple[Frames, int]:
        start = 0
        if not self._joined:  # the tail of a line can look like a whole row with a wrong first number
            breaks = np.flatnonzero((data == 10) | (data == 13))
            start, self._joined = (int(breaks[0]) + 1, True) if len(breaks) else (len(data), False)
            self._counts["bytes before the first frame"] += start
        text, ends, others, used = scan_lines(data[start:], len(self._fields))
        values = (np.fromstring(text.tobytes(), sep=" ") if len(text) else np.empty(0)).reshape(-1, len(self._fields))
        for first, end in (others + start).tolist():
            self._read(self.buffer[first : end - 1], self._position + end)
        if final:
            self._close_row()
        used += start
        if len(data) - used > LONGEST_LINE + 1:
            used = len(data) - 1
            self.buffer = self.buffer[:used] + b"\xff"  # marks the rest of an overlong line as damaged
        return self._frames(values, ends + self._position + start), used

    def _frames(self, values: Array, ends: Array) -> Frames:
        """The plain rows and the others, in the order in which they came."""
        if self._rows:
            rows, self._rows = self._rows, []
            ends = np.append(ends, [row.end for row in rows])
            order = np.argsort(ends, kind="stable")
            values, ends = np.vstack([values, [row.values for row in rows]])[order], ends[order]
        counters = None
        if self.modulus:
            counted = (values[:, 0] == np.floor(values[:, 0])) & (np.abs(values[:, 0]) < 2**32)
            self._counts["damaged frames"] += int((~counted).sum())
            counters, values, ends = (
                values[counted, 0].astype(np.int64) % self.modulus,
                values[counted, 1:],
                ends[counted],
            )
        unknown = ~np.isfinite(values)
        if unknown.any():
            values[unknown] = np.nan  # Arduino prints inf for either sign
            self._counts["values that are NaN"] += int(unknown.sum())
        lost, later = _before_each(ends, self._holes)
        if len(lost):
            lost[0], self._owed = lost[0] + self._owed, 0
        self._holes, self._owed = [], self._owed + len(later)
        messages, self._messages = _before_each(ends, self._messages)
        self._messages = self._messages[-1:]
        return Frames(values, counters, lost, ends, messages > 0)

    def _read(self, raw: bytes, end: int) -> None:
        text = raw.decode(errors="replace").strip(" \t")
        if len(raw) > LONGEST_LINE:
            return self._damaged(end, 1)
        if pairs := self._pairs(text):
            return self._named(pairs, end, len(raw))
        words = re.split(SEPARATOR, text.removesuffix(",").removesuffix(";").rstrip())
        width = len(self._fields)
        if len(words) == width and all(map(IS_VALUE, words)):
            self._rows.append(Row(end, [_value(word) for word in words]))
        elif self._is_message(text, words):
            self._counts["messages between rows"] += 1
            self._messages.append(end)
        else:
            # Rows that lost the break between them have run into one line, and two of their fields into one.
            fields = text.count(":") + text.count("=") or len(words)
            self._damaged(end, max(1, (fields + (width > 2)) // width) if len(words) > width else 1)

    def _is_message(self, text: str, words: list[str]) -> bool:
        if "\ufffd" in text or not text.replace("\t", "").replace("\x1b", "").isprintable():
            return False
        if self._names_a_channel(text) or not words[0] or text[0].isdigit() or IS_VALUE(words[0]):
            return False
        numbers = sum(bool(IS_VALUE(word)) for word in words)
        if numbers and len(words) == len(self._fields) and " " not in text.replace(", ", ","):
            return False
        return 2 * numbers <= len(words) and bool(re.search(r"[^\W\d]{3}|^>|^\D*$", text))

    def _damaged(self, end: int, rows: int) -> None:
        self._counts["damaged frames"] += rows
        if self._spread:  # the row stays, with NaN for this value, unless all of its lines are damaged
            rows, self._damaged_lines = divmod(self._damaged_lines + 1, len(set(self._fields) - {STAMP}) or 1)
        self._holes += [end] * rows

    def _pairs(self, text: str) -> dict[str, float]:
        """The values of a line that holds named values and nothing else."""
        if found := TELEPLOT.fullmatch(text):
            name, stamp, value = found.groups()
            return {name.strip(): _value(value)} | ({STAMP: float(stamp)} if stamp and name in self._fields else {})
        pairs: dict[str, float] = {}
        at, skipped = int(text.startswith(">")), False
        while at < len(text):
            found = self._pair.match(text, at)
            if found is None and (other := self._other.match(text, at)):
                at, skipped = other.end(), True
                continue
            if found is None or (name := found[1] or COUNTER) in pairs:
                return {}
            if name == COUNTER and (pairs or not self.modulus):
                return {}
            pairs[name], at = _value(found[2]), found.end()
        if skipped and not pairs.keys() >= set(self._fields) - {COUNTER}:  # it may as well be a message, or damage
            return {}
        return pairs if pairs.keys() - {COUNTER} else {}

    def _named(self, pairs: dict[str, float], end: int, size: int) -> None:
        if self.modulus:
            if self._counter_name is None and (first := next(iter(pairs))) not in self._fields:
                self._counter_name = first
            pairs = {COUNTER if name == self._counter_name else name: value for name, value in pairs.items()}
        pairs = {name: value for name, value in pairs.items() if name in self._fields}
        names = [name for name in pairs if name != STAMP] or list(pairs)  # each line of a row may bring a stamp
        if not names:
            self._counts["lines of other names"] += 1
            return
        if self._lead is None:
            # Joined in mid-stream, only the order of the channels tells which line begins a row.
            lead = names[0] if self._in_step else next(name for name in self._fields if name != STAMP)
            if lead not in names:
                self._counts["bytes before the first frame"] += size + 1
                return
            self._lead = lead
        if self._lead in names or not self._partial.keys().isdisjoint(names):
            self._close_row()
        self._spread = bool(self._partial) or (self._spread and len(pairs) < len(self._fields))
        self._partial, self._partial_end = pairs | self._partial, end
        self._damaged_lines = 0
        if len(self._partial) == len(self._fields):
            self._close_row()

    def _close_row(self) -> None:
        if self._partial:
            self._counts.update(
                f"rows without {name or 'a counter'}" for name in self._fields if name not in self._partial
            )
            self._rows.append(Row(self._partial_end, [self._partial.get(name, math.nan) for name in self._fields]))
            self._partial = {}


def _before_each(ends: Array, places: list[int]) -> tuple[Array, list[int]]:
    """How many of the rising `places` lie between each row and the one before, and those that no row follows yet."""
    if not (places and len(ends)):
        return np.zeros(len(ends), np.int64), places
    passed = np.searchsorted(places, ends)
    return np.diff(passed, prepend=0), places[passed[-1] :]
