"""the figures that the pages on the model-based methods set beside the published ones"""

from dataclasses import replace
from functools import partial

import numpy as np

from rigs import buck, pfc, sepic
from rigs.support import collect, example, rms
from streamflow.operators import Arx, Dither, Schedule, SelfTuningPid
from streamflow.sources import Steps


def line(what: str, *values: float) -> None:
    print(f"  {what}: {', '.join(f'{value:.4g}' for value in values)}", flush=True)


def kalman() -> None:
    chirp = example("sepic_ekf_chirp")
    for plant, averaged in (("averaged", True), ("switched", False)):
        for name in ("NOMINAL", "PERTURBED"):
            runs = [sepic.contest(chirp[name], averaged=averaged, seed=seed) for seed in range(10)]
            errors = np.mean([[*sepic.errors(run, "i_l1"), *sepic.errors(run, "i_l2")] for run in runs], axis=0)
            line(f"chirp, {plant}, {name.lower()}: rms error of KF and EKF in i_l1, then i_l2", *errors)
        ratios = []
        for factors in np.random.default_rng(0).uniform(0.7, 1.3, (100, 4)):
            values = {
                n: f * getattr(chirp["NOMINAL"], n) for n, f in zip(("L1", "L2", "C1", "C2"), factors, strict=True)
            }
            run = sepic.contest(replace(chirp["NOMINAL"], **values), averaged=averaged)
            ratios.append(np.divide(*sepic.errors(run, "i_l1")))
        line(f"chirp, {plant}, 100 draws of +-30 %: median and least ratio", np.median(ratios), min(ratios))
    for supply in ("measured", "estimated"):
        run = collect(partial(example("sepic_lqi")["regulate"], supply=supply))
        errors = (run["v_out"] - run["v_ref"]).reshape(4, -1)[1:]
        late = [
            (np.flatnonzero(np.abs(e) > 0.02 * v).max() + 1) / 10 for e, v in zip(errors, (15, 15, 18), strict=True)
        ]
        line(
            f"LQI, supply {supply}: ms to 2 % after each step; worst mean error in mV",
            *late,
            1e3 * np.abs(errors[:, 500:].mean(axis=1)).max(),
        )


def self_tuning() -> None:
    """The worst of 20 PRBS phases."""
    found = []
    for phase in buck.PHASES:
        run = buck.closed_loop(
            buck.fixed_pid(), Dither("prbs", when="on"), seconds=0.025, command="dithered", phase=phase
        )
        both = Arx(delay=0, prefilter=4, update=Schedule())(run)
        a1, a2, b1, b2 = (both[name][-1] for name in buck.NAMES)
        poles, zeros = (
            buck.percent_off(Arx(delay=0, prefilter=4, update=update, initial=start)(run[195:])[5:], buck.TRUE[5])
            for update, start in (("m-max", [0, 0, b1, b2]), ("m-min", [a1, a2, 0, 0]))
        )
        stepped = buck.percent_off(
            collect(partial(example("buck_self_tuning")["self_tune"], phase=phase))[1000:2000], buck.TRUE[1]
        )
        found.append(
            {
                "PRBS ripple, %": [100 * np.abs(run["v_out"] / 3.3 - 1).max()],
                "full filter after 10 ms, % in a1, a2, b1, b2": buck.percent_off(both, buck.TRUE[5])[199],
                "M-Max from zero: % at the end, ms to 2 %": [
                    poles[-1, :2].max(),
                    buck.settling_ms(poles[:, :2].max(axis=1), 2),
                ],
                "M-Min from zero: % at the end, ms to 4 %": [
                    zeros[-1, 2:].max(),
                    buck.settling_ms(zeros[:, 2:].max(axis=1), 4),
                ],
                "after 5 to 1 ohm: % in a1, a2 at the end, ms to 1.5 %": [
                    *stepped[-1, :2],
                    buck.settling_ms(stepped[:, :2].max(axis=1), 1.5),
                ],
            }
        )
        for load in (2.5, 1):
            for name in ("self-tuned", "fixed"):
                tuned = Arx(delay=0, prefilter=4, update=Schedule()), buck.fixed_pid(SelfTuningPid), Dither("prbs")
                operators, command = (tuned, "dithered") if name == "self-tuned" else ([buck.fixed_pid()], "command")
                run = buck.closed_loop(
                    *operators, seconds=0.07, command=command, phase=phase, load=Steps(5, {0.05: load, 0.06: 5})
                )
                down, up = 100 * np.abs(run["v_out"][1000:] / 3.3 - 1).reshape(2, -1)
                found[-1][f"{name} PID, 5 to {load} ohm and back: peak %, ms to 2 %"] = [
                    *(down.max(), buck.settling_ms(down, 2), up.max(), buck.settling_ms(up, 2))
                ]
    for what in found[0]:
        line(what, *np.max([each[what] for each in found], axis=0))


def power_factor() -> None:
    """The worst of five seeds."""
    cases = {name: case[0] for name, case in pfc.CASES.items()} | {"compensated, 19 W": {"load": 1900}}
    for name, settings in cases.items():
        runs = [pfc.operate(seed, **settings) for seed in range(5)]
        factor, thd, margin = np.array([pfc.measure(run, 50 if settings is pfc.EUROPE else 60) for run in runs]).T
        line(f"PFC {name}: power factor, THD %, class D margin", factor.min(), thd.max(), margin.min())
        if name == "compensated":
            errors = [rms((run["i_line_est"] - run["i_line"])[-50_000:]) / rms(run["i_line"][-50_000:]) for run in runs]
            line("  error of the current from the ripple, % rms", 100 * max(errors))


def main() -> None:
    kalman()
    self_tuning()
    power_factor()
