import json
import re
import subprocess
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.validation import validate_fmu

import streamflow as sf
from rigs.cortex import STRICT, Board, output
from rigs.support import ROOT, block, example, tool
from streamflow.cli import status
from streamflow.learning import Model
from streamflow.operators import Estimator, ExportedC, Scale
from streamflow.sources import Replay
from streamflow.workflows import export, train
from tests.learning.test_training import capture

STORED = ROOT / "tests" / "stored"
HOSTILE = ["*/ int x; /*", "??/", "a\\", "µ <&\"'", "A b", "a_b", "{{ 7*7 }}\n%% x"]


@pytest.fixture(scope="module")
def model():
    tool("gcc")
    return train(capture(), "u", "y", lags=3)


@pytest.fixture(scope="module")
def paper():
    return train(capture(), "u", "x", lags=2, method="paper", epsilon=0.05)


def test_the_command_names_the_files_after_the_model_and_prints_the_costs(model, capsys):
    model.save("2 kW boost.model")
    assert status(["export", "2 kW boost.model", "--out", "c", "--max-flash", "32KiB"]) == 0
    assert {p.name for p in Path("c").iterdir()} == {
        f"model_2_kW_boost{e}" for e in (".c", ".h", ".json", "_selftest.c")
    }
    assert re.search(r"flash .*RAM .*operations .*RRSE", capsys.readouterr().out, re.DOTALL)
    header = Path("c/model_2_kW_boost.h").read_text()
    assert "1000 times a second" in header
    assert "/* u [V] */" in header
    assert set(re.findall("#include (.*)", Path("c/model_2_kW_boost.c").read_text())) == {
        '"model_2_kW_boost.h"',
        "<math.h>",
    }


def test_a_smaller_budget_only_widens_the_bounds_and_says_what_that_cost(paper):
    with pytest.raises(sf.StreamflowError, match="the least is") as refusal:
        export(paper, "none", max_flash=1000)
    least = int(re.search(r"--max-flash (\d+)", str(refusal.value))[1])
    with pytest.raises(sf.StreamflowError, match="does not fit"):
        export(paper, "none", max_flash=least - 1)
    assert not Path("none").exists()
    wider = Estimator(paper)(capture(2))[1:]
    for budget in (64_000, least + 400, least):
        summary, narrower = export(paper, f"c{budget}", max_flash=budget), wider
        wider = ExportedC(f"c{budget}")(capture(2))[1:]
        assert (wider["x_upper"] >= narrower["x_upper"] - 1e-5).all()
        assert (wider["x_lower"] <= narrower["x_lower"] + 1e-5).all()
        assert Board(f"c{budget}", "estimator").flash <= summary.flash <= budget
        assert summary.targets[0].half_widths[1] == pytest.approx(
            np.mean(wider["x_upper"] - wider["x_lower"]) / 2, rel=0.2
        )
        assert ("larger --max-flash" in str(summary)) == (budget < 64_000)


def test_the_points_that_are_kept_do_better_than_as_many_at_random(paper):
    cones, summary = paper._heads[0].cones, export(paper, "c", max_flash=6200)
    some = np.random.default_rng(0).choice(len(cones.points), summary.targets[0].points[1], replace=False)
    reach = cones.gamma * np.linalg.norm(cones.points[:, None] - cones.points[some], axis=2) + cones.epsilon
    at_random = np.mean((cones.values[some] + reach).min(axis=1) - (cones.values[some] - reach).max(axis=1)) / 2
    assert summary.targets[0].half_widths[1] < 0.9 * at_random


def test_the_selftest_fails_when_the_arithmetic_is_wrong(model):
    export(model, "c")
    source = Path("c/estimator.c")
    source.write_text(source.read_text().replace("0.5f * *share", "0.45f * *share"))
    assert Board("c", "estimator").call("selftest") > 100
    fast = subprocess.run(["gcc", "-ffast-math", "-c", source], capture_output=True, text=True)
    assert "without -ffast-math" in fast.stderr


def test_names_stay_text():
    data = capture(size=600)
    columns = {name: np.roll(data["u"], shift) for shift, name in enumerate(HOSTILE)}
    named = Scale(HOSTILE[0], unit="*/ Ω")(block(**columns, **{"i */": data["x"]}))
    model = train(named, HOSTILE, "i */", lags=1, method="linear")
    export(model, "c")
    output("gcc", *STRICT, "-Wcomment", "-trigraphs", "-fsyntax-only", "c/estimator.c", "c/estimator_selftest.c")
    assert "49" not in Path("c/estimator.h").read_text()
    np.testing.assert_allclose(ExportedC("c")(named)["i */_est"], Estimator(model)(named)["i */_est"], atol=0.02)
    export(model, "x.fmu")
    assert [v.name for v in fmpy.read_model_description("x.fmu").modelVariables][:6] == HOSTILE[:6]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--out", "c", "--name", "x; y"], "cannot name C files"),
        (["--out", "c", "--name", "math"], "cannot name C files"),
        (["--out", "c", "--max-flash", "lots"], "not a size"),
        (["--out", "m.c"], "must be a folder"),
        (["--out", "own"], "was not written by an export"),
        (["--out", "c", "--capture", str(STORED / "v2-model-estimates.parquet")], "trained at a rate of 1000"),
    ],
)
def test_mistakes_are_named_and_write_nothing(model, capsys, arguments, cause):
    model.save("m.model")
    Path("own").mkdir()
    Path("own/m.c").write_text("int main;")
    assert status(["export", "m.model", *arguments]) != 0
    assert cause in capsys.readouterr().err
    assert sorted(map(str, Path().rglob("*"))) == ["m.model", "own", "own/m.c"]


