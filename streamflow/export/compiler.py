"""Building exported C into a shared library, and running it."""

import ctypes
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import weakref
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from streamflow.engine import StreamflowError
from streamflow.engine.block import Array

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


HARNESS = """#include "{name}.c"
/* The arrays that Python hands over must be as long as the C takes them to be. */
typedef int the_json_matches_the_c[{NAME}_INPUTS == {inputs} && {NAME}_OUTPUTS == {outputs} ? 1 : -1];
int state_size(void) {{ return (int)sizeof({name}_state); }}
void step_rows({name}_state *state, long rows, const float *inputs, float *outputs)
{{
    for (; rows > 0; rows--, inputs += {NAME}_INPUTS, outputs += {NAME}_OUTPUTS)
        {name}_step(state, inputs, outputs);
}}
"""


class Loaded:
    """The export `name` in `folder`, with so many `inputs` and `outputs`, compiled and running in this process."""

    def __init__(self, compiler: Sequence[str], folder: Path, name: str, inputs: int, outputs: int) -> None:
        built, self._outputs = Path(tempfile.mkdtemp()), outputs
        weakref.finalize(self, shutil.rmtree, built, ignore_errors=True)
        source = built / f"{name}_run.c"
        source.write_text(HARNESS.format(name=name, NAME=name.upper(), inputs=inputs, outputs=outputs), "ascii")
        build_library(compiler, source, built / f"run{SUFFIX}", f"-I{folder.resolve()}")
        library = ctypes.CDLL(str(built / f"run{SUFFIX}"))
        self._reset, self._step = library[f"{name}_reset"], library.step_rows
        self._step.argtypes = ctypes.c_void_p, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p
        self._state = ctypes.create_string_buffer(library.state_size())
        self.reset()

    def reset(self) -> None:
        self._reset(self._state)

    def __call__(self, rows: Array) -> Array:
        with np.errstate(over="ignore"):  # a number beyond single precision is a missing one
            inputs, outputs = np.ascontiguousarray(rows, np.float32), np.empty((len(rows), self._outputs), np.float32)
        self._step(self._state, len(rows), inputs.ctypes.data, outputs.ctypes.data)
        return outputs
