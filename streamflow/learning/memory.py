"""How far back a model looks: a window of single samples, and a memory of what came before it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamflow.arrays import Array
from streamflow.kernels.learned.memory import recall
from streamflow.kernels.stepping.fields import Fields
from streamflow.kernels.stepping.machine import Machine, Step, cells, new_row

# With no `lags`, the window has this many. With fewer, the trust flag misses a change of load.
WINDOW = 20
# An input that moves by less than this share of its standard deviation is at rest.
AT_REST = 0.03


class Ladder(NamedTuple):
    """The poles of a chain's sections, and the numbers of them that training chooses among."""

    poles: Array
    depths: tuple[int, ...]


# The samples that each section spans.
DELAYS = np.array(
    [2, 2, 2, 2, 2.5, 2.5, 3, 3, 3, 4, 4, 4, 5, 6, 8, 11, 15, 20, 30, 45, 70, 105, 160, 240, 360, 540, 810, 1200]
)
COARSE = Ladder((DELAYS - 1) / (DELAYS + 1), (0, 8, 15, 19, 22, 25, 28))
# Single samples, for a long ringing or a dead time, which means would blur.
FINE = Ladder(np.zeros(460), (0, 100, 220, 460))


def span(poles: Array) -> int:
    """The samples that these sections reach back."""
    return round(float(((1 + poles) / (1 - poles)).sum()))


def owners(inputs: int, lags: int, depth: int) -> Array:
    """The input that each entry of a regressor belongs to."""
    return np.append(np.repeat(np.arange(inputs), lags), np.tile(np.arange(inputs), depth))


@dataclass(frozen=True)
class Memory:
    """A chain of sections, and what each input is taken to have been before a stream: see `kernels.learned.memory`."""

    poles: Array
    usual: Array
    carry: Array
    calm: Array

    @classmethod
    def learn(cls, samples: Array, lags: int, poles: Array) -> "Memory":
        """These sections, for these consecutive `samples` (rows, inputs)."""
        usual, std = samples.mean(axis=0), samples.std(axis=0)
        # The recent past weighs most, so that is the part to guess.
        reach, sums = max(1, span(poles) // 2), np.cumsum(samples - usual, axis=0)
        ends = np.arange(reach, len(samples) - lags, lags)
        before, window = (sums[ends] - sums[ends - reach]) / reach, (sums[ends + lags] - sums[ends]) / lags
        power = (window**2).sum(axis=0)
        carry = (before * window).sum(axis=0) / np.where(power > 0, power, 1.0)
        return cls(poles, usual, np.clip(carry, 0.0, 1.0), AT_REST * std)

    def shortened(self, depth: int) -> "Memory":
        return replace(self, poles=self.poles[:depth])


class Recall(Machine):
    """Makes regressors of consecutive samples: each input's window, newest first, and then each section's numbers."""

    def __init__(self, inputs: int, lags: int, memory: Memory | None) -> None:
        chain = Fields(lags=lags, **vars(memory or Memory(*np.empty((4, 0)))))
        self.u, self.y = new_row([("sample", inputs)]), new_row([("regressor", inputs * (lags + len(chain.poles)))])
        super().__init__([Step(recall, chain, Fields(), self.u, self.y)], cells(self.u), cells(self.y))

    def reset(self) -> None:
        self.y.regressor[:] = np.nan

    def __call__(self, samples: Array) -> Array:
        self.step(samples, regressors := np.empty((len(samples), len(self.outputs))))
        return regressors


def impulse_responses(lags: int, poles: Array) -> Array:
    """How each of one input's entries in the regressor answers an impulse: (entries, samples)."""
    nothing = np.zeros(1)
    impulse = np.zeros((2 * lags + 2 * span(poles), 1))
    impulse[lags] = 1.0
    return Recall(1, lags, Memory(poles, nothing, nothing, nothing))(impulse)[lags:].T
