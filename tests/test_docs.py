"""Python and `sh` blocks are run, a page at a time. `console` blocks need hardware or a network, and are parsed."""

import importlib
import json
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import pytest
import typer

from rigs.support import ROOT, tool
from streamflow.cli import app, status
from streamflow.testing import local_broker
from tests.surface import PACKAGES

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
@pytest.mark.slow
def test_the_code_runs(page):
    names = {}
    with local_broker() as url:
        for kind, code in re.findall(r"^```(\w*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
            commands = [shlex.split(line)[1:] for line in code.splitlines() if line.startswith("streamflow ")]
            if kind == "python":
                exec(code.replace("mqtt://localhost", url), names)
            elif kind == "sh":
                assert [status(command) for command in commands] == [0] * len(code.splitlines())
            elif kind == "spice":  # its first line is "* NAME"
                Path(code.split()[1]).write_text(code, "utf-8")
            elif kind == "c":
                Path("page.c").write_text(code, "utf-8")
                subprocess.run([tool("gcc"), "-Wall", "-Werror", "-Ifirmware", "-fsyntax-only", "page.c"], check=True)
            elif kind == "console":
                for name, *arguments in commands:
                    typer.main.get_command(app).commands[name].make_context(name, arguments)
            elif kind != "text":
                assert {"json": json, "toml": tomllib}[kind].loads(code)


@each_page
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", PACKAGES)
def test_the_reference_lists_just_the_public_names(package):
    rows = re.findall(
        rf"^\| `{package or 'streamflow'}`[^|]*\|(.*)", (ROOT / "docs/reference.md").read_text("utf-8"), re.MULTILINE
    )
    assert set(re.findall(r"`(\w+)`", "".join(rows))) == set(importlib.import_module(f"streamflow{package}").__all__)
