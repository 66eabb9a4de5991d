"""PID control, fixed and self-tuning."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamflow.circuits.dynamics import matrix
from streamflow.engine import Channel, SampleOperator, Schema
from streamflow.engine.block import Array
from streamflow.engine.errors import interval, positive, whole
from streamflow.kernels.control import dither, pid, self_tuning_pid


class Pid(SampleOperator):
    """Add `output`: d(k) = p1 d(k-1) + p2 d(k-2) + q0 e(k) + q1 e(k-1) + q2 e(k-2), with e = reference - measured.

    Gains kp, ki, kd (a sample) are q = (kp + ki + kd, -kp - 2 kd, kd). The command starts from `initial`, and is
    clamped to `limits` before it is stored, so nothing winds up. A missing input repeats the last command.
    """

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
        self._given, self._limits = np.append(matrix("q", q, 3), matrix("p", p, 2)), interval("limits", limits)
        self._initial = float(np.clip(matrix("initial", initial, 1)[0], *self._limits))
        self.reads, self.writes = [reference, measured], [Channel(output)]

    def start(self, schema: Schema) -> Schema:
        schema.require_rate()
        self.flush()
        return super().start(schema)

    def step(self, u: Array, y: Array) -> None:
        pid(self._law, *self._limits, self._state, u, y)

    def flush(self) -> None:
        self._law, self._state = self._given.copy(), np.array([0.0, 0.0, self._initial, self._initial])


class SelfTuningPid(Pid):
    """The Banyasz/Keviczky PID, tuned from the `a1`, `a2`, `b1` and `b2` of an `Arx` while that is `settled`.

    With g = b2/b1 and k = 1/(2 dead_time (1 - g^2) b1), q = (k + kd, k a1 - kd, k a2) and p = (1, 0); `q0`, `q1` and
    `q2` show the gains in use. It runs as `Pid(q, p, ...)` until the first usable estimate, and keeps its last good
    gains when one is unusable: not finite, unstable, b1 <= 0, g outside 0 to 0.8, or giving an unstable loop.
    """

    def __init__(
        self, q: Sequence[float], p: Sequence[float] = (1.0, 0.0), *, dead_time: int = 2, kd: float = 0.5, **pid: Any
    ) -> None:
        super().__init__(q, p, **pid)
        self._tuning = float(whole("dead_time", dead_time)), positive("kd", kd, zero=True)
        self.reads = [*self.reads, "a1", "a2", "b1", "b2", "settled"]
        self.writes = [*self.writes, Channel("q0"), Channel("q1"), Channel("q2")]

    def step(self, u: Array, y: Array) -> None:
        if refused := self_tuning_pid(self._law, *self._limits, *self._tuning, self._state, u, y):
            self.counts["unusable estimates"] += refused


class Dither(SampleOperator):
    """Add `output` = `command` + `signal` while the flag `when` is true, clamped to `limits`: a PRBS on demand."""

    def __init__(
        self,
        signal: str,
        *,
        when: str = "excite",
        command: str = "command",
        output: str = "dithered",
        limits: tuple[float, float] = (0.0, 1.0),
    ) -> None:
        self.reads, self.writes, self._limits = [command, signal, when], [Channel(output)], interval("limits", limits)

    def step(self, u: Array, y: Array) -> None:
        dither(*self._limits, u, y)
