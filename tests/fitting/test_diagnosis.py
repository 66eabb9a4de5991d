"""A mistake at the bench is named, and the flags that are advised mend it. The plant is not the product's."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import streamflow as sf
from rigs.brute import STAGES
from rigs.fitting import CPEPLAT, INPUTS, cpeplat, held
from streamflow.circuits import Buck
from streamflow.workflows import fit, train

DRAWN = {
    "buck": "--circuit diode-buck --set v_in=24,load=6,frequency=50k,L=100u,C=220u",
    "boost": "--circuit boost --set v_in=12,load=24,frequency=40k,L=220u,C=220u",
}


pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def with_one_more_start(monkeypatch):
    """Most of these fits are hopeless, and further starts would double their time."""
    monkeypatch.setattr("streamflow.fitting.output_error.STARTS", 1)


@cache
def bench(stage):
    return STAGES[stage].run(held(np.random.default_rng(1), 0.3, 0.62, 800, 60, 150), seed=1)[200:]


def counts(x, full_scale, zero=0):
    return np.rint(zero + 4096 * x / full_scale)


MENDED = {
    "reversed probe": (lambda b: b.add(i_l=0.3 - b["i_l"]), "sign of i_l is reversed"),
    "reversed voltage": (lambda b: b.add(v_out=-b["v_out"]), "sign of v_out is reversed"),
    "inverted duty": (lambda b: b.add(duty=1 - b["duty"]), "duty is inverted"),
    "swapped voltages": (lambda b: b.add(v_in=b["v_out"], v_out=b["v_in"]), "v_out and v_in are swapped"),
    "swapped probes": (lambda b: b.add(i_l=b["v_out"], v_out=b["i_l"]), "v_out and i_l are swapped"),
    "duty a period late": (lambda b: b.add(duty=np.roll(b["duty"], 1), i_l=b["i_l"] + 0.5), r"recorded 2\d us late"),
    "duty ten periods late": (lambda b: b.add(duty=np.roll(b["duty"], 10)), r"recorded 2\d0 us late"),
    "duty eight periods early": (lambda b: b.add(duty=np.roll(b["duty"], -8)), r"recorded (160|200) us early"),
    "v_out in counts": (lambda b: b.add(v_out=counts(b["v_out"], 50)), "scale of v_out is wrong"),
    "all in counts": (
        lambda b: b.add(v_out=counts(b["v_out"], 50), v_in=counts(b["v_in"], 33), i_l=counts(b["i_l"], 40, 2048)),
        "scale of v_out, i_l, v_in is wrong|scale of v_in, v_out, i_l is wrong",
    ),
    "a probe of 0.1 V/A": (lambda b: b.add(i_l=0.1 * b["i_l"]), "as if the scale of i_l were wrong"),
}


@pytest.mark.parametrize(
    ("mistake", "stage"), [(name, "boost" if number % 3 == 1 else "buck") for number, name in enumerate(MENDED)]
)
def test_the_cause_is_named_and_its_flags_mend_it(cli, mistake, stage):
    spoil, cause = MENDED[mistake]
    spoil(bench(stage))[12:-12].to_pandas().to_parquet("bench.parquet")
    said = cli("fit bench.parquet", DRAWN[stage]).out
    first = next(line for line in said.splitlines() if line.startswith("warning"))
    assert re.search(cause, first), said
    assert "switching frequency" not in said
    mended = cli("fit bench.parquet", DRAWN[stage], *re.findall(r"--\w+ \w+=[-+.\w]+", first)).out
    assert "does not explain" not in mended
    assert not re.search(cause, mended)


def test_a_clipped_channel_is_named():
    run = bench("buck")
    assert "i_l is clipped at 3" in fit(run.add(i_l=np.minimum(run["i_l"], 3.0)), STAGES["buck"].drawing).warnings[0]


@pytest.mark.parametrize(
    ("stage", "drawing", "sibling"),
    [
        ("buck", Buck(v_in=24, load=6, frequency=50e3, L=100e-6, C=220e-6), "diode-buck"),
        ("boost", Buck(v_in=12, load=24, frequency=40e3, L=220e-6, C=220e-6), "boost"),
    ],
)
def test_the_sibling_topology_is_named(stage, drawing, sibling):
    assert f"give --circuit {sibling}" in fit(bench(stage), drawing).warnings[0]


@pytest.mark.parametrize("stage", STAGES)
def test_a_sound_capture_is_blamed_for_nothing(stage):
    assert not re.search("give --(?!fix)", str(fit(bench(stage), STAGES[stage].drawing)))


def test_nor_is_a_measured_one():
    assert not re.search("give --(?!fix)", str(fit(cpeplat("13v_ol"), CPEPLAT)))


@pytest.mark.parametrize(("share", "explains"), [(0.07, True), (0.15, False)])
def test_the_limit_of_what_explains_the_data_is_a_tenth(share, explains):
    run = bench("buck")
    hum = share * run["v_out"].std() * np.sqrt(2) * np.sin(2 * np.pi * 2700 * run.time)
    found = fit(run.add(v_out=run["v_out"] + hum), STAGES["buck"].drawing)
    assert found.explains == explains
    assert explains or "Check the topology" in found.warnings[0], "a cause that is not on the list gets no flag"


def test_rows_too_slow_for_transients_and_too_fast_for_a_table_are_refused():
    table = {"time": 0.018 * np.arange(60), **{name: bench("buck")[name][:60] for name in ("duty", "v_out", "i_l")}}
    with pytest.raises(sf.StreamflowError, match="900 switching periods apart, too slow.*--steady"):
        fit([table, table], STAGES["buck"].drawing)


def test_a_failed_training_is_said_first_and_strict_writes_no_model(cli):
    run = bench("buck")
    run.add(i_l=-run["i_l"]).to_pandas().to_parquet("bad.parquet")
    run.to_pandas().to_parquet("good.parquet")
    rest = DRAWN["buck"], "--inputs", ",".join(INPUTS), "--target i_l --out m.model"
    refused = cli("train bad.parquet --strict", *rest, expect=1)
    assert refused.out.startswith("warning: training failed")
    assert "--scale i_l=-1" in refused.out
    assert refused.out.count("will be trusted") == 1
    assert not Path("m.model").exists()
    assert "failed" not in cli("train good.parquet --strict", *rest).out


def test_bounds_that_are_wider_than_the_current_are_a_failed_training():
    """With almost no losses and a wandering sensor, a steady current cannot be told."""
    stage = STAGES["boost"].changed(RL=0.01, R_on=0.01)
    run = stage.bench(1500)[500:]
    wander = 0.1 * run["v_out"].std() * np.sin(2 * np.pi * 90 * run.time)
    report = train(run.add(v_out=run["v_out"] + wander), INPUTS, "i_l", circuit=stage.drawing).report
    assert re.match(r"warning: training failed: the bounds on i_l are of no use: they are \d+", str(report))
