"""A transfer function with a dead time, from samples of an input and an output, by the error of its simulation.

    H(s) = numerator(s) / prod(s - poles) * exp(-s delay)

Time is in samples. With no delay, a row's input is held over the step that leads up to that row.

Noise on the output does not bias such an output-error fit, however fast it was sampled. For given poles and delay, the
numerator, the offset and the starting state are linear, so only the former are searched (variable projection).

To first order, exp(-s T) is the right-half-plane zero 1 - s T. So a numerator that is left free stands in for a delay.
Each number of zeros is therefore fitted with and without a delay, and an information criterion chooses among them.
"""

from dataclasses import dataclass, replace
from itertools import product
from operator import attrgetter

import numpy as np

from streamflow.arrays import Array

# The search starts from these dampings, and from poles up to this fast, in radians a sample.
DAMPINGS, FASTEST = (0.03, 0.15, 0.6, 3.0), 2.5
# The input as a whole must bring the error down to this share.
DRIVEN = 0.7
# A zero or a delay must lower chi-squared by this much: four standard deviations, as many models are tried.
SIGNIFICANT = 16.0
# Models whose chi-squared differs by under this, or two standard deviations, fit equally well.
AS_GOOD = 4.0
# Errors under this share of the output's standard deviation are the search's own, and are no evidence.
RESOLUTION = 1e-4
# The errors are summed over so many stretches, to see how far they are correlated.
STRETCHES = 20


