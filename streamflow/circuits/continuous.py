"""Whether, and where, a circuit's period is just its modes `on` and `off`: the condition for averaging it."""

import logging
from itertools import product

import numpy as np

from streamflow.arrays import Array
from streamflow.circuits.switched import Circuit, effects_of
from streamflow.circuits.tables import Tables, build, laid_out
from streamflow.engine import StreamflowError

STEPS = 16


def _periodic_states(made: Tables, duty: float, supply: float) -> tuple[Array, Array] | None:
    """z at evenly spaced times of the on-time and of the off-time, in the periodic steady state, if there is one."""
    from scipy.linalg import expm

    n, rows, period = len(made.size), made.net.rows, made.net.period
    path = [np.eye(n)]
    for mode, share in ((made.names.index("on"), duty), (made.names.index("off"), 1 - duty)):
        step = expm(rows[mode, :n] * share * period / STEPS)
        path.append(rows[mode, n : 2 * n] @ path[-1])
        for _ in range(STEPS):
            path.append(step @ path[-1])
    whole = path[-1][: made.states]
    if np.abs(np.abs(np.linalg.eigvals(whole[:, : made.states])) - 1).min() < 1e-12:  # such as a clock among the states
        return None
    start = np.linalg.solve(np.eye(made.states) - whole[:, : made.states], whole[:, -2:] @ [1, supply])
    on, off = np.split(np.array(path[1:]) @ made.point(start, supply), 2)
    return on, off


def _averages(circuit: Circuit, load: float, duty: float) -> bool:
    made = build(circuit, load, constant=True)
    if (found := _periodic_states(made, duty, circuit.v_in)) is None:
        return False
    modes, n = [made.names.index(name) for name in ("on", "off")], len(made.size)
    guards = made.net.rows[:, 2 * n : made.edge_rows.stop]
    if any((z @ guards[mode].T < -1e-9).any() for z, mode in zip(found, modes, strict=True)):
        return False
    on, off = (np.trapezoid(z, axis=0) / STEPS for z in found)
    rates = duty * made.rates(modes[0]) + (1 - duty) * made.rates(modes[1])
    averaged = np.linalg.lstsq(rates[:, :-2], -rates[:, -2:] @ [1, circuit.v_in])[0]
    sizes = np.abs(np.vstack(found)).max(axis=0)[: made.states]
    return bool((np.abs((duty * on + (1 - duty) * off)[: made.states] - averaged) <= 0.2 * sizes + 1e-9).all())


def check_averages(circuit: Circuit) -> None:
    """Raise unless, at some load, the circuit takes turns at `on` and `off` alone and their blend gives its means."""
    modes = circuit.modes(circuit.load)
    if (modes["on"].toggled, modes["off"].toggled) != ("off", "on") or not any(
        _averages(circuit, circuit.load / 4**heavier, duty) for heavier, duty in product(range(7), (0.4, 0.7))
    ):
        raise StreamflowError(
            f"{type(circuit).__name__} cannot be averaged: at no load is its period just the modes on and off, with "
            "small ripple. Use CircuitFilter, which follows every mode"
        )


def warn_of_effects(circuit: Circuit) -> None:
    if names := [name for name, value in effects_of(circuit).items() if value]:
        logging.getLogger("streamflow").warning(f"the averaged equations leave out {', '.join(names)}")


def guard_margins(circuit: Circuit) -> Array:
    """m, such that (m[0] + duty*m[1]) @ (mean states, 1, supply) is each guard of `on` and `off` at that mode's end."""
    modes, states, margins = circuit.modes(circuit.load), len(circuit.states), []
    for name, (share, by_duty) in {"on": (0, 1), "off": (1, -1)}.items():
        for guard in laid_out(list(modes[name].guards.values()), states, True):
            half_ripple = guard[:states] @ laid_out(modes[name].rates, states, True) / (2 * circuit.frequency)
            margins.append([guard + share * half_ripple, by_duty * half_ripple])
    return np.reshape(margins, (-1, 2, states + 2)).swapaxes(0, 1)
