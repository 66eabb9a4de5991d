"""PID control, fixed and self-tuning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamflow.circuits.dynamics import matrix
from streamflow.engine import Channel, CompiledOperator, Schema
from streamflow.engine.errors import interval, positive, whole
from streamflow.kernels.control import dither, pid, self_tuning_pid


class Pid(CompiledOperator):
    """Add `output`: d(k) = p1 d(k-1) + p2 d(k-2) + q0 e(k) + q1 e(k-1) + q2 e(k-2), with e = reference - measured.

    Gains kp, ki, kd (a sample) are q = (kp + ki + kd, -kp - 2 kd, kd). The command starts from `initial`, and is
    clamped to `limits` before it is stored, so nothing winds up. A missing input repeats the last command.
    """

    kernel, input_fields, output_fields = staticmethod(pid), ["reference", "measured"], ["command"]

    def __init__(
        self,
        q: Sequence[float],
        p: Sequence[float] = (1.0, 0.0),
        *,
        reference: str = "v_ref",
        measured: str = "v_out",
        output: str = "command",
        limits: tuple[float, float] = (0.0, 1.0),
        initial: float = 0.0,
    ) -> None:
        (q0, q1, q2), (p1, p2), (low, high) = matrix("q", q, 3), matrix("p", p, 2), interval("limits", limits)
        first = np.clip(matrix("initial", initial, 1)[0], low, high)
        self.settings = {"low": low, "high": high}
        self.initial_state = dict(q0=q0, q1=q1, q2=q2, p1=p1, p2=p2, e1=0.0, e2=0.0, d1=first, d2=first, refused=0)
        self.reads, self.writes = [reference, measured], [Channel(output)]

    def start(self, schema: Schema) -> Schema:
        schema.require_rate()
        return super().start(schema)


class SelfTuningPid(Pid):
    """The Banyasz/Keviczky PID, tuned from the `a1`, `a2`, `b1` and `b2` of an `Arx` while that is `settled`.

    With g = b2/b1 and k = 1/(2 dead_time (1 - g^2) b1), q = (k + kd, k a1 - kd, k a2) and p = (1, 0); `q0`, `q1` and
    `q2` show the gains in use. It runs as `Pid(q, p, ...)` until the first usable estimate, and keeps its last good
    gains when one is unusable: not finite, unstable, b1 <= 0, g outside 0 to 0.8, or giving an unstable loop.
    """

    kernel, events = staticmethod(self_tuning_pid), {"refused": "unusable estimates"}
    input_fields = ["reference", "measured", "a1", "a2", "b1", "b2", "settled"]
    output_fields = ["command", "q0", "q1", "q2"]

    def __init__(
        self, q: Sequence[float], p: Sequence[float] = (1.0, 0.0), *, dead_time: int = 2, kd: float = 0.5, **pid: Any
    ) -> None:
        super().__init__(q, p, **pid)
        self.settings = {
            **self.settings,
            "dead_time": whole("dead_time", dead_time),
            "kd": positive("kd", kd, zero=True),
        }
        self.reads = [*self.reads, "a1", "a2", "b1", "b2", "settled"]
        self.writes = [*self.writes, Channel("q0"), Channel("q1"), Channel("q2")]


class Dither(CompiledOperator):
    """Add `output` = `command` + `signal` while the flag `when` is true, clamped to `limits`: a PRBS on demand."""

    kernel, input_fields, output_fields = staticmethod(dither), ["command", "signal", "when"], ["dithered"]

    def __init__(
        self,
        signal: str,
        *,
        when: str = "excite",
        command: str = "command",
        output: str = "dithered",
        limits: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        self.reads, self.writes = [command, signal, when], [Channel(output)]
        self.settings = dict(zip(("low", "high"), interval("limits", limits), strict=True))
