"""Test signals. Each is a function of an array of times, and any such function can stand in for one."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from streamflow.arrays import Array
from streamflow.engine import StreamflowError
from streamflow.engine.checks import integer, one_of, positive

Waveform: TypeAlias = float | Callable[[Array], Array]
# An edge that falls on a sample belongs to that sample, whichever way its time was rounded.
NUDGE = 1e-12
MOST_LEVELS = 1 << 24


def evaluate(name: str, waveform: Waveform, time: Array) -> Array:
    values = np.empty(time.shape)
    values[...] = waveform(time) if callable(waveform) else waveform
    if not np.isfinite(values).all():
        raise StreamflowError(f"{name} is not finite at {time[~np.isfinite(values)][0]:g} s")
    return values


class Steps:
    """A value that steps at given times, such as a load.

    Args:
        initial: The value at first, in the unit of what it drives.
        changes: Each time, in seconds, with the value from then on.
    """

    def __init__(self, initial: float, changes: Mapping[float, float]) -> None:
        self._edges = np.array(sorted(changes), float)
        self._levels = np.array([initial, *(changes[time] for time in sorted(changes))], float)

    def __call__(self, time: Array) -> Array:
        return self._levels[np.searchsorted(self._edges, time + NUDGE, side="right")]


class Aprbs:
    """Random levels, each held for a random time. As a duty, it shows a model a converter's whole range.

    Args:
        low: The lowest level, in the unit of what it drives.
        high: The highest level, in the same unit.
        dwell: The shortest and the longest time that a level is held, in seconds. Default: 5 and 10 ms.
        seed: The same seed gives the same levels. Default: 0.
    """

    def __init__(self, low: float, high: float, dwell: tuple[float, float] = (5e-3, 10e-3), seed: int = 0) -> None:
        if not (low <= high and positive("dwell", dwell[0]) <= positive("dwell", dwell[1])):
            raise StreamflowError(f"give the smaller number first, not levels {low}, {high} and dwell {dwell}")
        self._bounds = (low, dwell[0]), (high, dwell[1])
        self._random = np.random.default_rng(integer("seed", seed, 0))
        self._ends, self._levels = np.zeros(1), np.full(1, float(low))

    def __call__(self, time: Array) -> Array:
        while self._ends[-1] <= time.max(initial=0.0) + NUDGE:
            if len(self._ends) > MOST_LEVELS:
                raise StreamflowError(f"the dwell is so short that it makes over {MOST_LEVELS:,} levels: lengthen it")
            levels, dwells = self._random.uniform(*self._bounds, size=(len(self._ends) + 255, 2)).T
            self._levels = np.append(self._levels, levels)
            self._ends = np.append(self._ends, self._ends[-1] + np.cumsum(dwells))
        return self._levels[np.searchsorted(self._ends, time + NUDGE, side="right")]


@lru_cache
def _sequence(bits: int, taps: tuple[int, ...] | None) -> Array:
    from scipy.signal import max_len_seq

    sequence = 2.0 * max_len_seq(bits, taps=taps and [one_of("a tap", tap, range(1, bits)) for tap in taps])[0] - 1
    if np.ptp(np.abs(np.fft.rfft(sequence))[1:]) > 1e-6:  # only a maximum-length sequence is white
        raise StreamflowError(f"the taps {taps} give no maximum-length sequence of {bits} bits")
    return sequence


class Prbs:
    """A pseudo-random binary sequence of maximum length: a small test signal about an operating point.

    Args:
        centre: The operating point, in the unit of what it drives.
        amplitude: How far each level lies from it, in the same unit.
        bit_time: How long a bit lasts, in seconds.
        bits: The register's length, from 2 to 20. The sequence repeats after 2^bits - 1 bits. Default: 9.
        phase: How many bits into the sequence it starts. Default: 0.
        taps: The middle exponents of its polynomial, such as (5,) for x^9 + x^5 + 1. Default: a set of maximum length.
    """

    def __init__(
        self,
        centre: float,
        amplitude: float,
        bit_time: float,
        bits: int = 9,
        phase: int = 0,
        taps: Sequence[int] | None = None,
    ) -> None:
        self._levels = centre + amplitude * _sequence(one_of("bits", bits, range(2, 21)), tuple(taps) if taps else None)
        self._bit_time, self._phase = positive("bit_time", bit_time), integer("phase", phase, 0)

    def __call__(self, time: Array) -> Array:
        bit = np.floor(time / self._bit_time + 1e-6).astype(int) + self._phase
        return self._levels[bit % len(self._levels)]


class Chirp:
    """A sine whose frequency sweeps: centre + amplitude*sin(2 pi (f0 t + (f1 - f0) t^2/(2 seconds))).

    Args:
        centre: Its mean, in the unit of what it drives.
        amplitude: Its peak about that, in the same unit.
        f0: The first frequency, in Hz.
        f1: The last frequency, in Hz.
        seconds: How long a sweep takes, in s. It then begins again.
    """

    def __init__(self, centre: float, amplitude: float, f0: float, f1: float, seconds: float) -> None:
        self._centre, self._amplitude, self._seconds = centre, amplitude, positive("seconds", seconds)
        self._f0, self._sweep = f0, (f1 - f0) / (2 * seconds)

    def __call__(self, time: Array) -> Array:
        t = time % self._seconds
        return self._centre + self._amplitude * np.sin(2 * np.pi * (self._f0 + self._sweep * t) * t)
