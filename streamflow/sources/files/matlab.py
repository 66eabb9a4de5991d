"""MATLAB files up to version 7, through scipy. They are read whole."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streamflow.engine import StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import unknown
from streamflow.sources.files.labels import is_time_name
from streamflow.sources.files.raw import Column, RawTable, table_batches

SAVE_INSTEAD = (
    "in MATLAB save plain arrays, as in t = x.Time; y = x.Data; save('capture.mat', 't', 'y', '-v7'), "
    "or set the To Workspace block to 'Structure With Time'"
)
Signals = list[tuple[Column, Array]]


def _load(path: Path) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise StreamflowError(f"it is a MATLAB v7.3 (HDF5) file, which cannot be read: {SAVE_INSTEAD}") from None
    except Exception as error:  # scipy raises many kinds for a damaged file
        raise StreamflowError(f"it is a damaged MATLAB file ({error})") from error
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray | int | float | np.number) and np.asarray(value).dtype.kind in "fiub"


def _columns(name: str, values: Array, length: int) -> Signals:
    if values.ndim == 1:
        return [(Column(name), values)]
    rows = values.T if values.shape[0] == length else values
    return [(Column(f"{name}_{i + 1}", named=False), row) for i, row in enumerate(rows)]


def _with_time(name: str, struct: Mapping[str, Any]) -> Iterator[tuple[Column, Array]]:
    """The signals of Simulink's 'Structure With Time'."""
    signals = struct["signals"] if isinstance(struct["signals"], list) else [struct["signals"]]
    for i, signal in enumerate(signals):
        label = signal.get("label")
        label = label if isinstance(label, str) and label else name if len(signals) == 1 else f"{name}_{i + 1}"
        values = np.asarray(signal["values"])
        if not _is_real(values) or values.ndim not in (1, 2) or len(struct["time"]) not in values.shape:
            raise StreamflowError(f"the signal {label} is not one real value or vector for each time")
        yield from ((Column(column.name), x) for column, x in _columns(label, values, len(struct["time"])))


def _from_structures(structs: Mapping[str, Any]) -> Signals:
    time = next(iter(structs.values()))["time"]
    if not all(np.array_equal(struct["time"], time) for struct in structs.values()):
        raise StreamflowError(f"{', '.join(structs)} have different times: choose with --variable")
    return [(Column("time", "s"), time), *(pair for name in structs for pair in _with_time(name, structs[name]))]


def _from_arrays(arrays: Mapping[str, Array]) -> tuple[Signals, list[str]]:
    """The arrays as long as the time vector, or else the longest ones."""
    clocks = {len(x) for name, x in arrays.items() if x.ndim == 1 and is_time_name(name)}
    length = max(clocks or {max(x.shape) for x in arrays.values()})
    rivals = [name for name, x in arrays.items() if length not in x.shape and max(x.shape) > length / 10]
    if len(clocks) > 1 or (rivals and not clocks):
        raise StreamflowError(f"its arrays differ in length: choose among {', '.join(arrays)} with --variable")
    used = [name for name, x in arrays.items() if length in x.shape]
    return [pair for name in used for pair in _columns(name, arrays[name], length)], used


def read_matlab(path: Path, variable: str | None) -> RawTable:
    everything: dict[str, Any] = {}
    for name, value in _load(path).items():
        plain = isinstance(value, dict) and not {"time", "signals"} <= set(value)
        if plain and (variable is None or name in variable.split(",")):
            everything |= {key if key not in everything else f"{name}.{key}": x for key, x in value.items()}
            variable = variable and ",".join(",".join(value) if v == name else v for v in variable.split(","))
        else:
            everything[name] = value
    wanted = [name for name in variable.split(",") if name] if variable else list(everything)
    for name in set(wanted) - set(everything):
        raise unknown("variable", name, everything)
    chosen = {name: everything[name] for name in wanted}

    structs = {name: x for name, x in chosen.items() if isinstance(x, dict) and np.size(x.get("time", ())) > 1}
    arrays = {name: x for name, x in chosen.items() if _is_real(x) and np.ndim(x) in (1, 2) and np.size(x) > 1}
    opaque = [name for name, x in chosen.items() if type(x).__name__ == "MatlabOpaque"]
    signals: Signals = []
    if structs:
        signals, used = _from_structures(structs), list(structs)
    elif arrays:
        signals, used = _from_arrays(arrays)
    if opaque and all(is_time_name(column.name) for column, _ in signals):
        raise StreamflowError(
            f"it holds a MATLAB object such as a Simulink timeseries, which only MATLAB reads: {SAVE_INSTEAD}"
        )
    if not signals:
        raise StreamflowError(f"it holds no real vector or matrix: {SAVE_INSTEAD}")

    table = pa.table([np.ascontiguousarray(x) for _, x in signals], names=[str(i) for i in range(len(signals))])
    scalars = {name.lower(): float(x) for name, x in everything.items() if _is_real(x) and np.ndim(x) == 0}
    step = next((scalars[key] for key in ("tinterval", "dt", "ts") if key in scalars), None)
    raw = RawTable("MATLAB", [column for column, _ in signals], table_batches(table), scalars.get("tstart"), step)
    if step is None and scalars.get("fs"):
        raw.step = 1 / scalars["fs"]
    if skipped := [name for name in everything if name not in used and name.lower() not in scalars]:
        raw.notes["variables"] = f"skipped the variable(s) {', '.join(skipped)}; --variable chooses others"
    return raw
