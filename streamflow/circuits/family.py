"""A circuit for any value of its load and of a few components, with no Python left to call.

By Cramer's rule, each coefficient of a linear circuit's mode is a ratio of two polynomials, both of the first degree
in each component. So three values of each settle it exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from streamflow.circuits.switched import Circuit
from streamflow.circuits.tables import Tables, build
from streamflow.engine import StreamflowError
from streamflow.engine.block import Array
from streamflow.kernels.family import Ratios

NODES = (0.0, -0.5, 1.0)
# The load's conductance may go up to this many times the circuit's own.
HEAVIEST = 50.0
TOLERANCE = 2e-3


@dataclass(frozen=True)
class Family:
    """`tables` are the circuit's own. `ratios` give the rows for relative changes of the varied values, or for the
    load of its conductance."""

    tables: Tables
    ratios: Ratios

    def watching_states(self) -> "Family":
        """The circuit at its own values, with its states for its outputs."""
        tables, rows = self.tables, self.tables.net.rows
        states = np.broadcast_to(np.eye(rows.shape[2])[: tables.states], (len(rows), tables.states, rows.shape[2]))
        return _fixed(
            replace(tables, net=tables.net._replace(rows=np.hstack([rows[:, : -len(tables.outputs(0))], states])))
        )


def _fixed(tables: Tables) -> Family:
    rows = tables.net.rows
    return Family(tables, Ratios(rows.reshape(1, len(rows), -1), np.ones((1, len(rows)))))


def _varied(circuit: Circuit, names: Sequence[str], changes: Sequence[float] | Array) -> Tables:
    by_name = dict(zip(names, changes, strict=True))
    load, own = circuit.load / (1 + by_name.pop("load", 0.0)), circuit.component_values()
    changed = circuit.unchecked({name: own[name] * (1 + s) for name, s in by_name.items()})
    return build(changed, load, constant=True)


def _weights(changes: Array) -> Array:
    """The products w of `Ratios`, a row for each row of changes."""
    weights = np.ones((len(changes), 1))
    for column in changes.T:
        weights = np.hstack([weights, weights * column[:, None]])
    return weights


def _ratio(weights: Array, entries: Array) -> tuple[Array, Array]:
    """The numerators and the one denominator that give these entries, of the least degree that does."""
    solver = np.linalg.pinv(weights)
    sizes = np.abs(entries).max(axis=0)
    moving = np.ptp(entries, axis=0) > np.maximum(1e-10 * sizes, 1e-13 * sizes.max())
    scaled, beyond = entries[:, moving] / sizes[moving], np.eye(len(weights)) - weights @ solver
    misfits = np.array([(beyond @ (w[:, None] * scaled)).ravel() for w in weights.T]).T
    others = misfits[:, 1:]
    rest = -np.linalg.solve(others.T @ others + 1e-13 * np.eye(others.shape[1]), others.T @ misfits[:, 0])
    denominator = np.append(1.0, rest)
    return solver @ ((weights @ denominator)[:, None] * entries), denominator


def family(circuit: Circuit, names: Sequence[str]) -> Family:
    """The circuit as a function of the values `names`, of which the load must be the first if it is there."""
    nodes = np.array(list(product(NODES, repeat=len(names)))).reshape(3 ** len(names), len(names))
    made = [_varied(circuit, names, changes) for changes in nodes]
    own, weights = made[0], _weights(nodes)
    entries = np.array([each.net.rows.reshape(len(own.names), -1) for each in made])
    if not names:
        return _fixed(own)
    numerators, denominators = zip(*(_ratio(weights, entries[:, mode]) for mode in range(len(own.names))), strict=True)
    ratios = Ratios(np.stack(numerators, axis=1), np.stack(denominators, axis=1))

    trial = np.array([0.45, -0.3, 0.6, -0.2, 0.3][: len(names)])
    w, true = _weights(trial[None])[0], _varied(circuit, names, trial).net.rows
    found = (np.tensordot(w, ratios.numerators, 1) / (w @ ratios.denominators)[:, None]).reshape(true.shape)
    if (np.abs(found - true).max(axis=2) > TOLERANCE * np.abs(true).max(axis=2) + 1e-9 * np.abs(true).max()).any():
        raise StreamflowError(
            f"{', '.join(names)} cannot be varied: each must enter the circuit as one resistor, inductor, capacitor "
            "or drop does"
        )
    steps = np.min([each.net.steps for each in made], axis=0)
    if "load" in names:  # the series still converges at four times the usual step
        steps = np.minimum(steps, 4 * _varied(circuit, ["load"], [HEAVIEST - 1]).net.steps)
    return Family(replace(own, net=own.net._replace(steps=steps)), ratios)
