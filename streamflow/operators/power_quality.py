"""Power factor and harmonics."""

import numpy as np

from streamflow.engine import Block, Channel, Operator, Schema, StreamflowError
from streamflow.engine.block import Array
from streamflow.engine.errors import positive, whole

ORDERS = np.arange(1, 41)


class PowerQuality(Operator):
    """One row for each window of `cycles` line cycles (default: 200 ms), stamped with its last sample's time.

    It holds `power`, `power_factor`, `displacement` (the angle by which the current leads), `thd` (orders 2 to 40),
    `harmonics` (the rms current at orders 1 to 40) and `class_d_margin`, the least limit/current, which passes above 1.
    `current_rms` names a channel with each sample's own rms, so that switching ripple counts in the power factor.
    Samples that fill no window are counted and dropped.
    """

    def __init__(
        self,
        voltage: str = "v_line",
        current: str = "i_line",
        *,
        frequency: float,
        cycles: int | None = None,
        current_rms: str | None = None,
    ) -> None:
        self._names, self._frequency = (voltage, current, current_rms or current), positive("frequency", frequency)
        self._cycles = max(1, round(0.2 * frequency)) if cycles is None else whole("cycles", cycles, most=10_000)

    @staticmethod
    def class_d_limits(power: float) -> Array:
        """IEC 61000-3-2 class D at `power` watts, in A rms for orders 1 to 40; infinite where it sets none."""
        per_watt, absolute = 3.85e-3 / ORDERS, 2.25 / ORDERS
        per_watt[2:11:2], absolute[2:13:2] = [3.4e-3, 1.9e-3, 1e-3, 0.5e-3, 0.35e-3], [2.3, 1.14, 0.77, 0.4, 0.33, 0.21]
        return np.where((ORDERS % 2 == 1) & (ORDERS > 1), np.minimum(per_watt * abs(power), absolute), np.inf)

    def start(self, schema: Schema) -> Schema:
        schema.require(*self._names)
        rate = schema.require_rate()
        if rate <= 80 * self._frequency:
            raise StreamflowError(f"the 40th harmonic needs more than {80 * self._frequency:g} Sa/s, not {rate:g}")
        self._size = round(self._cycles * rate / self._frequency)
        self._spin = np.exp(-2j * np.pi * self._cycles * np.arange(self._size) / self._size)
        self._held: list[Block] = []
        self._count = 0
        volts, amperes = (schema[name].unit for name in self._names[:2])
        self._output = schema.with_rate(rate / self._size).with_channels(
            [
                *(Channel("power", "W" if (volts, amperes) == ("V", "A") else ""), Channel("power_factor")),
                *(Channel("displacement", "rad"), Channel("thd", "%"), Channel("class_d_margin")),
                Channel("harmonics", amperes, len(ORDERS)),
            ]
        )
        return self._output

    def process(self, block: Block) -> Block | None:
        self._held.append(block)
        self._count += len(block)
        if self._count < self._size:
            return None
        held, used = Block.concat(self._held), self._count - self._count % self._size
        self._held, self._count = [held[used:]], self._count - used
        with np.errstate(all="ignore"):
            rows = [self._measure(held[start : start + self._size]) for start in range(0, used, self._size)]
        columns = dict(zip(self._output.names, map(np.array, zip(*rows, strict=True)), strict=True))
        return Block(held.time[self._size - 1 : used : self._size], columns)

    def _measure(self, window: Block) -> tuple[float | Array, ...]:
        v, i, rms = (np.asarray(window[name], float) for name in self._names)
        phasors = np.fft.rfft(i)[np.minimum(self._cycles * ORDERS, self._size // 2)]
        harmonics, power = np.abs(phasors) * np.sqrt(2) / self._size, np.mean(v * i)
        limits = self.class_d_limits(power)
        return (
            power,
            power / np.sqrt(np.mean(v * v) * np.mean(rms * rms)),
            np.angle(phasors[0] / np.sum(v * self._spin)),
            100 * np.linalg.norm(harmonics[1:]) / harmonics[0],
            np.min(limits[2::2] / harmonics[2::2]),
            harmonics,
        )

    def flush(self) -> None:
        self.counts["samples that fill no window"] += self._count
        self._held, self._count = [], 0
