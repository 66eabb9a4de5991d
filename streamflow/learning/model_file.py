"""The model file: a NumPy .npz archive of a JSON header and plain arrays. Nothing in it is pickled."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Channel, StreamflowError
from streamflow.engine.checks import integer, positive
from streamflow.engine.output import replacing
from streamflow.learning.baseline import Baseline
from streamflow.learning.cones import LipschitzBounds
from streamflow.learning.memory import Memory
from streamflow.learning.parts import Head, Parts
from streamflow.learning.support import Support
from streamflow.observer.bounds import Physics, Readout
from streamflow.observer.design_file import design_arrays, design_header, read_design
from streamflow.observer.envelope import Envelope

FORMAT, VERSION = "streamflow-model", 4
MOST_INFLATION = 20

# The shape of each part's arrays: d is the regressor's length, and other letters must agree within the part.
SHAPES: dict[type, dict[str, str]] = {
    Baseline: {"centre": "d", "weights": "ud", "biases": "u", "outer": "h", "middle": "h", "narrowness": "h"},
    LipschitzBounds: {
        "centre": "d",
        "metric": "kd",
        "points": "nk",
        "values": "n",
        "gamma": "",
        "epsilon": "",
        "blend": "",
    },
    Readout: {"covariances": "2ff", **dict.fromkeys(("output", "gain", "offset", "usual_std", "sigmas"), "")},
    Support: {
        **{"low": "d", "high": "d", "centre": "d", "axes": "kd", "points": "nk", "radius": ""},
        **{"watched": "w", "usual": "w", "limits": "3w", "memory": "", "slow_memory": "", "widening": ""},
    },
    Envelope: {"limits": "23", "modes": "2", "in_amps": ""},
    Memory: {"poles": "s", "usual": "d", "carry": "d", "calm": "d"},
}


def write_model(facts: Mapping[str, Any], held: Parts, path: Path) -> None:
    """`facts` are the public fields of a `Model`."""
    header = {
        "format": FORMAT,
        "version": VERSION,
        "inputs": [[channel.name, channel.unit] for channel in facts["inputs"]],
        "targets": [[head.target.name, head.target.unit] for head in held.heads],
        **{name: facts[name] for name in ("method", "lags", "rate", "average", "resampled")},
    }
    if (capture_rate := facts["capture_rate"]) is not None:
        header["capture_rate"] = capture_rate if capture_rate < np.inf else None
    basis = held.basis
    arrays: dict[str, Any] = {}
    parts: dict[str, Any]
    if isinstance(basis, Physics):
        header["circuit"] = design_header(basis.design) | {"reads": basis.reads.tolist()}
        parts, arrays = {f"reading{i}": r for i, r in enumerate(basis.readings)}, design_arrays(basis.design)
        parts["envelope"] = basis.envelope
    else:
        parts = {"support": basis} | {f"predictor{i}": predictor for i, predictor in enumerate(basis.predictors)}
    if held.example is not None:
        arrays["example"] = held.example
    if held.memory:
        parts["memory"] = held.memory
    for i, head in enumerate(held.heads):
        parts |= {f"baseline{i}": head.baseline, f"cones{i}": head.cones}
    arrays |= {f"{key}.{name}": getattr(part, name) for key, part in parts.items() for name in SHAPES[type(part)]}
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def _part(kind: type, key: str, arrays: Mapping[str, Array], dimension: int, **others: Any) -> Any:
    """The kernels check no index, so every shape is checked here."""
    sizes, values = {"d": dimension, "2": 2, "3": 3}, {}
    for name, letters in SHAPES[kind].items():
        array = arrays[f"{key}.{name}"]
        expected = tuple(sizes.setdefault(letter, size) for letter, size in zip(letters, array.shape, strict=True))
        if array.shape != expected or not np.isfinite(array).all() or (not letters and name != "offset" and array < 0):
            raise ValueError(f"{key}.{name} is malformed")
        values[name] = (
            np.ascontiguousarray(array, np.int64 if name == "watched" else float) if letters else float(array)
        )
    if sizes.get("u", 1) != sizes.get("h", 0) + 1 or 0 in (sizes.get("n"), sizes.get("k")):
        raise ValueError(f"{key} is malformed")
    assert {*values, *others} == {field.name for field in fields(kind)}
    return kind(**values, **others)


def _support(arrays: Mapping[str, Array], d: int) -> Support:
    predictors = [_part(Baseline, f"predictor{i}", arrays, d) for i in range(len(arrays["support.watched"]))]
    support: Support = _part(Support, "support", arrays, d, predictors=predictors)
    if not ((support.watched >= 0) & (support.watched < d)).all():
        raise ValueError("support.watched is malformed")
    return support


def _memory(arrays: Mapping[str, Array], inputs: int) -> Memory:
    memory: Memory = _part(Memory, "memory", arrays, inputs)
    if not ((memory.poles >= 0) & (memory.poles < 1)).all():
        raise ValueError("memory.poles is malformed")
    return memory


def _upgraded(arrays: Mapping[str, Array], version: int) -> dict[str, Array]:
    """Before version 4, two of a circuit's arrays had other names. Before version 3, a network did not fade, and the
    dynamics test had no slow means and widened no bounds."""
    arrays = {key.replace(".doubts", ".covariances").replace(".walks", ".process_noise"): arrays[key] for key in arrays}
    if version >= 3:
        return arrays
    zeros = {
        key.removesuffix("outer") + name: np.zeros(len(arrays[key]))
        for key in arrays
        if key.endswith(".outer")
        for name in ("middle", "narrowness")
    }
    return {**arrays, **zeros, "support.slow_memory": np.zeros(()), "support.widening": np.zeros(())}


def _physics(arrays: Mapping[str, Array], header: Mapping[str, Any]) -> Physics:
    design, reads = read_design(header["circuit"], arrays), np.array(header["circuit"]["reads"], np.int64)
    readings = [_part(Readout, f"reading{i}", arrays, 0) for i in range(len(header["targets"]))]
    count = 1 + design.settings["measures_supply"][0] + len(design.prior.measured)
    if sorted(reads) != list(range(count)) or count != len(header["inputs"]):
        raise ValueError("the circuit's inputs are malformed")
    if any(r.output >= len(design.outputs) or r.covariances.shape[1] != count + 2 for r in readings):
        raise ValueError("the circuit's targets are malformed")
    envelope = _part(Envelope, "envelope", arrays, 0) if header["version"] > 3 else Envelope.assumed(design)
    if not (envelope.limits[0] < envelope.limits[1]).all() or min(envelope.limits[0, 1], *envelope.limits[1]) <= 0:
        raise ValueError("envelope.limits is malformed")
    return Physics(design, reads, readings, envelope)


def _parse(arrays: Mapping[str, Array], header: Mapping[str, Any]) -> tuple[dict[str, Any], Parts]:
    inputs, lags = [Channel(*pair) for pair in header["inputs"]], integer("lags", header["lags"])
    memory = _memory(arrays, len(inputs)) if "memory.poles" in arrays and "circuit" not in header else None
    window = (2 if "circuit" in header else len(inputs)) * lags
    d = window + (len(inputs) * len(memory.poles) if memory else 0)
    heads = [
        Head(Channel(*pair), _part(Baseline, f"baseline{i}", arrays, d), _part(LipschitzBounds, f"cones{i}", arrays, d))
        for i, pair in enumerate(header["targets"])
    ]
    basis = _physics(arrays, header) if "circuit" in header else _support(arrays, window)
    average = None if header["average"] is None else positive("average", header["average"])
    rate = positive("rate", header["rate"])
    facts = dict(method=str(header["method"]), inputs=inputs, lags=lags, rate=rate, average=average)
    facts["resampled"] = bool(header["resampled"])
    example = np.ascontiguousarray(arrays["example"], float) if "example" in arrays else None
    if example is not None and example.shape[1:] != (len(inputs) + len(heads),):
        raise ValueError("example is malformed")
    if "capture_rate" in header:
        stated = header["capture_rate"]
        facts["capture_rate"] = np.inf if stated is None else positive("capture_rate", stated)
    return facts, Parts(heads, basis, memory, example)


def _check_size(archive: zipfile.ZipFile, size: int) -> None:
    """A model is stored as it is, and measured numbers hardly compress."""
    if (unpacked := sum(entry.file_size for entry in archive.infolist())) > max(MOST_INFLATION * size, 16 << 20):
        raise ValueError(f"it would unpack to {unpacked >> 20:,} MB, over {MOST_INFLATION} times its size")


def read_model(path: Path) -> tuple[dict[str, Any], Parts]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise StreamflowError(f"cannot read the model {path}: {error.strerror}") from error
    try:
        with file:
            if file.read(2) != b"PK":
                raise ValueError("it does not begin as a model does")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                _check_size(arrays.zip, path.stat().st_size)
                header = json.loads(arrays["header"].tobytes())
                if header["format"] != FORMAT:
                    raise ValueError("its header names another format")
                if damaged := arrays.zip.testzip():
                    raise ValueError(f"the checksum of {damaged} is wrong")
                if header["version"] <= VERSION:
                    return _parse(_upgraded(arrays, header["version"]), header)
    except (StreamflowError, ValueError, LookupError, TypeError, AttributeError, OSError, EOFError, RuntimeError,
            MemoryError, zipfile.BadZipFile, zlib.error) as error:  # fmt: skip
        raise StreamflowError(f"{path} is damaged or is not a streamflow model ({error}): train it again") from error
    raise StreamflowError(
        f"{path} has model format version {header['version']}, newer than this release reads: upgrade streamflow"
    )
