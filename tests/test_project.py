import ast
import gc
import graphlib
import os
import re
import shutil
import subprocess
import sys
import zipfile
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

from rigs.support import ROOT
from streamflow import Block
from streamflow.learning import Model
from streamflow.sources import Replay

LAYERS = [
    {"arrays", "choices"},
    {"kernels"},
    {"engine"},
    {"circuits", "wire", "readers", "signals"},
    {"sources"},
    {"captures"},
    {"fitting"},
    {"observer"},
    {"learning"},
    {"export"},
    {"operators", "sinks"},
    {"workflows", "testing"},
    {"cli"},
]
GROUPS = {
    "kernels": [
        {"jit"},
        {"stepping", "vectors"},
        {"filters"},
        {"direct", "learned", "converter", "control", "signals"},
    ],
    "operators": [{"estimators"}, {"loops"}],
}
# Block.plot and Model.predict only hand over to a higher package, when they are called.
SHORTCUTS = {("block.py", "sinks"), ("model.py", "workflows")}


@cache
def trees():
    """Each module's syntax, by its name."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / "streamflow").rglob("*.py")
    }
    return {name.removesuffix(".__init__"): ast.parse(path.read_text("utf-8")) for name, path in paths.items()}


def imported(tree):
    """The project's modules that are imported anywhere in it, in either form."""
    found = set()
    for node in ast.walk(tree):
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            parent = getattr(node, "module", None)
            found.add(alias.name if not parent else whole if (whole := f"{parent}.{alias.name}") in trees() else parent)
    return found & trees().keys()


def imports(path):
    return imported(ast.parse(path.read_text("utf-8"))) - {"streamflow"}


def test_imports_point_one_way():
    level = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for path in set((ROOT / "streamflow").rglob("*.py")) - set((ROOT / "streamflow").glob("__*.py")):
        package = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for other in {module.split(".")[1] for module in imports(path)} - {package}:
            assert level[other] < level[package] or (path.name, other) in SHORTCUTS, f"{path} imports {other}"


@pytest.mark.parametrize("package", GROUPS)
def test_imports_point_one_way_within_the_grouped_packages(package):
    level = {name: number for number, layer in enumerate(GROUPS[package]) for name in layer}
    for path in (ROOT / "streamflow" / package).glob("*/*.py"):
        others = {module.split(".")[2] for module in imports(path) if module.startswith(f"streamflow.{package}.")}
        assert all(level[other] < level[path.parent.name] for other in others - {path.parent.name}), path


