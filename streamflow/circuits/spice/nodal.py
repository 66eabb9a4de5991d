"""A mode's equations by nodal analysis.

One implicit Euler step of length h maps z = (states, supply, 1) to G z, and is well defined whatever is tied: an
eigenvalue s of the circuit becomes 1/(1 - s h), and a tie becomes 0. So the slow invariant subspace of G holds the
circuit's dynamics exactly. Projecting on to it is what ties and tiny parasitics do at once, and keeps charge and flux.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.spice.elements import GROUND
from streamflow.circuits.spice.stage import Branch, PowerStage
from streamflow.engine import StreamflowError

# What decays, or rings, this many times faster than the switching is taken to be over at once.
FAST_DECAY, FAST_RING = 60.0, 200.0
# In periods: the step that G is for, and one that is too short for any state to move.
STEP, INSTANT = 0.1, 1e-6
# Added, and not put in the place of a zero: a fit's derivative by a resistance that starts at zero would be wrong.
LEAST_RESISTANCE = 1e-6
NO_SOLUTION = "its equations have no solution: look for a loop of sources, or a current source with no path"


@dataclass(frozen=True)
class NodalEquations:
    """Rows on z. There is a guard for each diode: its current if it is on, and else its reverse voltage."""

    rates: Array
    entry: Array
    outputs: Array
    guards: Array
    at_once: Array
    """The guards in the instant after a gate's edge, before anything is projected."""
    at_swing: Array
    """The guards of the diodes that are off, at the first peak of the ringing that is then left out."""
    slow: int
    """The size of the slow subspace."""