def test_an_export_replaces_an_earlier_one_but_never_its_model(model):
    model.save("m.fmu")
    assert export("m.fmu", "c").files == export("m.fmu", "c").files
    with pytest.raises(sf.StreamflowError, match="the model itself"):
        export("m.fmu", "m.fmu")
    assert Model.load("m.fmu").lags == 3


def test_the_operator_checks_its_folder_and_its_stream(model, monkeypatch):
    with pytest.raises(sf.StreamflowError, match="write one with"):
        ExportedC(".")
    for name in "ab":
        export(model, "c", name=name)
    with pytest.raises(sf.StreamflowError, match="holds a, b"):
        ExportedC("c")
    with pytest.raises(sf.StreamflowError, match="1000 Sa/s but the stream has 2000"):
        ExportedC("c", "a")(block(2000, u=np.zeros(9)))
    with pytest.raises(sf.StreamflowError, match="unit V but the stream has mV"):
        (Scale("u", unit="mV") | ExportedC("c", "a"))(capture())
    facts = json.loads(Path("c/a.json").read_text())
    for change, cause in [({"version": 2}, "upgrade"), ({"rate": None}, "damaged"), ({"inputs": []}, "json_matches")]:
        Path("c/a.json").write_text(json.dumps(facts | change))
        with pytest.raises(sf.StreamflowError, match=cause):
            ExportedC("c", "a")
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(sf.StreamflowError, match="cannot run the C compiler"):
        ExportedC("c", "b")


def simulated(test, **settings):
    signals = np.array(list(zip(test.time, test["u"], strict=True)), [("time", float), ("u", float)])
    return fmpy.simulate_fmu("unit.fmu", input=signals, stop_time=test.time[-1], **settings)


def test_the_fmu_is_valid_and_gives_what_the_c_does_a_step_later(model):
    tool("x86_64-w64-mingw32-gcc")
    export(model, "unit.fmu")
    export(model, "c")
    assert validate_fmu("unit.fmu") == []
    assert fmpy.supported_platforms("unit.fmu") == ["c-code", "linux64", "win64"]
    test = capture(2, 300)
    wanted, result = ExportedC("c")(test), simulated(test)
    for name in ("y_est", "y_lower", "y_upper", "y_trusted"):
        np.testing.assert_allclose(result[name][1:], np.nan_to_num(wanted[name][:-1]), atol=1e-6)
    np.testing.assert_allclose(simulated(test, output_interval=0.25e-3)["y_est"][4::4], result["y_est"][1:], atol=1e-6)

    zipfile.ZipFile("unit.fmu").extractall("unit")
    headers = Path(fmpy.__file__).parent / "c-code"
    output("gcc", *STRICT, "-fsyntax-only", "-include", headers / "fmi2Functions.h", "unit/sources/unit_fmu.c")
    required = set(re.findall(r"FMI2_Export (fmi2\w+)TYPE", (headers / "fmi2Functions.h").read_text()))
    windows = output("x86_64-w64-mingw32-objdump", "-p", "unit/binaries/win64/unit.dll")
    assert len(required & set(re.findall(r"fmi2\w+", windows))) == 34  # the others are for model exchange
    assert set(re.findall(r"DLL Name: (\S+)", windows)) == {"KERNEL32.dll", "msvcrt.dll"}


def test_with_no_compiler_the_fmu_has_its_sources_and_says_so(model, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    assert "no binary for win64" in str(export(model, "unit.fmu"))
    assert fmpy.supported_platforms("unit.fmu") == ["c-code"]


@pytest.mark.slow
def test_the_exported_c_holds_a_converter_at_its_current_limit():
    tool("gcc")
    made = example("current_limit")
    made["graph"].run()
    run = Replay("current_limit.parquet").read()
    before, overloaded, after = (run[(run.time > a) & (run.time < a + 0.008)] for a in (0.03, 0.06, 0.11))
    assert np.abs(np.r_[before["v_out"], after["v_out"]] - 12).max() < 0.15
    assert overloaded["i_l"].mean() == pytest.approx(made["LIMIT"], rel=0.03)  # 12 V would take 8 A
    assert run["i_l"].max() < 1.25 * made["LIMIT"]


def test_the_selftest_fails_when_the_flag_never_falls(model):
    export(model, "c")
    source = Path("c/estimator.c")
    source.write_text(
        source.read_text()
        .replace("(float)(trusted &&", "(float)((trusted || 1) &&")
        .replace("share >=", "share >= 0.0f *")
    )
    assert Board("c", "estimator").call("selftest") > 0


def test_the_summary_is_of_the_c_itself_and_a_short_capture_is_refused(model, monkeypatch):
    with pytest.raises(sf.StreamflowError, match="too few"):
        export(model, "c", capture=capture()[:30])
    monkeypatch.setattr("streamflow.export.learned.LEAST_SHARE", 2.0)  # a fault that only the C has
    assert export(model, "c").targets[0].agreement < 10
