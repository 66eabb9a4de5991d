"""`help()` gives every public parameter's meaning, unit and default, and the default that it gives is the real one."""

import importlib
import inspect
import math
import re

import pytest

from tests.surface import PACKAGES

PREFIXES = {"u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6}
UNIT = re.compile(
    r"\b(?:second|volt|ampere|ohm|watt|radian|degree|unit|share|sample|row|period|cycle|percentage)s?\b|%"
    r"|\b(?:factor|times|standard deviations|0 to 1|0 and 1)\b|(?:\bin|\d) [umkM]?(?:s|H|F|Hz|Sa/s|V|A|W|rad)\b",
    re.IGNORECASE,
)


def public():
    """Each function, class and method by its name, as what takes the parameters and what describes them."""
    for package in PACKAGES:
        module = importlib.import_module(f"streamflow{package}")
        for name in module.__all__:
            item = getattr(module, name)
            yield name, item.__init__ if inspect.isclass(item) else item, item
            for key, member in inspect.getmembers(item, inspect.isroutine) if inspect.isclass(item) else ():
                if (
                    key[0] != "_"
                    and key != "kernel"
                    and (getattr(member, "__module__", None) or "").startswith("streamflow")
                ):
                    yield f"{name}.{key}", member, member


def entries(text):
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", text, re.MULTILINE)
    found = re.findall(r"^    (\w+): (.*(?:\n        .*)*)", "".join(sections), re.MULTILINE)
    return {name: " ".join(words.split()) for name, words in found}


def states(words, default):
    """Whether the words after "Default", or those just before "(the default)", give this value."""
    before, marked, _ = words.partition("(the default)")
    clause = " ".join(before.split()[-1:]) if marked else words.lower().partition("default")[2]
    if not clause:
        return False
    if isinstance(default, bool):
        return str(not default).lower() not in clause
    if isinstance(default, str) and default:
        return default.lower() in clause.lower()
    wanted = [x for x in (default if isinstance(default, tuple) else [default]) if type(x) in (int, float)]
    prefix = re.search(r"\d ([umkM])(?:s|H|F|Hz|Sa/s)\b", words.rpartition("efault")[2])
    scale = PREFIXES[prefix[1]] if prefix else 1
    numbers = [scale * float(n.replace(",", "")) for n in re.findall(r"\d[\d,]*(?:\.\d+)?(?:e-?\d+)?", clause)]
    given = (any(math.isclose(n, x, rel_tol=1e-3) for n in numbers) for x in wanted if math.isfinite(x))
    return all(given) or (isinstance(default, tuple) and "none" in clause)


@pytest.mark.parametrize(("name", "function", "described"), [*public()], ids=lambda x: x if isinstance(x, str) else "")
def test_every_parameter_is_described_with_its_unit_and_default(name, function, described):
    text = inspect.getdoc(described)
    assert text and not text.startswith(f"{name}(")
    every = inspect.signature(function).parameters.values() if inspect.isroutine(function) else ()
    own = (getattr(function, "__module__", None) or "").startswith("streamflow")
    parameters, given = [p for p in every if own and p.name != "self" and p.name[0] != "_"], entries(text)
    assert [p.name for p in parameters if p.name not in given] == []
    assert [p.name for p in parameters if p.default is not p.empty and not states(given[p.name], p.default)] == []
    quantities = [p.name for p in parameters if re.search(r"(?<!\w)float\b|Waveform", str(p.annotation))]
    assert [name for name in quantities if not UNIT.search(given[name])] == []


def test_a_default_that_the_words_do_not_give_is_noticed():
    assert states("In seconds. Default: 50 ms.", 0.05)
    assert not states("In seconds. Default: 50 ms.", 0.02)
    assert not states('"a" (the default) or "b".', "c")
    assert not states("In seconds.", None)
    assert not states("Default: 220 uH.", 220e-3)
    assert not states("Behind a plant, give 0. Default: 1.", 0)
    assert not states('"a" (the default) or "b".', "b")
    assert not states("Default: 0.05 and 0.9.", (0, 1))
    assert not states("Default: false.", True)


def test_words_with_no_unit_are_noticed():
    assert all(map(UNIT.search, ["The choke. Default: 3 mH.", "The supply, in V.", "Seconds to wait."]))
    assert not any(
        map(UNIT.search, ["The line's frequency. A wrong one is an error.", "How long it takes. Default: 2."])
    )
