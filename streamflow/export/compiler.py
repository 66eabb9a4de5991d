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

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.kernels.filters.dynamics import step_in_c
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import Machine, Step, cells, new_row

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
int step_in_doubles({name}_state *state, const double *u, double *y)
{{
    float inputs[{NAME}_INPUTS], outputs[{NAME}_OUTPUTS];
    int i;
    for (i = 0; i < {NAME}_INPUTS; i++)
        inputs[i] = (float)u[i];
    {name}_step(state, inputs, outputs);
    for (i = 0; i < {NAME}_OUTPUTS; i++)
        y[i] = outputs[i];
    return 0;
}}
"""


class Loaded(Machine):
    """The export `name` in `folder`, with so many `inputs` and `outputs`, compiled and running in this process."""

    def __init__(self, compiler: Sequence[str], folder: Path, name: str, inputs: int, outputs: int) -> None:
        built = Path(tempfile.mkdtemp())
        weakref.finalize(self, shutil.rmtree, built, ignore_errors=True)
        source = built / f"{name}_run.c"
        source.write_text(HARNESS.format(name=name, NAME=name.upper(), inputs=inputs, outputs=outputs), "ascii")
        build_library(compiler, source, built / f"run{SUFFIX}", f"-I{folder.resolve()}")
        library = ctypes.CDLL(str(built / f"run{SUFFIX}"))
        self._reset, function = library[f"{name}_reset"], ctypes.cast(library.step_in_doubles, ctypes.c_void_p).value
        self._state = Fields(memory=np.zeros(library.state_size() // 8 + 1))
        u, y = new_row([("values", inputs)]), new_row([("values", outputs)])
        super().__init__([Step(step_in_c, Fields(function=function), self._state, u, y)], cells(u), cells(y))
        self.reset()

    def reset(self) -> None:
        self._reset(ctypes.c_void_p(self._state.memory.ctypes.data))

    def __call__(self, rows: Array) -> Array:
        """A number beyond single precision is a missing one."""
        self.step(rows, outputs := np.empty((len(rows), len(self.outputs))))
        return outputs.astype(np.float32)
