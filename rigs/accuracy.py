"""The cases of docs/accuracy.csv. `rigs/accuracy_table.py` keeps that table, and the pages that quote it.

A case is a function that trains one model and returns its figures: {measure: value}, or {record: {measure: value}} if
it is run on several records. To add one, write it under `@case("its name")` and run `make accuracy ONLY="its name"`.
"""

from contextlib import chdir
from functools import cache, partial
from itertools import combinations, product
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from rigs import boards, fitting, netlists
from rigs.learning import BUCK, BUCK_RUNS, FEW_TRUSTED, INPUTS, TARGET, buck, judge, prepared, sepic, sepic_model
from rigs.measured import SETS
from rigs.support import shared
from streamflow.circuits import load_circuit
from streamflow.operators import Estimator
from streamflow.sources import Replay
from streamflow.workflows import reference, train

CASES = {}
# These cases take most of the time. The tests run them only with STREAMFLOW_ALL_CASES=1.
LONG = ("circuit/boost ?*", "circuit/buck ?*", "sepic/DS[12]", "sepic/DS[234] with no noise", "sepic/DS4")
LONG += ("sepic/DS3 with steps", "measured/buck ripple", "measured/MPPT boost", "measured/induction motor")
LONG += ("measured/battery charge", "measured/Wiener-Hammerstein")
LONG += ("board/ngspice *", "board/boost24 ?*", "board/Alves")


def case(name, *arguments):
    """Register a function, to be called with these arguments. It may be registered many times."""

    def register(function):
        CASES[name] = partial(function, *arguments)
        return function

    return register


@cache
def measure(name):
    """{row: {measure: value}}, where a row is "case" or "case: record". A figure that is NaN is left out."""
    with TemporaryDirectory() as folder, chdir(folder):
        found = CASES[name]()
    several = all(isinstance(figures, dict) for figures in found.values())
    rows = {f"{name}: {record}": figures for record, figures in found.items()} if several else {name: found}
    return {row: {key: float(x) for key, x in figures.items() if not np.isnan(x)} for row, figures in rows.items()}


def trust(scores):
    return {"trusted": scores.trusted, "inside": scores.trusted_coverage if scores.trusted >= FEW_TRUSTED else np.nan}


def usual(scores):
    return {"rrse": scores.rrse, "coverage": scores.coverage, "half_width": scores.half_width, **trust(scores)}


# With a circuit: learned at one load, and run at others.


def on_circuit(model, source):
    scores, load, width = fitting.judge(model, source)
    return {"rrse": scores.rrse, "load_error": load, "half_width_of_range": width, **trust(scores)}


def spiced(plant):
    model = train(plant.learn("."), fitting.INPUTS, plant.drawing.outputs[0].name, circuit=plant.drawing)
    return on_circuit(model, Replay(plant.use(".")))


def from_netlist(name):
    return spiced(netlists.spiced(name))


def recorded_from_spice(name):
    learn, use = (shared(f"spice/{name}_{part}.parquet") for part in ("learn", "use"))
    return on_circuit(train(learn, fitting.INPUTS, "i_l", circuit=fitting.DRAWINGS[name]), Replay(use))


for name in fitting.DRAWINGS:
    case(f"circuit/{name}", name)(recorded_from_spice)
for name, plant in fitting.SPICED.items():
    case(f"circuit/{name}", plant)(spiced)
for name in netlists.STAGES:
    case(f"circuit/{name}", name)(from_netlist)


@case("circuit/cpeplat tracking load", "load")
@case("circuit/cpeplat tracking none", "none")
def cpeplat_from_one_start_up(track):
    model = train(fitting.cpeplat("13v_ol"), fitting.INPUTS, "i_l", circuit=fitting.CPEPLAT, track=track)
    return {run: on_circuit(model, fitting.cpeplat(run)) for run in BUCK_RUNS[1:]}


# With a circuit: a regulated board, learned in closed loop or from steady points.


def on_board(run, rated, target="i_l"):
    x, estimate, lower, upper, trusted = (run[target + end] for end in ("", "_est", "_lower", "_upper", "_trusted"))
    error, inside = np.sqrt(np.nanmean((estimate - x) ** 2)), ((lower <= x) & (x <= upper))[trusted]
    figures = {"amperes": error, "of_rated": 100 * error / rated, "trusted": 100 * trusted.mean()}
    if not trusted.any():
        return figures
    width = np.mean((upper - lower)[trusted]) / 2
    return figures | {"inside": 100 * inside.mean(), "half_width_of_rated": 100 * width / rated}


def board_model(learn, circuit):
    """From the three inputs and a current probe alone."""
    return train(learn[["time", *fitting.INPUTS, "i_l"]], fitting.INPUTS, "i_l", circuit=circuit)


