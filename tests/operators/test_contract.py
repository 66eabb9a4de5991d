"""Every exported operator passes the contract, and the contract catches operators that break it."""

import tempfile
from functools import cache

import numpy as np
import pytest

import streamflow as sf
from rigs.support import block, tool
from streamflow import operators as op
from streamflow.circuits import Averaged, BoostPfc, Buck, Equations, Sensor
from streamflow.testing import check_operator
from streamflow.workflows import export, train

RANDOM, K = np.random.default_rng(0), np.arange(2500)
BUCK = op.Plant(Buck(), load="load", sensors={"v_out": Sensor(0.002)})(
    block(
        20e3, duty=0.33 + 0.03 * RANDOM.choice([-1, 1], 600), load=np.where(K[:600] < 300, 5, 1), v_in=np.full(600, 10)
    )
)
HOLED = BUCK.add(
    v_out=np.where(K[:600] % 97 == 50, np.nan, BUCK["v_out"]),
    v_ref=np.full(600, 3.3),
    flag=K[:600] % 7 > 2,
    gate=np.where(K[:600] < 450, K[:600] % 13 > 5, 0) + RANDOM.normal(0, 0.05, 600),
    vector=RANDOM.normal(size=(600, 3)),
)
UNEVEN = sf.Block(np.cumsum(RANDOM.uniform(1e-5, 9e-5, 600)), HOLED.columns)
LINE = 170 * np.sin(2 * np.pi * 60 * K / 25e3 + 1)
MAINS = block(
    25e3,
    v_line=LINE,
    v_rect=abs(LINE),
    polarity=np.sign(LINE),
    i_line=LINE / 40 + RANDOM.normal(0, 0.1, 2500),
    v_bus=180 + RANDOM.normal(size=2500),
)
MODEL = Averaged(Buck())


@cache
def trained():
    return train(BUCK, ["duty", "v_out"], "i_l", lags=4)


@cache
def export_folder():
    tool("gcc")
    folder = tempfile.TemporaryDirectory()
    export(trained(), folder.name)
    return folder, op.ExportedC(folder.name)


def exported():
    return export_folder()[1]


def estimators():
    return op.LineEstimator("v_rect", "polarity", frequency=60) | op.BusEstimator(
        "v_bus", frequency=60, capacitance=1.8e-3
    )


@cache
def equations():
    return Equations(lambda x, u: np.tanh(x) + u, lambda x, u: x, states=["x"], inputs=["duty"], measured=["v_out"])


