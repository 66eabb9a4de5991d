"""COMTRADE, the format of protective relays and disturbance recorders, through the comtrade package."""

import re
from pathlib import Path

import numpy as np

from streamflow.engine import StreamflowError
from streamflow.readers.labels import tidy_unit
from streamflow.readers.raw import RawTable, ReadOptions, damaged
from streamflow.readers.signals import Signal, from_signals

_COUNTS = re.compile(rb"[^\n]*\n\s*\d+\s*,\s*\d+A\s*,\s*\d+D", re.IGNORECASE)


def _beside(path: Path, suffix: str) -> Path | None:
    return next((other for end in (suffix, suffix.upper()) if (other := path.with_suffix(end)).is_file()), None)


def is_comtrade(path: Path, head: bytes) -> bool:
    """Either file of the pair: by itself, the .dat would pass for a CSV file of raw counts."""
    if path.suffix.lower() == ".dat" and (settings := _beside(path, ".cfg")):
        with settings.open("rb") as file:
            return bool(_COUNTS.match(file.read(1024)))
    return path.suffix.lower() == ".cff" or (path.suffix.lower() == ".cfg" and bool(_COUNTS.match(head)))


def read_comtrade(path: Path, options: ReadOptions) -> RawTable:
    import comtrade

    combined = path.suffix.lower() == ".cff"
    settings, samples = (path, path) if combined else (_beside(path, ".cfg") or path, _beside(path, ".dat"))
    if samples is None:
        raise StreamflowError(f"its samples belong in {path.with_suffix('.dat').name}, which is not there")
    text = settings.read_bytes()
    encoding = options.encoding or ("utf-8" if text.decode(errors="ignore").encode() == text else "latin-1")
    record = comtrade.Comtrade(use_numpy_arrays=True, use_double_precision=True, ignore_warnings=True)
    with damaged("COMTRADE"):
        record.load(str(settings), str(samples), encoding=encoding)
    time = np.asarray(record.time)
    if len(time) > 1 and time[-1] == 0:  # the package leaves zeros where samples are missing
        raise StreamflowError(f"{samples.name} has fewer than the {len(time):,} samples that its settings state")
    analogue = zip(record.cfg.analog_channels, record.analog, strict=True)
    signals = [Signal(c.name.strip(), tidy_unit(c.uu), np.asarray(values), time) for c, values in analogue]
    status = zip(record.status_channel_ids, record.status, strict=True)
    signals += [Signal(name.strip(), "", np.asarray(values) != 0, time) for name, values in status]
    raw = from_signals("COMTRADE", signals, options.variable)
    if secondary := [
        c for c in record.cfg.analog_channels if c.pors.strip().upper() == "S" and c.primary != c.secondary
    ]:
        ratios = ", ".join(f"{c.name.strip()} {c.primary:g}:{c.secondary:g}" for c in secondary)
        raw.notes["secondary"] = f"the values are on the transformers' secondary side ({ratios}); see --scale"
    if (
        record.ft.upper() == "ASCII"
        and not combined
        and (rows := len(samples.read_bytes().strip(b"\x1a\r\n ").splitlines())) > len(time)
    ):
        raw.notes["rows"] = f"skipped the last {rows - len(time):,} row(s), which its settings do not count"
    return raw
