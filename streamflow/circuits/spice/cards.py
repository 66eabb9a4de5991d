"""A netlist's text as cards: whole statements, with comments gone and includes followed. Nothing is ever run."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from streamflow.engine import StreamflowError

MOST_BYTES, DEEPEST = 8 << 20, 8
_EVIDENCE = re.compile(
    r"\.[a-z]+\b|\+|[a-z][^\s:=,]*(\s+\S+){2,}\s.*[\d{]|[a-z][^\s:=,]*\d\S*(\s+\S+){2,}|[dmsx]\S*(\s+\w+){3,5}$", re.I
)


@dataclass(frozen=True)
class Card:
    text: str
    place: str

    @property
    def word(self) -> str:
        return self.text.split(None, 1)[0].lower()

    @property
    def fields(self) -> list[str]:
        """Split at spaces, commas and brackets. {An expression} stays whole, and so does key=value."""
        tight = re.sub(r" ?= ?", "=", self.text)
        return re.findall(r"""(?:\{[^{}]*\}|'[^']*'|"[^"]*"|[^\s,()])+""", tight)

    def error(self, cause: str) -> StreamflowError:
        return StreamflowError(f"{self.place}: {cause}")


@dataclass
class Deck:
    cards: list[Card] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)
    """Libraries of the machine that the netlist was written on."""
    size: int = 0


def brief(token: str) -> str:
    return token if len(token) <= 32 else f"{token[:29]}..."


def _decoded(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return data.decode("utf-16", "replace")
    if data[1:2] == b"\0":  # LTspice, with no mark
        return data.decode("utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _statements(text: str, name: str, titled: bool) -> list[Card]:
    joined: list[tuple[int, list[str]]] = []
    for number, raw in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        line = " ".join(re.split(r";|\s\$\s|^\$|(?:^|\s)//", raw, maxsplit=1)[0].split())
        if not line or line[0] in "*#" or (titled and number == 1 and not line.startswith(".")):
            continue
        if line[0] == "+" and joined:
            joined[-1][1].append(line[1:])
        else:
            joined.append((number, [line]))
    cards, controlling = [], False
    for card in (Card(" ".join(" ".join(parts).split()), f"{name}, line {number}") for number, parts in joined):
        if card.word == ".end" and titled and not controlling:
            break
        controlling = card.word == ".control" or (controlling and card.word != ".endc")
        cards += [card] if card.word == ".control" or not controlling else []
    return cards


def _check_kind(text: str, cards: list[Card], name: str) -> None:
    """Before any of it is quoted."""
    head = text[:2000].lstrip()
    if (
        re.match(r"Version \d.*\s+(SHEET|SymbolType)", head)
        or head.startswith("(kicad_sch")
        or name.lower().endswith(".asc")
    ):
        raise StreamflowError(
            f"{name}, line 1: it is a schematic, not a netlist. In LTspice, choose View > SPICE Netlist and save that; "
            "in KiCad, File > Export > Netlist > Spice"
        )
    if re.match(r"\(export\b|\( *\{ EESchema|<\?xml|\*PADS|\[\s*\n", head):
        raise StreamflowError(
            f"{name}, line 1: it is a board's netlist. In KiCad, choose File > Export > Netlist > Spice"
        )
    if "\0" in text or sum(bool(_EVIDENCE.match(card.text[:300])) for card in cards) < 0.6 * len(cards):
        raise StreamflowError(f"{name} is not a SPICE netlist")


def _section(cards: list[Card], name: str) -> Iterator[Card]:
    inside = False
    for card in cards:
        if card.word == ".endl" or (card.word == ".lib" and card.text.lower().split()[1:] == [name.lower()]):
            inside = card.word == ".lib"
        elif inside:
            yield card


def _find(folder: Path, name: str) -> Path | None:
    """Windows writes backslashes, and does not mind a name's case."""
    path = folder / name.replace("\\", "/")
    try:
        alike = [path] if path.exists() else [p for p in path.parent.iterdir() if p.name.lower() == path.name.lower()]
        return next((p for p in alike if p.is_file()), None)
    except (OSError, ValueError):
        return None


def _include(card: Card, deck: Deck, chain: tuple[Path, ...], chips: set[str]) -> None:
    """The library of one of the `chips` may be missing: finding it would not help, as the chip is refused anyway."""
    rest = card.text.partition(" ")[2]
    quoted = re.match(r"""["']([^"']*)["'] ?(\S*)""", rest)
    name, section = (quoted[1], quoted[2]) if quoted else (rest, "")
    folder = chain[-1].parent if chain else None
    if (
        folder
        and not quoted
        and card.word == ".lib"
        and " " in rest
        and not _find(folder, rest)
        and _find(folder, rest.rpartition(" ")[0])
    ):
        name, _, section = rest.rpartition(" ")
    if (path := folder and _find(folder, name)) is None:
        base = brief(re.split(r"[\\/]", name)[-1])
        if not re.match(r"[A-Za-z]:|[\\/~]|standard\.", name) and base.lower().rpartition(".")[0] not in chips:
            raise card.error(f"the library {base} is missing: put it beside the netlist, or paste its models in")
        deck.absent.append(base)
        deck.notes.append(f"{card.place}: skipped the library {base}, which is not on this machine")
    elif path.resolve() in chain or len(chain) > DEEPEST:
        raise card.error(f"{path.name} includes itself, or includes go over {DEEPEST} deep: remove this line")
    else:
        try:
            _read(path, deck, chain, section)
        except StreamflowError as error:
            raise (error if ", line " in str(error) else card.error(str(error))) from None


def add_text(text: str, name: str, deck: Deck, chain: tuple[Path, ...] = (), section: str = "") -> None:
    """`chain` is the files that led here, with this one last. With none, nothing can be included."""
    cards = _statements(text, name, titled=len(chain) <= 1)
    _check_kind(text, cards, name)
    chips = {card.fields[-1].lower() for card in cards if card.word[0] == "x" and len(card.fields) > 6}
    for card in _section(cards, section) if section else cards:
        if card.word in (".include", ".inc", ".lib"):
            _include(card, deck, chain, chips)
        else:
            deck.cards.append(card)


def _read(path: Path, deck: Deck, chain: tuple[Path, ...], section: str = "") -> None:
    try:
        if not path.is_file():
            raise StreamflowError(f"{path}: no such file")
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise StreamflowError(f"cannot read {path}: {error.strerror}") from error
    deck.size += max(len(data), 8192)  # so that small files cannot be included without end either
    if deck.size > MOST_BYTES:
        raise StreamflowError(
            f"with {path.name} the netlist is over the limit of {MOST_BYTES >> 20} MB: keep only the models it uses"
        )
    add_text(_decoded(data), path.name, deck, (*chain, path.resolve()), section)


def read_deck(path: Path) -> Deck:
    _read(path, deck := Deck(), ())
    return deck
