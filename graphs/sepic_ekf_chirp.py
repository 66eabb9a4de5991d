"""The linear Kalman filter against the EKF, on a SEPIC whose duty sweeps from 10 to 100 Hz.

Both see only the output voltage. The plant is switched, then averaged, then averaged with each L and C 30 % off the
values that the filters believe.
Run with `streamflow run graphs/sepic_ekf_chirp.py`.
"""

from dataclasses import replace

import streamflow as sf
from streamflow.circuits import Averaged, Sensor, Sepic
from streamflow.operators import ExtendedKalmanFilter, KalmanFilter, Map, Plant
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Chirp, Signals

RATE, DUTY = 10e3, 0.55
NOMINAL = Sepic(
    v_in=12, load=15 / 1.33, frequency=100e3, pwm="centred", L1=264.6e-6, L2=264.6e-6, C1=1e-6, C2=50e-6, R1=0, R2=0
)
PERTURBED = replace(NOMINAL, L1=1.3 * NOMINAL.L1, L2=0.7 * NOMINAL.L2, C1=0.7 * NOMINAL.C1, C2=1.3 * NOMINAL.C2)


def contest(
    graph: sf.Graph, circuit: Sepic, *, averaged: bool = False, amplitude: float = 0.05, seed: int = 0
) -> sf.Stream:
    """The plant, with the EKF's estimates as `x_est` and the linear filter's as `x_est_kf`."""
    model = Averaged(NOMINAL, supply="fixed")
    tuning = {"R": 1e-4, "Q": model.process_noise(RATE, DUTY), "P0": 1e-2, "x0": model.steady_state(DUTY)}
    plant = graph.source(Signals(rate=RATE, seconds=0.1, duty=Chirp(DUTY, amplitude, 10, 100, seconds=0.1))) | Plant(
        circuit,
        averaged=averaged,
        initial=Averaged(circuit).steady_state(DUTY),
        sensors={"v_out": Sensor(noise=0.01)},
        seed=seed,
    )
    extended = plant | ExtendedKalmanFilter(model, **tuning)
    linear = plant | KalmanFilter(model.linearised(DUTY), **tuning)
    return extended.join(linear, channels=["i_l1_est", "i_l2_est"], suffix="_kf") | Map(
        error_kf=lambda b: b["i_l1_est_kf"] - b["i_l1"],
        error_ekf=lambda b: b["i_l1_est"] - b["i_l1"],
        units={"error_kf": "A", "error_ekf": "A"},
    )


graph = sf.Graph()
for name, plant, stream in [
    ("sepic_ekf_chirp", "the switched plant", contest(graph, NOMINAL)),
    ("sepic_ekf_chirp_averaged", "the averaged plant", contest(graph, NOMINAL, averaged=True)),
    ("sepic_ekf_chirp_perturbed", "a plant whose L and C are 30 % off", contest(graph, PERTURBED, averaged=True)),
]:
    panels = ["duty", "v_out", ["i_l1", "i_l1_est_kf"], ["error_kf", "error_ekf"]]
    colours = {"i_l1_est_kf": "#1f77b4", "error_kf": "#1f77b4", "error_ekf": "#d9541e"}
    title = f"The linear Kalman filter (blue) and the EKF (orange) on {plant}"
    stream.to(Parquet(f"{name}.parquet"), Plot(f"{name}.png", panels, title, colours=colours))

if __name__ == "__main__":
    print(graph.run())
