"""Cards as a flat list of elements, with subcircuits opened and every value worked out."""

import re
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from streamflow.circuits.spice.cards import Card, Deck, brief
from streamflow.circuits.spice.expressions import Namespace
from streamflow.engine import StreamflowError

GROUND = "0"
MOST_ELEMENTS, DEEPEST = 400, 8
NODES = {"r": 2, "l": 2, "c": 2, "v": 2, "i": 2, "d": 2, "s": 4, "e": 4, "g": 4, "f": 2, "h": 2, "m": 3}
# The nodes of what is not simulated, as far as they are needed to see whether it matters.
OTHERS = {
    "a": ("a logic or code model", 8),
    "b": ("a behavioural source", 2),
    "j": ("a JFET", 3),
    "q": ("a bipolar transistor", 3),
    "t": ("a transmission line", 4),
    "w": ("a current-controlled switch", 2),
    "z": ("an IGBT", 3),
}
NUMERIC = {"ron", "roff", "vt", "vh", "von", "voff", "is", "n", "rs", "rd", "rb", "bv", "vfwd", "vrev", "vto", "kp"}
NUMERIC |= {"w", "l", "ic", "rser", "rpar", "cpar", "lser", "m", "r", "c"}
SHAPES = ("pulse", "pwl", "sin", "sine", "exp", "sffm", "am")


@dataclass
class Element:
    """`kind` is its SPICE letter, or "?" for one that is not simulated, with `shape` saying what it is."""

    name: str
    kind: str
    nodes: list[str]
    card: Card
    value: float = 0.0
    options: dict[str, float] = field(default_factory=dict)
    """Its own, and its model's."""
    shape: str = ""
    """A source's waveform, or a model's type."""
    points: list[float] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    """The inductors that a K couples, or the source whose current controls an F or H."""


@dataclass
class Definition:
    """The netlist itself, or a subcircuit."""

    pins: list[str] = field(default_factory=list)
    card: Card | None = None
    cards: list[Card] = field(default_factory=list)
    models: dict[str, Card] = field(default_factory=dict)
    subcircuits: dict[str, "Definition"] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    prefix: str
    pins: Mapping[str, str]
    scope: Namespace
    models: ChainMap[str, Card]
    subcircuits: ChainMap[str, Definition]
    depth: int = 0

    def node(self, name: str) -> str:
        name = name.lower()
        return GROUND if name in ("0", "gnd", "/gnd", "/0") else self.pins.get(name, self.prefix.lower() + name)


def _definitions(cards: Sequence[Card]) -> Definition:
    open_ = [Definition()]
    for card in cards:
        if card.word in (".subckt", ".model") and len(card.fields) < 3:
            raise card.error(f"{card.word} needs a name, and its pins or its type")
        if card.word == ".subckt":
            pins = re.split(r" params?:| \S+ ?=", card.text, flags=re.I)[0].lower().split()[2:]
            open_.append(open_[-1].subcircuits.setdefault(card.fields[1].lower(), Definition()))
            open_[-1].pins, open_[-1].card, open_[-1].cards = pins, card, []
        elif card.word == ".ends" and len(open_) > 1:
            open_.pop()
        elif card.word == ".model":
            open_[-1].models[card.fields[1].lower()] = card
        else:
            open_[-1].cards.append(card)
    if open_[-1].card is not None:
        raise open_[-1].card.error("this subcircuit has no .ends")
    return open_[0]


def _fields(card: Card) -> list[str]:
    """KiCad's node names hold brackets, as in Net-(D1-A)."""
    return Card(re.sub(r"(?i)\b(net-|unconnected-)\((\S*)\)", r"\1_\2_", card.text), card.place).fields


