"""`help()` gives every public parameter's meaning and default, and the default that it gives is the real one."""

import importlib
import inspect
import math
import re

import pytest

from tests.surface import PACKAGES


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
    """A number may have an SI prefix or be a percentage."""
    if "default" not in words.lower():
        return False
    if isinstance(default, str) and default:
        return default in words
    if type(default) not in (int, float) or not math.isfinite(default):
        return True
    numbers = [float(text.replace(",", "")) for text in re.findall(r"\d[\d,]*(?:\.\d+)?(?:e-?\d+)?", words)]
    scales = (1e-6, 1e-3, 1e-2, 1, 1e3, 1e6)
    return any(math.isclose(number * scale, abs(default), rel_tol=1e-3) for number in numbers for scale in scales)


@pytest.mark.parametrize(("name", "function", "described"), [*public()], ids=lambda x: x if isinstance(x, str) else "")
def test_every_parameter_is_described_with_its_default(name, function, described):
    text = inspect.getdoc(described)
    assert text and not text.startswith(f"{name}(")
    every = inspect.signature(function).parameters.values() if inspect.isroutine(function) else ()
    own = (getattr(function, "__module__", None) or "").startswith("streamflow")
    parameters, given = [p for p in every if own and p.name != "self" and p.name[0] != "_"], entries(text)
    assert [p.name for p in parameters if p.name not in given] == []
    assert [p.name for p in parameters if p.default is not p.empty and not states(given[p.name], p.default)] == []


def test_a_default_that_the_words_do_not_give_is_noticed():
    assert states("In seconds. Default: 50 ms.", 0.05)
    assert not states("In seconds. Default: 50 ms.", 0.02)
    assert not states('"a" (the default) or "b".', "c")
    assert not states("In seconds.", None)
