"""The frequency and the harmonics of a stretch of the line. A `turn` is the fundamental's angle a sample."""

import numpy as np

from streamflow.arrays import Array

ORDERS = np.arange(1, 41)
# The frequency is measured on means of the voltage, about this many to a cycle.
COARSE = 64
HIGHEST_TURN = 0.999 * np.pi


def _waves(turn: float, at: Array, orders: Array) -> Array:
    angles = turn * at[:, None] * orders
    return np.column_stack([np.ones(len(at)), np.cos(angles), np.sin(angles)])


def measure_turn(voltage: Array, least: float, most: float) -> float:
    """The turn between `least` and `most` whose harmonics fit best; or NaN if no line holds a fifth of the variance."""
    step = max(1, int(2 * np.pi / most / COARSE))
    x = voltage[: len(voltage) // step * step].reshape(-1, step).mean(axis=1)
    if not np.isfinite(x).all() or np.ptp(x) <= 1e-9 * np.abs(x).max():
        return np.nan
    at, length = np.arange(len(x)) - (len(x) - 1) / 2, 1 << (16 * len(x)).bit_length()
    turns, strengths = 2 * np.pi * np.fft.rfftfreq(length), np.abs(np.fft.rfft(x - x.mean(), length))
    turn = float(turns[np.where((turns >= least * step) & (turns <= most * step), strengths, 0).argmax()])
    cycles = turn * len(x) / (2 * np.pi)
    # With many harmonics, a single cycle would fit any period. The taper quiets those that are left out.
    orders = ORDERS[:13] if cycles > 1.8 else ORDERS[:5:2]
    weights = np.hanning(len(x) + 2)[1:-1] if cycles > 4 else np.ones(len(x))
    for used in [orders[:1]] * 2 + [orders] * 4:  # Gauss-Newton
        waves = _waves(turn, at, used)
        sizes = np.linalg.lstsq(waves.T @ (waves * weights[:, None]), waves.T @ (weights * x))[0]
        cosines, sines = np.split(sizes[1:], 2)
        derivative = at * (waves[:, 1:] @ np.concatenate([used * sines, -used * cosines])) / len(x)
        both = np.column_stack([waves, derivative / np.abs(derivative).max()])
        change = np.linalg.lstsq(both.T @ (both * weights[:, None]), both.T @ (weights * x))[0][-1]
        turn += float(np.clip(change / np.abs(derivative).max() / len(x), -0.1 * turn, 0.1 * turn))
    found = (cosines[0] ** 2 + sines[0] ** 2) / 2 > x.var() / 5 and least * step <= turn <= most * step
    return turn / step if found else np.nan


def phasors(signals: Array, turn: float) -> Array:
    """The rms phasor of each row of `signals` at each of ORDERS; NaN from half of the rate on.

    They are fitted by least squares, which is exact although a window is no whole number of samples.
    """
    count, size = int(np.count_nonzero(ORDERS * turn < HIGHEST_TURN)), signals.shape[1]
    spin = np.exp(-1j * turn * (np.arange(size) - (size - 1) / 2))
    turned, sums = signals.astype(complex), [signals.sum(axis=1)]
    for _ in range(count):
        turned *= spin
        sums.append(turned.sum(axis=1))
    orders = np.arange(-count, count + 1)
    halves = (orders[:, None] - orders) * turn / (2 * np.pi)
    overlaps = size * np.sinc(size * halves) / np.sinc(halves)
    both = np.vstack([np.conj(sums[:0:-1]), sums]) if count else np.array(sums)
    found = np.sqrt(2) * np.linalg.solve(overlaps, both)[count + 1 :].T
    return np.pad(found, ((0, 0), (0, len(ORDERS) - count)), constant_values=np.nan)
