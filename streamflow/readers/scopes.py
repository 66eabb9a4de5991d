"""Oscilloscopes' own binary files, through RigolWFM's parsers. They are read whole.

That library calls every trace volts and seconds, and runs segments together, so units and segments are taken here
from the headers that it parses.
"""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from streamflow.engine import StreamflowError
from streamflow.engine.errors import import_extra
from streamflow.readers.labels import tidy_unit
from streamflow.readers.raw import RawTable, ReadOptions, damaged
from streamflow.readers.signals import Signal, chosen_run, from_signals

KEYSIGHT_UNITS = {1: "V", 2: "s", 4: "A", 5: "dB", 6: "Hz"}


def _module(name: str) -> Any:
    return import_extra(f"RigolWFM.{name}", "formats")


def _text(field: bytes) -> str:
    return field.partition(b"\0")[0].decode("latin-1").strip()


def _check_time_axis(unit: str) -> None:
    if tidy_unit(unit) not in ("s", ""):
        raise StreamflowError(f"its trace is over {unit}, and a capture over time is needed")


def _table(kind: str, signals: list[Signal], options: ReadOptions) -> RawTable:
    raw = from_signals(kind, signals, options.variable)
    raw.one_run = True
    return raw


def read_isf(path: Path, options: ReadOptions) -> RawTable:
    """Tektronix: settings as text, then a block of samples. value = YZERO + YMULT * (sample - YOFF)."""
    data, signals, at = path.read_bytes(), list[Signal](), 0
    chosen_run(1, options.run, "run")
    with damaged("Tektronix .isf"):
        while block := re.compile(rb":CURVE? #(\d)").search(data, at):
            header = data[at : block.start()].decode("latin-1")
            # A key may be cut to its first three or four letters.
            pairs = re.findall(r'([A-Z_]+) ("[^"]*"|[^;]*)', header)
            facts = {key[:4] if "_" in key else key[:3]: value.strip('"') for key, value in pairs}
            facts |= {key[:5]: value for key, value in pairs if key.startswith("BYT_")}
            start = block.end() + int(block[1])
            at = start + int(data[block.end() : start])
            if at > len(data):
                raise ValueError("it is cut short")
            signals.append(_isf_signal(facts, data[start:at]))
    if not signals:
        raise StreamflowError("its curve is text and not binary: save the waveform as CSV")
    return _table("Tektronix .isf", signals, options)


def _isf_signal(facts: dict[str, str], curve: bytes) -> Signal:
    _check_time_axis(facts.get("XUN", "s"))
    kind = {"RI": "i", "RP": "u", "FP": "f"}[facts["BN_F"]]
    samples = np.frombuffer(curve, f"{'>' if facts['BYT_O'] == 'MSB' else '<'}{kind}{facts['BYT_N']}").astype(float)
    step = float(facts["XIN"])
    start = float(facts.get("XZE", 0)) - float(facts.get("PT_O", 0)) * step
    if facts.get("PT_F") == "ENV":  # pairs of a least and a greatest value
        samples, step = samples.reshape(-1, 2).mean(axis=1), 2 * step
    values = float(facts.get("YZE", 0)) + float(facts["YMU"]) * (samples - float(facts.get("YOF", 0)))
    return Signal(facts.get("WFI", "").partition(",")[0].strip(), facts.get("YUN", ""), values, (start, step))


def read_wfm(path: Path, options: ReadOptions) -> RawTable:
    """Tektronix, with FastFrame's frames as runs."""
    tek, data = _module("tek"), path.read_bytes()
    with damaged("Tektronix .wfm"):
        version, order = "001" if data[7:10] == b"001" else "002", "le" if data[0] == 0x0F else "be"
        parser = getattr(_module(f"tektronix_wfm_{version}_{order}_wfm"), f"TektronixWfm{version}{order.title()}Wfm")
        parsed = parser.from_bytes(data)
        _check_time_axis(_text(parsed.wfm_header.imp_dim1.units))
        header = tek.from_file(str(path), frame=chosen_run(int(parsed.n_frames) or 1, options.run, "frame")).header
    traces = [values for values in header.channel_data if values is not None]
    if len(traces) != 1:
        raise StreamflowError("it holds digital or IQ data, which is not read: save it as CSV")
    unit, time = _text(parsed.wfm_header.exp_dim1.units), (header.x_origin, header.x_increment)
    return _table("Tektronix .wfm", [Signal(header.trace_label, unit, traces[0], time)], options)


