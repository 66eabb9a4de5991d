"""Named arrays, as in MATLAB's workspace, NumPy's .npz and HDF5. They are read whole."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.engine.errors import import_extra
from streamflow.engine.names import spelled
from streamflow.readers.labels import is_time_name, tidy_unit
from streamflow.readers.raw import Column, RawTable, ReadOptions, damaged
from streamflow.readers.signals import Signal, chosen_run, from_signals, table_of


class NoArrays(StreamflowError):
    pass


def is_real(value: Any) -> bool:
    return isinstance(value, np.ndarray | int | float | np.number) and np.asarray(value).dtype.kind in "fiub"


def vectors_of(name: str, values: Array, length: int) -> list[tuple[Column, Array]]:
    """A vector, or each vector of a matrix that runs along `length`."""
    if values.ndim == 1:
        return [(Column(name), values)]
    rows = values.T if values.shape[0] == length else values
    return [(Column(f"{name}_{i + 1}", named=False), row) for i, row in enumerate(rows)]


def _flattened(variables: Mapping[str, Any], variable: str | None) -> tuple[dict[str, Any], list[str]]:
    """Every variable, with a structure's fields in its place, and the names of those that are asked for."""
    everything: dict[str, Any] = {}
    members: dict[str, list[str]] = {}
    for name, value in variables.items():
        fields = value if isinstance(value, dict) else {name: value}
        members[name] = [
            f"{name}.{key}" if key in everything or (key in variables and key != name) else key for key in fields
        ]
        everything |= dict(zip(members[name], fields.values(), strict=True))
    members = {name: [name] for name in everything} | members
    if not variable:
        return everything, list(everything)
    return everything, [
        own for name in variable.split(",") if name for own in members[spelled("variable", name, members)]
    ]


def from_arrays(kind: str, variables: Mapping[str, Any], variable: str | None) -> RawTable:
    """The arrays that are as long as the time vector, or else the longest ones."""
    everything, wanted = _flattened(variables, variable)
    arrays = {name: x for name in wanted if is_real(x := everything[name]) and np.ndim(x) in (1, 2) and np.size(x) > 1}
    if all(map(is_time_name, arrays)):
        raise NoArrays("it holds no real vector or matrix" + (" but the time" if arrays else ""))
    clocks = {len(x) for name, x in arrays.items() if x.ndim == 1 and is_time_name(name)}
    length = max(clocks or {max(x.shape) for x in arrays.values()})
    rivals = [name for name, x in arrays.items() if length not in x.shape and max(x.shape) > length / 10]
    if len(clocks) > 1 or (rivals and not clocks):
        raise StreamflowError(f"its arrays differ in length: choose among {', '.join(arrays)} with --variable")
    used = [name for name, x in arrays.items() if length in x.shape]
    raw = table_of(kind, [pair for name in used for pair in vectors_of(name, arrays[name], length)])
    scalars = {name.lower(): float(x) for name, x in everything.items() if is_real(x) and np.ndim(x) == 0}
    raw.start = scalars.get("tstart")
    raw.step = next((scalars[key] for key in ("tinterval", "dt", "ts") if key in scalars), None)
    if raw.step is None and scalars.get("fs"):
        raw.step = 1 / scalars["fs"]
    if skipped := [name for name in everything if name not in used and name.lower() not in scalars]:
        raw.notes["variables"] = f"skipped the variable(s) {', '.join(skipped)}; --variable chooses others"
    return raw


def _plain(array: Array) -> Any:
    """A record array as a structure, and any other without its axes of length 1."""
    return {name: _plain(array[name]) for name in array.dtype.names} if array.dtype.names else np.squeeze(array)


def read_numpy(path: Path, options: ReadOptions) -> RawTable:
    with damaged("NumPy"), path.open("rb") as file:
        loaded = np.load(file, allow_pickle=False)
        arrays = {"data": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    return from_arrays("NumPy", {name: _plain(array) for name, array in arrays.items()}, options.variable)


def _keysight_signal(name: str, group: Any, run: int | None) -> Signal:
    facts = group.attrs
    across, unit = (tidy_unit(bytes(facts[key]).decode(errors="replace")) for key in ("XUnits", "YUnits"))
    if across != "s":
        raise StreamflowError(f"{name} is over {across}, and a capture over time is needed")
    segments = sorted(group, key=lambda key: (len(key), key))
    data = group[segments[chosen_run(len(segments), run, "segment")]]
    values = data[()] if data.dtype.kind == "f" else data[()] * float(facts["YInc"]) + float(facts["YOrg"])
    start = data.attrs.get("SegmentedXOrg", facts["XOrg"]) if len(segments) > 1 else facts["XOrg"]
    return Signal(name, unit, values, (float(start), float(facts["XInc"])))


def read_hdf5(path: Path, options: ReadOptions) -> RawTable:
    """Keysight's waveforms, or else the file's data sets by their names."""
    h5py = import_extra("h5py", "formats")
    arrays: dict[str, Any] = {}
    units: dict[str, str] = {}

    def gather(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual):
            short = name.rpartition("/")[2]
            arrays[name := name if short in arrays else short] = _plain(np.asarray(item[()]))
            unit = next((value for key, value in item.attrs.items() if key.lower() in ("unit", "units")), "")
            unit = next(iter(np.ravel(unit)), "")
            units[name] = tidy_unit(unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit))

    with damaged("HDF5"), h5py.File(path, "r") as file:
        if "Waveforms" in file and "FileType" in file:
            signals = [_keysight_signal(name, group, options.run) for name, group in file["Waveforms"].items()]
            raw = from_signals("Keysight HDF5", signals, options.variable)
            raw.one_run = True
            return raw
        file.visititems(gather)
    raw = from_arrays("HDF5", arrays, options.variable)
    raw.columns = [replace(column, unit=units.get(column.name, "")) for column in raw.columns]
    return raw
