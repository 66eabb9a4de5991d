"""Building exported C into a shared library."""

import os
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from streamflow.engine import StreamflowError

WINDOWS_FROM_ELSEWHERE = "x86_64-w64-mingw32-gcc"
SUFFIX = {"win32": ".dll", "darwin": ".dylib"}.get(sys.platform, ".so")


def own_compiler() -> list[str] | None:
    """The command in CC, or the first of the usual compilers that is installed."""
    if stated := os.environ.get("CC"):
        return shlex.split(stated, posix=os.name != "nt")
    return next(([found] for name in ("cc", "gcc", "clang") if (found := shutil.which(name))), None)


def build_library(compiler: Sequence[str], source: Path, library: Path, *flags: str) -> None:
    position = [] if library.suffix == ".dll" else ["-fPIC"]
    command = [*compiler, "-std=c99", "-O2", "-shared", *position, *flags, "-o", str(library), str(source), "-lm"]
    try:
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    except OSError as error:
        raise StreamflowError(f"cannot run the C compiler {compiler[0]}: {error.strerror}") from error
    if done.returncode:
        lines = done.stderr.splitlines() or [f"it ended with status {done.returncode}"]
        raise StreamflowError(f"{compiler[0]} failed: {next((line for line in lines if 'error' in line), lines[0])}")
