"""The boost converter, from a DC supply or behind a diode bridge."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.switched import Mode, WithEdges, effect, terms
from streamflow.engine import Channel
from streamflow.engine.checks import integer, positive


@dataclass(frozen=True, kw_only=True)
class _BoostStage(WithEdges):
    L: float
    C: float
    RL: float = 0.0
    RC: float = 0.0
    R_on: float = 0.0
    I_sat: float = effect("A")

    def _coils(self) -> dict[str, tuple[str, str]]:
        return {"i_l": ("L", "I_sat")}


@dataclass(frozen=True, kw_only=True)
class _DiodeBoostStage(_BoostStage):
    diode_drop: float = 0.0
    R_diode: float = field(default=0.0, metadata={"lumped": True})

    def _stage(self, load: float, i: Array, vc: Array, supply: Array, fed: bool) -> tuple[Array, Array, Array]:
        """di/dt, dvc/dt and vo, with the inductor's current `fed` through the diode or not."""
        vo = (vc + fed * self.RC * i) * load / (load + self.RC)
        return (
            (supply - (self.RL + (self.R_diode if fed else self.R_on)) * i - fed * vo) / self.L,
            (fed * i - vo / load) / self.C,
            vo,
        )


@dataclass(frozen=True, kw_only=True)
class Boost(_DiodeBoostStage):
    """A boost with a diode, and so with discontinuous conduction.

    Attributes:
        v_in: The supply, in V.
        load: The load's resistance, in ohm.
        frequency: Of the switching, in Hz.
        pwm: "trailing" (the default) or "centred".
        L: The inductor, in H.
        C: The output capacitor, in F.
        RL: The inductor's resistance, in ohm. Default: 0.
        RC: The capacitor's ESR, in ohm. Default: 0.
        R_on: The switch's resistance, in ohm. Default: 0.
        diode_drop: The diode's forward voltage, in V. Default: 0.
        R_diode: The diode's resistance, in ohm. Default: 0, which counts it into the other resistances.
        I_sat: The current at which L has fallen by 30 %, in A. Default: 0, for no saturation.
        C_node: The switch node's capacitance, in F. Default: 0.
        on_delay: From the gate's rise to the switch's turning on, in s. Default: 0.
        off_delay: From its fall to the switch's turning off, in s. Default: 0.
    """

    states = (Channel("i_l", "A"), Channel("v_c", "V"))
    outputs = (*states, Channel("v_out", "V"))

    def at_rest(self) -> list[float]:
        return [0.0, self.v_in - self.diode_drop]

    def modes(self, load: float) -> dict[str, Mode]:
        i, vc, e, drop = terms(self, self.diode_drop)
        *feeding, vo_fed = self._stage(load, i, vc, e - drop, True)
        di, dv, vo = self._stage(load, i, vc, e, False)
        return {
            "off": Mode(False, "on", feeding, [i, vc, vo_fed], {"idle": i}, i_in=i),
            "on": Mode(True, "off", [di, dv], [i, vc, vo], i_in=i),
            "idle": Mode(False, "on", [0 * i, dv], [i, vc, vo], {"off": vo + drop - e}, [0 * i, vc], i_in=i),
        }


@dataclass(frozen=True, kw_only=True)
class SyncBoost(_BoostStage):
    """A synchronous boost, whose current may reverse. The duty is that of the lower switch.

    Attributes:
        v_in: The supply, in V.
        load: The load's resistance, in ohm.
        frequency: Of the switching, in Hz.
        pwm: "trailing" (the default) or "centred".
        L: The inductor, in H.
        C: The output capacitor, in F.
        RL: The inductor's resistance, in ohm. Default: 0.
        RC: The capacitor's ESR, in ohm. Default: 0.
        R_on: Each switch's resistance, in ohm. Default: 0.
        I_sat: The current at which L has fallen by 30 %, in A. Default: 0, for no saturation.
        dead_time: By which each switch's turning on is delayed, in s. Default: 0.
        C_node: The switch node's capacitance, in F. Default: 0.
        on_delay: From the gate's rise to the switch's turning on, in s. Default: 0.
        off_delay: From its fall to the switch's turning off, in s. Default: 0.
    """

    dead_time: float = effect("s")

    _synchronous = True
    states, outputs = Boost.states, Boost.outputs

    def at_rest(self) -> list[float]:
        return [0.0, self.v_in]

    def modes(self, load: float) -> dict[str, Mode]:
        i, vc, e = np.eye(3)

        def mode(gate: bool, toggled: str) -> Mode:
            vo = (vc + (not gate) * self.RC * i) * load / (load + self.RC)
            across = e - (self.RL + self.R_on) * i - (not gate) * vo
            return Mode(gate, toggled, [across / self.L, ((not gate) * i - vo / load) / self.C], [i, vc, vo], i_in=i)

        return {"off": mode(False, "on"), "on": mode(True, "off")}


