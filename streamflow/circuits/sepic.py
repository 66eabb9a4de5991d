"""The single-ended primary-inductor converter."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.switched import Mode, WithEdges, effect, terms
from streamflow.engine import Channel

# A time constant below this many periods counts as none.
TIED = 5e-4


@dataclass(frozen=True, kw_only=True)
class Sepic(WithEdges):
    """A SEPIC, with discontinuous conduction. The defaults are the converter of the direct-filter paper.

    The states `v_c1` and `v_out` are the capacitors' own voltages. The output `v_out` is the load's.

    Attributes:
        v_in: The supply. Default: 20 V.
        load: The load's resistance. Default: 22 ohm.
        frequency: Of the switching. Default: 20 kHz.
        pwm: "trailing" (the default) or "centred".
        L1: The input inductor. Default: 2.3 mH.
        L2: The output inductor. Default: 330 uH.
        C1: The coupling capacitor. Default: 190 uF.
        C2: The output capacitor. Default: 190 uF.
        R1: The resistance of L1. Default: 2.134 ohm.
        R2: The resistance of L2. Default: 0.234 ohm.
        RC1: The ESR of C1, in ohm. Default: 0.
        RC2: The ESR of C2, in ohm. Default: 0.
        R_on: The switch's resistance, in ohm. Default: 0.
        diode_drop: The diode's forward voltage, in V. Default: 0.
        R_diode: The diode's resistance, in ohm. Default: 0, which counts it into the other resistances.
        I_sat1: The current at which L1 has fallen by 30 %, in A. Default: 0, for no saturation.
        I_sat2: That of L2, in A. Default: 0.
        C_node: The switch node's capacitance, in F. Default: 0.
        on_delay: From the gate's rise to the switch's turning on, in s. Default: 0.
        off_delay: From its fall to the switch's turning off, in s. Default: 0.
    """

    v_in: float = 20.0
    load: float = 22.0
    frequency: float = 20e3
    L1: float = 2.3e-3
    L2: float = 330e-6
    C1: float = 190e-6
    C2: float = 190e-6
    R1: float = 2.134
    R2: float = 0.234
    RC1: float = 0.0
    RC2: float = 0.0
    R_on: float = 0.0
    diode_drop: float = 0.0
    R_diode: float = field(default=0.0, metadata={"lumped": True})
    I_sat1: float = effect("A")
    I_sat2: float = effect("A")

    states = outputs = (Channel("i_l1", "A"), Channel("i_l2", "A"), Channel("v_c1", "V"), Channel("v_out", "V"))

    def _coils(self) -> dict[str, tuple[str, str]]:
        return {"i_l1": ("L1", "I_sat1"), "i_l2": ("L2", "I_sat2")}

    def at_rest(self) -> list[float]:
        return [0.0, 0.0, self.v_in, 0.0]

    def modes(self, load: float) -> dict[str, Mode]:
        L1, L2, C1, C2, R1, R2 = self.L1, self.L2, self.C1, self.C2, self.R1, self.R2
        i1, i2, v1, v2, e, drop = terms(self, self.diode_drop)
        states, divider = np.array([i1, i2, v1, v2]), load / (load + self.RC2)

        def equations(diode: Array, switch: bool, anode: Array | None = None) -> tuple[Array, list[Array], Array]:
            """The rates, the outputs and the diode's reverse voltage, given its current."""
            vo, across_c1 = divider * (v2 + self.RC2 * diode), v1 + self.RC1 * (diode - i2)
            if anode is None:
                anode = self.R_on * (i1 + i2 - diode) - across_c1 if switch else vo + drop + self.R_diode * diode
            di1, di2 = (e - R1 * i1 - anode - across_c1) / L1, (-anode - R2 * i2) / L2
            return (
                np.array([di1, di2, (diode - i2) / C1, (diode - vo / load) / C2]),
                [i1, i2, v1, vo],
                vo + drop - anode,
            )

        charging, charging_outputs, blocked = equations(0 * i1, True)
        # Both off: the inductors are in series and share their flux.
        di, i = (e - v1 - (R1 + R2 + self.RC1) * i1) / (L1 + L2), (L1 * i1 - L2 * i2) / (L1 + L2)
        (_, _, _, dv2), idle_outputs, idle_blocked = equations(0 * i1, False, L2 * di + R2 * i1)
        # Both on: the capacitors are in a loop. With next to no resistance in it, they share their charge at once.
        loop, elastance = (
            self.R_on + self.R_diode + self.RC1 + divider * self.RC2,
            np.array([0, 0, 1 / C1, divider / C2]),
        )
        if loop / elastance.sum() * self.frequency > TIED:
            diode, entry = -blocked / loop, None
        else:
            diode = -(blocked[:4] @ charging) / (blocked[:4] @ elastance)
            entry = list(states - np.outer(elastance, blocked) / (blocked[:4] @ elastance))

        def mode(gate: bool, rates: Array, outputs: list[Array], **more: Any) -> Mode:
            return Mode(gate, "off" if gate else "on", list(rates), outputs, i_in=i1, **more)

        return {
            "off": mode(False, *equations(i1 + i2, False)[:2], guards={"both off": i1 + i2}),
            "on": mode(True, charging, charging_outputs, guards={"both on": blocked}),
            "both off": mode(
                False,
                np.array([di, -di, i1 / C1, dv2]),
                idle_outputs,
                guards={"off": idle_blocked},
                entry=[i, -i, v1, v2],
            ),
            "both on": mode(True, *equations(diode, True)[:2], guards={"on": diode}, entry=entry),
        }
