"""PID control, fixed and self-tuning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamflow.engine import Channel, CompiledOperator, Schema
from streamflow.engine.checks import integer, interval, matrix, positive
from streamflow.kernels.control.laws import dither, pid, self_tuning_pid


class Pid(CompiledOperator):
    """A PID controller: d(k) = p1 d(k-1) + p2 d(k-2) + q0 e(k) + q1 e(k-1) + q2 e(k-2), with e = reference - measured.

    The command d is clamped before it is stored, so nothing winds up. A missing input repeats the last command.

    Args:
        q: (q0, q1, q2), in the command's unit over the error's. Gains kp, ki and kd for one sample are (kp + ki + kd,
            -kp - 2 kd, kd).
        p: (p1, p2), which have no unit. Default: (1, 0), an integrator.
        reference: The channel to follow. Default: "v_ref".
        measured: The channel that is to follow it. Default: "v_out".
        output: The name of the channel that it adds. Default: "command".
        limits: The lowest and the highest command, in its own unit. Default: 0 and 1.
        initial: The command before the first sample, in the same unit. Default: 0.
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

    With g = b2/b1, k = 1/(2 dead_time (1 - g^2) b1); or where b2 is exactly 0, k = 1/((2 dead_time - 1) b1). Then q =
    (k + kd, k a1 - kd, k a2) and p = (1, 0). The channels `q0`, `q1` and `q2` show the gains in use.

    It keeps its last good gains when an estimate is unusable: not finite, unstable, with b1 <= 0 or g outside 0 to 0.8,
    or giving an unstable loop.

    Args:
        q: As for `Pid`, in the command's unit over the error's, until the first usable estimate.
        p: As for `Pid`, with no unit, until then too. Default: (1, 0).
        dead_time: The delay that the rule allows for, in samples. A longer one gives a gentler loop. Default: 2.
        kd: The added gain on the error's change, in the command's unit over the error's. Default: 0.5.
        pid: The other settings of `Pid`.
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
            "dead_time": integer("dead_time", dead_time),
            "kd": positive("kd", kd, zero=True),
        }
        self.reads = [*self.reads, "a1", "a2", "b1", "b2", "settled"]
        self.writes = [*self.writes, Channel("q0"), Channel("q1"), Channel("q2")]


class Dither(CompiledOperator):
    """Add a test signal to a command while a flag asks for it, such as a PRBS while an `Arx` is learning.

    Args:
        signal: The channel of the test signal.
        when: The flag. Default: "excite".
        command: The channel that it is added to. Default: "command".
        output: The name of the channel for the sum. Default: "dithered".
        limits: The sum is clamped to these, in the command's unit. Default: 0 and 1.
    """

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
