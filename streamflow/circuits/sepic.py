"""The single-ended primary-inductor converter."""

from dataclasses import dataclass

import numpy as np

from streamflow.circuits.switched import Circuit, Mode
from streamflow.engine import Channel


@dataclass(frozen=True, kw_only=True)
class Sepic(Circuit):
    """Ideal switch and diode. The defaults are the converter of the direct-filter paper."""

    v_in: float = 20.0
    load: float = 22.0
    frequency: float = 20e3
    L1: float = 2.3e-3
    L2: float = 330e-6
    C1: float = 190e-6
    C2: float = 190e-6
    R1: float = 2.134
    R2: float = 0.234

    states = outputs = (Channel("i_l1", "A"), Channel("i_l2", "A"), Channel("v_c1", "V"), Channel("v_out", "V"))

    def at_rest(self) -> list[float]:
        return [0.0, 0.0, self.v_in, 0.0]

    def modes(self, load: float) -> dict[str, Mode]:
        L1, L2, C1, C2, R1, R2 = self.L1, self.L2, self.C1, self.C2, self.R1, self.R2
        i1, i2, v1, v2, e = np.eye(5)
        outputs, io = [i1, i2, v1, v2], v2 / load
        charging = [(e - R1 * i1) / L1, (v1 - R2 * i2) / L2]
        # Both off: the inductors are in series and share their flux. Both on: the capacitors share their charge.
        di, i = (e - v1 - (R1 + R2) * i1) / (L1 + L2), (L1 * i1 - L2 * i2) / (L1 + L2)
        dv, v = (i2 - io) / (C1 + C2), (C2 * v2 - C1 * v1) / (C1 + C2)
        delivering = [(e - R1 * i1 - v1 - v2) / L1, (-v2 - R2 * i2) / L2, i1 / C1, (i1 + i2 - io) / C2]
        return {
            "off": Mode(False, "on", delivering, outputs, {"both off": i1 + i2}),
            "on": Mode(True, "off", [*charging, -i2 / C1, -io / C2], outputs, {"both on": v1 + v2}),
            "both off": Mode(
                False, "on", [di, -di, i1 / C1, -io / C2], outputs, {"off": v2 - L2 * di - R2 * i1}, [i, -i, v1, v2]
            ),
            "both on": Mode(True, "off", [*charging, -dv, dv], outputs, {"on": C2 * dv + io}, [i1, i2, -v, v]),
        }
