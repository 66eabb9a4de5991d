"""The filter on the switched circuit."""

import numpy as np
import pytest

import streamflow as sf
from rigs.fitting import TRUE, bench, held
from rigs.support import block, example, rms
from streamflow.circuits import Sepic
from streamflow.circuits.family import family
from streamflow.circuits.tables import build
from streamflow.operators import CircuitFilter, Plant, Scale, Select
from streamflow.sources import Replay
from streamflow.testing import check_operator
from tests.circuits.test_own_circuit import Mine, TakingTurns
from tests.circuits.test_switched import BOOST

RANDOM = np.random.default_rng(0)
STEPS = np.repeat([1.0, 0.5, 2, 12, 0.7], 1200)


@pytest.mark.parametrize(
    ("circuit", "values"),
    [(TRUE, {"C": 0.3, "RC": 4.0, "L": 2.5}), (Sepic(RC2=0.1, R_on=0.1, diode_drop=0.5), {"L2": 3.0, "C2": 0.4})],
)
def test_the_tables_are_exact_far_from_the_values_that_settled_them(circuit, values):
    ratios = family(circuit, ["load", *values]).ratios
    weights = np.ones(1)
    for change in (20.0, *values.values()):
        weights = np.append(weights, weights * (change - 1))
    far = circuit.with_values(**{name: getattr(circuit, name) * factor for name, factor in values.items()})
    true = build(far, circuit.load / 20, constant=True).net.rows
    found = np.tensordot(weights, ratios.numerators, 1) / (weights @ ratios.denominators)[:, None]
    np.testing.assert_allclose(found.reshape(true.shape), true, rtol=1e-4, atol=1e-6 * np.abs(true).max())


def test_a_value_that_is_no_single_component_cannot_be_tracked():
    class Odd(Mine):
        def modes(self, load):
            return Mine(bank=330e-6 * (1 + np.sin(5 * self.copper) / 2)).modes(load)

    with pytest.raises(sf.StreamflowError, match="cannot be varied"):
        family(Odd(copper=1.0), ["copper"])


@pytest.mark.parametrize(("circuit", "duty"), [(TRUE, 0.5), (BOOST, 0.3), (Sepic(), 0.45)])
@pytest.mark.parametrize("periods", [1, 4])
def test_it_follows_steps_of_the_load_through_both_conduction_modes(circuit, duty, periods):
    load = circuit.load * np.repeat(STEPS, periods)
    truth = bench(circuit, np.full(len(load), duty), load=load, noise=(0.01, 0))[600 * periods :: periods]
    current = circuit.outputs[0].name
    run = CircuitFilter(circuit)(Select("duty", "v_in", "v_out")(sf.Block(truth.time, truth.columns)))
    assert rms(run[f"{current}_est"][20:] - truth[current][20:]) < 0.03 * truth[current].std()
    assert np.median(np.abs(run["load_est"] / truth["load"] - 1)) < 0.01
    assert run[f"{current}_trusted"].mean() > 0.97
    assert run["discontinuous"][[1500, 4000]].tolist() == [False, True]


def test_single_samples_and_a_logged_duty():
    drive = block(50e3, duty=held(RANDOM, 0.3, 0.6, 3000, 20, 80), v_in=np.full(3000, 24))
    run = Plant(TRUE)(drive)
    logged = run.add(duty=np.append(run["duty"][1:], 0.5))
    right = CircuitFilter(TRUE, sampling="instant", delay=1)(logged)[50:-1]
    assert rms(right["i_l_est"] - right["i_l"]) < 0.005
    assert rms(CircuitFilter(TRUE)(logged)["i_l_est"] - run["i_l"]) > 0.3


@pytest.mark.parametrize("noise", [0.002, 0.1])
def test_it_learns_how_noisy_its_sensor_is(noise):
    run = CircuitFilter(TRUE)(bench(TRUE, np.full(6000, 0.5), noise=(noise, 0)))[2000:]
    assert run["v_out_innovation"].std() == pytest.approx(noise, rel=0.25)
    assert np.mean(np.abs(run["i_l_est"] - run["i_l"]) < 3 * run["i_l_std"]) > 0.97
    assert run["i_l_trusted"].all()