class Flattener:
    """`given` overrides the netlist's own parameters."""

    def __init__(self, deck: Deck, given: Mapping[str, float]) -> None:
        self._deck, self._count = deck, 0
        self.top = _definitions(deck.cards)
        self.scope = Namespace(given=given)
        self._globals = {
            name.lower(): name.lower() for c in self.top.cards if c.word == ".global" for name in c.fields[1:]
        }
        self.context = Context("", {}, self.scope, ChainMap(self.top.models), ChainMap(self.top.subcircuits))
        self.elements, seen = list(self._open(self.top, self.context)), set()
        for element in self.elements:
            if element.name.lower() in seen:
                raise element.card.error(f"there are two elements called {brief(element.name)}: rename one")
            seen.add(element.name.lower())

    def _open(self, definition: Definition, context: Context) -> Iterator[Element]:
        for card in definition.cards:
            if card.word in (".param", ".params"):
                context.scope.define(card.text.partition(" ")[2], card)
            elif card.word in (".if", ".elseif"):
                raise card.error("conditions are not read: keep the branch that applies")
        for card in (card for card in definition.cards if not card.word.startswith(".")):
            self._count += 1
            if self._count > MOST_ELEMENTS:
                raise card.error(f"the netlist has over {MOST_ELEMENTS} elements: keep only the power stage")
            yield from self._subcircuit(card, context) if card.word[0] == "x" else [self._element(card, context)]

    def _options(self, fields: Sequence[str], card: Card, context: Context) -> dict[str, float]:
        pairs = (text.partition("=") for text in fields if "=" in text)
        return {key.lower(): context.scope.value(value, card) for key, _, value in pairs if key.lower() in NUMERIC}

    def _element(self, card: Card, context: Context) -> Element:
        name, *fields = _fields(card) or ["?"]
        kind, plain = name[0].lower(), [text for text in fields if "=" not in text]
        name = context.prefix + name.replace("§", "")
        if kind in "efgh" and re.search(r"(?i)\b(value|poly|table|laplace|vol|cur)\b", card.text):
            kind = "b"
        if kind == "k" and len(plain) > 2:
            others = [(context.prefix + text).lower() for text in plain[:-1]]
            return Element(name, kind, [], card, context.scope.value(plain[-1], card), others=others)
        if kind not in NODES:
            what, count = OTHERS.get(kind, ("not an element that is read", 0))
            if not count:
                raise card.error(
                    f"{brief(name)} is {what}: those are R, L, C, K, V, I, S, D, M, X and linear E, F, G and H"
                )
            return Element(name, "?", [context.node(text) for text in plain[:count]], card, shape=what)
        if len(plain) < NODES[kind]:
            raise card.error(f"{brief(name)} needs {NODES[kind]} nodes")
        element = Element(name, kind, [context.node(text) for text in plain[: NODES[kind]]], card)
        rest, element.options = plain[NODES[kind] :], self._options(fields, card, context)
        for text in [text for text in rest[1:] if kind in "rlcdm" and re.fullmatch(r"x\d+", text)]:  # LTspice's m=
            element.options["m"] = float(rest.pop(rest.index(text))[1:])
        if element.options.get("m", 1.0) <= 0:
            raise card.error(f"m is the number of {brief(name)} in parallel, and must be positive")
        self._read_value(element, fields, rest, context)
        if kind in "ri":
            element.value *= element.options.get("m", 1.0) ** (1 if kind == "i" else -1)
        return element

    def _read_value(self, element: Element, fields: Sequence[str], rest: Sequence[str], context: Context) -> None:
        """Its waveform, model or number. `rest` are those of its `fields` that are no node and no option."""
        kind, card = element.kind, element.card
        if kind in "vi":
            self._waveform(
                element, [*(text.split("=")[1] for text in fields if text.lower().startswith("dc=")), *rest], context
            )
        elif kind in "dsm":
            self._model(element, rest, context)
        elif kind in "fh" and len(rest) > 1:
            element.others, element.value = [(context.prefix + rest[0]).lower()], context.scope.value(rest[1], card)
        elif values := [text for text in rest if text.lower() not in context.models]:
            element.value = context.scope.value(values[0], card)
        elif kind in element.options:
            element.value = element.options[kind]
        else:
            raise card.error(f"{brief(element.name)} has no value")

    @staticmethod
    def _waveform(element: Element, fields: Sequence[str], context: Context) -> None:
        into = "dc"
        for text in fields:
            if text.lower() in ("dc", "ac", *SHAPES):
                into = text.lower()
                element.shape = into if into in SHAPES else element.shape
            elif text.lower() == "load" and not context.scope.has("load"):  # LTspice's flag on a current source
                continue
            elif into == "dc":
                element.value = context.scope.value(text, element.card)
            elif into != "ac":
                element.points.append(context.scope.value(text, element.card))

    def _model(self, element: Element, fields: Sequence[str], context: Context) -> None:
        names = [text for text in fields if text.lower() not in ("on", "off")]
        # A MOSFET's fourth node comes before its model, and may have the name of another.
        model_name = (names or [""])[-1 if element.kind == "m" else 0]
        if (card := context.models.get(model_name.lower())) is None:
            if element.kind == "s" or not names:
                raise element.card.error(f"{brief(element.name)} has no model: add its .model line")
            element.shape, element.others = "unknown", [model_name]
            return
        words = [text.lower() for text in card.fields[2:] if "=" not in text]
        element.shape = "pmos" if {"pmos", "pchan"} & set(words) else words[0] if words else ""
        model = self._options(card.fields, card, context)
        model.pop("m", None)  # there it is a junction's grading, not a number of copies
        element.options = model | element.options

    def _subcircuit(self, card: Card, context: Context) -> Iterator[Element]:
        head, *settings = re.split(r" params?:|(?= \S+ ?=)", card.text, maxsplit=1, flags=re.I)
        fields = _fields(Card(head, card.place))
        if len(fields) < 3:
            raise card.error("a subcircuit's call needs its nodes and its name")
        name, kind = context.prefix + fields[0].replace("§", ""), fields[-1]
        nodes, definition = [context.node(text) for text in fields[1:-1]], context.subcircuits.get(kind.lower())
        chip = Element(name, "?", nodes, card, shape=f"a controller or driver chip ({brief(kind)})")
        if definition is None:
            if len(nodes) > 4:
                yield chip
                return
            where = f", and the library {self._deck.absent[0]} is missing" if self._deck.absent else ""
            raise card.error(f"the subcircuit {brief(kind)} is not defined{where}: .include its library")
        if len(nodes) != len(definition.pins) or context.depth >= DEEPEST:
            raise card.error(
                f"{brief(kind)} has {len(definition.pins)} pins, and subcircuits may go {DEEPEST} deep: check this call"
            )
        given = Namespace(context.scope)
        given.define("".join(settings), card)
        scope = Namespace(context.scope, {key: context.scope.value(*entry) for key, entry in given.defined.items()})
        assert definition.card is not None
        scope.define(
            "".join(re.split(r" params?:|(?= \S+ ?=)", definition.card.text, maxsplit=1, flags=re.I)[1:]),
            definition.card,
        )
        pins = self._globals | dict(zip(definition.pins, nodes, strict=True))
        children = context.models.new_child(definition.models), context.subcircuits.new_child(definition.subcircuits)
        inner = Context(f"{name}_", pins, scope, *children, context.depth + 1)
        letters = _letters(definition, inner.subcircuits)
        if _is_transistor(definition, letters):
            yield self._transistor(name, nodes, card, definition, inner)
        elif len(nodes) > 3 and letters - set("rlckvidsmxef"):
            yield chip
        else:
            yield from self._open(definition, inner)

    def _transistor(self, name: str, nodes: list[str], card: Card, definition: Definition, inner: Context) -> Element:
        """A vendor's model of a MOSFET: its channel, and the small resistors in series with it."""
        initials = [pin[0] for pin in definition.pins[:3]]
        order = [initials.index(letter) for letter in "dgs"] if set(initials) == set("dgs") else [0, 1, 2]
        element = Element(name, "m", [nodes[i] for i in order], card, shape="unknown", others=[card.fields[-1]])
        try:
            for line in (line for line in definition.cards if line.word == ".param"):
                inner.scope.define(line.text.partition(" ")[2], line)
            channel = self._element(next(line for line in definition.cards if line.word[0] == "m"), inner)
            series = [self._element(line, inner).value for line in definition.cards if re.match("r[ds]", line.word)]
        except (StreamflowError, StopIteration):
            return element
        element.shape, element.options = channel.shape, channel.options
        element.options["rd"] = channel.options.get("rd", 0.0) + sum(value for value in series if value < 10)
        return element


def _letters(definition: Definition, known: Mapping[str, Definition]) -> set[str]:
    """The kinds of element in a subcircuit, and in those that it calls itself."""
    called = [known.get(text.lower()) for card in definition.cards if card.word[0] == "x" for text in card.fields[1:]]
    cards = [*definition.cards, *(card for other in called if other for card in other.cards)]
    return {
        "b" if re.search(r"(?i)\b(value|poly|table)\b", card.text) else card.word[0]
        for card in cards
        if card.word[0] != "."
    }


def _is_transistor(definition: Definition, letters: set[str]) -> bool:
    pins = definition.pins
    named = {pin[0] for pin in pins[:3]} == set("dgs") and bool(letters & set("bg"))
    return len(pins) >= 3 and all(pin.startswith("t") for pin in pins[3:]) and ("m" in letters or named)
