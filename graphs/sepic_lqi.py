"""A SEPIC regulated by LQI on the states of an EKF, through steps of supply, load and reference at 2, 4 and 6 s.

The filter is never told of the load's step. Its band allows for noise and not for a wrong load, so from then on the
true current lies above the estimate; the integrator holds the voltage all the same. `CircuitFilter` tracks the load.

Run with `streamflow run graphs/sepic_lqi.py`.
"""

from matplotlib.figure import Figure

import streamflow as sf
from streamflow.circuits import Averaged, Sensor, Sepic
from streamflow.operators import ExtendedKalmanFilter, Lqi, Plant
from streamflow.sinks import Collect, Parquet, Plot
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


class Transients(Collect):
    """The whole run, and beside it each step from close by."""

    def close(self) -> None:
        run, figure = self.block, Figure((13, 7), layout="constrained")
        spans = {"The whole run": (0, 8), "Supply, 12 to 14 V": 2, "Load, 0.2 A more": 4, "Reference, 15 to 18 V": 6}
        for (voltage, duty, current), (title, span) in zip(
            figure.subplots(3, 4, sharex="col").T, spans.items(), strict=True
        ):
            start, stop = span if isinstance(span, tuple) else (span - 0.001, span + 0.005)
            part = run[(run.time >= start) & (run.time < stop)]
            t, estimate, spread = part.time, part["i_l1_est"], 2 * part["i_l1_std"]
            voltage.plot(t, part["v_out"], "#1f77b4", lw=1, label="v_out")
            voltage.plot(t, part["v_ref"], "#2a9d6f", ls="--", lw=1, label="v_ref")
            duty.plot(t, part["duty"], "#c99700", lw=1)
            current.fill_between(
                t, estimate - spread, estimate + spread, color="#d9541e", alpha=0.2, lw=0, label="±2 std"
            )
            current.plot(t, part["i_l1"], "#3b4252", lw=1.4, label="i_l1")
            current.plot(t, estimate, "#d9541e", lw=0.8, label="i_l1_est")
            voltage.set_title(title)
            current.set_xlabel("time [s]")
        for axes, label in zip(figure.axes[::4], ("output [V]", "duty", "current [A]"), strict=True):
            axes.set_ylabel(label)
        figure.axes[0].legend()
        figure.axes[8].legend()
        figure.suptitle(
            "LQI on an EKF's states. The filter is not told of the load's step, so its current is low after 4 s"
        )
        figure.savefig("sepic_lqi.png", dpi=110)


graph = sf.Graph()
panels: list[str | list[str]] = [["v_out", "v_ref"], "v_in", "load", "duty", "i_l1"]
regulate(graph).to(Parquet("sepic_lqi.parquet"), Transients(), Plot("sepic_lqi.html", panels, "LQI on an EKF's states"))

if __name__ == "__main__":
    print(graph.run())
