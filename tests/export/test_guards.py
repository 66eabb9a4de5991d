"""Bad captures and bad calls are refused, and spoil nothing."""

from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.fmi2 import FMU2Slave

import streamflow as sf
from rigs.cortex import STRICT, output
from rigs.support import block, tool
from streamflow.workflows import export, train
from tests.learning.test_training import capture


@pytest.fixture(scope="module")
def model():
    return train(capture(size=600), "u", "x", lags=3, method="linear")


@pytest.fixture
def unit(model):
    tool("gcc")
    export(model, "unit.fmu")
    guid, folder = fmpy.read_model_description("unit.fmu").guid, fmpy.extract("unit.fmu", Path("unit").absolute())
    made = FMU2Slave(guid=guid, unzipDirectory=folder, modelIdentifier="unit")
    made.instantiate()
    yield made
    made.freeInstance()


def test_a_capture_that_gives_no_estimate_is_refused(model):
    with pytest.raises(sf.StreamflowError, match="gives no estimate"):
        export(model, "c", capture=block(model.rate, u=np.array([0.1, 0.2])))
    assert not Path("c").exists()


def test_the_selftest_records_an_infinite_input_as_a_missing_one(model):
    u = np.array(capture(2, 300)["u"])
    u[100] = np.inf
    export(model, "c", capture=block(model.rate, u=u))
    output("gcc", *STRICT, "-DESTIMATOR_SELFTEST_MAIN", "c/estimator.c", "c/estimator_selftest.c", "-lm", "-o", "test")
    output("env", "./test")


def test_the_fmu_refuses_a_step_that_is_negative_or_no_number(unit):
    for step in (-1e-3, np.nan):
        with pytest.raises(FMICallException):
            unit.doStep(0.0, step)


def test_the_fmu_lets_only_its_inputs_be_set(unit):
    unit.setReal([0], [0.5])
    with pytest.raises(FMICallException):
        unit.setReal([1], [7.0])
    assert unit.getReal([0, 1]) == [0.5, 0.0]
