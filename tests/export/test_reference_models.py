"""The four models whose costs the manual states, on a PC and on the target's instruction set."""

import numpy as np
import pytest

from rigs.cortex import Board
from rigs.firmware import INSTRUCTIONS, case, differences
from rigs.support import block, tool
from streamflow.engine.block import stack
from streamflow.operators import Estimator, ExportedC
from streamflow.workflows import export

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module", params=INSTRUCTIONS)
def exported(request, tmp_path_factory):
    tool("gcc")
    (model, capture), folder = case(request.param), tmp_path_factory.mktemp("c")
    return model, capture, folder, export(model, folder, name=request.param)


def test_the_c_follows_the_full_model_and_its_bounds_are_no_narrower(exported):
    model, capture, folder, summary = exported
    full, c, target = Estimator(model)(capture), ExportedC(folder)(capture), model.targets[0].name
    moved, agreement = differences(full, c, target)
    assert moved.max() < 1
    assert agreement > 98
    widths = [run[f"{target}_upper"] - run[f"{target}_lower"] for run in (full, c)]
    assert np.nanquantile(widths[1] / widths[0], 0.01) > 0.95
    assert np.nanmean(widths[1]) < 1.5 * np.nanmean(widths[0])
    assert not summary.warnings
    if model.tracked:
        assert np.nanmedian(np.abs(c["load_est"] / full["load_est"] - 1)) < 0.002


def test_missing_and_absurd_samples_are_treated_as_in_python(exported):
    model, capture, folder, _ = exported
    at = np.arange(len(capture))
    holed = capture.add(
        duty=np.where((at < 3) | (at == 1500), np.nan, capture["duty"]),
        v_out=np.where((at >= 2500) & (at < 2530), np.nan, capture["v_out"]),
        v_in=np.where(at == 3500, np.inf, capture["v_in"]),
    )
    holed = holed[(at < 4500) | (at >= 4503)]
    moved, agreement = differences(Estimator(model)(holed), ExportedC(folder)(holed), model.targets[0].name)
    assert np.quantile(moved, 0.999) < 1
    assert agreement > 99.5
    for estimator in (ExportedC(folder), Estimator(model)):
        run = estimator(capture.add(v_out=np.where(at == 1000, 1e30, capture["v_out"])))
        trusted = run[f"{model.targets[0].name}_trusted"]
        assert not trusted[1000]
        assert trusted[-1000:].mean() > 0.9


def test_single_precision_holds_for_ten_million_steps(exported):
    """Both forget, so Python need only run the last stretches. A long stillness comes first: it could starve P.

    A learned model's state is only windows and means, and its steps are slow on a PC, so it takes a million.
    """
    model, capture, folder, _ = exported
    c, u = ExportedC(folder), stack(capture, [channel.name for channel in model.inputs])
    still, y = np.tile(u[-1], (len(u), 1)), np.empty((len(u), len(c.writes)))
    for repeat in range(repeats := (10_000_000 if model.tracked else 1_000_000) // len(u)):
        c.step(still if 0.1 < repeat / repeats < 0.3 else u, y)
    twice = block(model.rate, **{name: np.tile(capture[name], 2) for name in capture.columns})
    full, target = Estimator(model)(twice)[len(u) :], model.targets[0].name
    # The jump from the capture's end to its start is no converter's, so the filter is lost for a while after it.
    assert np.abs(y[:, 0] - full[f"{target}_est"])[1000:].max() < 0.01 * np.ptp(capture[target])
    assert np.mean(y[:, 3] == full[f"{target}_trusted"]) > 0.98


def test_on_a_cortex_m4f_it_passes_its_selftest_within_the_stated_costs(exported):
    model, capture, folder, summary = exported
    board, c = Board(folder, summary.name), ExportedC(folder)
    rows = capture[: 3000 if model.tracked else 300]
    found, instructions = board.run(stack(rows, c.reads), len(c.writes))
    np.testing.assert_allclose(
        found[:, 0], c(rows)[c.writes[0].name], atol=0.01 * np.ptp(capture[model.targets[0].name])
    )
    assert summary.operations < instructions.max() <= INSTRUCTIONS[summary.name]
    assert board.stack <= summary.stack
    assert 0.6 * summary.flash < board.flash <= summary.flash <= 64_000
    assert board.globals == 0
    assert board.needs <= {"memset", "memcpy"}
    assert board.call("selftest") == 0
