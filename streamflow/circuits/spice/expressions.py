"""SPICE's numbers and the arithmetic of `.param`, by a parser of their own."""

import math
import operator
import re
from collections.abc import Callable, Mapping

from streamflow.circuits.spice.cards import Card, brief
from streamflow.engine import StreamflowError

SCALES = {"t": 1e12, "g": 1e9, "meg": 1e6, "k": 1e3, "mil": 25.4e-6}
SCALES |= {"m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15}
_NUMBER = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(meg|mil|[tgkmunpfr])?(\d*)[a-zω°%]*")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|[a-z_][\w.]*|\*\*|[<>=!]=|\S")
# Each with how tightly it binds.
OPERATORS: dict[str, tuple[int, Callable[[float, float], float]]] = {
    **{"<": (1, operator.lt), ">": (1, operator.gt), "<=": (1, operator.le), ">=": (1, operator.ge)},
    **{"==": (1, operator.eq), "!=": (1, operator.ne), "+": (2, operator.add), "-": (2, operator.sub)},
    **{"*": (3, operator.mul), "/": (3, operator.truediv), "**": (5, math.pow), "^": (5, math.pow)},
}
SIGN = 4
FUNCTIONS: dict[str, Callable[..., float]] = {
    **{
        name: getattr(math, name)
        for name in ("sqrt", "exp", "log10", "sin", "cos", "tan", "atan", "floor", "ceil", "pow")
    },
    **{"abs": abs, "min": min, "max": max, "round": round, "int": int, "ln": math.log, "log": math.log},
    "pwr": lambda x, y: math.pow(abs(x), y),
    "limit": lambda x, low, high: min(max(x, low), high),
    "if": lambda test, yes, no: yes if test else no,
}
DEEPEST = 40


class Namespace:
    """Parameters by name, each worked out when it is first asked for, and then those of the scope outside."""

    def __init__(self, outer: "Namespace | None" = None, given: Mapping[str, float] | None = None) -> None:
        self._outer, self.known = outer, dict(given or {})
        self.defined: dict[str, tuple[str, Card]] = {}
        self._open: list[str] = outer._open if outer else []

    def define(self, text: str, card: Card) -> None:
        """From `a=1 b={2*a}`, or from `a 1`."""
        parts = re.split(r"(?<![\w.])([A-Za-z_]\w*) ?=(?!=)", text)
        if len(parts) == 1:
            parts = ["", *Card(text, card.place).fields] if "(" not in text else ["", *text.split(None, 1)]
        for name, value in zip(parts[1::2], parts[2::2], strict=False):
            self.defined[name.lower()] = value.strip(" ,"), card

    def has(self, name: str) -> bool:
        return name in self.known or name in self.defined or bool(self._outer and self._outer.has(name))

    def _named(self, name: str, card: Card) -> float:
        if name not in self.known and name in self.defined:
            if len(self._open) > DEEPEST or (key := f"{id(self)} {name}") in self._open:
                raise card.error(f"the parameter {brief(name)} is defined by itself, or through over {DEEPEST} others")
            self._open.append(key)
            try:
                self.known[name] = self.value(*self.defined[name])
            finally:
                self._open.pop()
        if name in self.known:
            return self.known[name]
        if self._outer is not None:
            return self._outer._named(name, card)
        if name != "pi":
            raise card.error(f"{brief(name)} is neither a number nor a parameter: define it with .param")
        return math.pi

    def value(self, text: str, card: Card) -> float:
        plain = re.sub("[µμ]", "u", text.lower()).strip("'\"").replace("{", "(").replace("}", ")")
        tokens = [found[0] for found in _TOKEN.finditer(plain)][::-1]
        try:
            result = self._expression(tokens, card, 0, 0)
            if tokens or not math.isfinite(result):
                raise ValueError
        except (ValueError, IndexError, TypeError, ArithmeticError, RecursionError):
            raise card.error(
                f"cannot work out {brief(text)!r}: write a number such as 47u, or an expression in braces"
            ) from None
        return float(result)

    def _expression(self, tokens: list[str], card: Card, binding: int, depth: int) -> float:
        if depth > DEEPEST:
            raise ValueError
        left = self._operand(tokens, card, depth + 1)
        while tokens and tokens[-1] in OPERATORS and OPERATORS[tokens[-1]][0] > binding:
            own, apply = OPERATORS[tokens.pop()]
            left = apply(left, self._expression(tokens, card, own, depth + 1))
        return left

    def _bracketed(self, tokens: list[str], card: Card, depth: int) -> list[float]:
        values = [self._expression(tokens, card, 0, depth)]
        while (token := tokens.pop()) == ",":
            values.append(self._expression(tokens, card, 0, depth))
        if token != ")":
            raise ValueError
        return values

    def _operand(self, tokens: list[str], card: Card, depth: int) -> float:
        token = tokens.pop()
        if token in ("+", "-"):
            return self._expression(tokens, card, SIGN, depth) * (-1 if token == "-" else 1)
        if token == "(":
            (inner,) = self._bracketed(tokens, card, depth)
            return inner
        if found := _NUMBER.fullmatch(token):  # 4k7 is 4.7k
            return float(f"{found[1]}.{found[3]}" if found[3] else found[1]) * SCALES.get(found[2], 1.0)
        if not re.match(r"[a-z_]", token):
            raise ValueError
        if tokens[-1:] != ["("]:
            return self._named(token, card)
        if token not in FUNCTIONS:
            raise StreamflowError(f"{card.place}: there is no function {brief(token)}: write the value as a constant")
        tokens.pop()
        return FUNCTIONS[token](*self._bracketed(tokens, card, depth))
