"""Exported C as an operator."""

import ctypes
import shutil
import tempfile
import weakref
from pathlib import Path

import numpy as np

from streamflow.engine import SampleOperator, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.export.compiler import SUFFIX, build_library, own_compiler
from streamflow.export.manifest import read_manifest
from streamflow.operators.direct_filter import check_units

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


class ExportedC(SampleOperator):
    """Compile what `streamflow export` wrote, and run it. It adds the channels that `DirectFilter` does.

    So a graph can try the firmware's own arithmetic before a board does. It needs a C compiler: gcc, or the one in CC.

    Args:
        folder: Where the export went.
        name: Its name. Default: that of the only export in the folder.
    """

    def __init__(self, folder: str | Path, name: str | None = None) -> None:
        self._folder, self._about = Path(folder), read_manifest(Path(folder), name)
        self.reads, self.writes, name = [c.name for c in self._about.inputs], self._about.outputs, self._about.name
        if self._about.circuit:  # as in DirectFilter
            self.lost_rows = "nan"
        if (compiler := own_compiler()) is None:
            raise StreamflowError("running exported C needs a C compiler: install gcc, or name one in CC")
        built = Path(tempfile.mkdtemp())
        weakref.finalize(self, shutil.rmtree, built, ignore_errors=True)
        harness = HARNESS.format(name=name, NAME=name.upper(), inputs=len(self.reads), outputs=len(self.writes))
        (built / "run.c").write_text(harness, "ascii")
        build_library(compiler, built / "run.c", built / f"run{SUFFIX}", f"-I{self._folder.resolve()}")
        self._library = ctypes.CDLL(str(built / f"run{SUFFIX}"))
        self._library.step_rows.argtypes = ctypes.c_void_p, ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p
        self._state = ctypes.create_string_buffer(self._library.state_size())
        self.flush()

    @property
    def files(self) -> list[Path]:
        return [self._folder / f"{self._about.name}{suffix}" for suffix in (".h", ".c", ".json")]

    def start(self, schema: Schema) -> Schema:
        check_units(self._about.inputs, schema)
        schema.require_rate(self._about.rate)
        self.flush()
        return super().start(schema)

    def step(self, u: Array, y: Array) -> None:
        with np.errstate(over="ignore"):  # a number beyond single precision is a missing one
            inputs, outputs = np.ascontiguousarray(u, np.float32), np.empty(y.shape, np.float32)
        self._library.step_rows(self._state, len(u), inputs.ctypes.data, outputs.ctypes.data)
        y[:] = outputs

    def flush(self) -> None:
        self._library[f"{self._about.name}_reset"](self._state)