class Network:
    """A stage at one set of values. The unknowns are the node voltages, and then every branch's current."""

    def __init__(self, stage: PowerStage, values: Mapping[str, float], period: float, currents: bool = False) -> None:
        """With `currents`, the outputs are the diodes' currents. Last comes the current into the supply."""
        self._stage, self._values, self._period = stage, {"": 0.0, **values}, period
        self._nodes = {
            node: i for i, node in enumerate(dict.fromkeys(n for b in stage.branches for n in b.nodes if n != GROUND))
        }
        self._rows = {branch.name.lower(): i for i, branch in enumerate(stage.branches, len(self._nodes))}
        size, stores = len(self._nodes) + len(self._rows), stage.stores
        self._n, self._unit = len(stores) + 2, np.eye(size)
        self._fixed, self._driven = np.zeros((size, size)), np.zeros((size, self._n))
        for branch in stage.branches:
            self._stamp(branch)
        self._stored = [self._rows[branch.name.lower()] for branch in stores]
        self._is_coil = np.array([branch.kind == "l" for branch in stores])
        self._sizes = np.array([values[branch.value] for branch in stores])
        self._inductance = np.diag(self._sizes * self._is_coil)
        for names, value in stage.couplings:
            places = [i for i, branch in enumerate(stores) if branch.name in names]
            roots = np.sqrt(self._sizes[places])
            self._inductance[np.ix_(places, places)] += values[value] * (np.outer(roots, roots) - np.diag(roots**2))
        self._probes = [(diode.name,) for diode in stage.diodes] if currents else list(stage.probes.values())
        self._probes.append((stage.supply,))

    @property
    def is_passive(self) -> bool:
        """Whether the couplings can be real: no currents have negative energy."""
        roots = np.sqrt(self._sizes)
        return bool(np.linalg.eigvalsh(self._inductance / np.outer(roots, roots))[0] > -1e-9)

    def _across(self, nodes: Sequence[str]) -> Array:
        first, second = (self._unit[self._nodes[node]] if node in self._nodes else 0 * self._unit[0] for node in nodes)
        return first - second

    def _stamp(self, branch: Branch) -> None:
        """Kirchhoff's current law, and the branch's own equation as far as no mode or step changes it."""
        row, kind, value = self._rows[branch.name.lower()], branch.kind, self._values[branch.value]
        self._fixed[:, row] += self._across(branch.nodes)
        equation = self._unit[row] if kind in "ifg" else self._across(branch.nodes)
        resistance = self._values[branch.series] + (value if kind == "r" else 0.0)
        equation = equation - (resistance + LEAST_RESISTANCE * (kind in "sdl")) * self._unit[row]
        if kind in "eg":
            equation -= value * self._across(branch.control)
        elif kind in "fh":
            equation -= value * self._unit[self._rows[branch.control[0]]]
        elif kind in "vid":
            self._driven[row, -2 if branch.value == "v_in" else -1] = 1.0 if branch.value == "v_in" else value
        self._fixed[row] += equation

    def _step(self, gates: int, diodes: int, h: float) -> tuple[Array, Array, Array]:
        """G, and the outputs and the guards after that step."""
        stage, A, B, states = self._stage, self._fixed.copy(), self._driven.copy(), self._n - 2
        closed = {diode.name: bool(diodes >> d & 1) for d, diode in enumerate(stage.diodes)}
        for branch in (branch for branch in stage.branches if branch.kind in "sd"):
            driven = branch.gate if isinstance(branch.gate, bool) else gates >> branch.gate & 1
            if not closed.get(branch.name, driven):  # through the diode's knee, so that its current is continuous
                row = self._rows[branch.name.lower()]
                A[row], B[row] = self._across(branch.nodes) / branch.off - self._unit[row], B[row] / branch.off
        elastance = np.where(self._is_coil, 0.0, h / self._sizes)
        A[np.ix_(self._stored, self._stored)] -= self._inductance / h + np.diag(elastance)
        B[self._stored, :states] = np.diag(~self._is_coil) - self._inductance / h
        scale = 1 / np.abs(A).max(axis=1, keepdims=True)
        try:
            W, G = np.linalg.solve(A * scale, B * scale), np.eye(self._n)
        except np.linalg.LinAlgError:
            raise StreamflowError(f"{stage.name}: {NO_SOLUTION}") from None
        G[:states] = np.where(
            self._is_coil[:, None], W[self._stored], G[:states] + elastance[:, None] * W[self._stored]
        )

        def probe(where: tuple[str, ...]) -> Array:
            if len(where) == 2:
                return self._across(where) @ W
            row = self._rows[where[0].lower()]
            return G[self._stored.index(row)] if row in self._stored else W[row]

        guards = [
            probe((d.name,)) if closed[d.name] else self._values[d.value] * G[-1] - probe(tuple(d.nodes))
            for d in stage.diodes
        ]
        return G, np.reshape([probe(where) for where in self._probes], (-1, self._n)), np.reshape(guards, (-1, self._n))

    def _speeds(self, mu: Array) -> tuple[Array, Array]:
        """Each eigenvalue in units of the period, and how far it is towards being left out, which it is from 1."""
        s = (1 - 1 / np.where(np.abs(mu) < 1e-14, 1e-14, mu).astype(complex)) / STEP
        return s, np.maximum(-s.real / FAST_DECAY, np.abs(s) / FAST_RING)

    def equations(self, gates: int, diodes: int, slow: int | None = None) -> NodalEquations:
        """The bits of `gates` and `diodes` say which are on. `slow` is kept to if it still fits, so that nearby values
        give nearby equations."""
        from scipy.linalg import schur, solve_sylvester

        h, n = STEP * self._period, self._n
        G, outputs, guards = self._step(gates, diodes, h)
        weights = np.append(np.sqrt(self._sizes / self._sizes.max()), [1.0, 1.0])  # each state weighs as its energy
        balanced = G * weights[:, None] / weights
        poles, speeds = self._speeds(np.linalg.eigvals(balanced))
        ranked = np.concatenate([[1e-3], np.sort(np.maximum(speeds, 1e-3)), [1e20]])
        if slow is None or not (ranked[slow] < min(8, ranked[slow + 1] / 1.01) and ranked[slow + 1] > 1 / 4):
            slow = int((speeds < 1).sum())
        cut = min(np.sqrt(ranked[slow] * ranked[slow + 1]), 16.0)
        T, Q, count = schur(balanced, sort=lambda re, im: self._speeds(np.array(complex(re, im)))[1] < cut)
        coupling = (
            solve_sylvester(T[:count, :count], -T[count:, count:], T[:count, count:]) if count < n else np.empty((n, 0))
        )
        basis, along = Q[:, :count] / weights[:, None], (Q[:, :count].T + coupling @ Q[:, count:].T) * weights
        entry, back = basis @ along, basis @ np.linalg.solve(T[:count, :count], along)
        guards, at_swing = guards @ back, np.zeros(guards.shape)
        if len(rings := np.abs(poles[(speeds >= cut) & (np.abs(poles.imag) > np.abs(poles.real)) & (speeds < 1e3)])):
            # A step of one radian shows half of an undamped swing.
            swing = 2 * self._step(gates, diodes, self._period / rings.min())[2] @ (np.eye(n) - entry)
            at_swing = (guards + swing) * np.array([not diodes >> d & 1 for d in range(len(guards))]).reshape(-1, 1)
        at_once = self._step(gates, diodes, INSTANT * self._period)[2]
        return NodalEquations(((entry - back) / h)[:-2], entry[:-2], outputs @ back, guards, at_once, at_swing, count)

    def outputs_at_once(self) -> Array:
        """With everything off, and nothing projected."""
        rows = self._step(0, 0, INSTANT * self._period)[1]
        for row, where in zip(rows, self._probes, strict=True):
            if len(where) == 1 and (place := self._rows[where[0].lower()]) in self._stored:
                row[:] = np.eye(self._n)[self._stored.index(place)]
        return rows

    def operating_point(self, gates: int, supply: float) -> Array:
        """The states after a very long time with the gates held."""
        z, diodes = np.append(np.zeros(self._n - 2), [supply, 1.0]), 0
        for _ in range(200):
            G, _, guards = self._step(gates, diodes, 1e9 * self._period)
            if not len(failing := np.flatnonzero(guards @ z < -1e-9)):
                break
            diodes ^= 1 << int(failing[0])
        return (G @ z)[:-2]
