"""Users' text, made safe to show."""

import re

# Control characters but for the new line, the marks that reorder text, and what XML cannot hold.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
# A URL that has been taken for a path keeps one slash, or on Windows a backslash.
_PASSWORD = re.compile(r"(\w:[/\\]{1,2}[^\s:/@]*:)\S+@")


def shown(text: str) -> str:
    """`text` with control characters as escapes, and with no password in any URL."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], _PASSWORD.sub(r"\1***@", text))


def one_line(text: str) -> str:
    """The same for a name, which must not break its line either."""
    return shown(text).replace("\n", r"\n")
