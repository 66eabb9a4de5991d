"""The table of formats: how each is told, and what reads it or why nothing does."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from streamflow.engine import StreamflowError
from streamflow.engine.errors import blaming
from streamflow.engine.plugins import installed
from streamflow.readers import arrays, columnar, comtrade, labview, matlab, packed, scopes, spice, tdms
from streamflow.readers.raw import RawTable, ReadOptions
from streamflow.readers.text import TextFile

HEAD_BYTES = 1 << 15
Reader = Callable[[Path, ReadOptions], RawTable]


@dataclass
class File:
    """What a format is told by."""

    path: Path
    head: bytes

    @property
    def suffix(self) -> str:
        return self.path.suffix.lower()

    @cached_property
    def members(self) -> list[str]:
        """The names in a zip archive, as spreadsheets, NumPy's files and models are."""
        return packed.members(self.path) if self.head.startswith(b"PK\3\4") else []


Test = Callable[[File], object]


def begins(pattern: bytes) -> Test:
    return lambda file: re.match(pattern, file.head, re.DOTALL)


def ends(*suffixes: str) -> Test:
    return lambda file: file.suffix in suffixes


def holds(*names: str) -> Test:
    return lambda file: set(names) & set(file.members)


def _is_model(file: File) -> bool:
    return "header.npy" in file.members and any(name.count(".") > 1 for name in file.members)


def _read_packed(path: Path, options: ReadOptions) -> RawTable:
    return packed.unpacked(path, _opened(path).head, lambda inner: open_raw(inner, options, unpacked=True))


# The first that fits is taken. A text in place of a reader is the refusal.
SIGNED: list[tuple[Test, Reader | str]] = [
    (begins(b"PAR1"), lambda path, _: columnar.read_parquet([path])),
    (begins(b"ARROW1"), lambda path, _: columnar.read_ipc(path, stream=False)),
    (begins(b"\xff{4}"), lambda path, _: columnar.read_ipc(path, stream=True)),
    (begins(b"TDSm"), tdms.read_tdms),
    (begins(rb"MATLAB [57]"), matlab.read_matlab),
    (begins(b"\x89HDF"), arrays.read_hdf5),
    (_is_model, "it is a model, and a capture is needed: a model goes after --model"),
    (lambda file: file.members and all(name.endswith(".npy") for name in file.members), arrays.read_numpy),
    (begins(b"\x93NUMPY"), arrays.read_numpy),
    (holds("xl/workbook.xml", "xl/workbook.bin", "content.xml"), packed.read_spreadsheet),
    (lambda file: file.head.startswith(b"\xd0\xcf\x11\xe0") and file.suffix == ".xls", packed.read_spreadsheet),
    (
        lambda file: re.match(
            rb"Title:.*\nPlotname:.*\nNo\. Variables:", file.head.replace(b"\0", b"").lstrip(b"\xff\xfe"), re.S
        ),
        spice.read_raw,
    ),
    (lambda file: spice.is_printout(file.head), spice.read_printout),
    (begins(rb"(\xef\xbb\xbf)?LabVIEW Measurement"), labview.read_lvm),
    (lambda file: comtrade.is_comtrade(file.path, file.head), comtrade.read_comtrade),
    (begins(rb":WFM(P|O)[^\0]*?:CURV"), scopes.read_isf),
    (begins(rb"(\x0f\x0f|\xf0\xf0):WFM#00"), scopes.read_wfm),
    (begins(rb".{0,50}WAVEDESC\0"), scopes.read_trc),
    (begins(rb"AG(01|03|10)[^\0]{0,12}\0"), scopes.read_keysight),
    (begins(rb"[\xa1\xa5]\xa5(\xa4\x01|\0\0|\x38\0)|\x01\xff\xff\xff|RG0[13][^\0]{0,12}\0"), scopes.read_rigol),
]
UNSIGNED: list[tuple[Test, Reader | str]] = [
    (ends(".mat"), matlab.read_matlab),  # version 4 has no signature
    (begins(b"MDF {5}|UnFinMF"), "it is an ASAM MDF file, which is not read: export it as CSV, Parquet or MATLAB"),
    (begins(b"\x89PNG|\xff\xd8\xff|GIF8|%PDF|II\\*\0|BM.{4}\0{4}"), "it is a picture: save the waveform's data as CSV"),
    (begins(b"SQLite format"), "it is an SQLite database, which is not read: export the table as CSV"),
    (begins(b"RIFF.{4}WAVE"), "it is a WAV file, which holds no units and is not read: export it as CSV"),
    (begins(rb"\s*\$(date|version|timescale)"), "it is a VCD file, which is not read: export it as CSV"),
    (begins(rb"\s*(\{\s*\"|\[\s*[{\[])"), "it is JSON, which is not read as a capture; a fit goes after --circuit"),
    (begins(rb"\s*<(\?xml|!DOCTYPE|html)"), "it is XML or HTML, which is not read: export the data as CSV"),
    (ends(".cir", ".net", ".sp", ".spice", ".ckt"), "it is a netlist, and a capture is needed: see --circuit"),
    *(
        (ends(*suffixes.split()), f"it is {name}, which is not read: export it from there as CSV")
        for suffixes, name in {
            ".slx .mdl .mldatx": "a file of Simulink",
            ".smv": "a waveform file of PSIM",
            ".plecs": "a model of PLECS",
            ".psdata": "a file of PicoScope",
            ".sal .logicdata": "a capture of Saleae Logic",
            ".sr": "a session of sigrok",
            ".wdf .wvf": "a binary file of Yokogawa",
            ".lsf": "a binary file of GW Instek",
            ".dxd .dxz .d7d": "a file of Dewesoft",
            ".idf": "a file of dSPACE ControlDesk",
            ".mpr": "a binary file of BioLogic EC-Lab",
            ".nda .ndax": "a binary file of Neware",
            ".blf": "a CAN log of Vector",
            ".pkl .pickle": "a pickle of Python",
        }.items()
    ),
    (begins(b"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ|PK\3\4"), _read_packed),
    (begins(rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd"), "it is a 7z, RAR or Zstandard archive: unpack it"),
    (ends(".parquet", ".arrow", ".feather", ".tdms", ".xlsx", ".npz"), "it is damaged, or is not what its name says"),
]


def _opened(path: Path) -> File:
    with path.open("rb") as file:
        if not (head := file.read(HEAD_BYTES)):
            raise StreamflowError("the file is empty")
    return File(path, head)


def _from_plugin(file: File) -> RawTable | None:
    """A plug-in is named after its suffix, and gives a table, or None for a file that is not its own."""
    for entry in installed("readers").select(name=file.suffix[1:]):
        with blaming(f"plug-in {entry.name}"):
            if (table := entry.load()(file.path)) is not None:
                raw = columnar.read_memory(table)
                raw.format = entry.name
                return raw
    return None


def open_raw(path: Path, options: ReadOptions, unpacked: bool = False) -> RawTable:
    """The formats that sign their files come first, then plug-ins, and text is what remains."""
    if path.is_dir():
        return columnar.read_folder(path)
    file = _opened(path)
    reader = next((reader for fits, reader in SIGNED if fits(file)), None)
    if reader is None and (raw := _from_plugin(file)):
        return raw
    reader = reader or next((reader for fits, reader in UNSIGNED if fits(file)), None)
    if isinstance(reader, str):
        raise StreamflowError(reader)
    if unpacked and reader is _read_packed:
        raise StreamflowError("it is an archive within an archive: unpack it")
    return reader(path, options) if reader else TextFile(path, options).table()
