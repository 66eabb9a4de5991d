"""Random linear models for the Kalman filters."""

import numpy as np

from rigs.support import block
from streamflow.circuits import StateSpace


def full_covariance(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T + 0.1 * np.eye(size)


def names(letter, count):
    return [f"{letter}{i}" for i in range(count)]


def linear_problem(n, p, m, rows=200):
    random = np.random.default_rng(n)
    A = random.normal(size=(n, n))
    A *= 0.95 / np.abs(np.linalg.eigvals(A)).max()
    model = StateSpace(
        A,
        random.normal(size=(n, p)),
        random.normal(size=(m, n)),
        states=names("x", n),
        inputs=names("u", p),
        measured=names("z", m),
    )
    noise = {
        "Q": full_covariance(random, n),
        "R": full_covariance(random, m),
        "P0": full_covariance(random, n),
        "x0": random.normal(size=n),
    }
    return model, noise, random.normal(size=(rows, p)), 2 * random.normal(size=(rows, m))


def as_block(u, z):
    return block(**dict(zip(names("u", u.shape[1]) + names("z", z.shape[1]), np.hstack([u, z]).T, strict=True)))
