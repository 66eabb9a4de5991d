"""Exported C as an operator."""

from pathlib import Path

from streamflow.engine import CompiledOperator, Schema, StreamflowError
from streamflow.engine.lost_rows import Bridging
from streamflow.export.compiler import Loaded, own_compiler
from streamflow.export.manifest import read_manifest
from streamflow.operators.estimators.estimator import check_units


class ExportedC(CompiledOperator):
    """Compile what `streamflow export` wrote, and run it. It adds the channels that `Estimator` does.

    So a graph can try the firmware's own arithmetic before a board does. It needs a C compiler: gcc, or the one in CC.

    Args:
        folder: Where the export went.
        name: Its name. Default: that of the only export in the folder.
    """

    def __init__(self, folder: str | Path, name: str | None = None) -> None:
        self._folder, self._about = Path(folder), read_manifest(Path(folder), name)
        self.reads, self.writes, name = [c.name for c in self._about.inputs], self._about.outputs, self._about.name
        if self._about.circuit:  # as in Estimator
            self.lost_rows, self._bridging = "nan", Bridging(needs_length=True)
        if (compiler := own_compiler()) is None:
            raise StreamflowError("running exported C needs a C compiler: install gcc, or name one in CC")
        self._c = Loaded(compiler, self._folder, name, len(self.reads), len(self.writes))

    @property
    def files(self) -> list[Path]:
        return [self._folder / f"{self._about.name}{suffix}" for suffix in (".h", ".c", ".json")]

    def start(self, schema: Schema) -> Schema:
        check_units(self._about.inputs, schema)
        schema.require_rate(self._about.rate)
        return super().start(schema)

    def _build(self) -> Loaded:
        self._c.reset()
        return self._c
