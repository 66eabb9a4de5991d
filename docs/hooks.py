"""What the site has beyond this folder: the README, an API reference, and the source files that pages link to.

The pages themselves link as plain Markdown does, so that they read as well in a clone.
"""

import importlib
import inspect
import os
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
OUTSIDE = {ROOT / "README.md": "index.md", ROOT / "CONTRIBUTING.md": "contributing.md"}
PACKAGES = ["", ".sources", ".operators", ".sinks", ".circuits", ".workflows", ".learning", ".kernels", ".testing"]


class Docstrings(griffe.Extension):
    """Show each docstring as `help()` does."""

    def on_class_members(self, *, cls: griffe.Class, **_: object) -> None:
        if "__doc__" in cls.members and cls.docstring:  # it is put together as the class is made
            cls.docstring.value = inspect.getdoc(griffe.dynamic_import(cls.path)) or ""

    def on_object(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:  # outside code, a star multiplies and is no emphasis
            code = r"(`[^`]*`|^    \w+\(p\) = .*$)"
            obj.docstring.value = re.sub(rf"{code}|\*", lambda m: m[1] or r"\*", obj.docstring.value, flags=re.M)


def on_config(config: MkDocsConfig) -> None:
    config.nav.append({"API": [{f"streamflow{package}": f"api/streamflow{package}.md"} for package in PACKAGES]})


def on_files(files: Files, config: MkDocsConfig) -> None:
    made: dict[str, str] = {}

    def place(path: Path) -> str:
        """Where a file of the repository is on the site. A source file or a folder gets a page of its own."""
        if path in OUTSIDE or path.is_relative_to(ROOT / "docs"):
            return OUTSIDE.get(path) or path.relative_to(ROOT / "docs").as_posix()
        name = path.relative_to(ROOT).as_posix()
        page = f"source/{name.replace('/', '-')}.md"
        if not path.exists():
            return name  # and mkdocs then names the page with this broken link
        if path.is_dir():
            inside = sorted(entry for entry in path.iterdir() if entry.name != "__pycache__")
            body = "".join(f"- [{entry.name}](../{place(entry)})\n" for entry in inside)
        else:
            body = f"````{path.suffix[1:]}\n{path.read_text('utf-8')}````\n"
        made[page] = f"# {name}\n\n{body}"
        return page

    def relinked(path: Path) -> str:
        def moved(link: re.Match[str]) -> str:
            return f"]({place(Path(os.path.normpath(path.parent / link[1])))}"

        return re.sub(r"\]\(([^)#:]+)(?=[)#])", moved, path.read_text("utf-8"))

    for path in [*OUTSIDE, *(ROOT / "docs").glob("*.md")]:
        made[place(path)] = relinked(path)
    for package in PACKAGES:
        module = importlib.import_module(f"streamflow{package}")
        entries = "".join(f"::: {module.__name__}.{name}\n\n" for name in sorted(module.__all__))
        made[f"api/{module.__name__}.md"] = f"# {module.__name__}\n\n{module.__doc__}\n\n{entries}"
    for page, text in made.items():
        if page in files.src_uris:
            files.remove(files.src_uris[page])
        files.append(File.generated(config, page, content=text))