def read_trc(path: Path, options: ReadOptions) -> RawTable:
    """LeCroy, with a sequence's segments as runs."""
    lecroy, data = _module("lecroy"), path.read_bytes()
    data = data[data.index(b"WAVEDESC") :]
    with damaged("LeCroy .trc"):
        version, order = "1_0" if data[16:26] == b"LECROY_1_0" else "2_3", "le" if data[34] == 1 else "be"
        parser = getattr(_module(f"lecroy_{version}_{order}_trc"), f"Lecroy{version[::2]}{order.title()}Trc")
        facts = parser.from_bytes(data).wavedesc
        _check_time_axis(_text(facts.hor_unit).lower().replace("hz", "Hz"))
        header = lecroy.from_file(str(path)).header
        values = next(values for values in header.channel_data if values is not None)
        segments = max(1, facts.subarray_count)
        values = values.reshape(segments, -1)[chosen_run(segments, options.run, "segment")]
    name = next(channel.name for channel in header.ch if channel.enabled)
    step = float(str(np.float32(header.x_increment)))  # it is kept in single precision
    return _table("LeCroy .trc", [Signal(name, _text(facts.vert_unit), values, (header.x_origin, step))], options)


def read_keysight(path: Path, options: ReadOptions) -> RawTable:
    """Keysight's and Agilent's .bin, with segments as runs. Peak detection gives NAME_max and NAME_min."""
    parser = _module("agilent_agxx_bin").AgilentAgxxBin
    with damaged("Keysight .bin"):
        waveforms = parser.from_bytes(path.read_bytes()).waveforms
    segments = sorted({waveform.wfm_header.segment_index for waveform in waveforms})
    wanted, signals, skipped = segments[chosen_run(len(segments), options.run, "segment")], [], []
    for waveform in (waveform for waveform in waveforms if waveform.wfm_header.segment_index == wanted):
        facts = waveform.wfm_header
        label = facts.waveform_label.strip("\0 ")
        name, time = f"CH{label}" if label.isdigit() else label, (facts.x_origin, facts.x_increment)
        for buffer in waveform.buffers:
            ending = {1: "", 2: "_max", 3: "_min"}.get(int(buffer.data_header.buffer_type))
            if ending is None or KEYSIGHT_UNITS.get(int(facts.x_units), "s") != "s":
                skipped.append(name)
            else:
                values = np.frombuffer(buffer.data_raw, "<f4")
                signals.append(Signal(name + ending, KEYSIGHT_UNITS.get(int(facts.y_units), ""), values, time))
    raw = _table("Keysight .bin", signals, options)
    if skipped:
        raw.notes["channels"] = f"skipped {', '.join(skipped)}: not analogue, or not over time"
    return raw


def read_rigol(path: Path, options: ReadOptions) -> RawTable:
    """Rigol's .wfm and .bin, as the library takes them."""
    wfm = _module("wfm")
    chosen_run(1, options.run, "run")
    with damaged("Rigol"), contextlib.redirect_stderr(io.StringIO()):
        channels = wfm.Wfm.from_file(str(path)).channels
    signals = [
        Signal(
            c.name.replace(" ", ""),
            {"v": "V", "a": "A", "w": "W"}.get(getattr(c.unit, "name", ""), ""),
            c.volts,
            c.times,
        )
        for c in channels
    ]
    return _table("Rigol", signals, options)
