"""The `streamflow` command. Each command imports what it needs when it runs, so that --help is quick."""

import gc
import logging
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

import streamflow
from streamflow.cli.console import Messages, keep_secret, say, tell
from streamflow.cli.options import with_groups
from streamflow.cli.reading import Reading, expanded
from streamflow.engine.errors import cause_of

__all__ = ["main"]

MAIN_JOB = "demo", "simulate", "fit", "train", "replay", "serial", "export"
COMMANDS = *MAIN_JOB, "run", "subscribe", "identify", "quality", "inspect", "convert", "recover", "compare", "sweep"


def application(commands: Sequence[str] = COMMANDS) -> typer.Typer:
    """Each command is the function of its name, in the module of its name."""
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
    app.callback(invoke_without_command=True)(_top)
    for name in commands:
        app.command(name)(with_groups(getattr(import_module(f"streamflow.cli.{name}"), name)))
    return app


def __getattr__(name: str) -> typer.Typer:
    if name != "app":
        raise AttributeError(name)
    return application()


def _top(
    context: typer.Context, version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False
) -> None:
    """Streaming estimation for switched power converters. Begin with `streamflow demo`."""
    if version or context.invoked_subcommand is None:
        tell(f"streamflow {streamflow.__version__}" if version else context.get_help())
        raise typer.Exit


def _run(arguments: list[str]) -> int:
    if arguments[:1] == ["inspect"] and len(arguments) > 1 and not any(word[:1] == "-" for word in arguments):
        # With no option to parse, it need not wait for typer to import pydantic.
        command = import_module("streamflow.cli.inspect")
        command.inspect(expanded(arguments[1:]), reading=Reading())
        return 0
    app = application([name for name in arguments[:1] if name in COMMANDS] or COMMANDS)
    return app(arguments, prog_name="streamflow", standalone_mode=False) or 0


def status(arguments: Sequence[str]) -> int:
    """Run a command and return its exit status. A user's mistake is a line on stderr."""
    log, handler = logging.getLogger("streamflow"), Messages()
    keep_secret(arguments)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        return _run(list(arguments))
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
    gc.set_threshold(20_000)  # importing and compiling make millions of objects, and hardly any garbage
    code = status(sys.argv[1:])
    if code == 130 and any(thread.name == "streamflow runner" for thread in threading.enumerate()):
        say("stopped at once; `streamflow recover` finishes a recording that was under way")
        os._exit(code)  # whatever kept the run from stopping could hold up the interpreter's exit too
    gc.freeze()  # or the exit first searches every object for garbage
    sys.exit(code)
