"""Names, units and quantities as instruments spell them."""

import re

PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_WORDS = {
    **dict.fromkeys(("volt", "volts"), "V"),
    **dict.fromkeys(("amp", "amps", "ampere", "amperes"), "A"),
    **dict.fromkeys(("watt", "watts"), "W"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sekunden"), "s"),
    **dict.fromkeys(("msec", "millis", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("usec", "micros", "microsecond", "microseconds"), "us"),
    **dict.fromkeys(("nsec", "nanos", "nanosecond", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "minutes"), "min"),
}
# Dividing by these is exact where multiplying by 1e-3 is not.
A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9, "ps": 1e12, "min": 1 / 60, "h": 1 / 3600}
_UNIT = re.compile(
    r"[pnumkMG]?(V|A|W|s|Hz|VA|var|[Oo]hms?|Ω|J|Nm|F|H)|%|°C?|deg|degC|K|rad|rad/s|rpm|dBV?|pu|-|Sequence"
)
_TIME = re.compile(
    r"(elapsed |relative |rel |sampl(e|ing) |sim |simulation )?"
    r"(time|t|tout|zeit|temps|tiempo|tempo|czas|tid|tijd|时间|時間)"
    r"( ?stamps?| axis| elapsed)?|x axis|x value|date ?time|ts"
)
_INDEX = re.compile(
    r"x|n|k|#|no\.?|nr\.?|index|idx|samples?|sample (no\.?|number|index)|points?|seq|sequence|index level 0"
)


def tidy_unit(text: str) -> str:
    unit = text.strip()
    if unit[:1] + unit[-1:] in ("()", "[]"):
        unit = unit[1:-1].strip()
    unit = unit.replace("µ", "u").replace("μ", "u")
    return _WORDS.get(unit.lower(), unit.lower() if unit in ("mS", "uS", "nS") else unit)


def is_unit(text: str) -> bool:
    return text[:1] + text[-1:] in ("()", "[]") or bool(_UNIT.fullmatch(tidy_unit(text)))


def _words(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name).strip().lower()


def is_time_name(name: str) -> bool:
    return bool(_TIME.fullmatch(_words(name)))


def is_index_name(name: str) -> bool:
    return bool(_INDEX.fullmatch(_words(name)))


def split_label(label: str) -> tuple[str, str]:
    """'Time (ms)', 'Vo [V]', 'Time / s', 'C1 in V' and 'time_us' as a name and a unit. SPICE's V(out) stays whole."""
    label = label.strip()
    if probe := re.fullmatch(r"([VI])[a-z]?\(.+\)", label):
        return label, "V" if probe[1] == "V" else "A"
    if tidy_unit(label) in A_SECOND and len(label) > 1 and label.lower() != "min":
        return label, tidy_unit(label)
    bracket = re.fullmatch(r"(.*?)\s*(\([^()]*\)|\[[^\[\]]*\])", label)
    if bracket and (_UNIT.fullmatch(tidy_unit(bracket[2])) or is_time_name(bracket[1])):
        return bracket[1], tidy_unit(bracket[2])
    worded = re.fullmatch(r"(.*?)(?:\s*/\s*|(?:^|\s)in\s+)(\S+)", label)
    if worded and _UNIT.fullmatch(tidy_unit(worded[2])):
        return worded[1], tidy_unit(worded[2])
    suffixed = re.fullmatch(r"(.+?)[_ ]?((?i:[mµμunp]?s|[mun]?sec|millis|micros|seconds))", label)
    if suffixed and is_time_name(suffixed[1]) and not is_time_name(label):
        return suffixed[1], tidy_unit(suffixed[2].lower())
    scope = re.fullmatch(r"CH\d+([VA])", label)
    return label, scope[1] if scope else ""


_QUANTITY = (
    r"\s*(?:[\[(](\S+?)[\])])?[\s:=,;\"]+([-+]?\d+(?:{point}\d*)?(?:e[-+]?\d+)?)"
    r"(?:[ ,;\t]?(\S*?)(?:s|sec|hz|sa/s|s/s|sps)\b)?"
)
_STATED = {
    "start": r"t0|x0|x ?start|x ?origin|start[ _]?time|start",
    "step": r"t ?inc|x? ?increment|sampl(?:e|ing)[ _]?(?:interval|period|time)"
    r"|time[ _]?(?:step|interval)|delta[ _]?[xt]|dt|step",
    "rate": r"sampl(?:e|ing)[ _]?(?:rate|frequency)|rate|fs",
}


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