@dataclass(frozen=True, kw_only=True)
class BoostPfc(_DiodeBoostStage):
    """A bridge and a boost stage on the mains. The defaults are those of the sensorless-PFC paper.

    Attributes:
        v_in: The line, in V rms. Default: 120.
        load: The load's resistance. Default: 100 ohm.
        frequency: Of the switching. Default: 25 kHz.
        pwm: "centred" (the default) or "trailing".
        L: The inductor. Default: 3 mH.
        C: The bus capacitor. Default: 1,800 uF.
        RL: The inductor's resistance. Default: 1.33 ohm.
        RC: The capacitor's ESR. Default: 0.11 ohm.
        R_on: The switch's resistance, in ohm. Default: 0.
        diode_drop: The boost diode's, in V. Default: 0.
        R_diode: The diode's resistance, in ohm. Default: 0, which counts it into the other resistances.
        I_sat: The current at which L has fallen by 30 %, in A. Default: 0, for no saturation.
        C_node: The switch node's capacitance, in F. Default: 0.
        on_delay: From the gate's rise to the switch's turning on, in s. Default: 0.
        off_delay: From its fall to the switch's turning off, in s. Default: 0.
        line_frequency: Default: 60 Hz.
        bridge_drop: That of both conducting diodes together, in V. Default: 0.
        phase: The line's at the start, in rad from 0 to 2 pi. Default: 0.
        harmonic: One harmonic of the line, in phase with it: its order, and its share of the fundamental. Default:
            none.
    """

    v_in: float = 120.0
    load: float = 100.0
    frequency: float = 25e3
    pwm: Literal["trailing", "centred"] = "centred"
    L: float = 3e-3
    C: float = 1800e-6
    RL: float = 1.33
    RC: float = 0.11
    line_frequency: float = 60.0
    bridge_drop: float = 0.0
    phase: float = 0.0
    harmonic: tuple[int, float] = (3, 0.0)

    dc_supply = False
    states = (Channel("i_l", "A"), *(Channel(name, "V") for name in ("v_c", "sin", "cos", "sin_n", "cos_n")))
    outputs = (Channel("i_l", "A"), Channel("i_line", "A"), *(Channel(n, "V") for n in ("v_line", "v_rect", "v_bus")))

    def __post_init__(self) -> None:
        super().__post_init__()
        integer("the harmonic's order", self.harmonic[0], 2)
        positive("the harmonic's share", abs(self.harmonic[1]), zero=True)

    def at_rest(self) -> list[float]:
        """The bus is precharged to just under the line's peak; inrush is not modelled."""
        peak, (order, share) = math.sqrt(2) * self.v_in, self.harmonic
        waves = [(peak, self.phase), (share * peak, order * self.phase)]
        return [0.0, 0.972 * peak, *(size * f(angle) for size, angle in waves for f in (math.sin, math.cos))]

    def probes(self) -> dict[str, str]:
        """The line and the bus as means over the period, which stands in for an anti-alias filter."""
        means = {name: f"mean({name})" for name in ("v_line", "i_line", "v_bus")}
        sensed = {"v_rect": "v_rect", "v_bus_sensed": "mean(v_bus)", "polarity": "sign(v_line)"}
        return {**means, "i_line_rms": "rms(i_line)", **sensed}

    def modes(self, load: float) -> dict[str, Mode]:
        i, vc, s, c, sn, cn, one = np.eye(7)
        w = 2 * math.pi * self.line_frequency
        line, spin = s + sn, [w * c, -w * s, self.harmonic[0] * w * cn, -self.harmonic[0] * w * sn]
        modes = {}
        for sign, half, other in ((1, "+", "-"), (-1, "-", "+")):
            for gate, this, toggled in ((False, "off", "on"), (True, "on", "off")):
                supply = sign * line - (self.bridge_drop + (not gate) * self.diode_drop) * one
                di, dv, vo = self._stage(load, i, vc, supply, not gate)
                _, dv_idle, vo_idle = self._stage(load, i, vc, supply, False)
                modes[this + half] = Mode(
                    gate,
                    toggled + half,
                    [di, dv, *spin],
                    [i, sign * i, line, sign * line, vo],
                    {this + other: sign * line, f"idle {this}{half}": i},
                )
                modes[f"idle {this}{half}"] = Mode(
                    gate,
                    toggled + half,
                    [0 * i, dv_idle, *spin],
                    [i, sign * i, line, sign * line, vo_idle],
                    {f"idle {this}{other}": sign * line, this + half: -self.L * di},
                    [0 * i, vc, s, c, sn, cn],
                )
        return modes
