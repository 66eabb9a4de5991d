"""Operators. Each works in a graph, or called on a block, a table or a dict of arrays."""

from streamflow.operators.arx import Arx, Schedule
from streamflow.operators.average import Average
from streamflow.operators.channels import Map, Rename, Select
from streamflow.operators.circuit_filter import CircuitFilter
from streamflow.operators.despike import Despike
from streamflow.operators.direct_filter import DirectFilter
from streamflow.operators.exported import ExportedC
from streamflow.operators.gate import Gate
from streamflow.operators.kalman import ExtendedKalmanFilter, KalmanFilter, UnscentedKalmanFilter
from streamflow.operators.lqi import Lqi
from streamflow.operators.mains import BusEstimator, LineEstimator, RippleCurrent
from streamflow.operators.particle_filter import ParticleFilter
from streamflow.operators.pca import Pca
from streamflow.operators.pfc_control import PfcController
from streamflow.operators.pid import Dither, Pid, SelfTuningPid
from streamflow.operators.plant import Plant
from streamflow.operators.power_quality import PowerQuality
from streamflow.operators.regressor import Regressor
from streamflow.operators.resample import Resample
from streamflow.operators.scale import Scale
from streamflow.operators.smoother import Smoother

__all__ = [
    "Arx",
    "Average",
    "BusEstimator",
    "CircuitFilter",
    "Despike",
    "DirectFilter",
    "Dither",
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
