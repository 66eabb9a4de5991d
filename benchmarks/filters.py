"""the Kalman filter against filterpy, and the partial update against the full one"""

import numba
import numpy as np
from filterpy.kalman import KalmanFilter as TheirKf

from benchmarks.measure import best_times, faster, show
from rigs.filters import as_block, linear_problem
from rigs.support import block
from streamflow.arrays import Array
from streamflow.kernels.control import arx
from streamflow.operators import Arx, KalmanFilter


def kalman() -> None:
    model, noise, u, z = linear_problem(4, 1, 1, rows=100_000)
    ours, theirs, data = KalmanFilter(model, **noise), TheirKf(4, 1, 1), as_block(u, z)
    theirs.F, theirs.B, theirs.H, theirs.Q, theirs.R = model.A, model.B, model.C, noise["Q"], noise["R"]
    theirs.x = noise["x0"]

    def filterpy() -> None:
        for k in range(2000):
            theirs.predict(u[k])
            theirs.update(z[k])

    fast, slow = best_times(lambda: ours(data), filterpy, rounds=9)
    show("4-state Kalman filter, the whole operator: a step", 1e6 * fast / len(u), "us")
    faster("  against filterpy", fast / len(u), slow / 2000, at_least=100)


@numba.njit
def updates(phis: Array, size: int) -> None:
    n = phis.shape[1]
    theta, P, work, chosen = np.zeros(n), np.eye(n), np.empty((2, n)), np.arange(n)
    for phi in phis:
        arx.update(theta, phi, chosen, size, P, 0.1, arx.prediction_error(theta, phi, phi[0]), work)


def partial_update(n: int) -> None:
    noise = np.random.default_rng(0).normal(size=(2, 50_000))
    data = block(v_out=3.3 + 0.02 * noise[0], duty=0.33 + 0.02 * noise[1])
    full, partial = (Arx(na=n // 2, nb=n // 2, update=update) for update in ("full", "m-max"))
    slow, fast = best_times(lambda: full(data), lambda: partial(data))
    show(f"ARX with {n} parameters, the whole operator: a full update", 1e6 * slow / len(data), "us")
    faster(f"  M-Max on {n // 2} of them against that", fast, slow)
    phis = np.random.default_rng(0).normal(size=(2000, n))
    slow, fast = best_times(lambda: updates(phis, n), lambda: updates(phis, n // 2), rounds=50)
    faster("  the same for the update alone", fast, slow)


def main() -> None:
    kalman()
    partial_update(4)
    partial_update(32)
