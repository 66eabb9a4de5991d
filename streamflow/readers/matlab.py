"""MATLAB files, read whole: through scipy, or through mat-io where they are v7.3 or hold objects."""

import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Channel, Schema, StreamflowError
from streamflow.engine.arrow import FORMAT_VERSION, newer_format
from streamflow.engine.errors import import_extra
from streamflow.readers.arrays import NoArrays, from_arrays, is_real, vectors_of
from streamflow.readers.labels import A_SECOND, is_time_name, tidy_unit
from streamflow.readers.raw import Column, RawTable, ReadOptions, damaged
from streamflow.readers.signals import Signal, from_signals, table_of

SAVE_INSTEAD = (
    "in MATLAB save plain arrays, as in t = x.Time; y = x.Data; save('capture.mat', 't', 'y', '-v7'), "
    "or set the To Workspace block to 'Structure With Time'"
)
CLASS = "MATLAB class"  # the key under which an object keeps its class; no field can be called so
DEEPEST = 16


def _plain(value: Any, depth: int = 0) -> Any:
    """What mat-io gives, as scipy would: a dict for a structure or an object, a list for a cell, text as str."""
    if depth > DEEPEST:  # objects may refer to each other
        return None
    if hasattr(value, "properties"):
        fields = _plain(value.properties, depth + 1)
        return fields | {CLASS: value.classname} if isinstance(fields, dict) else fields
    if hasattr(value, "columns"):  # a table or a timetable
        index = {"time": value.index.total_seconds().to_numpy()} if hasattr(value.index, "total_seconds") else {}
        return index | {str(name): value[name].to_numpy() for name in value.columns}
    if isinstance(value, dict):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if not isinstance(value, np.ndarray):
        return value
    items: list[Any]
    if value.dtype.names:
        items = [{key: _plain(item[key], depth + 1) for key in value.dtype.names} for item in value.flat]
    elif value.dtype.kind in "OU":
        items = [str(item) if isinstance(item, str) else _plain(item, depth + 1) for item in value.flat]
    else:
        return np.squeeze(value)
    return items[0] if len(items) == 1 else items


def _load(path: Path, with_objects: bool) -> dict[str, Any]:
    from scipy.io import loadmat

    with damaged("MATLAB"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if with_objects:
            found = _plain(import_extra("matio", "formats").load_from_mat(str(path)))
        else:
            found = loadmat(path, simplify_cells=True)
    return {name: value for name, value in found.items() if not name.startswith("__") or "workspace" in name}


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) or getattr(value, "dtype", None) == np.dtype(object) else [value]


def _text(value: Any) -> str:
    value = value.get("Name") if isinstance(value, dict) else value  # a Simulink unit is an object
    return value if isinstance(value, str) else ""


def _split(name: str, unit: str, values: Any, time: Array, group: str) -> Iterator[Signal]:
    values, time = np.asarray(values), np.atleast_1d(time)
    if not is_real(values) or values.ndim not in (1, 2) or len(time) not in values.shape:
        raise StreamflowError(f"the signal {name} is not one real value or vector for each time")
    for column, vector in vectors_of(name, values, len(time)):
        yield Signal(column.name, tidy_unit(unit), vector, time, group)


def _timeseries(series: Mapping[str, Any], name: str, group: str) -> Iterator[Signal]:
    clock, stored = series["TimeInfo"], series.get("Storage_")
    values = stored["Data"] if isinstance(stored, dict) else series["Data_"]
    time = clock.get("Time_", ())
    if not np.size(time):
        time = clock["Start_"] + clock["Increment_"] * np.arange(int(clock["Length"])) if np.size(values) > 1 else ()
    unit = tidy_unit(_text(clock.get("Units"))) or "s"
    if unit not in A_SECOND:
        raise StreamflowError(f"the time of {name} is in {unit}: {SAVE_INSTEAD}")
    own = _text(series.get("Name"))
    if np.size(time) > 1:
        label = own if own not in ("", "unnamed") else name
        yield from _split(label, _text(series["DataInfo"].get("Units")), values, time / A_SECOND[unit], group)


def _control_desk(recording: Mapping[str, Any], group: str) -> Iterator[Signal]:
    """dSPACE keeps a time in X for each raster, and its signals in Y."""
    rasters, signals = _listed(recording["X"]), _listed(recording["Y"])
    names = [_text(signal.get("Name")) for signal in signals]
    for name, signal in zip(names, signals, strict=True):
        block = _text(signal.get("Path")).rpartition("/")[2]  # many signals are called Out1
        label = f"{block}/{name}" if block and names.count(name) > 1 else name
        time = rasters[int(signal.get("XIndex", 1)) - 1]["Data"]
        yield from _split(label, _text(signal.get("Unit")), signal["Data"], time, group)


