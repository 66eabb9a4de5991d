"""The `streamflow` command. Each command imports what it needs when it runs, so that --help is quick."""

import logging
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import streamflow
from streamflow.cli import (
    compare,
    convert,
    demo,
    export,
    fit,
    identify,
    inspect,
    quality,
    recover,
    replay,
    run,
    serial,
    simulate,
    subscribe,
    sweep,
    train,
)
from streamflow.cli.console import Messages, keep_secret, say, tell
from streamflow.cli.options import with_groups
from streamflow.engine.errors import cause_of

__all__ = ["main"]

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
MAIN_JOB = demo, simulate, fit, train, replay, serial, export
for module in (*MAIN_JOB, run, subscribe, identify, quality, inspect, convert, recover, compare, sweep):
    name = module.__name__.rpartition(".")[2]
    app.command(name)(with_groups(getattr(module, name)))


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Streaming estimation for switched power converters. Begin with `streamflow demo`."""
    if version or context.invoked_subcommand is None:
        tell(f"streamflow {streamflow.__version__}" if version else context.get_help())
        raise typer.Exit


def status(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status. A user's mistake is a line on stderr."""
    log, handler = logging.getLogger("streamflow"), Messages()
    keep_secret(arguments)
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
        say(f"error: {str(error) or 'out of memory'}")
        return 1
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer does not export the class of its usage errors
            if os.environ.get("STREAMFLOW_DEBUG"):
                raise
            say(f"error: {cause_of(error)}. This was not foreseen; with STREAMFLOW_DEBUG=1 it shows where it arose.")
            return 1
        context = getattr(error, "ctx", None)
        say(f"error: {error.format_message()} See `{context.command_path if context else 'streamflow'} --help`.")
        return 2
    finally:
        log.removeHandler(handler)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):  # a Windows console may lack a character of a channel's name
            stream.reconfigure(errors="backslashreplace")
    if not os.environ.get("STREAMFLOW_DEBUG"):  # what libraries and their threads have to say is one line each
        logging.lastResort = Messages(logging.WARNING)
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        threading.excepthook = lambda raised: say(f"warning: {raised.exc_type.__name__}: {raised.exc_value}")
    code = status(sys.argv[1:])
    if code == 130 and any(thread.name == "streamflow runner" for thread in threading.enumerate()):
        say("stopped at once; `streamflow recover` finishes a recording that was under way")
        os._exit(code)  # whatever kept the run from stopping could hold up the interpreter's exit too
    sys.exit(code)
