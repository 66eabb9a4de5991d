"""A transfer function from samples of an input and an output, by the error of its simulation.

Noise on the output does not bias that, however fast it was sampled. For given poles, the gains, the offset and the
starting state are linear, so only the poles are searched. Time is in samples.
"""

from dataclasses import dataclass
from itertools import product
from operator import attrgetter

import numpy as np

from streamflow.arrays import Array

# These delays of the input, in samples, are tried first.
DELAYS = (0, 1, 2)
DAMPINGS = (0.03, 0.15, 0.6, 3.0)
# A direct term, or a delay, must lower the error by this share.
WORTHWHILE = 0.03
# The input as a whole must bring the error down to this share.
DRIVEN = 0.7


def poles_of(shape: Array) -> Array:
    """`shape` holds the logarithms of each pair's natural frequency and damping, and perhaps of one real pole."""
    values = np.exp(shape)
    natural, damping = values[: len(values) // 2 * 2].reshape(-1, 2).T
    split = np.sqrt(damping**2 - 1 + 0j) + 1e-6  # equal poles would have no residues
    return np.concatenate([natural / (-damping - split), natural * (-damping - split), -values[2 * len(natural) :]])


@dataclass(frozen=True)
class Response:
    """H(s) = (sum(residues/(s - poles)) + direct) exp(-s delay), and how it does on the samples."""

    shape: Array
    delay: int
    has_direct: bool
    residues: Array
    direct: float
    errors: Array

    @property
    def poles(self) -> Array:
        return poles_of(self.shape)

    @property
    def loss(self) -> float:
        return float(self.errors.std() * (1 + WORTHWHILE * (self.has_direct + (self.delay > 0))))


def respond(shape: Array, delay: int, has_direct: bool, u: Array, y: Array) -> Response:
    """The best with these poles. A row's input is taken to have led up to it, `delay` samples later."""
    from scipy.signal import lfilter

    poles, driven = poles_of(shape), np.concatenate([np.full(delay, u[0]), u[: len(u) - delay]]) - u.mean()
    forced = [lfilter([np.expm1(p) / p], [1, -np.exp(p)], driven) for p in poles]
    free = [np.exp(p * np.arange(len(u))) for p in poles]
    columns = np.column_stack([*forced, *free, np.ones(len(u)), *[driven] * has_direct])
    sizes = np.linalg.norm(columns, axis=0)
    scales = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    gains = np.linalg.lstsq(columns * scales, y, rcond=1e-11)[0] * scales
    direct = float(gains[-1].real) if has_direct else 0.0
    return Response(shape, delay, has_direct, gains[: len(poles)], direct, y - (columns @ gains).real)


def fit_response(u: Array, y: Array, order: int) -> tuple[Response, Array]:
    """The best response with so many poles, and the standard deviation of each entry of its shape.

    Where a transient that dies away by itself does about as well, the input's part is not known, and is left at 0.
    """
    driven, free = _search(u, y, order), _search(0 * u, y, order)
    return driven if np.ptp(u) and driven[0].loss < DRIVEN * free[0].loss else free


def _search(u: Array, y: Array, order: int) -> tuple[Response, Array]:
    from scipy.optimize import least_squares

    slowest, fastest = np.log(0.3 / len(u)), np.log(2.5)
    speeds = np.arange(slowest + 1, fastest, 0.35)

    def refined(start: Response, delay: int, has_direct: bool) -> tuple[Response, Array]:
        found = least_squares(
            lambda shape: respond(shape, delay, has_direct, u, y).errors / y.std(),
            start.shape,
            bounds=(slowest - 2, 5.0),
            diff_step=1e-5,
            max_nfev=30,
        )
        return respond(found.x, delay, has_direct, u, y), found.jac * y.std()

    def placed(before: Array, size: int, after: Array) -> Response:
        """With a pair, or one pole, between these: from the best places on a grid."""
        grid = product(speeds, np.log(DAMPINGS)) if size == 2 else product(speeds)
        tried = sorted((respond(np.r_[before, more, after], 0, True, u, y) for more in grid), key=attrgetter("loss"))
        return min((refined(start, 0, True)[0] for start in tried[:3]), key=attrgetter("loss"))

    best = placed(np.empty(0), min(order, 2), np.empty(0))
    while len(best.shape) < order:
        best = placed(best.shape, min(order - len(best.shape), 2), np.empty(0))
    for first in range(0, order - 2, 2):  # an early pair may have stood in for a later pole
        best = min(best, placed(best.shape[:first], 2, best.shape[first + 2 :]), key=attrgetter("loss"))
    kinds = product(DELAYS, (False, True)) if u.any() else [(0, False)]
    best, slopes = min((refined(best, *kind) for kind in kinds), key=lambda pair: pair[0].loss)
    stride = 2 * bool(u.any())
    while stride:  # a longer dead time: stride on while that helps, and then close in
        near = [delay for delay in (best.delay + stride, best.delay - stride) if 0 < delay < len(u) // 4]
        tried = min(
            (refined(best, *kind) for kind in product(near, (False, True))), key=lambda pair: pair[0].loss, default=None
        )
        if tried and tried[0].loss < 0.99 * best.loss:
            (best, slopes), stride = tried, 2 * stride
        else:
            stride //= 2
    # Errors that move together are fewer than they seem: the sums over stretches show their true weight.
    pulls = np.array([part.sum(axis=0) for part in np.array_split(slopes * best.errors[:, None], 20)])
    inverse = np.linalg.inv(slopes.T @ slopes + 1e-12 * np.eye(order) * y.var())
    variances = np.maximum(np.diag(inverse @ pulls.T @ pulls @ inverse), np.diag(inverse) * best.errors.var())
    return best, np.sqrt(variances)