def test_trust_falls_when_the_circuit_no_longer_fits():
    duty = held(RANDOM, 0.45, 0.55, 3000, 5, 30)
    healthy, saturated = (CircuitFilter(TRUE)(bench(TRUE.with_values(L=L), duty))[500:] for L in (TRUE.L, TRUE.L / 2))
    assert healthy["i_l_trusted"].mean() > 0.99
    assert saturated["i_l_trusted"].mean() < 0.1


def test_missing_and_impossible_inputs_cost_trust_and_poison_nothing():
    run, k = bench(TRUE, np.full(2000, 0.5))[1000:], np.arange(999)
    holed = run.add(
        duty=np.where(k < 3, np.nan, np.where(k == 500, 50, 0.5)), v_out=np.where(k == 700, np.nan, run["v_out"])
    )
    found = (estimator := CircuitFilter(TRUE))(holed)
    assert np.flatnonzero(np.isnan(found["i_l_est"])).tolist() == [0, 1, 2]
    assert np.flatnonzero(~found["i_l_trusted"]).tolist() == [*range(23), 500, 501, 700, 701]
    assert (
        estimator.counts["inputs missing or out of range"],
        abs(found["i_l_est"] - run["i_l"])[100:].max() < 0.05,
    ) == (5, True)


def test_a_circuit_that_cannot_be_averaged():
    circuit = TakingTurns(v_in=12, load=5, frequency=50e3)
    truth = bench(circuit, np.full(4000, 0.6), load=np.repeat([5, 2.5], 2000), noise=(0.002, 0))
    run = CircuitFilter(circuit)(truth)[3000:]
    assert (run["i_a_est"] + run["i_b_est"]).mean() == pytest.approx(run["v_out"].mean() / 2.5, rel=0.02)


def test_the_contract():
    run = bench(TRUE, held(RANDOM, 0.2, 0.6, 400, 20, 80), load=np.repeat([6.0, 20], 200))
    check_operator(lambda: CircuitFilter(TRUE, track=["load", "C"]), run, examples=5)


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda: CircuitFilter(TRUE, "v"), "no output of the DiodeBuck called 'v'"),
        (lambda: CircuitFilter(TRUE, track="c"), "did you mean 'C'"),
        (lambda: CircuitFilter(Sepic(), track="RC2"), "give it a starting value"),
        (lambda: CircuitFilter(TRUE, delay=9), "at most 3 rows"),
        (lambda: CircuitFilter(Sepic), "not the class Sepic"),
        (lambda: (Scale("duty") | CircuitFilter(TRUE))(block(30e3, duty=[0, 0], v_out=[0, 0])), "whole number"),
    ],
)
def test_mistakes_are_named(attempt, cause):
    with pytest.raises(sf.StreamflowError, match=cause):
        attempt()


def test_the_ageing_graph_reads_the_capacitor():
    names = example("capacitor_ageing")
    names["graph"].run()
    run = Replay("capacitor_ageing.parquet").read()[2000:]
    np.testing.assert_allclose(run["C_est"], 0.8 * names["NEW"].C, rtol=0.03)
    np.testing.assert_allclose(run["RC_est"], 2 * names["NEW"].RC, rtol=0.15)


def test_a_stuck_sensor_is_not_taken_for_a_change_of_the_load():
    truth = bench(TRUE, 0.5 + 0.003 * held(np.random.default_rng(1), -1, 1, 4000, 100, 200))[1000:]
    stuck = np.where(np.arange(len(truth)) < 1000, truth["v_out"], truth["v_out"][1000])
    run = CircuitFilter(TRUE)(block(50e3, duty=truth["duty"], v_out=stuck))
    assert run["i_l_trusted"][200:1000].all() and not run["i_l_trusted"][1500:].any()


@pytest.mark.parametrize(("track", "columns"), [(None, []), ("C,load", ["load_est", "C_est"])])
def test_other_ways_to_say_what_is_tracked(track, columns):
    written = CircuitFilter(TRUE, track=track).start(block(50e3, duty=[0.5] * 2, v_out=[1.0] * 2).schema).names
    assert [name for name in written if name in ("load_est", "C_est")] == columns
