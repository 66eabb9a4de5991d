"""The settings that instruments write above their data: a rate, a start, and each channel's name and unit."""

import re
from collections.abc import Iterable, Sequence

from streamflow.engine import StreamflowError
from streamflow.readers.labels import words

PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
# The keys of lines that hold a value for each channel, the most telling first.
NAME_KEYS = ("tracename", "trace name", "source", "ch", "channel", "channel name", "signal name", "name", "label")
UNIT_KEYS = ("vertical units", "vertical unit", "vunit", "y unit label", "y units", "yunits", "units", "unit")
TIME_UNIT_KEYS = ("horizontal units", "horizontal unit", "hunit", "x units", "xunits", "time unit", "time units")
_SETTING_KEY = re.compile(
    r"(vertical|horizontal|probe|trigger|record|memory|serial|firmware|header) (?!v|i\b|c|temp)\w+"
    r"|x dimension|model( name| number)?|firmware|operator|comment|title|version|waveform data|sampling data|data"
)
_QUANTITY = (
    r"\s*(?:[\[(](\S+?)[\])])?[\s:=,;\"]+([-+]?\d+(?:{point}\d*)?(?:e[-+]?\d+)?)"
    r"(?:[ ,;\t]?(\S*?)(?:s|sec|hz|sa/s|s/s|sps)\b)?"
)
_STATED = {
    "start": r"t0|x0|x ?start|x ?org|x ?origin|hoffset|start[ _]?time|start(?![\s\S]*x ?org)",
    "step": r"[tx] ?inc|x? ?increment|hresolution|sampl(?:e|ing)[ _]?(?:interval|period|time)"
    r"|time[ _]?(?:step|interval)|delta[ _]?[xt]|dt|step",
    "rate": r"sampl(?:e|ing)[ _]?(?:rate|frequency)|rate|fs",
}


def key_of(cells: Sequence[str]) -> str:
    return words(cells[0]).rstrip(": ") if cells else ""


def is_setting_key(key: str) -> bool:
    return key in (*UNIT_KEYS, *TIME_UNIT_KEYS) or bool(_SETTING_KEY.fullmatch(key))


def values_of(cells: Sequence[str]) -> list[str]:
    """What follows a line's key. Some instruments repeat the key for each channel."""
    return [cell for cell in cells[1:] if cell and cell != cells[0]]


def for_each_channel(rows: Iterable[Sequence[str]], keys: Sequence[str], fields: Sequence[int]) -> list[str] | None:
    """The values of the most telling of `keys` that has one for each channel. `fields` are the channels' columns."""
    keyed = [cells for cells in rows if key_of(cells) in keys]
    for cells in sorted(keyed, key=lambda cells: keys.index(key_of(cells))):
        if len(values := values_of(cells)) == len(fields):
            return values
        if values and fields and fields[0] and len(cells) > fields[-1] and len(values) <= fields[-1]:
            return [cells[i] if cells[i] != cells[0] else "" for i in fields]
    return None


def stated(kind: str, text: str, decimal: str) -> float | None:
    """A start, step or rate that header lines state, such as 'tInc = 4e-07' or 'Sample rate: 160 kHz'."""
    point = "[.,]" if decimal == "," else r"\."
    pattern = rf"(?:^|[,;\t#\"])\s*(?:{_STATED[kind]}){_QUANTITY.format(point=point)}(?=\s*(?:$|[,;\t\"]|\s\w+\s*[=:]))"
    found = re.search(pattern, text, re.IGNORECASE | re.MULTILINE)
    if found is None:
        return None
    prefix = found[3] or re.sub(r"(?i)(sa/s|s/s|hz|sec|s)$", "", found[1] or "")
    scale = PREFIXES.get(prefix.replace("µ", "u").replace("μ", "u"))
    return None if scale is None else float(found[2].replace(",", ".")) * scale


def stated_step(text: str, rows: Iterable[Sequence[str]], decimal: str) -> float | None:
    """The time between samples. A spreadsheet rounds the step or the rate, so of two that agree the rounder counts."""
    for cells in rows:
        if re.fullmatch(r"hresolution|delta x|sampling period", key_of(cells)) and len(set(values_of(cells))) > 1:
            raise StreamflowError(f"its channels differ in {cells[0]}, so they are not one table: save each by itself")
    step, rate = stated("step", text, decimal), stated("rate", text, decimal)
    if step and rate and abs(step * rate - 1) < 0.01:
        digits = [len(f"{x:.9e}".partition("e")[0].rstrip("0")) for x in (step, rate)]
        return step if digits[0] <= digits[1] else 1 / rate
    return step or (1 / rate if rate else None)
