"""A SPICE simulator's results: the .raw files of LTspice, ngspice, QSPICE and Xyce, and what ngspice prints."""

import mmap
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.engine.names import spelled
from streamflow.readers.labels import split_label
from streamflow.readers.raw import Batch, Column, RawTable, ReadOptions, batch_rows, damaged
from streamflow.readers.signals import Signal, from_signals

UNITS = {"voltage": "V", "current": "A", "device_current": "A", "subckt_current": "A", "power": "W", "time": "s"}
LONGEST_HEADER = 16 << 20


@dataclass
class Analysis:
    """One of a file's plots. `traces` has an array for each variable, the first of which is the time."""

    settings: dict[str, str]
    columns: list[Column]
    traces: Sequence[Array] = ()

    @property
    def flags(self) -> list[str]:
        return self.settings.get("flags", "").lower().split()

    @property
    def points(self) -> int:
        return int(self.settings["no. points"])

    @property
    def is_transient(self) -> bool:
        return self.columns[0].unit == "s" and "complex" not in self.flags

    @property
    def by_ltspice(self) -> bool:
        return "ltspice" in self.settings.get("command", "").lower() or "forward" in self.flags


def _header(data: mmap.mmap, start: int, encoding: str) -> tuple[Analysis, bool, int]:
    """The analysis that begins at `start`, whether its values are binary, and where they begin."""
    marks = {f"\n{word}:{end}".encode(encoding): word for word in ("Binary", "Values") for end in ("\n", "\r\n")}
    found = re.compile(b"|".join(map(re.escape, marks))).search(data, start, start + LONGEST_HEADER)
    if found is None:
        raise ValueError("its header has no end")
    text = data[start : found.start()].decode(encoding, errors="replace").lstrip("\ufeff")
    top, _, listed = text.replace("\r", "").partition("\nVariables:")
    settings = {key.lower(): value.strip() for key, _, value in (line.partition(":") for line in top.split("\n"))}
    rows = [re.split(r"\t+" if "\t" in line.strip() else r"\s+", line.strip()) for line in listed.strip().split("\n")]
    columns = [Column(row[1], UNITS.get(row[2].split()[0].lower(), "")) for row in rows]
    if len(columns) != int(settings["no. variables"]):
        raise ValueError(f"it lists {len(columns)} of its {settings['no. variables']} variables")
    return Analysis(settings, columns), marks[found[0]] == "Binary", found.end()


def _binary(analysis: Analysis, data: mmap.mmap, start: int) -> int:
    """Map the traces, and return where they end. LTspice keeps all but the time in single precision."""
    single = analysis.by_ltspice and "double" not in analysis.flags
    kinds = ["<f8", *["<f4" if single else "<f8"] * (len(analysis.columns) - 1)]
    if "complex" in analysis.flags:
        kinds = ["<c16"] * len(kinds)
    record = np.dtype([(str(i), kind) for i, kind in enumerate(kinds)])
    room = (len(data) - start) // record.itemsize
    points = min(analysis.points or room, room)  # a simulation that is stopped leaves the count at 0, or too high
    if "fastaccess" in analysis.flags:
        offsets = (start + analysis.points * record.fields[name][1] for name in record.names)  # type: ignore[index,union-attr]
        analysis.traces = [np.frombuffer(data, k, analysis.points, at) for k, at in zip(kinds, offsets, strict=True)]
    else:
        records = np.frombuffer(data, record, points, start)
        analysis.traces = [records[str(i)] for i in range(len(kinds))]
    return start + points * record.itemsize


