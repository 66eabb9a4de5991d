"""The `streamflow` command. Each command imports what it needs when it runs, so that --help is quick."""

import logging
import os
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

import streamflow
from streamflow.cli import (
    compare,
    convert,
    demo,
    inspect,
    recover,
    replay,
    run,
    serial,
    simulate,
    subscribe,
    sweep,
    train,
)
from streamflow.cli.console import Messages, say
from streamflow.cli.options import with_groups

__all__ = ["main"]

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for module in (demo, simulate, train, replay, serial, run, subscribe, inspect, convert, recover, compare, sweep):
    name = module.__name__.rpartition(".")[2]
    app.command(name)(with_groups(getattr(module, name)))


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Streaming estimation for switched power converters. Begin with `streamflow demo`."""
    if version or context.invoked_subcommand is None:
        print(f"streamflow {streamflow.__version__}" if version else context.get_help())
        raise typer.Exit


def status(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status. A user's mistake is a line on stderr."""
    log, handler = logging.getLogger("streamflow"), Messages()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return app(list(arguments), prog_name="streamflow", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
        return 0
    except (streamflow.StreamflowError, OSError, MemoryError) as error:
        say(f"error: {error or 'out of memory'}")
        return 1
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer does not export the class of its usage errors
            raise
        context = getattr(error, "ctx", None)
        say(f"error: {error.format_message()} See `{context.command_path if context else 'streamflow'} --help`.")
        return 2
    finally:
        log.removeHandler(handler)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Windows console may lack a character of a channel's name
            stream.reconfigure(errors="backslashreplace")
    sys.exit(status(sys.argv[1:]))