def _signals(value: Any, name: str, group: str) -> Iterator[Signal]:
    """Whatever lies within a variable and brings its own time."""
    if isinstance(value, list):
        for number, item in enumerate(value, 1):
            yield from _signals(item, f"{name}_{number}", group)
    elif not isinstance(value, dict):
        return
    elif value.get(CLASS) == "timeseries":
        yield from _timeseries(value, name, group)
    elif "signals" in value and np.size(value.get("time", ())) > 1:  # Simulink's 'Structure With Time'
        signals = _listed(value["signals"])
        for number, signal in enumerate(signals, 1):
            label = _text(signal.get("label")) or (name if len(signals) == 1 else f"{name}_{number}")
            yield from _split(label, "", signal["values"], value["time"], group)
    elif all(isinstance(item, dict) and "Data" in item for key in "XY" for item in _listed(value.get(key))):
        yield from _control_desk(value, group)
    else:
        for key, item in value.items():
            inner = key in ("Values", "Storage_", "Elements")  # these only wrap a logged signal
            yield from _signals(item, _text(value.get("Name")) or name if inner else key, group)


def _own_recording(variables: Mapping[str, Any]) -> RawTable:
    """A file of ours, whose structure `streamflow` holds the names that MATLAB would not take, and the units."""
    facts = variables["streamflow"]
    if int(facts["version"]) > FORMAT_VERSION:
        raise newer_format(int(facts["version"]))
    keys, names, units = ([_text(x) for x in _listed(facts[key])] for key in ("variables", "names", "units"))
    columns = [(Column("time", "s"), np.atleast_1d(variables["time"]))]
    for key, name, unit, flag in zip(keys, names, units, np.atleast_1d(facts["flags"]), strict=True):
        columns.append((Column(name, unit), np.atleast_1d(variables[key]).astype(bool if flag else float)))
    rate, origin, max_gap = (
        float(facts[key]) if np.size(facts[key]) else None for key in ("rate", "origin", "max_gap")
    )
    raw = table_of("MATLAB", columns)
    raw.stored = Schema([Channel(*pair) for pair in zip(names, units, strict=True)], rate, origin, max_gap)
    return raw


def _table(variables: Mapping[str, Any], variable: str | None) -> RawTable:
    with damaged("MATLAB"):
        own = variables.get("streamflow")
        if (
            isinstance(own, dict)
            and not variable
            and set(variables) == {"streamflow", "time", *_listed(own["variables"])}
        ):
            return _own_recording(variables)
        asked = {name.lower() for name in variable.split(",")} if variable else set()
        within = (
            {name: x for name, x in variables.items() if name.lower() in asked}
            if asked <= set(map(str.lower, variables))
            else {}
        )
        signals = [signal for name, value in (within or variables).items() for signal in _signals(value, name, name)]
    if not signals or (variable and not any(asked & {s.name.lower(), s.group.lower()} for s in signals)):
        return from_arrays("MATLAB", {name: x for name, x in variables.items() if not name.startswith("__")}, variable)
    raw = from_signals("MATLAB", signals, variable)
    used = {signal.group for signal in signals}
    if skipped := [name for name, x in variables.items() if name not in used and np.size(x) > 1 and name[0] != "_"]:
        raw.notes["variables"] = f"skipped the variable(s) {', '.join(skipped)}; --variable chooses others"
    return raw


def read_matlab(path: Path, options: ReadOptions) -> RawTable:
    with path.open("rb") as file:
        hdf5 = file.read(128)[124:] in (b"\0\2IM", b"\2\0MI")
    variables = _load(path, with_objects=hdf5)
    if {"Aclass", "data_2"} <= set(variables):
        raise StreamflowError("it is a Modelica result file, which is not read: export the signals as CSV")
    has_objects = "__function_workspace__" in variables
    try:
        raw = _table(variables, options.variable)
        # Beside a timeseries, plain arrays with no time of their own are a model's parameters.
        timed = raw.step or any(is_time_name(column.name) for column in raw.columns)
        if not has_objects or options.variable or (timed and len(raw.columns) > 1):
            return raw
    except StreamflowError as error:
        if not has_objects:
            raise NoArrays(f"{error}: {SAVE_INSTEAD}") if isinstance(error, NoArrays) else error from None
    try:
        return _table(_load(path, with_objects=True), options.variable)
    except NoArrays as error:
        raise StreamflowError(f"{error}, and no timeseries: {SAVE_INSTEAD}") from None
