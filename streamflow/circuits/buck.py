"""The synchronous buck converter."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from streamflow.circuits.switched import Circuit, Mode
from streamflow.engine import Channel


@dataclass(frozen=True, kw_only=True)
class Buck(Circuit):
    """`RL` includes the switches' resistance; `RC` is the ESR. The defaults are those of the self-tuning paper."""

    v_in: float = 10.0
    load: float = 5.0
    frequency: float = 20e3
    pwm: Literal["trailing", "centred"] = "centred"
    L: float = 220e-6
    C: float = 330e-6
    RL: float = 0.081
    RC: float = 0.025

    states = (Channel("i_l", "A"), Channel("v_c", "V"))
    outputs = (*states, Channel("v_out", "V"))

    def modes(self, load: float) -> dict[str, Mode]:
        i, vc, e = np.eye(3)
        vo = (vc + self.RC * i) * load / (load + self.RC)

        def mode(gate: bool, toggled: str) -> Mode:
            return Mode(gate, toggled, [(gate * e - self.RL * i - vo) / self.L, (i - vo / load) / self.C], [i, vc, vo])

        return {"off": mode(False, "on"), "on": mode(True, "off")}