@pytest.mark.parametrize("path", sorted((ROOT / "graphs").glob("*.py")), ids=lambda path: path.name)
def test_graphs_use_the_public_api_alone(path):
    assert all(
        re.fullmatch(r"streamflow\.(circuits|operators|sinks|sources|workflows)", name) for name in imports(path)
    )


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_outside_the_checkout(tmp_path):
    shutil.copytree(ROOT / "streamflow", "source/streamflow", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, "source")
    build = "from setuptools import build_meta; build_meta.build_wheel('..')"
    subprocess.run([sys.executable, "-c", build], cwd="source", check=True, capture_output=True)
    zipfile.ZipFile(next(tmp_path.glob("streamflow_estimation-*.whl"))).extractall("site")
    assert Path("site/streamflow/kernels/direct/bounds.cu").exists()
    assert Path("site/streamflow/sinks/viewer/viewer.js").exists()
    assert Path("site/streamflow/export/templates/model.h.jinja").exists()
    program = "import streamflow.cli as c; import os; assert c.__file__.startswith(os.environ['PYTHONPATH']); c.main()"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    result = subprocess.run(
        [sys.executable, "-c", program, "demo", "--out", "made"], env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    assert "received 4,000 rows" in result.stdout
    assert float(re.search(r"A, which is ([\d.]+) % of the rated 10 A\.$", result.stdout)[1]) < 0.7
    assert (Model.load("made/buck.model").rate, len(Replay("made/estimates.parquet").read())) == (100e3, 4000)
    assert Path("made/estimates.png").exists()
    assert Path("made/capture.parquet").exists()


def test_kernels_compile_where_no_cache_folder_is_writable(monkeypatch):
    from numba.core import caching

    from streamflow.kernels.jit import kernel

    def refuse(self):
        raise PermissionError

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    assert kernel(lambda x: 2 * x)(21) == 42


@pytest.mark.parametrize("collecting", [True, False])
def test_a_terminal_shows_what_is_compiled_and_the_garbage_collector_is_left_as_it_was(collecting, monkeypatch, capsys):
    from streamflow.cli.console import progress_bar
    from streamflow.kernels.jit import kernel

    def doubled(x):
        return 2 * x

    doubled.__module__, doubled.__qualname__ = "streamflow.example", "doubled"
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    (gc.enable if collecting else gc.disable)()
    try:
        with progress_bar():
            assert kernel(doubled, cache=False)(21) == 42
            with pytest.raises(Exception, match="No implementation"):
                kernel(doubled, cache=False)(None)
        assert gc.isenabled() == collecting
    finally:
        gc.enable()
    assert "Compiling, for the first run only: doubled" in capsys.readouterr().err


def test_a_cached_kernel_is_compiled_again_when_another_file_changes():
    Path("own/deeper").mkdir(parents=True)
    shutil.copy(ROOT / "streamflow/kernels/jit.py", "own")
    Path("own/caller.py").write_text("from own import jit, callee\n\n@jit.kernel\ndef f():\n    return callee.N\n")
    Path("own/callee.py").write_text("from own.deeper.constants import N\n")
    for number in (1, 22):
        Path("own/deeper/constants.py").write_text(f"N = {number}\n")
        command = [sys.executable, "-c", "from own.caller import f; print(f())"]
        assert int(subprocess.run(command, capture_output=True, check=True).stdout) == number


def test_a_cache_that_names_a_class_that_is_gone_is_passed_over():
    Path("own").mkdir()
    shutil.copy(ROOT / "streamflow/kernels/jit.py", "own")
    for name in ("Old", "Newer"):
        module = f"import typing\nfrom own import jit\nclass {name}(typing.NamedTuple):\n    x: int\n"
        Path("own/caller.py").write_text(f"{module}@jit.kernel\ndef f(row):\n    return row.x\n")
        command = [sys.executable, "-c", f"from own.caller import *; print(f({name}(7)))"]
        assert int(subprocess.run(command, capture_output=True, check=True).stdout) == 7


def test_inspecting_a_file_imports_nothing_heavy():
    Path("x.csv").write_text("time,a,b\n0,1,true\n1,2,false\n")
    program = "import sys, streamflow.cli as c; c.status(['inspect', 'x.csv']); print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, text=True).stdout
    assert "2 samples" in printed
    assert not {"numba", "pandas", "scipy", "matplotlib", "paho", "pyarrow.compute", "pydantic"} & set(printed.split())


def test_only_the_export_imports_its_template_engine():
    program = "import sys; from streamflow.workflows import fit, fit_noise, identify, train; print(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, check=True, text=True).stdout
    assert "jinja2" not in printed.split()


def test_benchmarks_import_nothing_from_the_tests():
    for path in [*(ROOT / "benchmarks").glob("*.py"), *(ROOT / "rigs").glob("*.py")]:
        assert not re.search(r"^\s*(from|import) (tests|pytest)\b", path.read_text("utf-8"), re.MULTILINE), path


def test_no_two_classes_have_one_name():
    names = Counter(node.name for tree in trees().values() for node in tree.body if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1 and name[0] != "_"] == []


def test_no_module_imports_itself_however_indirectly_or_late():
    def needs(name):
        own = f"{name.rpartition('.')[2]}.py"
        return {other for other in imported(trees()[name]) if (own, [*other.split("."), ""][1]) not in SHORTCUTS}

    graph = {name: needs(name) for name in trees()}
    graph["streamflow"].remove("streamflow.sources")  # sf.read is such a shortcut too
    graphlib.TopologicalSorter(graph).prepare()


def test_no_package_reaches_for_anothers_private_names():
    """A subclass may use what it inherits, through self."""
    defined, reached = set(), set()
    for name, tree in trees().items():
        package = [*name.split("."), ""][1]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef | ast.ClassDef):
                defined.add((package, node.name))
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined.add((package, getattr(node, "id", None) or node.attr))
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) not in ("self", "super()"):
                reached.add((package, node.attr))
                assert package == "engine" or node.attr not in Block.__slots__, name
            elif isinstance(node, ast.ImportFrom):
                assert not [alias.name for alias in node.names if re.match("_[^_]", alias.name)], name
    ours = {name for _, name in defined if re.match("_[^_]", name)} - {"_fields"}  # a named tuple's are public
    assert sorted(pair for pair in reached - defined if pair[1] in ours) == []


def test_the_help_names_every_built_in_circuit():
    from streamflow.circuits.catalogue import BUILT_IN, load_circuit
    from streamflow.cli.circuits import CIRCUIT

    for text in (CIRCUIT, load_circuit.__doc__):
        assert set(BUILT_IN) <= set(re.findall(r"[\w-]+", text))
