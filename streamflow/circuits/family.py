"""A circuit for any value of its load and of a few components, with no Python left to call.

By Cramer's rule, each coefficient of a linear circuit's mode is a ratio of two polynomials, both of the first degree
in each component. So three values of each settle it exactly.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.switched import Circuit
from streamflow.circuits.tables import GROWING, Tables, build
from streamflow.engine import StreamflowError
from streamflow.kernels.converter.family import Ratios

NODES = (0.0, -0.5, 1.0)
# The load's conductance may go up to this many times the circuit's own.
HEAVIEST = 50.0
TOLERANCE = 2e-3


class Family:
    """`tables` are the circuit's own. `ratios` give the rows for relative changes of the varied values, or for the
    load of its conductance. Both grow as the circuit meets new modes."""

    def __init__(self, circuit: Circuit, make: Callable[[], tuple[Tables, Ratios]]) -> None:
        self.circuit, self._make = circuit, make
        self.renew()

    def renew(self) -> None:
        with GROWING:
            self.parts = self._make()

    @property
    def tables(self) -> Tables:
        return self.parts[0]

    @property
    def ratios(self) -> Ratios:
        return self.parts[1]


def _fixed(tables: Tables) -> tuple[Tables, Ratios]:
    rows = tables.net.rows
    return tables, Ratios(rows.reshape(1, len(rows), -1), np.ones((1, len(rows))))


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


def _ratio(weights: Array, rows: Array) -> tuple[Array, Array]:
    """The numerators and the one denominator that give these tables of one mode, of the least degree that does."""
    solver, entries = np.linalg.pinv(weights), rows.reshape(len(rows), -1)
    sizes = np.abs(rows).max(axis=(0, 2), keepdims=True)
    scaled = (rows / np.maximum(sizes, 1e-9 * np.median(sizes) + 1e-300)).reshape(len(rows), -1)
    beyond = np.eye(len(weights)) - weights @ solver
    residuals = np.array([(beyond @ (w[:, None] * scaled)).ravel() for w in weights.T]).T
    others = residuals[:, 1:]
    rest = -np.linalg.solve(others.T @ others + 1e-13 * np.eye(others.shape[1]), others.T @ residuals[:, 0])
    denominator = np.append(1.0, rest)
    return solver @ ((weights @ denominator)[:, None] * entries), denominator


def _make(circuit: Circuit, names: Sequence[str]) -> tuple[Tables, Ratios]:
    if not names:
        return _fixed(build(circuit, circuit.load, constant=True))
    nodes = np.array(list(product(NODES, repeat=len(names))))
    made = [_varied(circuit, names, changes) for changes in nodes]
    own, weights = made[0], _weights(nodes)
    trial = np.array([0.45, -0.3, 0.6, -0.2, 0.3][: len(names)])
    rows = np.array([each.net.rows for each in (*made, _varied(circuit, names, trial))])
    # Which way a diode goes at an edge hardly depends on the values.
    steady, rows[:, :, own.edge_rows] = own.net.rows[:, own.edge_rows], 0.0
    numerators, denominators = zip(*(_ratio(weights, rows[:-1, mode]) for mode in range(len(own.names))), strict=True)
    ratios = Ratios(np.stack(numerators, axis=1), np.stack(denominators, axis=1))
    w, true = _weights(trial[None])[0], rows[-1]
    found = (np.tensordot(w, ratios.numerators, 1) / (w @ ratios.denominators)[:, None]).reshape(true.shape)
    if (
        own.net.layers == 1
        and (np.abs(found - true).max(axis=2) > TOLERANCE * np.abs(true).max(axis=2) + 1e-9 * np.abs(true).max()).any()
    ):
        raise StreamflowError(
            f"{', '.join(names)} cannot be varied: each must enter the circuit as one resistor, inductor, capacitor "
            "or drop does"
        )
    ratios.numerators.reshape(-1, *true.shape)[:, :, own.edge_rows] = ratios.denominators[:, :, None, None] * steady
    steps = np.min([each.net.steps for each in made], axis=0)
    if "load" in names:  # the series still converges at somewhat longer steps than usual
        steps = np.minimum(
            steps, (4 if own.net.layers == 1 else 2) * _varied(circuit, ["load"], [HEAVIEST - 1]).net.steps
        )
    return replace(own, net=own.net._replace(steps=steps)), ratios


def family(circuit: Circuit, names: Sequence[str]) -> Family:
    """The circuit as a function of the values `names`, of which the load must be the first if it is there."""
    return Family(circuit, lambda: _make(circuit, names))
