"""The buck converter, synchronous or with a diode."""

from dataclasses import dataclass, field
from typing import Literal

from streamflow.circuits.switched import Mode, WithEdges, effect, terms
from streamflow.engine import Channel


@dataclass(frozen=True, kw_only=True)
class _BuckStage(WithEdges):
    v_in: float = 10.0
    load: float = 5.0
    frequency: float = 20e3
    L: float = 220e-6
    C: float = 330e-6
    RL: float = 0.081
    RC: float = 0.025
    R_on: float = 0.0
    diode_drop: float = 0.0
    I_sat: float = effect("A")

    states = (Channel("i_l", "A"), Channel("v_c", "V"))
    outputs = (*states, Channel("v_out", "V"))

    def _coils(self) -> dict[str, tuple[str, str]]:
        return {"i_l": ("L", "I_sat")}


@dataclass(frozen=True, kw_only=True)
class Buck(_BuckStage):
    """A synchronous buck, whose current may reverse. The defaults are those of the self-tuning paper.

    Attributes:
        v_in: The supply. Default: 10 V.
        load: The load's resistance. Default: 5 ohm.
        frequency: Of the switching. Default: 20 kHz.
        pwm: "centred" (the default) or "trailing".
        L: The inductor. Default: 220 uH.
        C: The output capacitor. Default: 330 uF.
        RL: The inductor's resistance. Default: 0.081 ohm, which includes the paper's switches.
        RC: The capacitor's ESR. Default: 0.025 ohm.
        R_on: Each switch's resistance, in ohm. Default: 0.
        diode_drop: A constant drop across the lower switch while it conducts, in V. Default: 0.
        I_sat: The current at which L has fallen by 30 %, in A. Default: 0, for no saturation.
        dead_time: By which each switch's turning on is delayed, in s. Default: 0.
        C_node: The switch node's capacitance, in F. Default: 0.
        on_delay: From the gate's rise to the switch's turning on, in s. Default: 0.
        off_delay: From its fall to the switch's turning off, in s. Default: 0.
    """

    pwm: Literal["trailing", "centred"] = "centred"
    dead_time: float = effect("s")

    _synchronous = True

    def modes(self, load: float) -> dict[str, Mode]:
        i, vc, e, drop = terms(self, self.diode_drop)
        vo = (vc + self.RC * i) * load / (load + self.RC)

        def mode(gate: bool, toggled: str) -> Mode:
            across = (e if gate else -drop) - (self.RL + self.R_on) * i - vo
            return Mode(gate, toggled, [across / self.L, (i - vo / load) / self.C], [i, vc, vo], i_in=gate * i)

        return {"off": mode(False, "on"), "on": mode(True, "off")}


@dataclass(frozen=True, kw_only=True)
class DiodeBuck(_BuckStage):
    """A buck with a diode, and so with discontinuous conduction.

    Attributes:
        v_in: The supply. Default: 10 V.
        load: The load's resistance. Default: 5 ohm.
        frequency: Of the switching. Default: 20 kHz.
        pwm: "trailing" (the default) or "centred".
        L: The inductor. Default: 220 uH.
        C: The output capacitor. Default: 330 uF.
        RL: The inductor's resistance. Default: 0.081 ohm.
        RC: The capacitor's ESR. Default: 0.025 ohm.
        R_on: The switch's resistance, in ohm. Default: 0.
        diode_drop: The diode's forward voltage, in V. Default: 0.
        R_diode: The diode's resistance, in ohm. Default: 0, which counts it into the other resistances.
        I_sat: The current at which L has fallen by 30 %, in A. Default: 0, for no saturation.
        C_node: The switch node's capacitance, in F. Default: 0.
        on_delay: From the gate's rise to the switch's turning on, in s. Default: 0.
        off_delay: From its fall to the switch's turning off, in s. Default: 0.
    """

    R_diode: float = field(default=0.0, metadata={"lumped": True})

    def modes(self, load: float) -> dict[str, Mode]:
        i, vc, e, drop = terms(self, self.diode_drop)
        vo = (vc + self.RC * i) * load / (load + self.RC)
        dv, outputs = (i - vo / load) / self.C, [i, vc, vo]
        freewheeling = (-drop - (self.RL + self.R_diode) * i - vo) / self.L
        return {
            "off": Mode(False, "on", [freewheeling, dv], outputs, {"idle": i}, i_in=0 * i),
            "on": Mode(True, "off", [(e - (self.RL + self.R_on) * i - vo) / self.L, dv], outputs, i_in=i),
            "idle": Mode(False, "on", [0 * i, dv], outputs, {"off": vo + drop}, [0 * i, vc], i_in=0 * i),
        }
