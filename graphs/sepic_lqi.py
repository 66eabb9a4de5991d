"""A SEPIC regulated by LQI on the states of an EKF, through steps of supply, load and reference at 2, 4 and 6 s.

Run with `streamflow run graphs/sepic_lqi.py`.
"""

import streamflow as sf
from streamflow.circuits import Averaged, Sensor, Sepic
from streamflow.operators import ExtendedKalmanFilter, Lqi, Plant
from streamflow.sinks import Parquet, Plot
from streamflow.sources import Signals, Steps

RATE, DUTY = 10e3, 0.55
SEPIC = Sepic(
    v_in=12, load=15 / 1.33, frequency=100e3, pwm="centred", L1=264.6e-6, L2=264.6e-6, C1=1e-6, C2=50e-6, R1=0, R2=0
)


def regulate(graph: sf.Graph, supply: str = "measured", *, averaged: bool = False, seed: int = 0) -> sf.Stream:
    """With supply="estimated" the filter senses only the output voltage, and has the supply as a fifth state."""
    scenario = Signals(
        rate=RATE,
        seconds=8,
        load=Steps(SEPIC.load, {4: 15 / 1.53}),  # 0.2 A more at 15 V
        v_ref=Steps(15, {6: 18}),
        v_in=Steps(12, {2: 14}),
        units={"v_in": "V", "load": "ohm", "v_ref": "V"},
    )
    model, rest = Averaged(SEPIC, supply=supply), Averaged(SEPIC).steady_state(DUTY)
    x0 = [*rest, SEPIC.v_in] if supply == "estimated" else rest
    duty = sf.Feedback("duty", delay=1, initial=DUTY)
    loop = (
        graph.source(scenario)
        | duty
        | Plant(
            SEPIC, v_in="v_in", load="load", initial=rest, averaged=averaged, sensors={"v_out": Sensor(0.01)}, seed=seed
        )
        | ExtendedKalmanFilter(model, R=1e-4, Q=model.process_noise(RATE, DUTY), x0=x0, P0=1e-2)
        | Lqi(Averaged(SEPIC).linearised(DUTY), reference="v_ref")
    )
    return loop.feed(duty, "command")


graph = sf.Graph()
regulate(graph).to(
    Parquet("sepic_lqi.parquet"), Plot("sepic_lqi.png", [["v_out", "v_ref"], "v_in", "load", "duty", "i_l1"])
)

if __name__ == "__main__":
    print(graph.run())