CASES = {
    "Arx": (lambda: op.Arx(delay=0, update=op.Schedule(4e-3, 3e-3, 2e-3, 1e-3), prefilter=4, detect=8), HOLED),
    "Arx of order 3": (lambda: op.Arx(na=3, nb=2, update="m-max"), HOLED),
    "Average": (lambda: op.Average(4.3e-4), HOLED),
    "Average, uneven": (lambda: op.Average(4.3e-4), UNEVEN),
    "BusEstimator": (estimators, MAINS),
    "CircuitFilter": (lambda: op.CircuitFilter(Buck(), sampling="instant"), HOLED),
    "Despike": (lambda: op.Despike(threshold=2), HOLED),
    "DirectFilter": (lambda: op.DirectFilter(trained()), HOLED),
    "Estimator": (lambda: op.Estimator(trained()), HOLED),
    "Dither": (lambda: op.Dither("gate", when="flag", command="duty"), HOLED),
    "ExtendedKalmanFilter": (lambda: op.ExtendedKalmanFilter(MODEL, R=1e-3, delay=0.5), HOLED),
    "ExtendedKalmanFilter, restarting": (
        lambda: op.ExtendedKalmanFilter(equations(), Q=1e-6, R=1e-6, restart=True),
        HOLED,
    ),
    "Gate": (lambda: op.Gate("gate", 0.5, duty="measured"), HOLED),
    "ExportedC": (exported, HOLED),
    "Smoother": (lambda: op.Smoother(op.ExtendedKalmanFilter(MODEL, R=1e-3), lag=1e-3), HOLED),
    "Smoother of a whole capture": (lambda: op.Smoother(op.ExtendedKalmanFilter(MODEL, R=1e-3)), HOLED),
    "UnscentedKalmanFilter": (lambda: op.UnscentedKalmanFilter(equations(), Q=1e-2, R=1e-2, restart=True), HOLED),
    "ExtendedKalmanFilter, uneven": (lambda: op.ExtendedKalmanFilter(MODEL, R=1e-3, Q_density=1.0), UNEVEN),
    "KalmanFilter": (lambda: op.KalmanFilter(MODEL.linearised(0.33), Q=1e-3, R=1e-3), HOLED),
    "LineEstimator": (lambda: op.LineEstimator("v_line", frequency=60), MAINS),
    "Lqi": (lambda: op.ExtendedKalmanFilter(MODEL, R=1e-3) | op.Lqi(MODEL.linearised(0.33)), HOLED),
    "Map": (lambda: op.Map(power=lambda b: b["v_out"] * b["i_l"]), HOLED),
    "ParticleFilter": (lambda: op.ParticleFilter(MODEL, Q=1e-2, R=1e-2, particles=200), HOLED),
    "ParticleFilter, restarting": (lambda: op.ParticleFilter(equations(), Q=1e-6, R=1e-6, restart=True), HOLED),
    "Pca": (lambda: op.Pca.fit(HOLED["vector"], 2, "vector"), HOLED),
    "PfcController": (lambda: estimators() | op.PfcController(BoostPfc(), feed_forward="v_rect"), MAINS),
    "Pid": (lambda: op.Pid([0.2, -0.1, 0.01]), HOLED),
    "Plant": (lambda: op.Select("duty", "load") | op.Plant(Buck(), load="load", sensors={"v_out": Sensor(0.1)}), HOLED),
    "PowerQuality": (lambda: op.PowerQuality(frequency=60, cycles=1), MAINS),
    "Regressor": (lambda: op.Regressor(["duty", "v_out"], 5), HOLED),
    "Rename": (lambda: op.Rename(v_out="v"), HOLED),
    "Resample": (lambda: op.Resample(3e3, average=3.3e-4), HOLED),
    "Resample up": (lambda: op.Resample(47e3), HOLED),
    "Resample, uneven": (lambda: op.Resample(3e3, average=3.3e-4), UNEVEN),
    "RippleCurrent": (lambda: estimators() | op.RippleCurrent(BoostPfc()), MAINS),
    "Scale": (lambda: op.Scale("vector", [1, 2, 3], 1), HOLED),
    "Select": (lambda: op.Select("flag", "v_out"), HOLED),
    "SelfTuningPid": (lambda: op.Arx(delay=0) | op.SelfTuningPid([0.2, -0.1, 0.01]), HOLED),
}


@pytest.mark.parametrize("case", CASES)
def test_the_contract(case):
    check_operator(*CASES[case])


def test_every_exported_operator_has_a_case():
    assert {name for name in op.__all__ if issubclass(getattr(op, name), sf.Operator)} <= set(CASES)


class ForgetsBetweenBlocks(sf.Operator):
    def process(self, block):
        return block.add(duty=np.cumsum(block["duty"]))


class NeverForgets(sf.Operator):
    total = 0

    def process(self, block):
        self.total += len(block)
        return block.add(duty=np.arange(self.total - len(block), self.total))


class Undeclared(sf.Operator):
    def process(self, block):
        return block.add(more=block["duty"])


class Reverses(sf.Operator):
    def process(self, block):
        return block[::-1]


class Scribbles(sf.Operator):
    def process(self, block):
        np.asarray(block["duty"].base if block["duty"].base is not None else block["duty"]).setflags(write=True)
        block["duty"].base[:] = 0
        return block


@pytest.mark.parametrize(
    ("broken", "cause"),
    [
        (ForgetsBetweenBlocks, "cut into blocks"),
        (NeverForgets, "after flush"),
        (Undeclared, "declared"),
        (Reverses, "do not rise"),
        (Scribbles, "modified"),
    ],
)
def test_the_contract_catches(broken, cause):
    with pytest.raises((AssertionError, sf.StreamflowError), match=cause):
        check_operator(broken, block(duty=np.arange(1.0, 50)))
