"""Power factor and harmonics."""

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import Block, Channel, Operator, Schema, StreamflowError
from streamflow.engine.block import stack
from streamflow.engine.checks import integer, positive
from streamflow.engine.nodes import advise
from streamflow.signals.harmonics import HIGHEST_TURN, ORDERS, measure_turn, phasors

# The line is looked for between these shares of `frequency`, or with none given between these two in Hz.
BAND, MAINS = (0.75, 1.3), (40.0, 70.0)
WINDOW = 0.2


def _distortion(harmonics: Array) -> float:
    return float(100 * np.linalg.norm(harmonics[1:]) / harmonics[0])


class PowerQuality(Operator):
    """One row for each window of whole cycles of the measured line, stamped with its last sample's time.

    A row holds `frequency` (Hz), `cycles`, `v_rms`, `v_thd` (%, over orders 2 to 40) and `v_harmonics` (rms, at orders
    1 to 40). With a current it also holds `i_rms`, `power`, `power_factor`, `displacement` (rad by which the current
    leads), `thd` (%), `harmonics`, and `class_d_margin`: the least limit/current, which passes above 1.

    A capture that is shorter than a window gives one row of the whole cycles that it has. Other samples that fill no
    window are counted and dropped. A window with no line in it is counted, and has its rms values and power alone.

    Args:
        voltage: The line's channel. Default: "v_line".
        current: The current's channel, or None. Default: "i_line", if the stream has it.
        frequency: The nominal one, in Hz. The line may be a quarter off. Default: any from 40 to 70 Hz.
        cycles: In a window. Default: 10 at 50 Hz and 12 at 60 Hz, as in IEC 61000-4-7; otherwise about 200 ms.
        current_rms: A channel with each sample's own rms, so that switching ripple counts in the power factor.
            Default: none.
    """

    def __init__(
        self,
        voltage: str = "v_line",
        current: str | None = "i_line",
        *,
        frequency: float | None = None,
        cycles: int | None = None,
        current_rms: str | None = None,
    ) -> None:
        self._voltage, self._current, self._current_rms = voltage, current, current_rms
        self._nominal = 50.0 if frequency is None else positive("frequency", frequency)
        self._band = MAINS if frequency is None else (BAND[0] * frequency, BAND[1] * frequency)
        self._cycles = None if cycles is None else integer("cycles", cycles, maximum=10_000)

    @staticmethod
    def class_d_limits(power: float) -> Array:
        """The limits of IEC 61000-3-2 class D for orders 1 to 40, in A rms. They are infinite where it sets none.

        Args:
            power: In W.
        """
        per_watt, absolute = 3.85e-3 / ORDERS, 2.25 / ORDERS
        per_watt[2:11:2], absolute[2:13:2] = [3.4e-3, 1.9e-3, 1e-3, 0.5e-3, 0.35e-3], [2.3, 1.14, 0.77, 0.4, 0.33, 0.21]
        return np.where((ORDERS % 2 == 1) & (ORDERS > 1), np.minimum(per_watt * abs(power), absolute), np.inf)

    def _cycles_at(self, frequency: float) -> int:
        if self._cycles or not MAINS[0] <= frequency <= MAINS[1]:
            return self._cycles or max(1, round(WINDOW * self._nominal))
        return 10 if frequency < 55 else 12

    def start(self, schema: Schema) -> Schema:
        absent = self._current == "i_line" and not schema.find("i_line") and not self._current_rms
        currents = [] if self._current is None or absent else [self._current, self._current_rms or self._current]
        self._names = [self._voltage, *currents]
        schema.require(*self._names)
        self._rate = rate = schema.require_rate()
        if rate <= 80 * self._nominal:
            raise StreamflowError(f"the 40th harmonic needs more than {80 * self._nominal:g} Sa/s, not {rate:g}")
        self._size = round(self._cycles_at(self._nominal) * rate / self._nominal)
        # One cycle would not show the frequency well.
        self._look = max(self._size, round(3 * rate / self._nominal))
        self.lookahead = (self._look - self._size * BAND[0]) / rate
        self._forget()
        volts, amperes = (
            schema[name].unit for name in (self._voltage, self._names[-1] if not currents else currents[0])
        )
        of_current = [
            *(Channel("power", "W" if (volts, amperes) == ("V", "A") else ""), Channel("power_factor")),
            *(Channel("displacement", "rad"), Channel("thd", "%"), Channel("class_d_margin")),
            *(Channel("harmonics", amperes, len(ORDERS)), Channel("i_rms", amperes)),
        ]
        of_voltage = [
            *(Channel("frequency", "Hz"), Channel("cycles"), Channel("v_rms", volts), Channel("v_thd", "%")),
            Channel("v_harmonics", volts, len(ORDERS)),
        ]
        self._output = schema.with_rate(rate / self._size).with_channels(of_current * bool(currents) + of_voltage)
        return self._output

    def _forget(self) -> None:
        self._held: list[Block] = []
        self._count, self._needed, self._has_rows = 0, self._look, False

    def process(self, block: Block) -> Block | None:
        self._held.append(block)
        self._count += len(block)
        return self._windows(ending=False) if self._count >= self._needed else None

    def _windows(self, ending: bool) -> Block | None:
        held, start, times, rows = Block.concat(self._held), 0, [], []
        signals = stack(held, self._names).T
        self._needed = self._look
        while (left := len(held) - start) >= (self._rate / self._band[1] if ending else self._look):
            turn = self._turn(signals[:2, start : start + self._look])
            period = self._rate / self._nominal if np.isnan(turn) else 2 * np.pi / turn
            cycles = self._cycles_at(self._rate / period)
            if ending and not self._has_rows:
                cycles = min(cycles, int((left + 0.5) / period))
            if not 0 < (size := round(cycles * period)) <= left:
                self._needed = max(size, self._look)
                break
            with np.errstate(all="ignore"):
                rows.append(self._measure(signals[:, start : start + size], turn) | {"cycles": cycles})
            start, self._has_rows = start + size, True
            times.append(held.time[start - 1])
        self._held, self._count = [held[start:]], len(held) - start
        return (
            Block(times, {name: np.array([row[name] for row in rows], float) for name in self._output.names})
            if rows
            else None
        )

    def _turn(self, signals: Array) -> float:
        """The line's angle a sample: from the voltage, or where that shows none from the current."""
        turns = (measure_turn(x, *(2 * np.pi * hertz / self._rate for hertz in self._band)) for x in signals)
        return next((turn for turn in turns if not np.isnan(turn)), np.nan)

    def _measure(self, window: Array, turn: float) -> dict[str, float | Array]:
        if np.isnan(turn):
            self.counts["windows with no line"] += 1
        elif ORDERS[-1] * turn >= HIGHEST_TURN:
            advise(self, "the rate is too low for the 40th harmonic of this line, so that and the THD are NaN")
        found = np.full((2, len(ORDERS)), np.nan) if np.isnan(turn) else phasors(window[:2], turn)
        rms, harmonics = np.sqrt(np.mean(window**2, axis=1)), np.abs(found)
        row = {"frequency": turn * self._rate / (2 * np.pi), "v_rms": rms[0]}
        row |= {"v_thd": _distortion(harmonics[0]), "v_harmonics": harmonics[0]}
        if len(window) == 1:
            return row
        power = np.mean(window[0] * window[1])
        return row | {
            "power": power,
            "power_factor": power / (rms[0] * rms[2]),
            "displacement": np.angle(found[1, 0] / found[0, 0]),
            "thd": _distortion(harmonics[1]),
            "class_d_margin": np.min(self.class_d_limits(power)[2::2] / harmonics[1, 2::2]),
            "harmonics": harmonics[1],
            "i_rms": rms[2],
        }

    def flush(self) -> Block | None:
        rest = self._windows(ending=True) if self._count else None
        if self._count and not self._has_rows:
            advise(self, "a stretch is shorter than one cycle of the line, and gives no row")
        self.counts["samples that fill no window"] += self._count
        self._forget()
        return rest
