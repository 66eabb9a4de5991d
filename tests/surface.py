"""The public names, arguments and flags. At a release, run this file into tests/stored/surface-COMMIT.txt."""

import dataclasses
import importlib
import inspect
import itertools

import typer

from streamflow.cli import app

PACKAGES = ["", ".sources", ".operators", ".sinks", ".circuits", ".workflows", ".learning", ".kernels", ".testing"]


def parameters(name, function):
    """A line for each parameter: its place if it has one, and its default if that is plain."""
    for place, p in enumerate(inspect.signature(function).parameters.values()):
        if p.name == "self" or p.name.startswith("_"):
            continue
        where = f"#{place}" if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) else p.kind.name.lower()
        plain = p.default is None or isinstance(p.default, str | int | float | tuple)
        yield f"{name} {p.name} {where}" + ("" if p.default is p.empty else f" = {p.default!r}" if plain else " = ...")


def python():
    for package in PACKAGES:
        module = importlib.import_module(f"streamflow{package}")
        for export in module.__all__:
            name, item = f"streamflow{package}.{export}", getattr(module, export)
            yield name
            if not inspect.isclass(item):
                yield from parameters(name, item)
                continue
            if inspect.isfunction(item.__init__):
                yield from parameters(name, item.__init__)
            fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
            own = [key for base in item.__mro__ if base.__module__.startswith("streamflow") for key in vars(base)]
            for member in sorted({key for key in (*own, *fields) if not key.startswith("_")} - {"kernel"}):
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(item, member, None)) and callable(method):
                    yield from parameters(f"{name}.{member}", method)


def commands():
    for name, command in typer.main.get_command(app).commands.items():
        for place, option in enumerate(command.params):
            for flag in option.opts:
                default = "" if option.required else f" = {option.default}"
                yield f"command:{name} {flag} {'option' if flag.startswith('-') else f'#{place}'}{default}"


def surface():
    return [*python(), *commands()]


def stored(path):
    """The lines of `surface` from a file, which holds all those of one name on one line."""
    rows = [line.split(" | ") for line in path.read_text("utf-8").splitlines()]
    return [f"{name} {entry}".rstrip() for name, *entries in rows for entry in entries or [""]]


if __name__ == "__main__":
    for name, lines in itertools.groupby(surface(), lambda line: line.split()[0]):
        print(" | ".join([name, *(line.partition(" ")[2] for line in lines if " " in line)]))