def _ascii(analysis: Analysis, data: mmap.mmap, start: int, encoding: str) -> int:
    ends = (data.find(f"\n{word}:".encode(encoding), start) for word in ("Title", "Plotname"))
    end = min((at for at in ends if at >= 0), default=len(data))
    if analysis.is_transient:
        numbers, width = np.array(data[start:end].decode(encoding).split(), float), len(analysis.columns) + 1
        rows = numbers[: len(numbers) // width * width].reshape(-1, width)
        if (np.diff(rows[:, 0]) != 1).any() and ((np.diff(rows[:, 0]) != 1) & (rows[1:, 0] != 0)).any():
            raise ValueError("a point has too many values or too few")
        analysis.traces = list(rows.T[1:])
    return end


def _analyses(path: Path, notes: dict[str, str]) -> Iterator[Analysis]:
    with path.open("rb") as file:
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    encoding, start = "utf-16-le" if b"\0" in data[:4] else "utf-8", 0
    while start == 0 or re.match(rb"[\s\0]*(T\0?i|P\0?l)", data[start : start + 16]):
        analysis, binary, start = _header(data, start, encoding)
        start = _binary(analysis, data, start) if binary else _ascii(analysis, data, start, encoding)
        if analysis.traces and len(analysis.traces[0]) < analysis.points:
            notes["cut"] = f"it is cut short, after {len(analysis.traces[0]):,} of {analysis.points:,} points"
        yield analysis
    if analysis.is_transient and len(data[start : start + 4096].strip(b"\r\n\0")) > 8 * len(analysis.columns):
        raise ValueError("it is longer than its header says, so its numbers may have another size")


def read_raw(path: Path, options: ReadOptions) -> RawTable:
    """Every transient analysis, one after another, so that each step of a stepped simulation is a run."""
    notes: dict[str, str] = {}
    with damaged("SPICE .raw"):
        everything = list(_analyses(path, notes))
    runs = [analysis for analysis in everything if analysis.is_transient]
    others = ", ".join(a.settings.get("plotname", "?") for a in everything if not a.is_transient)
    if not runs:
        raise StreamflowError(f"it holds no transient analysis, only: {others}. Simulate with .tran")
    if any(run.columns != runs[0].columns for run in runs):
        raise StreamflowError("its transient analyses save different signals: write each to a file of its own")
    if others:
        notes["analyses"] = f"skipped what is not transient: {others}"
    if offset := float(runs[0].settings.get("offset", 0)):
        notes["offset"] = f"as in LTspice, time 0 is where saving began: {offset:g} s into the simulation"
    names = [column.name for column in runs[0].columns]
    asked = re.split(r",(?![^(]*\))", options.variable) if options.variable else names[1:]
    kept = [0, *(names.index(spelled("variable", name, names)) for name in asked)]
    size, total = batch_rows(len(kept)), sum(len(run.traces[0]) for run in runs)

    def batches(first_row: int = 0) -> Iterator[Batch]:
        done = 0
        for run in runs:
            for start in range(max(0, first_row - done), len(run.traces[0]), size):
                time, *values = (np.array(run.traces[i][start : start + size], float) for i in kept)
                time = np.abs(time) if run.by_ltspice else time  # the sign marks a point of its compression
                yield [pa.array(x) for x in (time, *values)], (done + start + len(time)) / total
            done += len(run.traces[0])

    def landmarks(column: int) -> Iterator[tuple[int, pa.Array]]:
        time = runs[0].traces[0]
        return ((row, pa.array([abs(float(time[row]))])) for row in range(0, len(time), size))

    columns = [Column("time", "s"), *(runs[0].columns[i] for i in kept[1:])]
    raw = RawTable("SPICE .raw", columns, batches, notes=notes)
    if len(runs) == 1 and "stepped" not in runs[0].flags:
        raw.landmarks, raw.resume = landmarks, batches
    return raw


def is_printout(head: bytes) -> bool:
    return bool(re.search(rb"-{20}\r?\nIndex +time +\S[^\n]*\n-{20}", head))


def read_printout(path: Path, options: ReadOptions) -> RawTable:
    """ngspice's `print` breaks its tables into pages, and prints the columns that do not fit as a table after them."""
    tables: dict[tuple[str, ...], list[list[str]]] = {}
    names: tuple[str, ...] = ()
    with path.open(encoding="utf-8", errors="replace") as file:
        for number, line in enumerate(file, 1):
            cells = line.split()
            if cells[:1] == ["Index"]:
                names = tuple(cells[1:]) if cells[1:2] == ["time"] else ()
            elif names and re.match(r"\d+\t", line):
                if len(cells) != len(names) + 1:
                    raise StreamflowError(f"line {number} has {len(cells)} fields, where rows have {len(names) + 1}")
                tables.setdefault(names, []).append(cells[1:])
    signals = []
    for names, rows in tables.items():
        with damaged("ngspice"):
            time, *traces = np.array(rows, float).T
        for name, trace in zip(names[1:], traces, strict=True):
            signals.append(Signal(name, "A" if name.endswith("#branch") else split_label(name)[1], trace, time))
    return from_signals("ngspice printout", signals, options.variable)