def poles_of(shape: Array) -> Array:
    """`shape` holds the logarithms of each pair's natural frequency and damping, and perhaps of one real pole."""
    values = np.exp(shape)
    natural, damping = values[: len(values) // 2 * 2].reshape(-1, 2).T
    split = np.sqrt(damping**2 - 1 + 0j) + 1e-6  # equal poles would have no residues
    return np.concatenate([natural / (-damping - split), natural * (-damping - split), -values[2 * len(natural) :]])


@dataclass(frozen=True)
class Response:
    """One H(s), and its errors on the samples. The numerator's highest power comes first."""

    shape: Array
    delay: float
    numerator: Array
    errors: Array

    @property
    def poles(self) -> Array:
        return poles_of(self.shape)

    @property
    def zeros(self) -> int:
        return len(self.numerator) - 1

    @property
    def has_direct_term(self) -> bool:
        return self.zeros == len(self.shape)

    @property
    def right_half_plane_zeros(self) -> int:
        """Those below the Nyquist frequency."""
        return sum(bool(zero.real > 0 and abs(zero) < np.pi) for zero in np.roots(self.numerator))

    @property
    def loss(self) -> float:
        return float(self.errors.std())


@dataclass(frozen=True)
class ResponseFit:
    """The chosen response, with the standard deviations of its shape and its delay.

    `rival` is as simple and fits as well, but only one of the two has a right-half-plane zero. Or it is None.
    """

    response: Response
    shape_std: Array
    delay_std: float
    rival: Response | None = None


def respond(shape: Array, delay: float, zeros: int, u: Array, y: Array) -> Response:
    """The best with these poles, this delay and so many zeros.

    Over a step, the mode 1/(s - p) sees the older input for the delay's fraction f, and then the newer one:

        x(k) = exp(p) x(k-1) + (exp(p (1-f)) - 1)/p u(k-d) + (exp(p) - exp(p (1-f)))/p u(k-d-1),    delay = d + f
    """
    from scipy.signal import lfilter

    poles, whole = poles_of(shape), int(delay)
    driven = np.concatenate([np.full(whole, u[0]), u[: len(u) - whole]]) - u.mean()
    newer = np.expm1(poles * (1 + whole - delay)) / poles
    modes = [lfilter([b, np.expm1(p) / p - b], [1, -np.exp(p)], driven) for p, b in zip(poles, newer, strict=True)]
    # The partial fractions of each s^j/prod(s - poles).
    residues = np.vander(poles, zeros + 1).T / (poles[:, None] - poles + np.eye(len(poles))).prod(axis=1)
    forced = (residues @ modes).real
    if zeros == len(poles):
        forced[0] += driven
    free = np.exp(np.outer(poles, np.arange(len(u))))
    columns = np.vstack([forced, free.real + free.imag, np.ones(len(u))]).T
    sizes = np.linalg.norm(columns, axis=0)
    scales = np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
    gains = np.linalg.lstsq(columns * scales, y, rcond=1e-11)[0] * scales
    return Response(shape, delay, gains[: zeros + 1], y - columns @ gains)


def fit_response(u: Array, y: Array, order: int, least_delay: float = 0.0) -> ResponseFit:
    """The best response with so many poles. `least_delay`, under 1, is one that the samples are known to have.

    Where a transient that dies away by itself does about as well, the input's part is not known, and is left at 0.
    """
    unforced = _Search(0 * u, y, order, 0.0)
    transient = unforced.refined(unforced.place_poles(0))
    if np.ptp(u):
        search = _Search(u, y, order, least_delay)
        general = search.with_whole_delay()
        if general.response.loss < DRIVEN * transient.response.loss:
            return search.simplest(general)
    return ResponseFit(transient.response, np.sqrt(transient.variances[:-1]), np.nan)


@dataclass(frozen=True)
class _Optimum:
    """`variances` are of the shape and then the delay. Correlated errors make them `inflation` times white noise's."""

    response: Response
    variances: Array
    inflation: float


def _variances(jacobian: Array, errors: Array) -> tuple[Array, Array]:
    """Of each unknown: by the sandwich estimator over stretches, which allows for correlation; and for white noise."""
    scores = np.array([part.sum(axis=0) for part in np.array_split(jacobian * errors[:, None], STRETCHES)])
    inverse = np.linalg.inv(jacobian.T @ jacobian + 1e-12 * np.eye(jacobian.shape[1]))
    white = np.diag(inverse) * errors.var()
    return np.maximum(np.diag(inverse @ scores.T @ scores @ inverse), white), white


class _Search:
    """First the poles and the whole samples of delay, with a free numerator; then the zeros and the exact delay."""

    def __init__(self, u: Array, y: Array, order: int, least_delay: float) -> None:
        self.u, self.y, self.order = u, y, order
        self.slowest, self.least_delay, self.most_delay = np.log(0.3 / len(u)), least_delay, len(u) // 4

    def general(self, shape: Array, delay: float) -> Response:
        """With a direct term. At a whole delay, it can match any response whose delay is up to one sample longer."""
        return respond(shape, delay, len(shape), self.u, self.y)

    def refined(self, start: Response, free_delay: bool = False) -> _Optimum:
        from scipy.optimize import least_squares

        n, size = len(start.shape), self.y.std()

        def at(x: Array) -> Response:
            return respond(x[:n], x[n] - 1 if free_delay else start.delay, start.zeros, self.u, self.y)

        # The differences are relative, so the delay is searched as 1 + delay, which is never 0.
        limits = [(self.slowest - 2, 5.0)] * n + [(1 + self.least_delay, 2 + self.most_delay)] * free_delay
        first = np.r_[start.shape, 1 + start.delay][: len(limits)]
        found = least_squares(
            lambda x: at(x).errors / size, first, bounds=np.transpose(limits), diff_step=1e-5, max_nfev=30
        )
        variances, white = _variances(found.jac, found.fun)
        inflation = np.mean(variances / white) if white.all() else 1.0
        return _Optimum(at(found.x), np.r_[variances, 0.0][: n + 1], float(inflation))

    def _best_refined(self, starts: list[Response]) -> Response:
        loss = attrgetter("loss")
        return min((self.refined(start).response for start in sorted(starts, key=loss)[:3]), key=loss)

    def place_poles(self, delay: float) -> Response:
        """A pair at a time, each from the best places on a grid."""
        speeds = np.arange(self.slowest + 1, np.log(FASTEST), 0.35)

        def placed(before: Array, size: int, after: Array) -> Response:
            grid = product(speeds, np.log(DAMPINGS)) if size == 2 else product(speeds)
            return self._best_refined([self.general(np.r_[before, more, after], delay) for more in grid])

        best = placed(np.empty(0), min(self.order, 2), np.empty(0))
        while len(best.shape) < self.order:
            best = placed(best.shape, min(self.order - len(best.shape), 2), np.empty(0))
        for first in range(0, self.order - 2, 2):  # an early pair may have stood in for a later pole
            best = min(best, placed(best.shape[:first], 2, best.shape[first + 2 :]), key=attrgetter("loss"))
        return best

    def with_whole_delay(self) -> _Optimum:
        """Poles that were placed for a wrong delay make up for it, so each is searched again after the other."""
        best = self.place_poles(0)
        everywhere = np.geomspace(1, self.most_delay, 40).round()
        while True:
            delays = np.unique(np.clip(np.r_[everywhere, best.delay + np.arange(-8, 9)], 0, self.most_delay))
            tried = self._best_refined([self.general(best.shape, delay) for delay in delays if delay != best.delay])
            if abs(tried.delay - best.delay) > 2 and tried.loss < 0.9 * best.loss:
                tried = min(tried, self.place_poles(tried.delay), key=attrgetter("loss"))
            if not tried.loss < (1 - 1 / len(self.u)) * best.loss:
                return self.refined(best)
            best = tried

    def _candidates(self, general: _Optimum) -> list[_Optimum]:
        """Each number of zeros, with no delay and with the best one."""
        shape, whole = general.response.shape, general.response.delay
        found, starts = [], {whole + 0.5, 0.5}
        for zeros in range(self.order):
            found.append(self.refined(respond(shape, self.least_delay, zeros, self.u, self.y)))
            # A zero and its mirror image differ by about a delay, so each side of the axis has a minimum.
            delayed = [self.refined(respond(shape, start, zeros, self.u, self.y), True) for start in starts]
            found += delayed
            starts = {whole + 0.5, 0.5, min(delayed, key=attrgetter("response.loss")).response.delay + 0.5}
        direct = [general, *([self.refined(self.general(shape, 0))] if whole else [])]
        return found + [self._with_likeliest_fraction(optimum) for optimum in direct]

    def _with_likeliest_fraction(self, optimum: _Optimum) -> _Optimum:
        """Beside a direct term, every fraction of a sample's delay fits alike. Take none; or a whole sample, as of an
        input that acts after its row, if that leaves fewer zeros in the right half-plane."""
        shape, whole = optimum.response.shape, optimum.response.delay
        ends = (self.general(shape, delay) for delay in (max(whole, self.least_delay), whole + 1 - 1e-9))
        variances = np.r_[optimum.variances[:-1], 1 / 3]  # of a uniform fraction, about either end
        return replace(optimum, response=min(ends, key=attrgetter("right_half_plane_zeros")), variances=variances)

    def simplest(self, general: _Optimum) -> ResponseFit:
        """The candidate with the least chi-squared + SIGNIFICANT * (its zeros and delay).

        The choice is itself uncertain, so the variances are means over the candidates, by their Akaike weights, each
        with its distance from the chosen one (Buckland, Burnham and Augustin, 1997).
        """
        optima = self._candidates(general)
        responses = [optimum.response for optimum in optima]
        variances = np.array([response.loss**2 for response in responses]) + RESOLUTION**2 * self.y.var()
        chi_squared = len(self.u) / general.inflation * np.log(variances / variances.min())
        terms = np.array([self._terms(response) for response in responses])
        # A right-half-plane zero limits a design, so it loses a near tie with a delay.
        alarming = np.array([response.right_half_plane_zeros > 0 for response in responses])
        chosen = (chi_squared + SIGNIFICANT * terms + AS_GOOD / 2 * alarming).argmin()
        best = responses[chosen]

        akaike = chi_squared + 2 * terms
        distances = np.array([np.r_[other.shape - best.shape, other.delay - best.delay] for other in responses])
        own = np.array([optimum.variances for optimum in optima])
        own[:, -1] = own[chosen, -1]  # beside a needless zero, a delay's linearised variance is unbounded
        std = np.sqrt(np.average(own + distances**2, axis=0, weights=np.exp((akaike.min() - akaike) / 2)))
        as_good = np.flatnonzero((terms <= terms[chosen]) & (chi_squared < chi_squared[chosen] + AS_GOOD))
        rivals = (responses[k] for k in as_good if alarming[k] != alarming[chosen])
        return ResponseFit(best, std[:-1], float(std[-1]), next(rivals, None))

    def _terms(self, response: Response) -> float:
        """A direct term can match any fraction of a delay, so it counts a little more, and loses that tie."""
        if response.has_direct_term:
            return response.zeros + (response.delay >= 1) + 0.25
        return response.zeros + (response.delay > self.least_delay)
