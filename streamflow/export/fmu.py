"""Exported C, wrapped as an FMI 2.0 co-simulation unit."""

import shutil
import struct
import sys
import tempfile
import uuid
import zipfile
from pathlib import Path
from xml.etree import ElementTree

import streamflow
from streamflow.engine.output import replacing
from streamflow.engine.text import one_line
from streamflow.export.compiler import SUFFIX, WINDOWS_FROM_ELSEWHERE, build_library, own_compiler
from streamflow.export.program import CProgram
from streamflow.export.text import CWriter

PLATFORM = {"win32": "win", "darwin": "darwin"}.get(sys.platform, "linux") + str(8 * struct.calcsize("P"))

_SOME = ["const fmi2ValueReference references[]", "size_t count"]
_NONE, _UNABLE = 'count ? refuse(c, "it has no such variable") : fmi2OK', 'refuse(c, "this unit cannot do that")'
# The functions that do nothing here: their parameters after the first, and their result.
IDLE = {
    "fmi2SetDebugLogging": (["fmi2Boolean on", "size_t count", "const fmi2String categories[]"], "fmi2OK"),
    **{f"fmi2{name}": ([], "fmi2OK") for name in ("EnterInitializationMode", "ExitInitializationMode", "Terminate")},
    **{f"fmi2Get{kind}": ([*_SOME, f"fmi2{kind} values[]"], _NONE) for kind in ("Integer", "String")},
    **{f"fmi2Set{kind}": ([*_SOME, f"const fmi2{kind} values[]"], _NONE) for kind in ("Integer", "Boolean", "String")},
    "fmi2SerializedFMUstateSize": (["fmi2FMUstate saved", "size_t *size"], _UNABLE),
    "fmi2SerializeFMUstate": (["fmi2FMUstate saved", "fmi2Byte bytes[]", "size_t size"], _UNABLE),
    "fmi2DeSerializeFMUstate": (["const fmi2Byte bytes[]", "size_t size", "fmi2FMUstate *saved"], _UNABLE),
    "fmi2GetDirectionalDerivative": (
        [*_SOME, "const fmi2ValueReference by[]", "size_t known", "const fmi2Real seed[]", "fmi2Real slopes[]"],
        _UNABLE,
    ),
    "fmi2SetRealInputDerivatives": ([*_SOME, "const fmi2Integer orders[]", "const fmi2Real values[]"], _UNABLE),
    "fmi2GetRealOutputDerivatives": ([*_SOME, "const fmi2Integer orders[]", "fmi2Real values[]"], _UNABLE),
    "fmi2CancelStep": ([], _UNABLE),
    **{
        f"fmi2Get{kind}Status": (["const fmi2StatusKind kind", f"fmi2{kind or 'Status'} *value"], "fmi2Discard")
        for kind in ("", "Real", "Integer", "Boolean", "String")
    },
}
WORKING = [
    f"fmi2{name}"
    for name in (
        *("GetTypesPlatform", "GetVersion", "Instantiate", "FreeInstance", "SetupExperiment", "Reset", "DoStep"),
        *("SetReal", "GetReal", "GetBoolean", "GetFMUstate", "SetFMUstate", "FreeFMUstate"),
    )
]


def _description(program: CProgram, guid: str) -> bytes:
    name, ports, add = program.values["name"], program.values["ports"], ElementTree.SubElement
    tool = f"streamflow {streamflow.__version__}"
    root = ElementTree.Element("fmiModelDescription", fmiVersion="2.0", modelName=name, guid=guid, generationTool=tool)
    abilities = dict.fromkeys(("canHandleVariableCommunicationStepSize", "canGetAndSetFMUstate"), "true")
    add(add(add(root, "CoSimulation", abilities, modelIdentifier=name), "SourceFiles"), "File", name=f"{name}_fmu.c")
    channels = [terminal.channel for terminal in (*ports["inputs"], *ports["outputs"])]
    if units := sorted({one_line(channel.unit) for channel in channels} - {""}):
        add(root, "UnitDefinitions").extend(ElementTree.Element("Unit", name=unit) for unit in units)
    add(add(root, "LogCategories"), "Category", name="logStatusError")
    add(root, "DefaultExperiment", startTime="0", stepSize=repr(1 / float(program.values["rate"])))
    variables = add(root, "ModelVariables")
    outputs = add(add(root, "ModelStructure"), "Outputs")
    for reference, channel in enumerate(channels):
        is_input = reference < len(ports["inputs"])
        kind = {"causality": "input"} if is_input else {"causality": "output", "initial": "exact"}
        kind |= {"variability": "discrete"} if channel.dtype is bool else {}
        variable = add(variables, "ScalarVariable", kind, name=one_line(channel.name), valueReference=str(reference))
        if channel.dtype is bool:
            add(variable, "Boolean", start="false")
        else:
            add(variable, "Real", {"unit": one_line(channel.unit)} if channel.unit else {}, start="0")
        if not is_input:  # it changes only in a step, so a loop through the unit is not an algebraic one
            add(outputs, "Unknown", index=str(reference + 1), dependencies="")
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True))


def write_fmu(program: CProgram, path: Path) -> list[str]:
    """Write the unit, with a binary for each platform that has a compiler here. Returns notes on those."""
    name, files = program.values["name"], program.files
    guid = str(uuid.uuid5(uuid.NAMESPACE_OID, files[f"{name}.c"]))
    wrapper = CWriter()("fmu.c", **program.values, guid=guid, idle=IDLE, functions=[*WORKING, *IDLE])
    compilers = {f"{PLATFORM}/{name}{SUFFIX}": own_compiler()}
    if PLATFORM != "win64":
        compilers[f"win64/{name}.dll"] = [found] if (found := shutil.which(WINDOWS_FROM_ELSEWHERE)) else None
    notes = []
    with tempfile.TemporaryDirectory() as temporary, replacing(path) as scratch:
        folder = Path(temporary)
        with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as unit:
            unit.writestr("modelDescription.xml", _description(program, guid))
            for file, text in {**{f: files[f] for f in (f"{name}.h", f"{name}.c")}, f"{name}_fmu.c": wrapper}.items():
                unit.writestr(f"sources/{file}", text)
                (folder / file).write_text(text, "ascii")
            for binary, compiler in compilers.items():
                system, library = binary.split("/")
                if compiler is None:
                    way = "gcc, or set CC" if system == PLATFORM else f"{WINDOWS_FROM_ELSEWHERE} (MinGW-w64)"
                    notes.append(f"the unit has no binary for {system}: install {way}, or let the importer build it")
                    continue
                build_library(compiler, folder / f"{name}_fmu.c", folder / library, "-DDISABLE_PREFIX")
                unit.write(folder / library, f"binaries/{binary}")
                notes.append(f"the unit has a binary for {system}")
    return notes
