"""Names and units as instruments spell them."""

import re

_WORDS = {
    **dict.fromkeys(("volt", "volts"), "V"),
    **dict.fromkeys(("amp", "amps", "ampere", "amperes"), "A"),
    **dict.fromkeys(("watt", "watts"), "W"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sekunden", "秒", "сек"), "s"),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds", "мс", "毫秒"), "ms"),
    **dict.fromkeys(("us", "usec", "micros", "microsecond", "microseconds", "мкс", "微秒"), "us"),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanosecond", "nanoseconds"), "ns"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "min"),
    **dict.fromkeys(("hr", "hrs", "hour", "hours"), "h"),
}
# Dividing by these is exact where multiplying by 1e-3 is not.
A_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9, "ps": 1e12, "min": 1 / 60, "h": 1 / 3600, "days": 1 / 86_400}
_ONE_UNIT = (
    r"(?:[pnumckMG]?(?:V|A|W|s|Hz|VA|var|VAr|VAR|[Oo]hms?|OHMS?|Ω|Ω|J|Nm|F|H|Ah|Wh|Vs|As|Wb|T|C|N|Pa|bar|m|g|l|L)"
    r"(?:rms|dc|ac|pp|DC|AC)?|h|min|%|°[CF]?|℃|deg|deg ?[CF]|K|rad|rpm|RPM|dB[Vm]?|pu|p\.u\.|ppm|psi|counts|Newtons)"
    r"(?:\^-?\d|[²³])?"
)
_UNIT = re.compile(rf"(?:1/)?{_ONE_UNIT}(?:[/.*·]{_ONE_UNIT})*|-|Sequence")
# After a slash, a letter is as likely to be part of a name: dV/ds, C/N.
_SLASHED_UNIT = re.compile(
    r"[pnumkMG]?(V|A|W|s|Hz|VA|var|[Oo]hms?|Ω|J|Nm|F|H|[AW]\.?h)|h|min|%|°C?|deg|degC|K|rad|rad/s|rpm|dBV?|pu|-"
)
_WIDE_BRACKETS = str.maketrans("\uff08\uff09\uff3b\uff3d\u3010\u3011", "()[][]")
_TIME_WORD = r"time|zeit|temps|tiempo|tempo|czas|tid|tijd|время|时间|時間|時刻|시간"
_TIME = re.compile(
    rf"(elapsed |relative |rel |sampl(e|ing) |sim |simulation )?({_TIME_WORD}|t|tout)"
    r"( ?stamps?| ?stempel| axis| elapsed)?|x axis|x value|date ?(&|/|and)? ?time|ts"
)
_TOTAL_TIME = re.compile(r"(test|total|prog(ram)?|cumulative|passed|run) ?time")
_DURATION = re.compile(
    r"\b(t ?)?(on|off|dead|rise|fall|delay|settling|blanking|hold|recovery|response|period|width|constant)(time)?\b"
)
_DATE = re.compile(r"date|datum|fecha|day|日期|日付")
_INDEX = re.compile(
    r"x|n|k|rn|#|no\.?|nr\.?|index|idx|samples?|sample (no\.?|number|index)|points?|seq|sequence|index level 0"
)


def tidy_unit(text: str) -> str:
    unit = text.strip()
    if unit[:1] + unit[-1:] in ("()", "[]"):
        unit = unit[1:-1].strip()
    unit = unit.replace("µ", "u").replace("μ", "u")
    return _WORDS.get(unit.lower(), unit)


def is_unit(text: str) -> bool:
    return text[:1] + text[-1:] in ("()", "[]") or bool(_UNIT.fullmatch(tidy_unit(text)))


def words(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name).strip().lower()


def is_time_name(name: str) -> bool:
    return bool(_TIME.fullmatch(words(name)))


def is_total_time(name: str) -> bool:
    """A battery cycler's time since the test began. Its other clocks restart with each step."""
    return bool(_TOTAL_TIME.fullmatch(words(name)))


def names_time(label: str) -> bool:
    """Whether a heading, with or without its unit, plainly means the time."""
    name, unit = split_label(label)
    return is_time_name(name) or is_total_time(name) or (not name and unit in A_SECOND)


def hints_at_time(name: str) -> bool:
    """As in uptime, t_rel or Date: enough only for a column that also rises like a clock."""
    return bool(re.search(rf"{_TIME_WORD}|elapsed|^t ", words(name)) or _DATE.fullmatch(words(name)))


def names_a_duration(name: str) -> bool:
    """A time that is measured or set, as the dead time is. It rises in a sweep, and is no clock."""
    return bool(_DURATION.search(words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def is_index_name(name: str) -> bool:
    return bool(_INDEX.fullmatch(words(name)))


def time_unit_in(name: str) -> str:
    """The unit of time that is a word of a name, as in ms_today or uptimeUs."""
    parts = words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).split()
    return next((unit for part in parts if (unit := tidy_unit(part)) in A_SECOND), "")


def _probe_unit(label: str) -> str | None:
    """The unit of SPICE's V(out) or i(l1). In I(mA) the bracket is a unit and not a node."""
    probe = re.fullmatch(r"([VIvi])([a-z]?)\((.+)\)", label)
    if not probe:
        return None
    unit, inner = "V" if probe[1] in "Vv" else "A", tidy_unit(probe[3])
    own = re.fullmatch(rf"[pnumk]?{unit}", inner)
    if probe[1].isupper():
        return inner if own else unit
    return None if probe[2] or own or (len(inner) > 1 and _UNIT.fullmatch(inner)) else unit


def split_label(label: str) -> tuple[str, str]:
    """'Time (ms)', 'Vo [V]', 'Time / s', 'C1 in V' and 'time_us' as a name and a unit. SPICE's V(out) stays whole."""
    label = label.strip().translate(_WIDE_BRACKETS)
    if unit := _probe_unit(label):
        return label, unit
    if tidy_unit(label) in A_SECOND and len(label) > 1 and label.lower() != "min":
        return label, tidy_unit(label)
    if bracket := re.fullmatch(r"(.*?)(\s*)(\([^()]*\)|\[[^\[\]]*\])", label):
        name, unit = bracket[1], tidy_unit(bracket[3])
        set_apart = bracket[2] and bracket[3][0] == "[" and re.search(r"[^\d:. ]", unit)  # x[3] and D [7:0] are names
        if _UNIT.fullmatch(unit) or set_apart or is_time_name(name) or is_total_time(name):
            return name, unit
    worded = re.fullmatch(r"(.*?)(?:\s*/\s*|(?:^|\s)in\s+)(\S+)", label)
    if worded and _SLASHED_UNIT.fullmatch(tidy_unit(worded[2])):
        return worded[1], tidy_unit(worded[2])
    suffixed = re.fullmatch(r"(.+?)[_ ]?((?i:[mµμunp]?s|[mun]?sec|millis|micros|seconds))", label)
    if suffixed and is_time_name(suffixed[1]) and not is_time_name(label):
        return suffixed[1], tidy_unit(suffixed[2].lower())
    marked = re.fullmatch(r"(..+?)[\W_]+([^\W_]+)\W*", label)  # Time {ms}, R's Time..ms.; but not T_min
    if marked and (is_time_name(marked[1]) or is_total_time(marked[1])) and tidy_unit(marked[2]) in A_SECOND:
        return marked[1], tidy_unit(marked[2])
    scope = re.fullmatch(r"CH\d+([VA])", label)
    return label, scope[1] if scope else ""
