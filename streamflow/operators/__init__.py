"""Operators. Each works in a graph, or called on a block, a table or a dict of arrays."""

from streamflow.operators.estimators.arx import Arx, Schedule
from streamflow.operators.estimators.circuit_filter import CircuitFilter
from streamflow.operators.estimators.estimator import DirectFilter, Estimator
from streamflow.operators.estimators.exported import ExportedC
from streamflow.operators.estimators.kalman import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from streamflow.operators.estimators.mains import BusEstimator, LineEstimator, RippleCurrent
from streamflow.operators.estimators.particle_filter import ParticleFilter
from streamflow.operators.estimators.smoother import Smoother
from streamflow.operators.loops.lqi import Lqi
from streamflow.operators.loops.pfc_control import PfcController
from streamflow.operators.loops.pid import Dither, Pid, SelfTuningPid
from streamflow.operators.loops.plant import Plant
from streamflow.signals.average import Average
from streamflow.signals.channels import Map, Rename, Select
from streamflow.signals.despike import Despike
from streamflow.signals.gate import Gate
from streamflow.signals.pca import Pca
from streamflow.signals.power_quality import PowerQuality
from streamflow.signals.regressor import Regressor
from streamflow.signals.resample import Resample
from streamflow.signals.scale import Scale

__all__ = [
    "Arx",
    "Average",
    "BusEstimator",
    "CircuitFilter",
    "Despike",
    "DirectFilter",
    "Dither",
    "Estimator",
    "ExportedC",
    "ExtendedKalmanFilter",
    "Gate",
    "KalmanFilter",
    "LineEstimator",
    "Lqi",
    "Map",
    "ParticleFilter",
    "Pca",
    "PfcController",
    "Pid",
    "Plant",
    "PowerQuality",
    "Regressor",
    "Rename",
    "Resample",
    "RippleCurrent",
    "Scale",
    "Schedule",
    "Select",
    "SelfTuningPid",
    "Smoother",
    "UnscentedKalmanFilter",
]