@case("board/buck48", "buck48", 20, "buck", dict(frequency=200e3, L=15e-6, C=470e-6))
@case("board/boost24", "boost24", 12, "sync-boost", dict(frequency=100e3, L=47e-6, C=220e-6))
@case("board/boost24 from its netlist", "boost24", 12, None, {})
def recorded_board(name, rated, circuit, values):
    def read(part):
        return pd.read_parquet(shared(f"boards/{name}_{part}.parquet"))

    if circuit:
        model, target = board_model(read("learn"), load_circuit(circuit, **values)), "i_l"
    else:
        learn, target = read("learn")[["time", *fitting.INPUTS, "i_l"]].rename(columns={"i_l": "i_l1"}), "i_l1"
        model = train(learn, fitting.INPUTS, target, circuit=shared(f"boards/{name}.cir"))
    uses = {use: read(f"use_{use}").rename(columns={"i_l": target}) for use in ("cold", "power")}
    return {use: on_board(model.predict(capture), rated, target) for use, capture in uses.items()}


@case("board/ngspice buck", "buck", "buck")
@case("board/ngspice boost", "boost", "sync-boost")
def spiced_board(name, circuit):
    board = boards.BOARDS[name]
    model = board_model(board.run("learn"), load_circuit(circuit, frequency=board.frequency, L=board.L, C=board.C))
    return {kind: on_board(model.predict(board.run(kind)), board.rated) for kind in boards.KINDS[1:]}


@case("board/TWIST from both sweeps", (24, 48))
@case("board/TWIST from 48 V", (48,))
def twist(supplies):
    """Every other duty is left out where both sweeps are learned from."""
    sweeps = {volts: pd.read_csv(shared(f"measured/twist_buck/sweep_{volts}V.csv")) for volts in (24, 48)}
    every = pd.concat(sweeps.values(), ignore_index=True)
    kept = np.round(20 * every.duty) % 2 == 1 if len(supplies) > 1 else every.v_in > 36
    drawing = load_circuit("buck", frequency=200e3, L=33e-6, C=61e-6)
    model = train(every[kept].reset_index(drop=True), fitting.INPUTS, "i_l", circuit=drawing, steady=True)
    return on_board(model.predict(every[~kept].reset_index(drop=True), steady=True), 5.5)


@case("board/Alves")
def alves():
    def read(name):
        return Replay(shared(f"measured/alves_load_steps/{name}.parquet"), rename={"i_l": "i_l1"})

    circuit = shared("measured/alves_load_steps/buckboost.cir")
    model = train([read("start_con1"), read("start_dis0")], ["duty", "v_out"], "i_l1", circuit=circuit)
    return {name: on_board(model.predict(read(name)), 6, "i_l1") for name in ("load_con1", "load_dis")}


# With no circuit.


def measured_set(data):
    model = data.model()
    tests, others = data.records(data.tests), data.records("shift*") | data.records("test2*")
    runs = {label: Estimator(model)(record) for label, record in (tests | others).items()}
    pooled = usual(data.scores(*(runs[label] for label in tests))) | {"memory": model.memory}
    apart = [*(tests if len(tests) > 1 else ()), *others]
    return {"pooled": pooled} | {label: trust(data.scores(runs[label])) for label in apart}


def cpeplat_from(*training):
    estimator = Estimator(train([buck(run) for run in training], *BUCK))
    return {run: usual(judge(estimator(buck(run)), BUCK[1])) for run in BUCK_RUNS if run not in training}


def reference_sepic(*settings):
    return usual(judge(Estimator(sepic_model(*settings))(sepic(*settings)[1])))


for name, data in SETS.items():
    case(f"measured/{name}", data)(measured_set)
for held in BUCK_RUNS:
    case(f"cpeplat/without {held}", *(run for run in BUCK_RUNS if run != held))(cpeplat_from)
for pair in combinations(BUCK_RUNS, 2):
    case(f"cpeplat/from {' and '.join(pair)}", *pair)(cpeplat_from)
for name, noisy in product(reference.DWELLS, (True, False)):
    case(f"sepic/{name}{'' if noisy else ' with no noise'}", name, noisy, False)(reference_sepic)
for name in ("DS3", "DS4"):
    case(f"sepic/{name} with steps", name, True, True)(reference_sepic)


@case("sepic/elsewhere")
def sepic_unlike_its_training():
    estimator, found = Estimator(sepic_model("DS3", True, False)), {}
    for name, value in [*product(["load"], (11, 15, 18, 20, 21, 23, 25, 30, 44)), *product(["v_in"], (16, 19, 21, 24))]:
        run = estimator(prepared(reference.capture(1.5, 5, reference.DWELLS["DS3"][1], **{name: value})))
        found[f"{name} {value}"] = trust(judge(run))
    return found


@case("sepic/paper with PCA", 13)
@case("sepic/paper", None)
def the_papers_method(pca):
    model = train(reference.capture(2.0, 1), INPUTS, TARGET, average=50e-6, rate=5e3, method="paper", pca=pca)
    scores = judge(Estimator(model)(sepic()[1]))
    return {"rae": scores.rae, "rrse": scores.rrse, "coverage": scores.coverage}
