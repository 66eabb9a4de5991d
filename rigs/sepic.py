"""The linear Kalman filter against the EKF, on the SEPIC."""

from rigs.support import collect, example, rms


def errors(run, current):
    """Of the linear filter and of the EKF."""
    return rms(run[f"{current}_est_kf"] - run[current]), rms(run[f"{current}_est"] - run[current])


def contest(circuit=None, **options):
    chirp = example("sepic_ekf_chirp")
    return collect(lambda graph: chirp["contest"](graph, circuit or chirp["NOMINAL"], **options))
