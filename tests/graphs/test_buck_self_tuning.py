"""The targets of the partial-update filter and the self-tuning PID, on the switched buck with its ADC."""

from dataclasses import replace

import numpy as np
import pytest

from rigs.buck import PHASES, TRUE, closed_loop, fixed_pid, percent_off, settling_ms
from rigs.support import collect, example
from streamflow.circuits import Buck
from streamflow.operators import Arx, Dither, Schedule, SelfTuningPid
from streamflow.sources import Replay, Steps

TRAILING = np.array([-1.9134, 0.9472, 0.2769, 0.0556])


@pytest.fixture(scope="module")
def excited():
    return [
        closed_loop(fixed_pid(), Dither("prbs", when="on"), seconds=0.025, command="dithered", phase=p) for p in PHASES
    ]


def test_the_prbs_disturbs_the_output_by_under_2_5_percent(excited):
    assert 1.0 < max(100 * np.abs(run["v_out"] / 3.3 - 1).max() for run in excited) < 2.5


def test_the_full_filter_finds_all_four_coefficients(excited):
    for run in excited:
        assert (percent_off(Arx(delay=0, prefilter=4)(run[:200]), TRUE[5])[-1] < [1, 1, 8, 8]).all()


def test_trailing_edge_pwm_has_other_b_coefficients():
    buck = replace(Buck(), pwm="trailing")
    run = closed_loop(fixed_pid(), Dither("prbs", when="on"), seconds=0.01, command="dithered", buck=buck)
    assert (percent_off(Arx(delay=0, prefilter=4)(run), TRAILING)[-1] < [1, 1, 8, 8]).all()


def test_m_max_finds_a1_and_a2_from_zero_in_1_5_ms(excited):
    for run in excited:
        full = Arx(delay=0, prefilter=4)(run[:200])
        frozen = [0, 0, full["b1"][-1], full["b2"][-1]]
        found = Arx(delay=0, prefilter=4, update="m-max", initial=frozen)(run[195:])[5:]
        error = percent_off(found, TRUE[5])[:, :2].max(axis=1)
        assert error[-1] < 1
        assert settling_ms(error, 2) <= 1.5
        assert (found["b1"] == frozen[2]).all()


def test_m_min_finds_b1_and_b2_from_zero_in_5_ms(excited):
    for run in excited:
        poles = Arx(delay=0, prefilter=4, update=Schedule())(run)
        found = Arx(delay=0, prefilter=4, update="m-min", initial=[poles["a1"][-1], poles["a2"][-1], 0, 0])(run[195:])[
            5:
        ]
        assert settling_ms(percent_off(found, TRUE[5])[:, 2:].max(axis=1), 4) <= 5


@pytest.mark.parametrize("resume", ["full", "m-max"])
def test_a_load_step_is_found_and_identified_within_2_ms(resume):
    for phase in PHASES:
        run = collect(
            lambda g, phase=phase: example("buck_self_tuning")["self_tune"](
                g, schedule=Schedule(resume=resume), phase=phase
            )
        )
        assert run.time[run["changed"]] == pytest.approx([0.05, 0.1, 0.15, 0.2], abs=1e-4)
        assert settling_ms(percent_off(run[1000:2000], TRUE[1])[:, :2].max(axis=1), 1.5) <= 2
        assert not run["excite"][600:1000].any()
        assert run["excite"][1002:1300].all()


@pytest.mark.parametrize(("load", "peak", "recovery"), [(2.5, 5, 0.6), (1, 25, 1.6)])
def test_the_self_tuned_pid_meets_its_load_step_limits(load, peak, recovery):
    for phase in PHASES:
        tuning = Arx(delay=0, prefilter=4, update=Schedule()), fixed_pid(SelfTuningPid), Dither("prbs")
        run = closed_loop(*tuning, seconds=0.07, command="dithered", phase=phase, load=Steps(5, {0.05: load, 0.06: 5}))
        assert [run[name][-1] for name in ("q0", "q1", "q2")] == pytest.approx([1.9877, -3.3466, 1.4092], rel=0.1)
        for start in (1000, 1200):
            error = 100 * np.abs(run["v_out"][start : start + 200] / 3.3 - 1)
            assert 2 < error.max() < peak
            assert settling_ms(error, 2) <= recovery


def test_a_sample_of_computational_delay_makes_the_fixed_pid_ring():
    runs = [
        closed_loop(fixed_pid(), seconds=0.02, command="command", load=Steps(5, {0.005: 2.5}), delay=d) for d in (1, 2)
    ]
    prompt, late = (settling_ms(100 * np.abs(run["v_out"][100:] / 3.3 - 1), 0.5) for run in runs)
    assert late > 2 * prompt


def test_the_graph_writes_the_sequence_and_its_load_steps(tmp_path):
    example("buck_self_tuning")["graph"].run()
    run = Replay("buck_self_tuning.parquet").read()
    assert run["load"][[999, 1000]].tolist() == [5, 1]
    for last, load in ((999, 5), (1999, 1), (-1, 5)):
        assert (percent_off(run, TRUE[load])[last] < [1, 1, 8, 8]).all()
        assert run["v_out"][last] == pytest.approx(3.3, abs=0.005)
    refitted = run[2057:3000]  # after the step back to 5 ohm, once every coefficient is updated again
    assert percent_off(refitted[refitted["settled"]], TRUE[5]).max() < 20
    assert run["resonance"][999] == pytest.approx(np.sqrt(5.081 / 5.025 / (220e-6 * 330e-6)) / (2 * np.pi), rel=0.02)
    assert (tmp_path / "buck_self_tuning.png").stat().st_size > 10_000
